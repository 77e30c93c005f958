"""The kernels and `sample` as JAX and blackjax users meet them."""

import functools
import subprocess
import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jbridge
from experiments.datasets import load
from jbridge import Failure
from jbridge._src.samplers.choice import choose_sampler
from tests import references
from tests.monte_carlo import assert_moments

KEY = jax.random.key(0)
X, Y = load("diabetes")
sample = functools.partial(jbridge.sample, num_samples=10_000)  # as elsewhere, to compile once


@pytest.fixture(scope="module")
def model():
    return jbridge.linear_model(X, Y, alpha=jbridge.Beta(1, 1))


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import jax
before = dict(jax.config.values)
import jbridge
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


@pytest.mark.parametrize("sampler", [jbridge.stable, jbridge.triangle], ids=lambda s: s.name)
def test_blackjax_drives_the_kernel(sampler):
    model = jbridge.linear_model(X, Y)
    algorithm = sampler(model)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)
    _, (states, infos) = blackjax.util.run_inference_algorithm(
        KEY, algorithm, 41_000, initial_position=jbridge.initial_position(KEY, model)
    )
    assert not infos.failure.any()
    draws = {name: x[None, 1000:] for name, x in states.position.items()}
    references.assert_matches("diabetes_alpha_0.5", draws | {"tau": draws["nu"] ** -2})


def test_going_on_equals_one_long_run_and_tunes_nothing_more(model):
    first = jbridge.sample(KEY, model, num_samples=5000)
    second = jbridge.sample(KEY, model, state=first.state, num_samples=5000)
    whole = sample(KEY, model)
    for name, draws in whole.draws.items():
        np.testing.assert_array_equal(np.hstack([first.draws[name], second.draws[name]]), draws)
    np.testing.assert_array_equal(first.state.step_size["alpha"], second.state.step_size["alpha"])
    assert abs(whole.info.acceptance_rate["alpha"].mean() - 0.44) < 0.05


def test_thinning_keeps_every_third_draw(model):
    thinned = sample(KEY, model, thin=3).draws["beta"]
    np.testing.assert_array_equal(thinned[:, :3333], sample(KEY, model).draws["beta"][:, 2::3])


def test_each_sweep_has_its_documented_key(model):
    start = jbridge.initial_position(KEY, model)
    run = sample(KEY, model, "stable", initial_position=start, num_warmup=0)
    algorithm = jbridge.stable(model)
    state = algorithm.init(start)
    for t in range(2):
        state, _ = algorithm.step(jax.random.fold_in(jax.random.fold_in(KEY, 3), t), state)
        np.testing.assert_allclose(state.position["beta"], run.draws["beta"][3, t], rtol=1e-8)


def test_moments_are_those_of_the_draws(model):
    run, kept = sample(KEY, model), sample(KEY, model, keep="moments")
    assert kept.draws == {} and kept.info.failure.shape == (4, 1)
    for name, draws in run.draws.items():
        np.testing.assert_allclose(kept.moments.mean[name], draws.mean(axis=1))
        np.testing.assert_allclose(kept.moments.variance[name], draws.var(axis=1, ddof=1))
    np.testing.assert_allclose(
        jbridge.nested_rhat(kept, 2)["beta"], jbridge.nested_rhat(run, 2)["beta"]
    )


def test_nested_rhat_sees_superchains_that_disagree():
    draws = np.random.default_rng(0).standard_normal((4096, 1))
    assert jbridge.nested_rhat(draws, 8) < 1.01
    shifts = np.arange(8) / 4
    expected = np.sqrt(1 + shifts.var(ddof=1))
    assert jbridge.nested_rhat(draws + np.repeat(shifts, 512)[:, None], 8) == pytest.approx(
        expected, abs=0.03
    )
    with pytest.raises(ValueError, match="must divide 4096"):
        jbridge.nested_rhat(draws, 3)


def test_starts_are_more_spread_out_than_the_posterior(model):
    starts = jax.vmap(jbridge.initial_position, (0, None))(jax.random.split(KEY, 500), model)
    reference = references.ENTRIES["diabetes_alpha_uniform"]["values"]["beta"]
    assert (starts["beta"].std(axis=0) > np.array(reference["sd"])).all()


def test_more_data_sets_of_one_shape_compile_nothing(compilations):
    rng = np.random.default_rng(0)
    for i in range(20):
        model = jbridge.linear_model(
            X + rng.normal(size=X.shape), Y, alpha=0.7, nu=jbridge.Gamma(1 + i, 2)
        )
        sample(KEY, model, "stable", num_warmup=i, num_samples=10)
        if i == 0:
            compilations.clear()
    assert not compilations


def test_vmap_over_data_sets_and_hyperparameters_flags_only_the_bad_ones():
    def run(y, alpha, weight):
        model = jbridge.linear_model(
            jnp.ones((2, 1)), y, alpha=alpha, tau=1.0, sigma2=1.0, weights=jnp.array([1, weight])
        )
        run = sample(KEY, model)
        return run.draws["beta"], run.info.failure[0, 0]

    ys = np.array([[3, 99], [-3, 99], [3, 3], [np.nan, 0], [3, 0], [3, 0]])
    alphas, weights = np.array([0.5, 0.5, 2, 0.5, 2.5, 0.5]), np.array([0, 0, 1, 0, 0, -1.0])
    beta, failure = jbridge.map_datasets(lambda x: run(*x), (ys, alphas, weights), batch_size=4)
    assert_moments(beta[0], [2.6737], [1.0359])
    assert_moments(beta[1], [-2.6737], [1.0359])
    assert_moments(beta[2], [1.5], [0.5])
    assert failure.tolist() == [Failure.NONE] * 3 + [Failure.INVALID_INPUT] * 3
    assert np.isnan(beta[3:]).all()


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_a_signal_a_hundred_million_times_the_noise(solver):
    y = 1e8 * X @ np.linspace(1, 2, 10) + np.random.default_rng(0).standard_normal(len(X))
    rss, freedom = np.linalg.lstsq(X, y)[1][0], len(X) - 10
    draws = sample(KEY, jbridge.linear_model(X, y, solver=solver), "stable").draws
    mean = rss / (freedom - 2)
    assert_moments(draws["sigma2"], mean, mean * np.sqrt(2 / (freedom - 4)))


