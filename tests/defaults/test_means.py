"""No reported mean rests on a few draws: for unseen levels, wide data and rare levels."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jbridge
from jbridge._src.posterior import level_average, new_rows, prediction, tails
from jbridge._src.tables.unseen import Unseen
from jbridge.priors import Bridge, Horseshoe
from tests.monte_carlo import assert_mean, batch_means, z_limit

_RNG = np.random.default_rng(0)
SITES = [f"s{i:02}" for i in range(20)]
_CODES, _X = np.arange(400) % 20, _RNG.normal(size=400)
_ETA = 1.2 + 0.3 * _X + _RNG.normal(0, 0.5, 20)[_CODES]
FRAME = pd.DataFrame({"x": _X, "site": np.array(SITES)[_CODES]})
COUNTS = _RNG.poisson(np.exp(_ETA))
LIVES = _RNG.exponential(np.exp(-_ETA))
NEW = pd.DataFrame({"x": 1.5, "site": ["abroad", "south", "zz"]})
KNOWN = pd.DataFrame({"x": 1.5, "site": SITES})
MODELS = {
    "bridge": {"y": COUNTS, "family": "poisson"},
    "block": {"y": COUNTS, "family": "poisson", "prior": {"site": ("site", Bridge(alpha=2))}},
    "cox": {"y": LIVES, "family": "cox", "event": np.ones(400), "prior": Horseshoe()},
}


@functools.cache
def fitted(name):
    return jbridge.fit(FRAME, **MODELS[name])


def assert_averages(new, known):
    """`known` has the shape (chain, draw, level). Taking one level for each draw would be worse."""
    np.testing.assert_allclose(new, new[0], rtol=1e-12)
    error = known.std() / np.sqrt(known[..., 0].size)
    assert abs(new[0] - known.mean()) < z_limit(1) * error


@pytest.mark.parametrize("name", MODELS)
def test_every_new_label_is_predicted_as_the_known_levels_average(name):
    posterior = fitted(name)
    new = posterior.predict(pd.concat([NEW, KNOWN]), new_levels="prior")
    assert_averages(new[:3], posterior.predict_draws(KNOWN, noise=False))
    np.testing.assert_allclose(new[3:], posterior.predict(KNOWN))
    np.testing.assert_allclose(posterior.predict(NEW[2:], new_levels="prior"), new[0])


def test_for_a_gaussian_block_that_is_the_lognormal_mean():
    effects = np.log([COUNTS[i::20].sum() / np.exp(0.3 * _X[i::20]).sum() for i in range(20)])
    variance = effects.var()
    # The two estimates from 20 levels differ only by the terms beyond the second of e^effect.
    error = np.sqrt((np.expm1(variance) - variance - variance**2 / 2) / 20)
    lognormal = np.exp(0.3 * 1.5 + effects.mean() + variance / 2)
    posterior = fitted("block")
    error = np.hypot(error, 1.5 * posterior.draws["beta"][..., 0].std())  # and by x's slope
    assert abs(np.log(posterior.predict(NEW, new_levels="prior")[0] / lognormal)) < 3 * error


def test_so_is_a_survival_curve():
    curves = (fitted("cox").survival(x, [0.1], new_levels="prior").mean for x in (NEW, KNOWN))
    new, known = curves
    assert_averages(new[:, 0], np.broadcast_to(known[:, 0], (4, 1000, 20)))


def test_a_new_slope_stays_with_its_intercept():
    """Far from x = 0 the two cancel, so mixing the levels' would give a far higher risk."""
    rng = np.random.default_rng(1)
    frame = FRAME.assign(x=_X + 3, site=np.array(SITES)[_CODES % 5])
    eta = -2 + np.linspace(-1.5, 1.5, 5)[_CODES % 5] * _X
    frame["y"] = rng.logistic(size=400) < eta
    posterior = jbridge.fit_formula("y ~ site + x:site", frame, "logistic")
    new = posterior.predict(NEW.assign(x=3.0), new_levels="prior")
    assert_averages(new, posterior.predict_draws(KNOWN[:5].assign(x=3.0), noise=False))


def averaged_effects(effects, factor):
    """For a run whose every draw has these effects, after a first level's 0."""
    draws = {"beta": np.broadcast_to(effects, (4, 1000, len(effects)))}
    record = dataclasses.replace(fitted("bridge")._record, draws=draws)
    unseen = Unseen(factor, "new", tuple(range(len(effects))), None, True)
    return level_average._effects(record, unseen)


def test_two_factors_stand_in_independently():
    one, other = (averaged_effects(np.arange(1.0, 4), x) for x in ("site", "nurse"))
    assert_mean((one == other).mean(axis=0), 1 / 4)


