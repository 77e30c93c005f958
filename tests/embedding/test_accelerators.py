"""What can be shown of an accelerator without one."""

import re
import types

import jax
import numpy as np
import pytest

import jbridge
from jbridge import moves
from jbridge._src.model import design
from jbridge._src.sampling import grouping
from jbridge._src.xla import sharding
from tests.monte_carlo import assert_moments

RNG = np.random.default_rng(0)


def lowered_sweep(family, shape, sampler=jbridge.tuned, **options):
    X, y = RNG.normal(size=shape).astype("float32"), np.arange(shape[0], dtype="float32") % 2
    keys = jax.random.split(jax.random.key(0), 8)

    def start(X, y):
        model = jbridge.model(X, y, family, intercept=True, **options)
        return jax.vmap(lambda key: sampler.init(jbridge.initial_position(key, model), model))(
            keys
        ), model.as_warmed_up()  # as `sample` runs it

    traced = jax.jit(jax.vmap(sampler.build_kernel(), (0, 0, None))).trace(
        keys, *jax.eval_shape(start, X, y)
    )
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def open_ended_loops(program):
    """Those whose condition is anything but a comparison of a counter with a constant."""
    conditions = re.findall(r"\bcond \{\n(.*?)\} do \{", program, re.DOTALL)
    assert len(conditions) == program.count("stablehlo.while")
    counted = ["constant", "compare", "return"]
    return [
        x
        for x in conditions
        if re.findall(r"stablehlo\.(\w+)", x) != counted or "<i32>" not in x.replace("i64", "i32")
    ]


@pytest.mark.parametrize(
    ("family", "shape", "alpha"),
    [
        ("gaussian", (60, 30), 0.5),
        ("logistic", (30, 5), 0.5),
        *[("gaussian", (200, 100), alpha) for alpha in (0.125, 0.25, 1, 2)],
        ("gaussian", (20, 100), 0.5),
        ("logistic", (20, 100), 1),
        ("poisson", (30, 5), 0.25),
        ("negative_binomial", (30, 5), 0.5),
    ],
)
def test_a_tuned_sweep_has_no_loop_that_waits_for_the_data(family, shape, alpha):
    noise = {"sigma2": jbridge.InverseGamma(1, 1)} if family == "gaussian" else {}
    program = lowered_sweep(family, shape, alpha=alpha, **noise)
    assert open_ended_loops(program) == []
    products = re.findall(r"stablehlo.dot_general.*", program)
    assert products and all("HIGHEST" in each for each in products)


