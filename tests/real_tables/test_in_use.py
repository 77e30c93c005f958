"""Each new model through a default fit, prediction, cross validation, save and extend."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jbridge
from jbridge.priors import Bridge, RandomEffects
from tests.stand_in import stand_in


@functools.cache
def study():
    """Every second subject drops out. Days are counted from long before the study."""
    rng, subject, day = np.random.default_rng(0), np.repeat(range(30), 10), np.tile(range(10), 30)
    level, slope = (rng.normal(size=(30, 2)) @ [[25, 3], [0, 6]])[subject].T
    x, depth = rng.normal(size=300), rng.uniform(0, 1, 300)
    frame = pd.DataFrame({"subject": subject, "day": day + 20, "x": x, "depth": depth})
    frame["y"] = 250 + level + (10 + slope) * (day - 4) + rng.normal(0, 20, 300)
    frame["stepped"] = 3 * (depth > 0.5) + x + rng.normal(0, 0.3, 300)
    frame["z"], frame["site"] = (
        x + rng.normal(0, 0.5, 300),
        np.where(x > rng.normal(size=300), "b", "a"),
    )
    frame["w"] = 2 * x + 2 * (frame.site == "b") + rng.normal(size=300)
    is_gap = rng.random((2, 300)) < np.where(frame.w > 1, 0.5, 0.05)
    frame["gappy_x"], frame["gappy_site"] = frame.x.mask(is_gap[0]), frame.site.mask(is_gap[1])
    frame["clipped"], frame["side"] = frame.w.clip(lower=0), -1 * (frame.w < 0)
    lives = np.exp(2 + x / 2) * rng.weibull(2, 300)
    frame["time"], frame["died"] = np.minimum(lives, 10), lives < 10
    frame["count"] = rng.poisson(np.exp(1 + x / 2)) * (rng.logistic(size=300) > 2 * depth - 2)
    return frame[(subject % 2 == 0) | (day < 4)].reset_index(drop=True)


CALLS = {
    "mixed": ("y ~ day + (day | subject)", {}),
    "smooth": ("stepped ~ x + z + s(depth)", {}),
    "imputed": ("w ~ gappy_x + gappy_site + z", {"missing": "impute"}),
    "tobit": ("clipped ~ x + site", {"censored": "side"}),
    "weibull": ("Surv(time, died) ~ x + site", {"family": "weibull"}),
    "zeros": ("count ~ x + depth", {"family": "zero_inflated_poisson"}),
}


@functools.cache
def fitted(name):
    return jbridge.fit_formula(CALLS[name][0], study(), **CALLS[name][1])


@pytest.mark.parametrize("name", CALLS)
def test_it_is_saved_and_goes_on(name, tmp_path):
    posterior, new = fitted(name), study()[:20].drop(columns=["side", "died"])
    posterior.save(tmp_path / "run.npz")
    loaded = jbridge.load(tmp_path / "run.npz", formula=CALLS[name][0])
    assert str(loaded.summary()) == str(posterior.summary())
    for each in (loaded, pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_allclose(each.predict(new), posterior.predict()[:20])
    for key, x in posterior.extend(5).draws.items():
        np.testing.assert_array_equal(loaded.extend(5).draws[key], x)


@pytest.mark.parametrize("name", CALLS)
def test_held_out_rows_score_as_the_fitted_ones_nearly_do(name):
    formula, options = CALLS[name]
    scores = jbridge.cross_validate(formula, study(), folds=3, **options)
    within = fitted(name).log_likelihood().mean(axis=(0, 1))
    assert -0.5 < np.mean(scores.log_score - within) < 0.1


def test_the_mixed_model_agrees_with_statsmodels():
    posterior = fitted("mixed")
    model = smf.mixedlm("y ~ I(day - 24)", study(), "I(day - 24)", groups="subject")
    peer = model.fit(method="powell")
    shift = np.array([[1, -24], [0, 1]])
    (_, slope), covariance = shift @ peer.fe_params, shift @ peer.cov_re.to_numpy() @ shift.T
    sds = np.sqrt(covariance.diagonal())
    expected = {"day": slope, "sd_subject[intercept]": sds[0], "sd_subject[day]": sds[1]}
    summary = posterior.summary()
    for name, value in expected.items():
        assert abs(summary[name]["mean"] - value) < 0.6 * summary[name]["sd"], name
        assert name in str(summary)
    # The correlation is near -1, where a mode is no estimate of a mean.
    lower, upper = np.quantile(posterior.draws["correlation_subject"], [0.025, 0.975])
    assert lower < covariance[0, 1] / sds.prod() < upper
    assert "correlation_subject[intercept, day]" in str(summary)
    assert "subject[3]" not in str(summary)
    np.testing.assert_allclose(posterior.predict(), peer.fittedvalues, atol=3)


def test_a_new_subject_has_the_covariance_of_the_population():
    new, draws = {"day": [0, 1], "subject": [99, 99]}, fitted("mixed").draws
    lines = fitted("mixed").predict_draws(new, noise=False, new_levels="prior")
    effects = lines[..., 0] - draws["intercept"], np.diff(lines)[..., 0] - draws["beta"][..., 0]
    first, second = (
        x / sd for x, sd in zip(effects, np.moveaxis(draws["sd_subject"], 2, 0), strict=True)
    )
    rho = draws["correlation_subject"][..., 0]
    for white in (first, (second - rho * first) / np.sqrt(1 - rho**2)):
        assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4


def test_a_smooth_follows_a_jump_stays_level_outside_and_is_selected_whole():
    posterior, depths = fitted("smooth"), [-5, 0, 0.2, 0.45, 0.55, 0.8, 1, 7]
    curve = posterior.predict({"depth": depths, "x": [0] * 8, "z": [0] * 8})
    np.testing.assert_allclose(curve, 3 * (np.array(depths) > 0.5), atol=0.35)
    assert curve[0] == curve[1] and curve[-1] == curve[-2]
    selection = posterior.select()
    assert (selection.size, len(selection.names)) == (2, 61)
    (line, _), knots = jbridge.plots.smooths(posterior).axes[0].lines, np.linspace(0.1, 0.9, 4)
    heights = np.interp(knots, *line.get_data())
    np.testing.assert_allclose(
        heights, 3 * (knots > 0.5) - 3 * np.mean(study().depth > 0.5), atol=0.2
    )


def test_imputing_finds_the_whole_tables_answer():
    peer = smf.ols("w ~ site + x + z", study()).fit()
    draws = fitted("imputed").draws["beta"]
    error = draws.std(axis=(0, 1))
    np.testing.assert_array_less(
        abs(draws.mean(axis=(0, 1)) - peer.params.iloc[[2, 1, 3]]), 2 * error
    )
    assert f"in {study().isna().any(axis=1).sum()} rows" in str(fitted("imputed").summary())


def test_a_new_rows_gaps_follow_the_rest_of_it_and_widen_its_interval():
    """Beside least squares on the whole table, with only the columns that the row has."""
    new = pd.DataFrame({"gappy_x": [1, None, None], "gappy_site": ["b", "b", None], "z": 1.0})
    lower, upper = fitted("imputed").predict_interval(new)
    assert (np.diff(upper - lower) > 0).all()
    for i, right in enumerate(["x + site + z", "site + z", "z"]):
        peer = (
            smf.ols(f"w ~ {right}", study())
            .fit()
            .get_prediction(pd.DataFrame({"x": [1], "site": ["b"], "z": [1]}))
        )
        ends = peer.conf_int(obs=True, alpha=0.1)[0]
        np.testing.assert_allclose([lower[i], upper[i]], ends, atol=0.12 * np.ptp(ends))


def test_a_contrast_gives_both_sets_the_same_gaps():
    posterior, rows = fitted("imputed"), study()
    change = posterior.contrast(rows.assign(z=rows.z + 1), rows)["contrast"]
    for name in ("mean", "sd"):
        np.testing.assert_allclose(change[name], posterior.summary()["z"][name])
    with pytest.raises(ValueError, match="differ in 'gappy_x', but some rows lack it"):
        posterior.contrast(rows.assign(gappy_x=rows.gappy_x + 1), rows)


def test_a_gap_is_its_own_rows_and_takes_nothing_from_a_new_level():
    posterior, row = fitted("imputed"), {"gappy_x": np.nan, "z": 1.0}
    alike = pd.DataFrame([row | {"gappy_site": "b"}] * 100)
    means = posterior.predict_draws(alike, noise=False)
    assert means.mean(axis=2).std() < means[..., 0].std() / 3

    def effect_of_gap(site):
        new = pd.DataFrame([row | {"gappy_site": site}, row | {"gappy_site": site, "gappy_x": 0}])
        return np.diff(posterior.predict(new, new_levels="prior"))

    assert effect_of_gap("a") - 0.1 > effect_of_gap("c") > effect_of_gap("b") + 0.1


def test_a_fit_with_gaps_explains_what_the_whole_table_would():
    draws = fitted("imputed").r_squared()
    assert abs(draws.mean() - smf.ols("w ~ site + x + z", study()).fit().rsquared) < 3 * draws.std()


def test_the_baseline_hazard_knows_who_lived_long():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    times, gappy = rng.exponential(np.exp(-1.5 * x)), np.where(rng.random(1000) < 0.5, np.nan, x)
    posterior = jbridge.fit(np.c_[gappy], times, "cox", missing="impute")
    curve = posterior.survival([[0.0]], [0.3, 1, 2], prob=0.999)
    assert (curve.lower < np.exp(-curve.times)).all() and (np.exp(-curve.times) < curve.upper).all()


@stand_in()
@pytest.mark.parametrize("formula", ["y ~ day + (day | subject)", "w ~ day * site + x"])
def test_a_selection_does_not_depend_on_the_origin(formula):
    one, other = (
        jbridge.fit_formula(formula, study().assign(day=study().day + x)).select()
        for x in (-24, 2e3)
    )
    assert one.names and set(one.names) == set(other.names)
    np.testing.assert_allclose(one.path["loss"][0], other.path["loss"][0], rtol=0.1)


def test_a_plot_of_intervals_leaves_out_a_curves_heights():
    labels = jbridge.plots.intervals(fitted("smooth")).axes[0].get_yticklabels()
    assert {x.get_text() for x in labels} == {"x", "z"}


@stand_in()
@pytest.mark.parametrize("in_formula", [False, True])
def test_a_factor_needs_an_order_for_its_differences(in_formula):
    def fit(doses):
        table, prior = study()[["y"]].assign(dose=doses), {"d": ("dose", Bridge(differences=1))}
        if in_formula:
            return jbridge.fit_formula("y ~ dose", table, prior=prior).names
        return jbridge.fit(table, "y", prior=prior).names

    with pytest.raises(ValueError, match="need an order for the levels of 'dose'"):
        fit(np.resize(["none", "low", "high"], len(study())))
    assert fit(np.resize(["5 mg", "10 mg", "0 mg"], len(study())))[1] == "dose[5 mg]"
    assert fit(pd.Categorical(np.resize([*"cab"], len(study())), ordered=True))[0] == "dose[a]"


@stand_in()
def test_a_limit_is_no_tie_and_needs_its_side():
    X, y = study()[["x"]], study().w.clip(lower=1.5)
    posterior = jbridge.fit(X, y, "student_t", censored=-1 * (y == 1.5))
    assert (y == 1.5).mean() > 0.5 and posterior.priors["scale"].scale < 0.1
    assert f"Censored: {sum(y == 1.5)} rows are truly at or below y" in str(posterior.summary())
    with pytest.raises(TypeError, match="True and false do not say"):
        jbridge.fit(X, y, censored=y == 1.5)
    with pytest.raises(ValueError, match=r"only where y is least.*give them -1"):
        jbridge.fit(X, y, censored=1 * (y == 1.5))


def test_a_weibull_interval_is_where_its_curve_falls():
    posterior, new = fitted("weibull"), study()[["x", "site"]][:1]
    ends = np.ravel(posterior.predict_interval(new, prob=0.8))
    np.testing.assert_allclose(posterior.survival(new, ends).mean, [[0.9, 0.1]], rtol=1e-6)
    times = posterior.predict_draws(new)
    assert abs(times.mean() - posterior.predict(new)) < 4 * times.std() / np.sqrt(times.size)


@stand_in()
def test_a_censored_fit_predicts_beyond_its_limit():
    posterior = jbridge.fit(study()[["x"]], study().clipped, censored=study().side)
    assert posterior.predict_interval({"x": -2.0})[1] < 0
    with pytest.raises(ValueError, match="only limits"):
        posterior.r_squared()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_all_at_once_under_jit_and_vmap(dtype):
    """Each data set has its own gaps, limits and truth."""
    rng, groups, truths = np.random.default_rng(0), np.eye(8)[np.arange(200) % 8], [-2.0, 3.0]
    X = np.dstack([rng.normal(size=(2, 200, 4)), np.tile(groups, (2, 1, 1))])
    y = np.c_[truths] * X[..., 0] + X[..., 1:4].sum(axis=2) + groups @ rng.normal(size=8)
    y += rng.normal(size=y.shape)
    X[..., :2] = np.where(rng.random((2, 200, 2)) < 0.1, np.nan, X[..., :2])
    prior = {"g": (range(4, 12), RandomEffects()), "fused": ([1, 2, 3], Bridge(differences=1))}

    def run(key, X, y):
        limits = {"censored": 1 * (y > 2), "missing": jbridge.Impute(ignored=range(4, 12))}
        model = jbridge.model(X, y.clip(max=2), prior=prior, intercept=True, **limits)
        return jbridge.sample(key, model, num_chains=1, num_samples=300).draws["beta"][0, :, :4]

    keys = jax.random.split(jax.random.key(0))
    draws = jax.jit(jax.vmap(run))(keys, X.astype(dtype), y.astype(dtype))
    assert draws.dtype == dtype and draws.std(axis=1).max() < 0.25
    assert (abs(draws.mean(axis=1) - np.c_[truths, np.ones((2, 3))]) < 4 * draws.std(axis=1)).all()


def test_float32_fails_only_if_differences_are_often_lost_in_rounding():
    X = np.random.default_rng(0).normal(size=(100, 3)).astype("float32")
    y = 100 * X.sum(axis=1)

    def run(nu):
        model = jbridge.model(X, y, prior=Bridge(0.5, nu, differences=1), sigma2=1.0)
        return jbridge.sample(jax.random.key(0), model, num_samples=20_000).draws["beta"]

    assert 0 < np.mean(np.diff(run(5.0)) == 0) < 0.01
    with pytest.raises(jbridge.SamplingError, match="float32 precision is too low"):
        run(2000.0)
