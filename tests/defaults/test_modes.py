"""Two nearly equal columns that matter through their difference make two modes."""

import jax
import numpy as np
import pytest
from scipy import special

import jbridge
from jbridge._src.moves import jump
from tests import joint, test_every_part
from tests.monte_carlo import assert_moments, cusp_grid, grid_moments

# Four kinds of row, so that the likelihood is cheap on a fine grid.
X = np.array([[1, 1.02], [1, 0.98], [-1, -0.98], [-1, -1.02]])
SIDES, SHAPE, RATE = np.array([1, -1, 1, -1]), 1.0, 0.1
CASES = {
    "gaussian": (0.23 * SIDES, {"sigma2": 1.0, "weights": 100}, lambda y, x: -50 * (y - x) ** 2),
    "logistic": (200 + 23 * SIDES, {"trials": 400}, lambda y, x: y * x - 400 * np.logaddexp(0, x)),
    "poisson": (100 + 23 * SIDES, {"offset": np.log(100)}, lambda y, x: y * x - 100 * np.exp(x)),
}


def two_modes(family):
    """The model, and its moments by quadrature, with ν integrated out."""
    y, options, row = CASES[family]

    def log_density(a, b):
        prior = -(SHAPE + 4) * np.log(RATE + abs(a) ** 0.5 + abs(b) ** 0.5)
        return prior + sum(row(each, a * x[0] + b * x[1]) for x, each in zip(X, y, strict=True))

    grid = cusp_grid(32, 2001)
    mass = log_density(grid[:, None], grid) + np.log(np.outer(*[np.gradient(grid)] * 2))
    assert 0.15 < special.softmax(mass)[abs(grid) > 4].sum() < 0.85  # so both modes matter
    model = jbridge.model(X, 1.0 * y, family, nu=jbridge.Gamma(SHAPE, RATE), **options)
    return model, grid_moments(log_density, grid, grid)


@pytest.mark.parametrize("family", CASES)
def test_both_modes_get_their_share(family):
    model, moments = two_modes(family)
    run = jbridge.sample(jax.random.key(0), model, num_samples=20_000)
    assert_moments(run.draws["beta"], *moments)
    assert ((abs(run.draws["beta"][..., 0]) > 4).std(axis=1) > 0.3).all()  # every chain crosses


def test_they_do_under_jit_too():
    y, options, _ = CASES["gaussian"]

    @jax.jit
    def draws(y):
        model = jbridge.model(X, y, nu=jbridge.Gamma(SHAPE, RATE), **options)
        return jbridge.sample(jax.random.key(0), model, num_samples=20_000).draws["beta"]

    assert_moments(draws(y), *two_modes("gaussian")[1])


def years_and_treatment(seed, size=200):
    """Standardised, as a user of the JAX layer would have them."""
    rng = np.random.default_rng(seed)
    year, treated = rng.integers(2000, 2021, size), rng.integers(0, 2, size)
    X = np.column_stack([year, treated, year * treated, rng.normal(size=size)])
    return rng, (X - X.mean(axis=0)) / X.std(axis=0), 0.08 * (year - 2010) * (2 * treated - 1), X


def test_chains_start_on_both_sides():
    rng, X, eta, raw = years_and_treatment(0)
    model = jbridge.linear_model(X, eta + 0.4 * rng.normal(size=200), intercept=True)
    run = jbridge.sample(jax.random.key(0), model, "stable", num_warmup=0, num_samples=1)
    slopes = run.draws["beta"][:, 0, 2] / raw[:, 2].std()
    assert (abs(slopes[::2]) < 0.01).all()
    assert (slopes[1::2] > 0.1).all()


