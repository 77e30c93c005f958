"""Weights are counts, precisions are not, and a row of weight 0 is absent."""

import warnings

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats

import jbridge
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.monte_carlo import assert_distribution, assert_moments
from tests.stand_in import stand_in
from tests.workflow.common import assert_same_draws, clinic, fitted, posed, simulate

X, Y = simulate()
ENTRIES = {
    "fit": lambda weights: jbridge.fit(X, Y, weights=weights, num_samples=4),
    "model": lambda weights: jbridge.linear_model(X, Y, intercept=True, weights=weights),
    "quantile": lambda weights: jbridge.quantile_model(X, Y, 0.5, intercept=True, weights=weights),
    "estimator": lambda weights: BridgeRegressor(num_samples=4).fit(X, Y, weights),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_weights_that_sum_to_one_are_refused(entry):
    with pytest.raises(ValueError, match=r"weights sum to 1\b.* precision="):
        ENTRIES[entry](np.full(200, 1 / 200))


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
@pytest.mark.parametrize("entry", ["fit", "model", "estimator"])
@stand_in()
def test_fractions_far_from_the_number_of_rows_are_questioned(entry):
    reaction = (pytest.raises, ValueError) if entry == "fit" else (pytest.warns, UserWarning)
    with reaction[0](reaction[1], match=r"sum to 20 over 200 rows.* precision="):
        ENTRIES[entry](np.full(200, 0.1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The weights sum")
        ENTRIES[entry](np.full(200, 7))
        ENTRIES[entry](np.linspace(0.1, 1.9, 200))


def test_precision_gives_weighted_least_squares(tmp_path):
    """Under a vague prior, with Jeffreys' on σ², the posterior is R's lm's t distribution."""
    rng = np.random.default_rng(0)
    precision = 50 * rng.lognormal(size=200)
    y = X[:, 0] + 10 * rng.normal(size=200) / precision**0.5
    posterior = jbridge.fit(X, y, precision=precision, alpha=2, tau=1e4, num_samples=4000)
    design = np.column_stack([X, np.ones(200)])
    best, (rss,), *_ = np.linalg.lstsq(design * precision[:, None] ** 0.5, y * precision**0.5)
    shape = np.linalg.inv(design.T * precision @ design) * rss / 195
    theta = np.dstack([posterior.draws["beta"], posterior.draws["intercept"]])
    assert_moments(theta, best, np.sqrt(np.diag(shape) * 195 / 193))
    assert_moments(posterior.draws["sigma2"], rss / 193, stats.invgamma.std(97.5, scale=rss / 2))

    posterior.save(tmp_path / "run")
    posterior, new = jbridge.load(tmp_path / "run"), np.array([1.0, 400.0])
    sd = np.sqrt(rss / 195 / new + np.diag(design[:2] @ shape @ design[:2].T))
    lower, upper = posterior.predict_interval(X[:2], precision=new)
    np.testing.assert_allclose((upper - lower) / 2, stats.t.ppf(0.95, 195) * sd, rtol=0.01)
    means, sd = posterior.predict_draws(X[:2], noise=False), posterior.draws["sigma2"] ** 0.5
    sd = sd[..., None] / new**0.5
    errors = (posterior.predict_draws(X[:2], precision=new) - means) / sd
    assert_distribution(errors.ravel(), stats.norm.cdf)
    heights = posterior.log_likelihood(X[:2], y[:2], precision=new)
    np.testing.assert_allclose(heights, stats.norm.logpdf(y[:2], means, sd))
    with pytest.raises(ValueError, match="fitted with precision, so pass precision="):
        posterior.predict_interval(X[:2])


def test_the_units_of_precision_change_only_sigma2():
    precision = np.random.default_rng(0).lognormal(size=200)
    first, second = (jbridge.fit(X, Y, alpha=1, precision=c * precision) for c in (1, 4**10))
    np.testing.assert_allclose(second.draws["beta"][:, 0], first.draws["beta"][:, 0], rtol=1e-6)
    np.testing.assert_allclose(second.draws["sigma2"][:, 0], 4**10 * first.draws["sigma2"][:, 0])


def test_a_row_of_weight_zero_may_hold_anything_and_changes_no_draw(tmp_path):
    rows = np.vstack([np.full(4, np.nan), [np.inf, 0, 0, 0], X[:1], X])
    posterior = jbridge.fit(rows, np.r_[np.nan, 0, 1e9, Y], weights=np.r_[0, 0, 0, np.ones(200)])
    posterior.save(tmp_path / "run")
    posterior = jbridge.load(tmp_path / "run")
    assert_same_draws(posterior, fitted())
    assert (
        np.isnan(posterior.predict()[:2]).all()
        and np.isnan(posterior.predict_draws()[..., 0]).all()
    )
    np.testing.assert_allclose(posterior.predict()[2:4], fitted().predict(X[[0, 0]]))
    assert not posterior.log_likelihood()[..., :3].any()
    np.testing.assert_allclose(posterior.select().beta, fitted().select().beta)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_in_the_pure_layer_too(convert):
    rows, y = np.vstack([np.full(4, np.nan), X]), np.r_[np.nan, Y]
    padded = jbridge.linear_model(convert(rows), y, weights=np.isfinite(y), offset=0 * y)
    position = {"beta": np.ones(4), "nu": 1.0, "sigma2": 2.0}
    expected = jbridge.logdensity(jbridge.linear_model(X, Y), position)
    assert jbridge.logdensity(padded, position) == pytest.approx(expected)


def test_a_row_with_no_trials_is_absent():
    plain = posed([0, 1], [3, 8], "logistic", trials=10)
    padded = posed([0, 1, 1000], [3, 8, 0], "logistic", trials=[10, 10, 0])
    with jax.enable_x64(True):
        np.testing.assert_equal(
            *(jax.device_get(jax.tree.leaves(x.model())) for x in (plain, padded))
        )
    with pytest.raises(ValueError, match=r"up to trials\), but y\[2\] is 1"):
        posed([0, 1, 1000], [3, 8, 1], "logistic", trials=[10, 10, 0])


def test_a_level_of_weight_zero_is_absent_and_is_predicted_as_the_average():
    frame, y = clinic()
    is_used = (frame.site != "east").to_numpy()
    with pytest.warns(UserWarning, match=r"'site' of X has categories \('east'\) only in rows"):
        problem = posed(frame, y, weights=is_used)
    assert problem.data.encoding.names == ("dose", "site[west]", "height")
    np.testing.assert_array_equal(problem.data.present.X, posed(frame[is_used], y[is_used]).data.X)
    coded = problem.data.encoding.read(frame[~is_used])
    np.testing.assert_allclose(coded[:, 1], (frame.site[is_used] == "west").mean())


def test_all_missing_values_are_named_at_once():
    frame, y = clinic()
    frame.loc[[3, 4, 5], "dose"], frame.loc[[9], "site"], y[[20, 3]] = np.nan, None, np.nan
    listed = r"'dose' .* in 3 of .* row 3\. .*'site' .* in 1 of .* row 9\. y .* in 2 of"
    with pytest.raises(ValueError, match=listed):
        jbridge.fit(frame, y)
    with pytest.raises(ValueError, match=r"'dose' .* in 2 of .* row 4\. y .* in 1 of .* row 20"):
        jbridge.fit(frame, y, weights=~np.isin(np.arange(200), [3, 9]))


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_an_estimators_merged_rows_are_scored_one_by_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(0, 2, (400, 2)), columns=["a", "b"])
    y = rng.random(400) < 0.3 + 0.4 * table.a
    posterior = BridgeClassifier().fit(table, y).posterior_
    ours, theirs = (
        arviz.loo(x.to_arviz(), pointwise=True)
        for x in (posterior, jbridge.fit(table, y, "logistic"))
    )
    assert ours.pareto_k.size == 400
    elpd = [x.elpd if hasattr(x, "elpd") else x.elpd_loo for x in (ours, theirs)]
    assert elpd[0] == pytest.approx(elpd[1], abs=0.5)
    assert_same_draws(
        posterior.extend(5), BridgeClassifier(num_samples=1005).fit(table, y).posterior_
    )