def test_such_a_loop_would_be_seen():
    assert open_ended_loops(lowered_sweep("gaussian", (30, 5), jbridge.stable))


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_a_run_on_markers_has_few_loops_and_all_are_counted(dtype):
    def run(key, X, y):
        model = jbridge.linear_model(X, y, alpha=1, sigma2=jbridge.InverseGamma(1, 1))
        start = {"beta": y[0] + np.ones(10_000, "float32"), "nu": 1.0, "sigma2": 1.0}
        return jbridge.sample(key, model, initial_position=start).draws

    shapes = jax.ShapeDtypeStruct((2000, 10_000), dtype), jax.ShapeDtypeStruct((2000,), "float32")
    traced = jax.jit(run).trace(jax.random.key(0), *shapes)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert open_ended_loops(program) == []
    lengths = re.findall(r"\bcond \{\n[^\n]*dense<(\d+)>", program)
    # The Gram matrices of its 157 blocks are made once. XLA drops those of a CPU's 834.
    assert sorted(x for x in map(int, lengths) if x > 30) == [157, 500, 834, 1000, 1000]


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Every choice by platform takes the accelerator's side, and runs on this one."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, default, **_: default(*x))
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_an_accelerators_loops_give_the_draws_of_a_cpus(request):
    """Warm-up turns the fallback off. The second run has it on again."""
    model = jbridge.logistic_model(np.linspace(-1, 1, 20), np.arange(20) % 2, tau=1.0, alpha=1)

    def runs():
        def run(key, **start):
            return jbridge.sample(key, model, num_chains=1, num_samples=5, thin=4, **start)

        first = jax.jit(lambda key: run(key, num_warmup=60))(jax.random.key(0))
        state = jax.tree.map_with_path(lambda path, x: x + 3 * ("period" in str(path)), first.state)
        return first, jax.jit(run)(jax.random.key(0), state=state)

    expected = runs()
    assert [x.info.counts["fallbacks"].any() for x in expected] == [False, True]
    request.getfixturevalue("as_on_an_accelerator")
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, rtol=1e-6, atol=1e-9), runs(), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_accelerators_blocks_are_exact(dtype, as_on_an_accelerator, monkeypatch):
    """Under a normal prior the posterior is known. Its last two blocks overlap."""
    monkeypatch.setattr(design, "_MIN_COMPACT_ENTRIES", 0)
    rng = np.random.default_rng(1)
    X, y = rng.integers(-1, 2, (30, 1100), np.int8), rng.normal(size=30).astype(dtype)
    model = jbridge.linear_model(X, y, alpha=2, tau=0.1, sigma2=1.0)
    sampler, lengths = jbridge.sweep(moves.Blocks()), {"num_warmup": 20, "num_samples": 150}
    run = jax.jit(lambda key: jbridge.sample(key, model, sampler, **lengths))(jax.random.key(0))
    prior = X.astype(float) @ X.T * 0.1**2 / 2
    covariance = prior @ np.linalg.inv(prior + np.eye(30))
    assert_moments(
        np.asarray(run.draws["beta"]) @ X.T, covariance @ y, covariance.diagonal() ** 0.5
    )


def test_chains_run_in_batches_that_fit_the_device():
    model = jbridge.logistic_model(RNG.normal(size=(2000, 100)), np.arange(2000) % 2)

    def size_with(gigabytes):
        stats = {"bytes_limit": int(gigabytes * 1e9)}
        device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        return grouping.size_on(device, jbridge.tuned, model, 1024)

    assert size_with(80) == 1024 and size_with(0.001) == 1
    assert 1 < size_with(1) < 1e9 / (8 * 2000 * 100)


@pytest.mark.parametrize("shape", [(30, 4), (6, 20)])
def test_a_design_on_an_accelerator_stays_there(shape, monkeypatch):
    X, y = RNG.normal(size=shape), RNG.normal(size=shape[0])
    options = {"nu": jbridge.R2(1, 1), "intercept": True, "unshrunk": [0]}
    position = {"beta": np.ones(shape[1]), "intercept": 1.0, "nu": 1.0, "scale": 1.0}
    expected = jbridge.logdensity(jbridge.quantile_model(X, y, 0.5, **options), position)

    def guarded(function):
        def call(array, *more, **keywords):
            assert not (isinstance(array, jax.Array) and array.size >= X.size), "X was copied"
            return function(array, *more, **keywords)

        return call

    monkeypatch.setattr(sharding, "is_on_accelerator", sharding.is_concrete)
    monkeypatch.setattr(np, "asarray", guarded(np.asarray))
    model = jbridge.quantile_model(jax.device_put(X), y, 0.5, **options)
    assert jbridge.logdensity(model, position) == pytest.approx(expected)
    jbridge.linear_model(jax.device_put(X), y, **options)
    with pytest.raises(ValueError, match=r"X\[row 2, column 1\] is inf"):
        jbridge.classical_em(jax.device_put(X).at[2, 1].set(np.inf), y, 1.0)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_float32_fails_loudly_on_counts_that_it_cannot_resolve(family):
    X = RNG.normal(size=(300, 2)).astype("float32")
    y = RNG.poisson(np.exp(28 + X[:, 0] / 10)).astype("float32")
    with pytest.raises(jbridge.SamplingError, match="float32"):
        jbridge.sample(
            jax.random.key(0), jbridge.model(X, y, family, intercept=True), num_samples=9
        )
