"""The Hamiltonian move goes on mixing, and stays exact, on other data than warm-up's."""

import functools
import inspect

import jax
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from jbridge._src.moves import hamiltonian
from tests import joint
from tests.monte_carlo import assert_moments, assert_same_moments, cusp_grid, grid_moments
from tests.test_every_part import LIGHT, Simulator

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
INPUTS, LAYER = RNG.standard_normal((500, 8)), RNG.standard_normal((8, 32)) / 2
X, MOVED = (np.tanh(INPUTS @ (LAYER * (1 + x * RNG.standard_normal((8, 32))))) for x in (0, 0.025))
ETA = X[:, :8] @ RNG.normal(0, 0.6, 8)
RESPONSES = {
    "poisson": RNG.poisson(np.exp(6 + ETA)),
    "negative_binomial": RNG.negative_binomial(50, 50 / (50 + np.exp(6 + ETA))),
    "logistic": RNG.random(500) < special.expit(ETA),
    "probit": RNG.standard_normal(500) < ETA,
    "ordinal": np.digitize(ETA + RNG.logistic(size=500), [-1, 1]),
    "multinomial": (np.outer(ETA, [-1, 0, 1]) + RNG.gumbel(size=(500, 3))).argmax(axis=1),
    "cox": RNG.exponential(np.exp(-ETA)),
}
CHANGES = {
    "the features": {"X": MOVED},
    "one column": {"X": np.where(np.arange(32) == 5, X[::-1], X)},
    "one entry": {"X": X + 3 * np.outer(np.arange(500) == 7, np.arange(32) == 2)},
    "the scale": {"X": -30 * X},
    "y": {"y": RESPONSES["poisson"][::-1]},
    "weights": {"weights": RNG.integers(0, 20, 500)},
    "offset": {"offset": X[:, 20] - 3},
}


def build(family, **changes):
    options = {"X": X, "y": 1.0 * RESPONSES[family], "alpha": 1, "tau": 1.0}
    has_intercept = family not in ("ordinal", "cox")
    return jbridge.model(family=family, intercept=has_intercept, **options | changes)


@functools.cache
def warmed_up(family):
    return jbridge.warm_up(KEY, build(family), jbridge.tuned)


@jax.jit
def sweeps(state, model):
    def step(state, key):
        state, info = jbridge.tuned.build_kernel()(key, state, model)
        return state, (state.position["beta"], info.acceptance_rate["hamiltonian"], info.failure)

    beta, acceptance, failure = jax.lax.scan(step, state, jax.random.split(KEY, 900))[1]
    return beta[None, 100:], acceptance[100:].mean(), failure.max()


@pytest.mark.parametrize("change", CHANGES)
def test_counts_match_a_run_that_warmed_up_on_the_new_data(change):
    model = build("poisson").with_data(**CHANGES[change])
    beta, acceptance, failure = sweeps(warmed_up("poisson"), model)
    assert acceptance > 0.9 and not failure
    fresh = build("poisson", **CHANGES[change])
    others = sweeps(jbridge.warm_up(jax.random.key(1), fresh, jbridge.tuned), fresh)[0]
    assert_same_moments(beta, others[:, ::-1])


@pytest.mark.parametrize("family", [x for x in RESPONSES if x != "poisson"])
def test_every_family_goes_on_mixing(family):
    _, acceptance, failure = sweeps(warmed_up(family), build(family).with_data(X=3 * MOVED[::-1]))
    assert acceptance > 0.75 and not failure


def test_the_same_data_keep_the_fit_of_warm_up():
    kept = warmed_up("poisson").memory["tuned"]["hamiltonian"]["stamp"]
    assert (build("poisson").with_data(X=X).stamp == kept).all()
    survival, trials = build("cox"), build("logistic")
    assert (survival.with_data(entry=-RNG.random(500)).stamp != survival.stamp).all()
    assert (trials.with_data(trials=2).stamp != trials.stamp).all()


