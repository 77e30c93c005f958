"""The prior on explained variance, and each row's precision, against independent answers."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jbridge
from jbridge import R2, Beta, InverseGamma, moves, sweep
from tests import joint
from tests.monte_carlo import assert_distribution, assert_moments, cusp_grid, grid_moments
from tests.test_joint_distribution import WIDE, Case
from tests.two_coefficients import X, Y

KEY, PRIOR = jax.random.key(0), R2(3, 2)
PRECISION = np.array([4, 0.3, 1, 2.5, 0.5, 9])
CASES = {
    "alpha free": Case("tuned", nu=PRIOR, precision=PRECISION[:5], extras=True),
    "collapsed": Case(X=WIDE, solver="wide", alpha=1, nu=PRIOR, precision=PRECISION[:3]),
    "triangle": Case("triangle", nu=PRIOR, alpha=0.7, slab=2),
    "logistic": Case("tuned", "logistic", alpha=0.5, nu=PRIOR, slab=1.5, extras=True),
    "quantile": Case("tuned", "quantile", X=WIDE, solver="wide", alpha=1, nu=PRIOR),
    "power": Case(family="power", alpha=2, nu=PRIOR),
}


@pytest.mark.parametrize("name", CASES)
def test_the_sweep_keeps_the_joint_distribution(name):
    case = CASES[name]
    assert joint.largest_z_over_limit(case, case.model(), getattr(jbridge, case.sampler)) < 1


def test_rescaling_blocks_and_walks_keep_it_too():
    case = Case(X=WIDE, solver="wide", alpha=1, nu=PRIOR, precision=PRECISION[:3])
    walks = moves.RandomWalk("sigma2", 1.5), moves.RandomWalk("nu", 1.0)
    sampler = sweep(*walks, moves.Rescaling(), moves.Blocks(2))
    assert joint.largest_z_over_limit(case, case.model(), sampler) < 1


def test_a_noise_update_that_forgot_the_prior_would_be_caught(monkeypatch):
    case = Case(alpha=2, nu=R2(6, 2))
    monkeypatch.setattr(jbridge.priors.Bridge, "log_tie", lambda self, position: 0.0)
    assert joint.largest_z_over_limit(case, case.model(), jbridge.stable) > 1


def test_jeffreys_prior_weights_and_precision_against_quadrature():
    weights = np.array([1, 2, 1, 0, 1, 3])

    def log_density(beta, log_sigma2, log_odds):
        sigma2 = np.exp(log_sigma2)
        tau = np.sqrt(np.exp(log_odds) * sigma2 / stats.gennorm.var(0.7))
        sd = np.sqrt(sigma2[..., None] / PRECISION)
        fit = stats.norm.logpdf(Y, beta[..., None] * X[:, 1], sd) @ weights
        prior = 3 * log_odds - 5 * np.logaddexp(0, log_odds)
        return fit + prior + stats.gennorm.logpdf(beta, 0.7, scale=tau)

    model = jbridge.linear_model(
        X[:, 1], Y, alpha=0.7, nu=PRIOR, weights=weights, precision=PRECISION
    )
    draws = jbridge.sample(KEY, model, num_samples=20_000).draws
    odds = draws["tau"] ** 2 * stats.gennorm.var(0.7) / draws["sigma2"]
    axes = cusp_grid(12, 301), np.linspace(-5, 7, 97), np.linspace(-6, 9, 76)
    ours = np.dstack([draws["beta"], np.log(draws["sigma2"]), np.log(odds)])
    assert_moments(ours, *grid_moments(log_density, *axes))


def test_the_log_density_has_every_term():
    model = jbridge.linear_model(X, Y, nu=PRIOR, sigma2=InverseGamma(3, 2), precision=PRECISION)
    beta, nu, sigma2 = np.array([0.3, -1.0]), 2.5, 0.7

    def share(nu):
        return 1 / (1 + sigma2 / (2 * stats.gennorm.var(0.5, scale=nu**-2)))

    jacobian = (share(nu - 1e-6) - share(nu + 1e-6)) / 2e-6
    expected = stats.beta.logpdf(share(nu), 3, 2) + np.log(jacobian)
    expected += stats.gennorm.logpdf(beta, 0.5, scale=nu**-2).sum()
    expected += stats.invgamma.logpdf(sigma2, 3, scale=2)
    expected += stats.norm.logpdf(Y, X @ beta, np.sqrt(sigma2 / PRECISION)).sum()
    position = {"beta": beta, "nu": nu, "sigma2": sigma2}
    assert jbridge.logdensity(model, position) == pytest.approx(expected, abs=1e-7)


def test_draws_from_the_prior_have_that_share_at_every_alpha():
    model = jbridge.linear_model(X, Y, alpha=Beta(4, 2), nu=PRIOR, sigma2=InverseGamma(3, 2))
    draws = jax.device_get(jbridge.smc.sample_prior(KEY, model, 5000))
    signal = 2 * stats.gennorm.var(draws["alpha"], scale=draws["nu"] ** (-1 / draws["alpha"]))
    assert_distribution(signal / (signal + draws["sigma2"]), stats.beta(3, 2).cdf)


def test_jeffreys_prior_is_refused_just_where_it_is_improper():
    wide, y = X.T, Y[:2]
    jbridge.linear_model(wide, y, nu=R2(1, 1))
    jbridge.linear_model(wide, y, nu=R2(1, 1.1), weights=2)
    jbridge.linear_model(np.tile(wide, (2, 1)), Y[:4], nu=R2(1, 1))  # the repeats disagree
    for design, response, weights in ((wide, y, 2), (np.tile(wide, (2, 1)), np.tile(y, 2), 1)):
        with pytest.raises(ValueError, match=r"exactly.* improper under Jeffreys"):
            jbridge.linear_model(design, response, nu=R2(1, 1), weights=weights)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: jbridge.linear_model(X, Y, nu=R2(0, 1)), "nu.a must be positive"),
        (lambda: jbridge.linear_model(X, Y, alpha=PRIOR), "alpha must be a number"),
        (lambda: jbridge.posterior_mode(jbridge.linear_model(X, Y, nu=PRIOR)), "jbridge.Gamma"),
        (lambda: jbridge.linear_model(X, Y, precision=0 * Y), "precision must be positive"),
        (lambda: jbridge.logistic_model(X, Y > 0, precision=2), "precision does not apply"),
    ],
)
def test_misuse_is_named(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use()


def test_it_works_under_vmap_in_float32_and_lowers_for_cuda():
    def run(a, precision):
        data = (x.astype("float32") for x in (X, Y))
        model = jbridge.linear_model(*data, nu=dataclasses.replace(PRIOR, a=a), precision=precision)
        return jbridge.sample(KEY, model, num_samples=2).draws["nu"]

    traced = jax.jit(jax.vmap(run)).trace(np.ones(3), np.ones((3, 6)))
    assert traced.out_info.dtype == "float32"
    assert "lapack_" not in traced.lower(lowering_platforms=("cuda",)).as_text()
