"""Each fast move keeps the posterior, alone and in a sweep, and a bug planted in it is seen."""

import inspect
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from examples.own_prior import StudentPrior
from experiments import calibration
from experiments.datasets import load
from jbridge import Gamma, InverseGamma, Normal, moves, sweep
from jbridge._src.moves.backup import Backup
from jbridge._src.random.gamma import relax_gamma
from tests import joint, references
from tests.monte_carlo import (
    FALSE_ALARM,
    assert_distribution,
    assert_moments,
    cusp_grid,
    grid_moments,
)
from tests.test_joint_distribution import WIDE, Case
from tests.two_coefficients import X, Y

KEY, RELAXED = jax.random.key(0), moves.Hyperparameters(rho=-0.8)
MOVES = calibration.MOVES
BUGS = {
    "over_relaxation": ("/ (1 - self.rho))", ")"),
    "nested": ("precision - problem.stand_in", "precision"),
    "blocks": (
        "return residual - design.predict_block(first, change), change",
        "return residual, change",
    ),
    "rescaling": ("return total - slab", "return total + 3 * log_factor - slab"),
    "hamiltonian": ("(kinetic + prior.precision", "(prior.precision"),
}


def with_bug(name):
    """The move, compiled from its own source with one line made wrong."""
    move, (right, wrong) = MOVES[name], BUGS[name]
    source, namespace = (
        inspect.getsource(sys.modules[type(move).__module__]),
        {"__name__": __name__},
    )
    assert source.count(right) == 1
    exec(source.replace(right, wrong), namespace)
    return namespace[type(move).__name__](**vars(move))


def joint_score(case, sampler, mixes=True):
    return joint.largest_z_over_limit(case, case.model(), sampler, mixes=mixes)


EVERYTHING = Case(X=WIDE, solver="cholesky", alpha=0.5, slab=2, extras=True)


@pytest.mark.parametrize("name", MOVES)
def test_a_move_alone_keeps_the_joint_distribution(name):
    assert joint_score(EVERYTHING, sweep(MOVES[name]), mixes=False) < 1


@pytest.mark.parametrize("name", MOVES)
def test_a_planted_bug_breaks_the_joint_distribution(name):
    assert joint_score(EVERYTHING, sweep(with_bug(name)), mixes=False) > 1


IN_A_SWEEP = {
    "nested, alpha free": (Case(extras=True), ["nested"]),
    "nested, quantile": (Case(family="quantile", alpha=0.7, extras=True), ["nested"]),
    "blocks": (Case(X=WIDE, solver="wide", alpha=1, extras=True), ["rescaling", "blocks"]),
    "sparse": (Case(solver="cg", alpha=0.5, extras=True), ["rescaling", "over_relaxation"]),
    "hamiltonian": (Case(family="logistic", slab=1.5, extras=True), ["hamiltonian", "rescaling"]),
    "hamiltonian, wide": (
        Case(family="logistic", X=WIDE, solver="wide", alpha=0.5, slab=1.5, extras=True),
        ["rescaling", "hamiltonian"],
    ),
    "hamiltonian, sparse": (Case(family="logistic", solver="cg", alpha=1), ["hamiltonian"]),
}


@pytest.mark.parametrize("name", IN_A_SWEEP)
def test_a_sweep_keeps_the_joint_distribution(name):
    case, names = IN_A_SWEEP[name]
    assert joint_score(case, sweep(RELAXED, *(MOVES[each] for each in names))) < 1


def test_a_random_walk_alone_keeps_the_joint_distribution():
    sampler = sweep(moves.RandomWalk("beta"), moves.RandomWalk("nu"), moves.RandomWalk("sigma2"))
    assert joint_score(Case(alpha=1), sampler, mixes=False) < 1


def test_the_fallback_keeps_the_joint_distribution():
    """New responses make it due in every sweep, and nothing else here moves β."""
    case = Case(family="logistic", alpha=0.5, slab=1.5, extras=True)
    assert joint_score(case, sweep(RELAXED, Backup(True))) < 1


def least_p_value(sampler, family="gaussian", num_datasets=1000):
    counts = calibration.rank_counts(sampler, family, num_datasets, alpha=1.0)
    return len(counts) * min(stats.chisquare(each).pvalue for each in counts.values())


@pytest.mark.parametrize("name", MOVES)
def test_a_move_is_calibrated_and_with_a_planted_bug_is_not(name):
    assert least_p_value(calibration.sweep_of(MOVES[name])) > FALSE_ALARM
    assert least_p_value(calibration.sweep_of(with_bug(name))) < FALSE_ALARM


@pytest.mark.parametrize("rho", [0, -0.8])
def test_the_gamma_step_keeps_a_gamma_and_moves(rho):
    step = jax.jit(jax.vmap(lambda *x: relax_gamma(*x, rho), (0, None, 0)))
    for shape in (0.2, 1.0, 3.0, 1e6):
        start = x = np.random.default_rng(0).gamma(shape, size=50_000)
        for keys in jax.random.split(KEY, (5, len(x))):
            x = step(keys, shape, x)
        assert_distribution(x, stats.gamma(shape).cdf)
        assert np.mean(x != start) > 0.5
    far = jnp.full(50_000, 1e4)  # where every reflection is negative
    assert np.mean(step(keys, 5.0, far) < 100) > 0


WEIGHTS, OFFSET = np.array([1, 2, 0.5, 0, 1, 3]), np.linspace(-0.3, 0.4, 6)


