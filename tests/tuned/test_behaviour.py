"""What `tuned` picks, learns, carries and reports."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import special

import jbridge
from jbridge import InverseGamma, moves, sweep
from jbridge._src.design import stamps
from jbridge._src.samplers.tuned import Tuned
from tests.monte_carlo import batch_means, z_limit
from tests.workflow.common import assert_same_draws

pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")

KEY, NOISE = jax.random.key(0), InverseGamma(2, 2)
POISSON = jbridge.families.from_log_likelihood(lambda eta, y: y * eta - jnp.exp(eta))
PICKS = [
    ("gaussian", (400, 10), {"over_relaxation"}),
    ("gaussian", (400, 100), {"nested"}),
    ("gaussian", (600, 1300), {"blocks", "rescaling"}),
    ("gaussian", (70, 4000), {"normal_mixture"}),
    ("logistic", (5000, 80), {"hamiltonian"}),
    ("logistic", (60, 2000), {"hamiltonian", "rescaling"}),
    (POISSON, (400, 10), {"hamiltonian"}),
]


@pytest.mark.parametrize(("family", "shape", "expected"), PICKS)
def test_its_moves_follow_the_shape_and_lower_for_cuda_in_float32(family, shape, expected):
    def start(X, y):
        model = jbridge.model(
            X, y, family, intercept=True, sigma2=NOISE if family == "gaussian" else None
        )
        position = {name: jnp.ones(each.shape) for name, each in model.sampled.items()}
        keys = jax.random.split(KEY, 8)
        states = jax.vmap(lambda _: jbridge.tuned.init(position, model))(keys)
        return keys, states, model.as_warmed_up()  # as `sample` runs it

    arguments = jax.eval_shape(
        start, *(jax.ShapeDtypeStruct(x, "float32") for x in (shape, shape[:1]))
    )
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(jax.vmap(jbridge.tuned.build_kernel(), (0, 0, None))).trace(*arguments)
    state, info = traced.out_info
    unarmed = {"backup", "jump", "funnel_rescaling"}
    assert set(info.moves) - {"nu", "dispersion"} - unarmed == expected
    assert {x.dtype.name for x in jax.tree.leaves(state)} <= {"float32", "int32", "uint32", "bool"}
    assert "while[" not in str(traced.jaxpr)  # every loop is a scan, of a fixed length
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program and "lapack_" not in program


@functools.cache
def markers(signal):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 1150))
    return X, signal * X[:, :50].sum(axis=1) / 50**0.5 + rng.standard_normal(500)


@functools.cache
def events():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 10))
    return X, 1.0 * (rng.random(20_000) < special.expit(X[:, 0] / 2 - 5))


LARGE = {
    "blocks": lambda **options: jbridge.fit(*markers(0.5), alpha=1, sigma2=1.0, **options),
    "hamiltonian": lambda **options: jbridge.fit(*events(), "logistic", **options),
}


@pytest.mark.parametrize("move", LARGE)
def test_what_was_learnt_and_carried_is_resumed_exactly_on_any_number_of_cores(move, tmp_path):
    fit = functools.partial(LARGE[move], num_chains=2, num_warmup=100)
    fit(num_samples=37, num_workers=1).save(tmp_path / "run")
    whole = fit(num_samples=100, num_workers=2)
    assert_same_draws(jbridge.load(tmp_path / "run").extend(63), whole)
    assert whole.sampler == "tuned" and {move, "cache"} < set(whole._record.state.memory["tuned"])
    assert not whole.info["fallbacks"].any()


def test_large_designs_match_an_independent_answer():
    """They take the paths that small tests cannot: a carried predictor, and float32 forces."""
    X, y = markers(0.5)
    model = jbridge.linear_model(X, y, alpha=2, tau=0.03, sigma2=1.0)
    run = jbridge.sample(KEY, model, num_samples=500, num_warmup=100)
    precision = X.T @ X + 2 / 0.03**2 * np.eye(1150)
    white = (run.draws["beta"] - np.linalg.solve(precision, y @ X)) @ np.linalg.cholesky(precision)
    (mean, error), (square, square_error) = batch_means(white), batch_means((white**2).mean(-1))
    assert "blocks" in run.info.moves and abs(mean / error).max() < z_limit(1150)
    assert abs(square - 1) < z_limit(1) * square_error

    # Under a flat intercept, the expected number of events has the observed one as its mean.
    posterior = LARGE["hamiltonian"](num_samples=500)
    mean, error = batch_means(posterior.predict_draws(noise=False).sum(axis=-1))
    assert abs(mean - events()[1].sum()) < z_limit(1) * error < 3


def test_a_carried_predictor_is_dropped_when_the_position_or_the_design_changes():
    X, y = events()
    model, other = (jbridge.logistic_model(each, y, intercept=True) for each in (X, -X))
    state = jbridge.warm_up(KEY, model, jbridge.tuned, num_warmup=50)
    memory = state.memory["tuned"]

    def step(model, position, stamp=model.design.stamp, predictor=memory["cache"]["predictor"]):
        last = memory["cache"] | {"stamp": stamp, "predictor": predictor}
        changed = state._replace(position=position, memory={"tuned": memory | {"cache": last}})
        return jbridge.tuned(model).step(KEY, changed)[1].acceptance_rate["hamiltonian"]

    perfect = 100 * (y - 0.5)  # no proposal could match its fit
    moved = state.position | {"intercept": state.position["intercept"] + 0.05}
    for arguments in ((model, moved), (other, state.position)):
        assert step(*arguments, predictor=perfect) == step(*arguments, stamp=stamps.blank())
    assert step(model, state.position, predictor=perfect) != step(model, state.position)


def test_auto_falls_back_when_the_fit_is_nearly_exact():
    posterior = jbridge.fit(*markers(30.0), num_chains=1, num_warmup=80, num_samples=20)
    assert posterior.info["fallbacks"].all()
    assert "fell back on an exact draw: 20" in str(posterior.summary())


def test_auto_falls_back_on_separable_classes_and_with_no_warm_up():
    X = np.random.default_rng(0).standard_normal((200, 4))
    model = jbridge.logistic_model(X, X[:, 0] > 0, nu=jbridge.Gamma(0.5, 0.5))
    run = jbridge.sample(KEY, model, num_warmup=0)
    assert run.info.counts["fallbacks"][:, 1:].all()
    # Warm-up keeps it in about a quarter of the chains, so that four would often have none.
    run = jbridge.sample(KEY, model, num_chains=32, num_samples=20)
    assert 0 < run.info.counts["fallbacks"].any(axis=1).mean() < 1


def test_a_state_goes_on_under_another_model():
    X, y = (each[:2000] for each in events())
    model = jbridge.logistic_model(X, y, intercept=True)
    state = jbridge.sample(KEY, model).state
    assert not jbridge.sample(KEY, model, state=state).info.counts["fallbacks"].any()
    run = jbridge.sample(KEY, model.with_response(1 - y), state=state)
    assert run.info.counts["fallbacks"].all() and run.draws["intercept"][:, -1].min() > 3

    # Here tuned picks another move, which has nothing in that state.
    X, y = (each[:200, ...] for each in markers(0.5))
    first, second = (jbridge.linear_model(X[:, :90], y, alpha=alpha) for alpha in (0.7, 0.5))
    with pytest.warns(UserWarning, match="start afresh: 'nested'"):
        run = jbridge.sample(KEY, second, state=jbridge.sample(KEY, first).state)
    assert "nested" in run.info.moves and (run.state.sweep == 2500).all()


def test_divergent_trajectories_are_rejected_counted_and_reported():
    sampler = sweep(moves.Hamiltonian(num_steps=1, angle=1.5))
    with pytest.warns(jbridge.MixingWarning, match="trajectories diverged and were rejected"):
        # With no warm-up its approximation is still about η = 0, far from the counts' logarithm.
        options = {"sampler": sampler, "num_warmup": 0, "num_samples": 50, "tau": 1.0}
        posterior = jbridge.fit(np.arange(20), 1000 * np.arange(20), POISSON, **options)
    diverged, beta = posterior.info["divergences"] > 0, posterior.draws["beta"][..., 0]
    assert diverged.any() and not np.diff(beta)[diverged[:, 1:]].any()
    assert f"all rejected: {diverged.sum()}" in str(posterior.summary())


def test_a_log_likelihood_that_is_nan_or_summed_is_an_error():
    def first_step(function):
        model = jbridge.model(
            [1.0, 2.0], [1.0, 2.0], jbridge.families.from_log_likelihood(function), tau=1.0
        )
        return jbridge.tuned(model).step(KEY, jbridge.tuned.init({"beta": [-1.0]}, model))[1]

    assert first_step(lambda eta, y: y * jnp.log(eta)).failure == jbridge.Failure.NOT_FINITE
    with pytest.raises(ValueError, match="one value for each row"):
        first_step(lambda eta, y: (y * eta).sum())


def test_a_design_that_is_stored_by_column_gives_the_same_draws():
    rng, sampler = np.random.default_rng(0), sweep(moves.NormalMixture(), moves.Blocks())
    model = jbridge.linear_model(
        rng.normal(size=(6, 40)), rng.random(6), sigma2=NOISE, intercept=True
    )
    state = sampler.init({"beta": np.ones(40), "intercept": 0.0, "nu": 1.0, "sigma2": 1.0}, model)
    first, second = (
        sampler(model.with_design(design)).step(KEY, state)[0].position["beta"]
        for design in (model.design, model.design.stored_by_column())
    )
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_a_gram_matrix_that_is_kept_in_order_is_dropped_when_the_design_changes():
    rng, sampler = np.random.default_rng(0), sweep(moves.Nested(2))
    X, y = rng.standard_normal((20, 5)), rng.standard_normal(20)
    model, other = (jbridge.linear_model(each, y) for each in (X, X * [1, 1, -1, 1, 1]))
    fresh = sampler.init({"beta": np.ones(5), "nu": 1.0, "sigma2": 1.0}, model)
    step = jax.jit(sampler.build_kernel())
    used = fresh._replace(memory=step(KEY, fresh, model)[0].memory)
    assert used.memory["nested"]["cache"]["gram"].any()
    for each in (model, other, model.with_data(X=X[:, ::-1]), model.with_data(precision=y**2)):
        first, second = (step(KEY, x, each)[0].position["beta"] for x in (used, fresh))
        np.testing.assert_array_equal(first, second)


def without(memory, *names):
    if not isinstance(memory, dict):
        return memory
    return {name: without(x, *names) for name, x in memory.items() if name not in names}


@pytest.mark.parametrize(
    ("family", "shape"), [("gaussian", (200, 100)), ("logistic", (20_000, 10))]
)
def test_a_state_with_no_stamp_or_cache_goes_on_as_if_they_were_fresh(family, shape):
    rng, sampler = np.random.default_rng(0), sweep(Tuned(falls_back=True))
    model = jbridge.model(rng.normal(size=shape), rng.random(shape[0]) < 0.5, family, alpha=1)
    position = {name: np.full(each.shape, 0.01) for name, each in model.sampled.items()}
    state = jax.jit(sampler.init)(position, model)
    bare = state._replace(memory=without(state.memory, "stamp", "cache"))
    assert len(jax.tree.leaves(bare)) < len(jax.tree.leaves(state))
    first, second = (sampler(model).step(KEY, x)[0] for x in (state, bare))
    assert jax.tree.structure(second) == jax.tree.structure(bare)
    np.testing.assert_allclose(first.position["beta"], second.position["beta"], atol=1e-6)


X, Y = np.eye(5, 3) + 1, np.array([1.0, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: moves.OverRelaxation(-1), r"rho must be in \(-1, 1\)"),
        (lambda: moves.Blocks(0), "size must be at least 1"),
        (lambda: sweep(moves.Blocks())(jbridge.logistic_model(X, Y)), "the Gaussian family"),
        (lambda: sweep(moves.Rescaling())(jbridge.linear_model(X, Y, tau=1.0)), "a prior on nu"),
        (
            lambda: sweep(moves.Nested())(jbridge.linear_model(scipy.sparse.csr_array(X), Y)),
            'needs solver="cholesky", not "cg"',
        ),
        (
            lambda: jbridge.families.from_log_likelihood(
                jnp.add, parameters=[jbridge.Parameter("a")]
            ),
            "log_prior=",
        ),
    ],
)
def test_a_move_says_what_it_cannot_do(use, message):
    with pytest.raises(ValueError, match=message):
        use()