def test_duplicate_columns_share_their_effect():
    beta = sample(KEY, jbridge.linear_model(X[:, [2, 2, *range(8)]], Y), "stable", thin=5).draws[
        "beta"
    ]
    assert_moments(beta[..., 0] - beta[..., 1], 0, np.std(beta[..., 0] - beta[..., 4]))


def test_residuals_of_exactly_zero_do_no_harm():
    model = jbridge.quantile_model(np.ones((9, 1)), np.r_[np.zeros(8), 1], 0.5, scale=0.5, tau=1.0)
    beta = jbridge.sample(KEY, model, initial_position={"beta": [0.0]}, num_warmup=0).draws["beta"]
    assert np.isfinite(beta).all() and (beta != 0).all()


def test_too_little_precision_is_an_error_that_says_so():
    collinear = X[:, [2, 2, *range(8)]].astype(np.float32)
    y = (1e3 * X[:, 2] + Y / 100).astype(np.float32)
    model = jbridge.linear_model(collinear, y, alpha=jbridge.Beta(1, 1))
    with pytest.raises(jbridge.SamplingError, match="float32 precision is too low") as caught:
        sample(KEY, model, "stable")
    assert Failure.LOST_PRECISION in caught.value.run.info.failure[:, 0]


def test_the_triangle_sampler_redraws_an_omega_that_went_stale():
    model = jbridge.linear_model([[1.0]], [3.0], tau=1.0, sigma2=1.0)
    kernel = jax.jit(jbridge.triangle.build_kernel())
    state, _ = kernel(KEY, jbridge.triangle.init({"beta": [1.0]}, model), model)
    moved = state._replace(position={"beta": jnp.array([500.0])})
    fresh = jbridge.triangle.init(moved.position, model)

    def omega_after(state):
        return kernel(KEY, state, model)[1].latents["omega"]

    assert omega_after(moved) == omega_after(fresh)
    restarted = jbridge.triangle.init(state.position, model)
    assert omega_after(state) != omega_after(restarted)


@pytest.mark.parametrize(
    ("orthogonal", "options", "expected"),
    [
        (False, {"alpha": 0.7}, "tuned"),
        (True, {"alpha": 0.7}, "triangle"),
        (True, {"alpha": 0.5}, "tuned"),
        (True, {"alpha": 1.5}, "tuned"),
        (False, {"penalty": jnp.sqrt, "tau": 1.0}, "triangle"),
    ],
)
def test_auto_is_the_hybrid(orthogonal, options, expected):
    model = jbridge.linear_model(np.linalg.qr(X)[0] if orthogonal else X, Y, **options)
    assert choose_sampler("auto", model).name == expected


START = {"beta": np.zeros(10), "nu": 1.0, "sigma2": 1.0, "alpha": 0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "nuts"}, "sampler must be one of"),
        ({"num_chains": 0}, "num_chains must be at least 1"),
        ({"num_samples": 10.5}, "num_samples must be a Python integer"),
        ({"thin": 0}, "thin must be at least 1"),
        ({"num_warmup": -1}, "num_warmup must be at least 0"),
        ({"num_samples": 10**9, "num_chains": 1000}, r"GB.*thin"),
        ({"thin": 10**7}, "at most 2,147,483,647"),
        ({"record": ["omega"]}, 'record needs sampler="triangle"'),
        ({"keep": "all"}, "keep must be one of"),
        ({"mesh": "cpu"}, "mesh must be a jax.sharding.Mesh"),
        ({"mesh": jax.make_mesh((1, 1), ("a", "b"))}, "mesh must have one axis"),
        ({"state": START}, "an earlier run's state"),
        ({"initial_position": {"beta": np.zeros(10)}}, "is a dict of"),
        ({"initial_position": START | {"beta": np.zeros(9)}}, r"beta must have shape \(10,\)"),
        ({"initial_position": START | {"nu": 0.0}}, "nu must be positive"),
        ({"initial_position": START | {"alpha": 1.0}}, r"alpha must be in \(0, 1\)"),
        ({"initial_position": START | {"beta": np.zeros((2, 10))}}, "beta has 2 chains, but"),
    ],
)
def test_bad_arguments_are_named(model, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        jbridge.sample(KEY, model, **options)


@pytest.mark.parametrize(
    ("sampler", "design", "options", "message"),
    [
        ("triangle", X, {"alpha": 1.5}, r"alpha must be in \(0, 1\] for the triangle sampler"),
        ("triangle", scipy.sparse.csr_array(X), {}, 'solver="cg". Use sampler="stable"'),
        ("stable", X, {"penalty": jnp.sqrt, "tau": 1.0}, 'use sampler="auto"'),
    ],
)
def test_a_sampler_says_what_it_cannot_do(sampler, design, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(jbridge, sampler)(jbridge.linear_model(design, Y, **options))
