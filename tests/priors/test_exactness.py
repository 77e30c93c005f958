"""The horseshoe, groups, relative scales and blocks: by quadrature, and by Geweke's test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jbridge
from experiments.calibration import MOVES, sweep_of
from jbridge import updates
from jbridge._src.random.horseshoe import local_precision
from jbridge.priors import Bridge, Horseshoe
from tests import joint
from tests.monte_carlo import (
    assert_distribution,
    assert_mean,
    assert_moments,
    cusp_grid,
    grid_moments,
)
from tests.test_every_part import FAMILIES, Simulator
from tests.two_coefficients import X, Y

SCALES, GAMMA = np.array([0.3, 2.0]), jbridge.Gamma(4.0, 2.0)


def horseshoe(beta, tau):
    rate = (beta / tau) ** 2 / 2
    near = np.minimum(rate, 500)
    height = np.where(rate < 500, np.exp(near) * special.exp1(near), 1 / (rate + 1))
    return np.log(height / tau / np.sqrt(2 * np.pi**3))


def gamma(nu):
    return stats.gamma.logpdf(nu, 4, scale=1 / 2)


# Each has the model's keywords, the name of a scale s, and the log prior of (β₁, β₂, s).
QUADRATURE = {
    "horseshoe": (
        {"prior": Horseshoe()},
        "tau",
        lambda a, b, s: horseshoe(a, s) + horseshoe(b, s) - np.log1p(s**2),
    ),
    "regularised": (
        {"prior": Horseshoe(expected_nonzero=0.5, relative_scale=SCALES), "slab": 1.0},
        "tau",
        lambda a, b, s: (
            horseshoe(a, 0.3 * s)
            + horseshoe(b, 2 * s)
            - (a**2 + b**2) / 2
            - np.log1p((s / (0.5 / 1.5 / 6**0.5)) ** 2)
        ),
    ),
    "relative": (
        {"prior": Bridge(0.5, GAMMA, relative_scale=SCALES)},
        "nu",
        lambda a, b, s: 4 * np.log(s) - s * (abs(a / 0.3) ** 0.5 + abs(b / 2) ** 0.5) + gamma(s),
    ),
    "group": (
        {"prior": Bridge(0.7, GAMMA, groups=["g", "g"], relative_scale=SCALES)},
        "nu",
        lambda a, b, s: 2 / 0.7 * np.log(s) - s * np.hypot(a / 0.3, b / 2) ** 0.7 + gamma(s),
    ),
    "blocks": (
        {"prior": {"last": ([1], Horseshoe()), "first": ([0], Bridge(1, GAMMA))}},
        "tau_last",
        lambda a, b, s: -5 * np.log(2 + abs(a)) + horseshoe(b, s) - np.log1p(s**2),
    ),
}


@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, solver) for name in QUADRATURE for solver in ("cholesky", "wide")],
)
def test_matches_quadrature(name, solver):
    options, scale, log_prior = QUADRATURE[name]

    def log_density(a, b, log_scale):
        rss = sum((y - x[0] * a - x[1] * b) ** 2 for x, y in zip(X, Y, strict=True))
        return log_prior(a, b, np.exp(log_scale)) + log_scale - rss / 2

    axes = cusp_grid(9, 200), cusp_grid(9, 200), np.linspace(-10, 6, 65)
    model = jbridge.linear_model(X, Y, sigma2=1.0, solver=solver, **options)
    draws = jbridge.sample(jax.random.key(0), model, "tuned", num_samples=20_000).draws
    ours = np.dstack([draws["beta"], np.log(draws[scale])])
    assert_moments(ours, *grid_moments(log_density, *axes))


@pytest.mark.parametrize("beta", [1e-6, 0.3, 2.0, 300.0])
def test_the_horseshoes_density_is_that_of_its_mixture(beta):
    def mixed(log_local):
        return stats.norm.pdf(beta, 0, 0.7 * np.exp(log_local)) / (np.pi * np.cosh(log_local))

    exact = integrate.quad(mixed, np.log(beta) - 5, 40, epsabs=0, epsrel=1e-11, limit=200)[0]
    height = Horseshoe(0.7).log_density(jnp.array([beta]), {})
    np.testing.assert_allclose(np.exp(height), exact, rtol=1e-9)


@pytest.mark.parametrize("rate", [1e-12, 0.05, 1.0, 400.0])
def test_the_local_precision_has_its_law(rate):
    draws = jax.jit(local_precision)(jax.random.key(0), jnp.full(100_000, rate))
    assert_distribution(draws, lambda x: 1 - special.exp1(rate * (1 + x)) / special.exp1(rate))


def test_a_groups_density_is_normalised():
    prior = Bridge(0.7, 1.3, groups=[0, 0], relative_scale=SCALES)
    prior, axis = jbridge.linear_model(X, Y, prior=prior).prior, cusp_grid(200, 1201)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    density = np.exp(jax.vmap(lambda x: prior.log_density(x, {}).sum())(points))
    assert np.trapezoid(np.trapezoid(density.reshape(1201, -1), axis), axis) == pytest.approx(
        1, rel=1e-3
    )


PRIORS = {
    "horseshoe": Horseshoe(jbridge.Gamma(4.0, 4.0), relative_scale=[1, 0.5, 2]),
    "relative": Bridge(jbridge.Beta(5, 3), jbridge.R2(3, 3), relative_scale=[1, 0.5, 2]),
    "groups": Bridge(jbridge.Beta(5, 3), jbridge.Gamma(8, 2), groups=["a", None, "a"]),
    "tied_groups": Bridge(0.5, jbridge.R2(3, 3), groups=[1, 1, 2], relative_scale=[1, 0.5, 2]),
    "blocks": {
        "middle": ([1], Horseshoe(jbridge.Gamma(4.0, 4.0))),
        "ends": (None, Bridge(0.5, jbridge.R2(3, 3), groups=[0, 0])),
    },
    "bridges": {"last": ([2], Bridge(1, GAMMA)), "first": (None, Bridge(0.5, GAMMA))},
}
MOVED = [
    *(("gaussian", x, move) for x in PRIORS for move in (*MOVES, "wide", "cg") if x != "bridges"),
    *(("gaussian", x, "triangle") for x in ("relative", "bridges")),
    *((x, "bridges", "tuned") for x in ("logistic", "student_t", "ordinal", "multinomial")),
    ("multinomial", "horseshoe", "wide"),
    ("multinomial", "groups", "wide"),
]


@pytest.mark.parametrize(
    "case",
    MOVED,
    ids="-".join,
)
def test_every_move_keeps_the_joint_distribution(case):
    family, prior, move = case
    solver = move if move in ("wide", "cg") else "cholesky"
    simulator = Simulator(FAMILIES[family].example(), PRIORS[prior], solver=solver)
    sampler = sweep_of(MOVES[move]) if move in MOVES else getattr(jbridge, move, jbridge.tuned)
    assert joint.largest_z_over_limit(simulator, simulator.model, sampler) < 1


def test_blocks_are_rescaled_rightly_beside_the_move_that_keeps_the_transpose():
    simulator = Simulator(FAMILIES["gaussian"].example(), PRIORS["blocks"], solver="cholesky")
    sampler = jbridge.sweep(jbridge.moves.Hyperparameters(), MOVES["rescaling"], MOVES["blocks"])
    assert joint.largest_z_over_limit(simulator, simulator.model, sampler) < 1


def test_a_prior_without_data_keeps_its_own_law():
    """Redrawing a matrix from its precisions, and the scales from the matrix, is a Gibbs chain."""
    prior = {
        "top": ([0], Horseshoe(jbridge.Gamma(4.0, 4.0))),
        "rest": (None, Bridge(1, jbridge.Gamma(8.0, 4.0), relative_scale=[[1, 1], [1, 3]])),
    }

    def sweep(carry, key):
        (matrix, position), keys = carry, jax.random.split(key, 3)
        position, _ = updates.update_prior(keys[0], prior, matrix, position)
        precision = updates.draw_prior_precision(keys[1], prior, matrix, position)
        return (jax.random.normal(keys[2], (2, 2)) / precision**0.5, position), None

    def chain(key):
        start = jnp.ones((2, 2)), updates.init_prior(key, prior, jnp.ones((2, 2)))
        return jax.lax.scan(sweep, start, jax.random.split(key, 100))[0]

    matrix, position = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4000))
    assert_distribution(position["tau_top"], stats.gamma(4, scale=1 / 4).cdf)
    assert_distribution(position["nu_rest"], stats.gamma(8, scale=1 / 4).cdf)
    assert_mean(abs(matrix[:, 1]) * position["nu_rest"][:, None], [1, 3])
    # The logarithm of a half-Cauchy variate has mean 0, and that of |z| has −(γ + log 2) / 2.
    standard = abs(matrix[:, 0]) / position["tau_top"][:, None]
    assert_mean(np.log(standard), -(np.euler_gamma + np.log(2)) / 2)
