"""Predictions and likelihoods, against SciPy's distributions."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy import special, stats

import jbridge
from jbridge._src.core.part import fields_of
from jbridge._src.errors import memory
from jbridge._src.posterior import evaluation
from tests.workflow.common import SETTINGS, fitted, simulate

X_NEW = simulate(seed=5, num_rows=12)[0]
OFFSET = np.linspace(-1, 1, 12)
each_family = pytest.mark.parametrize("family", SETTINGS)


def predictor(posterior, X, offset=0):
    return posterior.draws["beta"] @ X.T + posterior.draws["intercept"][..., None] + offset


def law(posterior, eta, trials=1):
    problem = posterior._problem
    if problem.family.name == "logistic":
        return stats.binom(trials, special.expit(eta))
    noise = posterior.draws[problem.family.noise][..., None]
    setting = next(iter(fields_of(problem.family).values()))
    if problem.family.name == "gaussian":
        return stats.norm(eta, np.sqrt(noise))
    if problem.family.name == "exponential_power":
        return stats.gennorm(setting, eta, noise)
    width = noise / np.sqrt(setting * (1 - setting))
    return stats.laplace_asymmetric(np.sqrt(setting / (1 - setting)), eta, width)


def with_power(power):
    """The Laplace fit's draws, read under another power."""
    record = fitted("exponential_power")._record
    problem = dataclasses.replace(record.problem, family=record.problem.family.replace(power=power))
    return jbridge.Posterior(dataclasses.replace(record, problem=problem))


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(evaluation, "_BLOCK_VALUES", 5 * 4000)


@each_family
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_predict_averages_the_response(family, convert):
    posterior, eta = fitted(family), predictor(fitted(family), X_NEW, OFFSET)
    response = special.expit(eta) if family == "logistic" else eta
    result = posterior.predict(convert(X_NEW), offset=OFFSET)
    np.testing.assert_allclose(result, response.mean(axis=(0, 1)))
    if family == "quantile":
        draws = posterior.sandwich_draws()
        response = draws["beta"] @ X_NEW.T + draws["intercept"][..., None] + OFFSET
    result = posterior.predict_draws(convert(X_NEW), offset=OFFSET, noise=False)
    np.testing.assert_allclose(result, response, atol=1e-12)


@pytest.mark.parametrize("power", [None, 0.3, 1.0, 1.7])
@pytest.mark.parametrize("prob", [0.01, 0.9, 0.999999])
def test_an_interval_leaves_the_right_tails(power, prob):
    posterior = with_power(power) if power else fitted()
    X = X_NEW * np.geomspace(1, 1e4, 12)[:, None]  # out to where the coefficients' spread rules
    lower, upper = posterior.predict_interval(X, prob, offset=OFFSET)
    each = law(posterior, predictor(posterior, X, OFFSET))
    for tail in (each.cdf(lower), each.sf(upper)):
        np.testing.assert_allclose(tail.mean(axis=(0, 1)), (1 - prob) / 2, rtol=1e-7)


def test_intervals_cover_new_observations():
    coverages = []
    for seed in range(20):
        X, y = simulate(seed=100 + seed, num_rows=50)
        lower, upper = jbridge.fit(*simulate(seed=seed), num_samples=300).predict_interval(X)
        coverages.append(np.mean((lower < y) & (y < upper)))
    assert abs(np.mean(coverages) - 0.9) < 4 * stats.sem(coverages)


@pytest.mark.parametrize("family", ["gaussian", "quantile", "exponential_power"])
def test_predictive_draws_follow_each_draws_likelihood(family):
    posterior = with_power(0.7) if family == "exponential_power" else fitted(family)
    draws = posterior.predict_draws(X_NEW, offset=OFFSET, seed=0)
    uniform = law(posterior, predictor(posterior, X_NEW, OFFSET)).cdf(draws)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
    np.testing.assert_array_equal(posterior.predict_draws(X_NEW, offset=OFFSET, seed=0), draws)
    assert (posterior.predict_draws(X_NEW, offset=OFFSET, seed=1) != draws).all()


def test_logistic_predictive_draws_are_binomial():
    posterior, trials = fitted("logistic"), 20 * np.arange(1, 13)
    each = law(posterior, predictor(posterior, X_NEW), trials)
    draws = posterior.predict_draws(X_NEW, trials=trials)
    uniform = each.cdf(draws) - np.random.default_rng(1).random(draws.shape) * each.pmf(draws)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3


@each_family
def test_log_likelihood_of_fitted_and_of_new_rows(family):
    def expected(X, y, offset=0, trials=1):
        each = law(posterior, predictor(posterior, X, offset), trials)
        return each.logpmf(y) if family == "logistic" else each.logpdf(y)

    posterior = with_power(0.7) if family == "exponential_power" else fitted(family)
    np.testing.assert_allclose(posterior.log_likelihood(), expected(*simulate(family)), atol=1e-9)
    y, extra = np.arange(12), {"trials": 11} if family == "logistic" else {}
    result = posterior.log_likelihood(X_NEW, y, weights=y / 2, offset=OFFSET, **extra)
    np.testing.assert_allclose(result, y / 2 * expected(X_NEW, y, OFFSET, **extra), atol=1e-9)


def test_new_labels_are_coded_as_the_fitted_ones():
    X, y = simulate("logistic")
    posterior = jbridge.fit(X, np.where(y, "yes", "no"), "logistic")
    likelihood = np.exp(posterior.log_likelihood(X_NEW, ["yes"] * 12))
    np.testing.assert_allclose(likelihood.mean(axis=(0, 1)), posterior.predict(X_NEW))
    with pytest.raises(ValueError, match="y has the category 'maybe'"):
        posterior.log_likelihood(X_NEW, ["maybe"] * 12)


def test_memory_does_not_grow_with_rows_times_draws():
    X, _ = simulate(num_rows=1000)
    logistic, gaussian = fitted("logistic"), fitted()
    tracemalloc.start()
    logistic.predict(X)
    gaussian.predict_interval(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6  # one array of rows by draws is 32 MB


def test_results_too_large_for_memory_are_refused(monkeypatch):
    posterior = fitted()
    monkeypatch.setattr(memory, "total_bytes", lambda: 10**6)
    for method in (posterior.predict_draws, posterior.log_likelihood):
        with pytest.raises(MemoryError, match="4,000 draws of 200 rows"):
            method()


def test_bad_requests_are_named():
    for family in ("logistic", "quantile"):
        with pytest.raises(ValueError, match="no interval for a new observation"):
            fitted(family).predict_interval(X_NEW)
    with pytest.raises(ValueError, match=r"prob must be in \(0, 1\), but is 90"):
        fitted().predict_interval(X_NEW, 90)
    with pytest.raises(ValueError, match="offset is for new rows"):
        fitted().predict(offset=1)
    with pytest.raises(ValueError, match="trials does not apply"):
        fitted().predict_draws(X_NEW, trials=2)
    with pytest.raises(ValueError, match="successes up to trials"):
        fitted("logistic").log_likelihood(X_NEW, np.arange(12), trials=3)