OUTCOMES = {
    "gaussian": lambda rng, eta: eta + 0.4 * rng.normal(size=len(eta)),
    "student_t": lambda rng, eta: eta + 0.4 * rng.standard_t(3, len(eta)),
    "quantile": lambda rng, eta: eta + 0.4 * rng.laplace(size=len(eta)),
    "exponential_power": lambda rng, eta: eta + 0.4 * rng.laplace(size=len(eta)),
    "logistic": lambda rng, eta: 4 * eta + rng.logistic(size=len(eta)) > 0,
    "probit": lambda rng, eta: 4 * eta + rng.normal(size=len(eta)) > 0,
    "ordinal": lambda rng, eta: np.digitize(4 * eta + rng.logistic(size=len(eta)), [-1, 1]),
    "multinomial": lambda rng, eta: np.argmax(
        np.outer(4 * eta, [-1, 0, 1]) + rng.gumbel(size=(len(eta), 3)), axis=1
    ),
    "poisson": lambda rng, eta: rng.poisson(np.exp(1.5 + eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(np.exp(2 + eta) * rng.gamma(9, 1 / 9, 1000)),
    "cox": lambda rng, eta: rng.exponential(np.exp(-2 * eta)),
}


@pytest.mark.parametrize("family", OUTCOMES)
def test_chains_that_start_in_the_false_mode_leave_it(family):
    rng, X, eta, raw = years_and_treatment(1, 1000)
    options = {"quantile": {"quantile": 0.5}, "exponential_power": {"power": 1.5}}.get(family, {})
    model = jbridge.model(X, 1.0 * OUTCOMES[family](rng, eta), family, intercept=True, **options)
    start = jbridge.initial_position(jax.random.key(0), model)
    assert abs(start["beta"][2]).max() / raw[:, 2].std() < 0.01
    run = jbridge.sample(jax.random.key(0), model, initial_position=start, num_samples=100)
    slopes = abs(run.draws["beta"][:, :, 2]).reshape(400, -1).max(axis=1) / raw[:, 2].std()
    assert (slopes > 0.1).all()


class Always(jbridge.moves.Jump):
    """With a proposal for every data set, whether or not that has a gap."""

    def init(self, position, model):
        return jump._proposal(model) | {"period": np.int32(1)}


def joint_score(monkeypatch, family, prior):
    collinear = test_every_part.X @ np.array([[1, 0.8, 0.7], [0, 0.2, 0], [0, 0, 0.3]]) / 3
    monkeypatch.setattr(test_every_part, "X", collinear)
    simulator = test_every_part.Simulator(family.example(), prior.example())
    model = simulator.model.with_response(np.array([2.0, 1, 0, 1, 0]))
    sampler = jbridge.sweep(Always())

    def ten_jumps(key, state, model):
        def step(state, key):
            return sampler.build_kernel()(key, state, model)

        fitted = sampler.init(state.position, model)  # so that the proposal suits this response
        return jax.lax.scan(step, fitted, jax.random.split(key, 10))

    # A jump only carries the other parameters along, so it is not asked to mix them.
    return joint.largest_z_over_limit(simulator, model, sampler, ten_jumps, mixes=False)


@pytest.mark.parametrize(("family", "prior"), [("Gaussian", "Bridge"), ("Ordinal", "Horseshoe")])
def test_a_jump_keeps_the_joint_distribution(monkeypatch, family, prior):
    parts = getattr(jbridge.families, family), getattr(jbridge.priors, prior)
    assert joint_score(monkeypatch, *parts) < 1


def test_a_missing_jacobian_is_caught(monkeypatch):
    follow = jump._follow
    monkeypatch.setattr(jump, "_follow", lambda *arguments: (follow(*arguments)[0], 0))
    jax.clear_caches()
    assert joint_score(monkeypatch, jbridge.families.Gaussian, jbridge.priors.Bridge) > 1
    jax.clear_caches()


def test_a_jump_is_left_out_only_where_it_would_change_no_draw():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3))
    model = jbridge.linear_model(X, X[:, 0] + rng.normal(size=100))

    def run(model):
        return jbridge.sample(jax.random.key(0), model, num_warmup=5, num_samples=5)

    plain, traced = run(model), jax.jit(run)(model)
    assert "jumps" not in plain.info.counts and not traced.info.counts["jumps"].any()
    np.testing.assert_allclose(plain.draws["beta"], traced.draws["beta"], rtol=1e-6, atol=1e-9)