def test_one_great_level_among_many_is_not_limited():
    posterior, num_levels = fitted("bridge"), 400
    effects = np.append(np.zeros(num_levels - 2), np.log(1000))
    rows = new_rows.to_predict(posterior._record, KNOWN[:1], None, {}, "error")
    one = level_average.LevelAverage(
        np.ones((1, 1)), averaged_effects(effects, "site")[:, None], np.array([num_levels / 16])
    )
    new = prediction.mean(posterior._problem, posterior.draws, rows, one)
    draws = posterior.predict_draws(KNOWN[:1], noise=False) * (num_levels + 999) / num_levels
    assert abs(new[0] - draws.mean()) < z_limit(1) * draws.std() / np.sqrt(160)  # its draws


def test_held_out_groups_are_predicted_as_the_others_average():
    # Twice the sites, so that a fold has the shape of a fit that is already compiled.
    frame = pd.concat([FRAME, FRAME.assign(site=FRAME.site + "b")], ignore_index=True)
    x, counts = frame.x.to_numpy(), np.random.default_rng(3).poisson(np.exp(np.tile(_ETA, 2)))
    result = jbridge.cross_validate(frame, counts, "poisson", groups=frame.site, folds=2)
    for fold in (0, 1):
        held = result.fold == fold
        # One curve for all the labels; and with a flat intercept it reproduces the others' total.
        curve = np.polynomial.Polynomial.fit(x[held], np.log(result.prediction[held]), 4)
        np.testing.assert_allclose(np.exp(curve(x[held])), result.prediction[held], rtol=1e-4)
        total = counts[~held].sum()
        assert abs(np.exp(curve(x[~held])).sum() - total) < 3 * np.sqrt(total)


def test_ordinary_rows_have_the_plain_mean():
    posterior = fitted("bridge")
    draws = posterior.predict_draws(noise=False)
    np.testing.assert_allclose(posterior.predict(), draws.mean(axis=(0, 1)), rtol=1e-12)
    ratios = np.exp(posterior.draws["beta"]).mean(axis=(0, 1))
    np.testing.assert_allclose(posterior.ratios().to_frame()["mean"], ratios)


@pytest.mark.parametrize("sd", [0.5, 2.0, 4.0])
def test_the_limited_mean_of_a_lognormal(sd):
    log_limit = sd * stats.norm.ppf(0.9) + np.log(10)
    below = np.exp(sd**2 / 2) * stats.norm.cdf(log_limit / sd - sd)
    expected = below + np.exp(log_limit) * stats.norm.sf(log_limit / sd)
    draws = np.random.default_rng(0).lognormal(0, sd, (40, 20_000))
    assert_mean(tails.limited_mean(draws), expected)


def test_wide_data_predict_the_same_whatever_the_seed():
    rng = np.random.default_rng(2)
    X = rng.lognormal(size=(240, 60))
    y = rng.poisson(np.exp(1 + 0.6 * np.log(X[:40, 0])))
    runs = [jbridge.fit(X[:40], y, "poisson", alpha=0.5, seed=seed) for seed in (0, 1)]
    draws = runs[0].predict_draws(X[40:], noise=False)
    first, second = (each.predict(X[40:]) for each in runs)
    assert (draws.mean(axis=(0, 1)) > 10 * first).any(), "the plain mean is no trouble here"
    batches = draws.reshape(10, 400, -1)
    error = np.log([tails.limited_mean(each.T) for each in batches]).std(axis=0, ddof=1) / 5**0.5
    assert (abs(np.log(first / second)) < z_limit(200, 9) * error).all()
    # The R² is a share in each draw, so it has a mean.
    (one, one_error), (other, other_error) = (batch_means(each.r_squared()) for each in runs)
    assert abs(one - other) < z_limit(1) * np.hypot(one_error, other_error)


def test_a_users_log_link_is_recognised():
    class Own(jbridge.Family):
        def log_likelihood(self, eta, y, values):
            return -eta - y * np.exp(-eta)

    problem, draws = fitted("bridge")._problem, fitted("bridge").draws
    for mean, expected in [(np.exp, True), (np.square, False), (stats.norm.cdf, False)]:
        family = type("Linked", (Own,), {"mean": lambda _, eta, values, f=mean: f(eta)})()
        assert (
            prediction.has_log_link(dataclasses.replace(problem, family=family), draws) == expected
        )


def test_a_table_gives_no_mean_that_a_few_draws_decide():
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    rows = {"narrow": np.exp(draws / 2), "wide": np.exp(3 * draws)}
    rows["shrunk"] = np.exp(np.where(abs(draws) > 3, draws, 0) / 10)
    table = jbridge.Summary(rows, 0.9, [], list(rows), True)
    assert table["narrow"]["mean"] == pytest.approx(rows["narrow"].mean())
    assert table["shrunk"]["mean"] == pytest.approx(rows["shrunk"].mean())
    assert np.isnan([table["wide"]["mean"], table["wide"]["sd"]]).all()
    assert table["wide"]["median"] == pytest.approx(np.median(rows["wide"]))
    assert "Quote the median" in repr(table) and "Quote the median" in table._repr_html_()