@pytest.mark.parametrize("name", MOVES)
def test_weights_offset_slab_and_a_prior_mean_against_quadrature(name):
    def log_density(first, second):
        residual = Y - OFFSET - first[..., None] * X[:, 0] - second[..., None] * X[:, 1]
        fit = -(3 + WEIGHTS.sum() / 2) * np.log(2 + residual**2 @ WEIGHTS / 2)
        return fit - 2 * (first - 1) ** 2 - 6 * np.log(2 + abs(second) ** 0.5) - second**2 / 2

    options = {"weights": WEIGHTS, "offset": OFFSET, "unshrunk": [0], "slab": 1.0}
    priors = {"nu": Gamma(4, 2), "sigma2": InverseGamma(3, 2), "unshrunk_prior": Normal(1, 0.5)}
    model = jbridge.linear_model(X, Y, **options, **priors)
    draws = jbridge.sample(KEY, model, calibration.sweep_of(MOVES[name]), num_samples=20_000).draws
    assert_moments(draws["beta"], *grid_moments(log_density, np.linspace(-2, 4, 301), cusp_grid(6)))


def test_nested_sweeps_with_a_prior_of_the_users():
    def log_density(first, second, log_width):
        beta, width = np.stack([first, second], axis=-1), np.exp(log_width)[..., None]
        prior = stats.t.logpdf(beta, 3, scale=width).sum(axis=-1) - np.log(np.cosh(log_width))
        return prior - ((Y - beta @ X.T) ** 2).sum(axis=-1)

    model = jbridge.model(X, Y, sigma2=0.5, prior=StudentPrior())
    draws = jbridge.sample(KEY, model, sweep(RELAXED, moves.Nested(1)), num_samples=20_000).draws
    axes = cusp_grid(8, 201), cusp_grid(8, 201), np.linspace(-8, 7, 76)
    assert_moments(draws["beta"], *(x[:2] for x in grid_moments(log_density, *axes)))


def negative_binomial(eta, y, size):
    gammaln = jax.scipy.special.gammaln
    ways = gammaln(y + size) - gammaln(size) + size * jnp.log(size)
    return ways + y * eta - (y + size) * jnp.logaddexp(eta, jnp.log(size))


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_a_log_likelihood_with_a_parameter_is_enough(tmp_path):
    counts = np.array([410, 95, 12, 160, 700, 60])

    def log_density(beta, intercept, log_size):
        mean, size = (
            np.exp(beta[..., None] * X[:, 0] + intercept[..., None]),
            np.exp(log_size)[..., None],
        )
        fit = stats.nbinom.logpmf(counts, size, size / (size + mean)) @ WEIGHTS
        return fit - abs(beta) - (log_size - 1) ** 2 / 2

    family = jbridge.families.from_log_likelihood(
        negative_binomial,
        parameters=[jbridge.Parameter("size", support="positive")],
        log_prior=lambda size: jax.scipy.stats.norm.logpdf(jnp.log(size), 1) - jnp.log(size),
        mean=lambda eta, size: jnp.exp(eta),
    )
    options = {"weights": WEIGHTS, "alpha": 1, "tau": 1.0, "standardize": False}
    jbridge.fit(X[:, 0], counts, family, num_samples=10, **options).save(tmp_path / "run")
    posterior = jbridge.load(tmp_path / "run", family=family).extend(19_990)
    draws = posterior.draws
    ours = np.dstack([draws["beta"], draws["intercept"], np.log(draws["size"])])
    axes = np.linspace(-1, 4, 101), np.linspace(2.5, 7, 91), np.linspace(-3, 6, 61)
    assert_moments(ours, *grid_moments(log_density, *axes))
    assert posterior.predict([0.0]) == pytest.approx(np.exp(draws["intercept"]).mean())
    with pytest.raises(ValueError, match="from_log_likelihood was given no simulate="):
        posterior.predict_draws()


def test_a_hundred_thousand_trials_against_quadrature():
    """The Pólya-Gamma sampler would take hours."""
    successes = np.array([73_000, 62_500, 27_000, 55_000, 81_500, 42_500])

    def log_density(beta):
        logit = beta[..., None] * X[:, 0]
        fit = successes * special.log_expit(logit) + (1e5 - successes) * special.log_expit(-logit)
        return fit.sum(axis=-1) - abs(beta) ** 0.5

    model = jbridge.logistic_model(X[:, 0], successes, trials=100_000, tau=1.0)
    run = jbridge.sample(KEY, model, num_samples=10_000)
    assert_moments(run.draws["beta"], *grid_moments(log_density, np.linspace(0.9, 1.1, 2001)))
    assert not run.info.counts["fallbacks"].any()


@pytest.mark.parametrize(
    ("name", "sampler", "dtype"),
    [
        ("diabetes_x2_alpha_0.5", "tuned", "float64"),
        *[(x, "tuned", "float64") for x in references.ENTRIES if "diabetes" in x and "x2" not in x],
        ("diabetes_x2_alpha_0.5", "tuned", "float32"),
        *[("diabetes_alpha_0.5", x, "float32") for x in MOVES],
    ],
)
def test_the_reference_posteriors(name, sampler, dtype):
    X, y = (np.asarray(x, dtype) for x in load(references.ENTRIES[name]["workload"]))
    sampler = calibration.sweep_of(MOVES[sampler]) if sampler in MOVES else sampler
    if sampler == "tuned" and "x2" in name:  # as on wider designs
        sampler = sweep(RELAXED, moves.Nested(13, 3))
    run = jbridge.sample(KEY, references.build_model(name, X, y), sampler, num_samples=10_000)
    references.assert_matches(name, run.draws)
