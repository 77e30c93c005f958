"""The default priors, and what they make of pure noise."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse

import jbridge
from jbridge import R2, Gamma, InverseGamma
from jbridge.sklearn import BridgeRegressor
from tests.monte_carlo import assert_moments, grid_moments
from tests.workflow.common import assert_same_draws, fitted, posed, simulate

JEFFREYS = InverseGamma(0, 0)


def noise(num_rows, width):
    rng = np.random.default_rng(0)
    return rng.normal(size=(num_rows, width)), rng.normal(size=num_rows)


@pytest.mark.parametrize(
    ("shape", "options", "nu", "is_jeffreys"),
    [
        ((30, 29), {"alpha": 0.5}, Gamma(1, 0.1), False),
        ((30, 30), {"alpha": 0.5}, R2(1, 1), True),
        ((30, 5), {"alpha": 0.99}, Gamma(1, 0.1), True),
        ((30, 5), {"alpha": 1}, R2(1, 1), True),
        ((30, 5), {"prior": jbridge.priors.Bridge(np.float32(2))}, R2(1, 1), True),
        ((30, 60), {"alpha": jbridge.Beta(1, 1)}, R2(1, 1), True),
        ((30, 60), {"standardize": False}, Gamma(2, 2), False),
        ((30, 60), {"nu": Gamma(3, 1)}, Gamma(3, 1), False),
    ],
)
def test_r2_is_the_default_just_where_a_gamma_prior_is_wrong(shape, options, nu, is_jeffreys):
    with warnings.catch_warnings(action="error"):
        priors = posed(*noise(*shape), **options).priors
    assert priors["nu"] == nu and (priors["sigma2"] == JEFFREYS) == is_jeffreys


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("way", ["weights", "bootstrap"])
def test_an_exact_fit_to_repeated_rows_gets_a_proper_prior_and_says_so(way, convert):
    X, y = noise(30, 60)
    rows = np.random.default_rng(0).integers(0, 30, 30) if way == "bootstrap" else np.arange(30)
    with pytest.warns(UserWarning, match="proper prior in place of Jeffreys"):
        priors = posed(convert(X[rows]), y[rows], weights=1 + (way == "weights")).priors
    assert priors["sigma2"].scale == pytest.approx(0.01 * y[rows].var())


def test_rows_that_repeat_x_alone_keep_jeffreys_prior():
    X, y = noise(30, 60)
    assert posed(X[np.arange(30) // 2], y).priors["sigma2"] == JEFFREYS


def test_the_default_for_wide_data_against_quadrature():
    """At α = 2 the coefficients integrate out, which leaves σ² and the odds of signal to noise."""
    X, y = noise(30, 90)
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), y + X[:, 0]
    values, vectors = (x[..., 1:] for x in np.linalg.eigh(X @ X.T / 90))  # less the intercept's

    def log_density(log_sigma2, log_odds):
        variances = np.exp(log_sigma2)[..., None] * (1 + np.exp(log_odds)[..., None] * values)
        fit = -(np.log(variances) + (y @ vectors) ** 2 / variances).sum(axis=-1) / 2
        return fit + log_odds - 2 * np.logaddexp(0, log_odds)

    draws = jbridge.fit(X, y, alpha=2, num_samples=10_000).draws
    odds = 90 * draws["tau"] ** 2 / 2 * y.var() / draws["sigma2"]
    axes = np.linspace(-18, 4, 441), np.linspace(-15, 19, 341)
    assert_moments(np.log(np.dstack([draws["sigma2"], odds])), *grid_moments(log_density, *axes))


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_wide_pure_noise_is_not_fitted(tmp_path):
    X, y = noise(100, 2000)
    posterior = jbridge.fit(X, y, num_chains=2, num_samples=500)
    # Such data say little, so σ is about as the prior on R² has it: mostly above half of y's sd.
    assert np.median(posterior.draws["sigma2"]) ** 0.5 > y.std() / 2
    assert "sigma2 leans on the priors" in str(posterior.summary())
    assert "nu ~ TypicalR2(1, 2)" in str(posterior.summary())
    assert "leans" not in str(fitted().summary())
    with pytest.warns(UserWarning, match="chose no shrunk column"):
        posterior.select()

    estimator = BridgeRegressor(num_chains=2, num_samples=50).fit(X, y)
    assert estimator.posterior_.priors == posterior.priors
    jbridge.fit(X, y, num_chains=2, num_samples=200).save(tmp_path / "run")
    assert_same_draws(jbridge.load(tmp_path / "run").extend(300), posterior)


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "logistic"},
        {"family": "quantile", "quantile": 0.5},
        {"family": "exponential_power", "power": 1},
    ],
    ids=lambda options: options.get("family", "gaussian"),
)
def test_a_ridge_prior_finds_no_signal_in_noise(options):
    """Least squares would give the coefficients a squared length of 0.9 of the noise's variance."""
    X, y = noise(200, 95)
    is_logistic = options.get("family") == "logistic"
    posterior = jbridge.fit(X, y > 0 if is_logistic else y, alpha=2, num_samples=300, **options)
    length = (posterior.draws["beta"].mean(axis=(0, 1)) ** 2).sum()
    assert length < 0.05 * (np.pi**2 / 3 if is_logistic else 1)


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_a_tau_that_underflows_is_reported_in_both_layers():
    X, y = simulate()
    with pytest.warns(UserWarning, match="alpha as small as 0.005"):
        jbridge.fit(X, y, alpha=0.005, num_samples=20)
    with pytest.warns(UserWarning, match="alpha as small as 0.005"):
        jbridge.sample(jax.random.key(0), jbridge.linear_model(X, y, alpha=0.005), num_samples=20)