def test_a_gibbs_sampler_that_moves_x_against_quadrature():
    """X is tanh(w t), and a Metropolis step moves w."""
    t, y = np.linspace(-2, 2, 8), np.array([0, 0, 1, 0, 3, 2, 7, 5])

    def log_density(beta, w, xp=np):
        eta = beta[..., None] * xp.tanh(w[..., None] * t)
        return (y * eta - xp.exp(eta)).sum(axis=-1) - abs(beta) - 2 * (w - 1) ** 2

    model = jbridge.model(np.tanh(t), y, "poisson", alpha=1, tau=1.0)

    def step(carry, key):
        (state, w), keys = carry, jax.random.split(key, 3)
        given = model.with_data(X=jax.numpy.tanh(w * t))
        state, _ = jbridge.tuned.build_kernel()(keys[0], state, given)
        beta, new = state.position["beta"][0], w + jax.random.normal(keys[1])
        log_ratio = log_density(beta, new, jax.numpy) - log_density(beta, w, jax.numpy)
        w = jax.numpy.where(-jax.random.exponential(keys[2]) < log_ratio, new, w)
        return (state, w), jax.numpy.stack([beta, w])

    start = jbridge.tuned.init({"beta": [1.0]}, model), jax.numpy.ones(())
    draws = jax.lax.scan(step, start, jax.random.split(KEY, 100_100))[1][None, 100:]
    axes = np.linspace(0, 14, 701), np.linspace(0, 4, 401)
    assert_moments(draws, *grid_moments(log_density, *axes))


def test_sample_goes_on_under_other_classes_against_quadrature():
    """A flat intercept sums to zero over the classes, which takes a dimension from θ."""
    x, y = np.linspace(-1, 1, 7), np.array([0, 1, 0, 1, 1, 1, 1])

    def log_density(first, second, level):
        chance = special.expit((second - first)[..., None] * x + 2 * level[..., None])
        return stats.bernoulli.logpmf(y, chance).sum(axis=-1) - abs(first) - abs(second)

    model = jbridge.model(10 * x, 1 - y, "multinomial", alpha=1, tau=1.0, intercept=True)
    state = jbridge.sample(KEY, model, num_samples=1).state
    draws = jbridge.sample(KEY, model.with_data(X=x, y=y), state=state, num_samples=10_000).draws
    ours = np.dstack([draws["beta"][:, :, 0], draws["intercept"][..., 1]])
    axes = cusp_grid(12, 101), cusp_grid(12, 101), np.linspace(-2, 6, 61)
    assert_moments(ours, *grid_moments(log_density, *axes))


@pytest.mark.parametrize("has_bug", [False, True])
def test_only_a_planted_bug_breaks_the_joint_distribution(has_bug):
    """Each sweep has a new response, and so a fit of its own."""
    source, namespace = inspect.getsource(hamiltonian), {"__name__": __name__}
    exec(source.replace("+ count * x", "+ (count - 1) * x") if has_bug else source, namespace)
    simulator = Simulator(jbridge.families.Poisson(), LIGHT)
    sampler = jbridge.sweep(namespace["Hamiltonian"]())
    score = joint.largest_z_over_limit(simulator, simulator.model, sampler, mixes=False)
    assert (score > 1) == has_bug


def test_the_new_fit_does_not_depend_on_beta():
    """If it did, the bias would be too small for the tests above to see."""
    model, state = build("poisson").with_data(X=MOVED), warmed_up("poisson")
    prior = model.columns.gaussian_prior(np.ones(32))

    @jax.jit
    def fit(beta):
        position, memory = state.position | {"beta": beta}, state.memory["tuned"]["hamiltonian"]
        own = state._replace(position=position, memory=memory)
        return hamiltonian._following(KEY, own, model, prior, None)[:2]

    jax.tree.map(np.testing.assert_array_equal, fit(np.zeros(32)), fit(np.full(32, 0.01)))
