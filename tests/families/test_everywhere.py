"""Each family works wherever the first ones do, or says what to use instead."""

import warnings

import jax
import matplotlib
import matplotlib.pyplot as pyplot
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy import special, stats

import jbridge
from jbridge import families, plots
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.families.common import (
    CASES,
    ETA,
    GRADES,
    OFFSET,
    VAGUE,
    WEIGHTS,
    X,
    approximated,
    fitted,
    keywords,
)
from tests.monte_carlo import assert_mean, z_limit
from tests.stand_in import stand_in
from tests.workflow.common import assert_same_draws, mean_and_error, posed

matplotlib.use("agg")
KEY = jax.random.key(0)
may_not_mix = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")


def law(family, draws):
    """Of each fitted row under each draw, by SciPy. For classes, their probabilities."""
    if family == "multinomial":
        return special.softmax(X @ draws["beta"] + draws["intercept"][..., None, :], axis=-1)
    eta = draws["beta"] @ X.T + draws["intercept"][..., None] + OFFSET
    if family == "ordinal":
        below = special.expit(draws["cutpoints"][..., None, :] - eta[..., None])
        return np.diff(below, prepend=0, append=1)
    if family == "negative_binomial":
        size = draws["concentration"][..., None]
        return stats.nbinom(size, size / (size + np.exp(eta)))
    if family == "student_t":
        return stats.t(draws["df"][..., None], eta, draws["scale"][..., None])
    return stats.poisson(np.exp(eta)) if family == "poisson" else stats.bernoulli(special.ndtr(eta))


@pytest.mark.parametrize("family", [x for x in CASES if x != "cox"])
def test_predictions_and_likelihoods_follow_the_law(family):
    posterior, y = approximated(family), CASES[family][0]
    each, new = law(family, posterior.draws), posterior.predict_draws(seed=0)
    if isinstance(each, np.ndarray):
        codes = [posterior.classes.index(label) for label in y]
        means, heights = each, np.log(each[..., np.arange(400), codes])
        errors = (new[..., None] == np.arange(each.shape[-1])) - each
    else:
        means, heights = each.mean(), each.logpdf(y) if family == "student_t" else each.logpmf(y)
        errors = each.cdf(new) ** 2 - 1 / 3 if family == "student_t" else (new - means) / each.std()
    np.testing.assert_allclose(posterior.predict(), means.mean(axis=(0, 1)))
    np.testing.assert_allclose(posterior.predict_draws(noise=False), means, atol=1e-12)
    np.testing.assert_allclose(posterior.log_likelihood(), WEIGHTS * heights, atol=1e-9)
    assert_mean(errors.reshape(-1, *errors.shape[3:]), 0)
    if family == "student_t":
        lower = posterior.predict_interval(X[:3], offset=OFFSET[:3])[0]
        np.testing.assert_allclose(each.cdf(np.resize(lower, 400))[..., :3].mean(axis=(0, 1)), 0.05)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
@pytest.mark.parametrize("family", CASES)
def test_summary_selection_plots_and_arviz(family):
    posterior = approximated(family)
    name = "x0[a]" if family == "multinomial" else "x0"
    assert posterior.summary()[name]["sd"] > 0 and family in str(posterior.summary())
    assert posterior.select(tolerance=4).names == ("x0", "x2")
    data = posterior.to_arviz(predictive=family != "cox")
    np.testing.assert_array_equal(data["posterior"]["beta"], posterior.draws["beta"])
    assert hasattr(data, "log_likelihood") == (family != "cox")
    assert plots.intervals(posterior, "x0").axes[0].get_yticklabels()[0].get_text() == name
    assert plots.traces(posterior).axes[0].get_title() == name
    pyplot.close("all")


@may_not_mix
@pytest.mark.parametrize("family", CASES)
def test_a_saved_run_goes_on_with_the_same_draws(family, tmp_path):
    posterior = fitted(family)
    options = keywords(family) | posterior.priors
    jbridge.fit(X, CASES[family][0], family, num_samples=300, **options).save(tmp_path / "run")
    assert_same_draws(jbridge.load(tmp_path / "run").extend(700), posterior)


@may_not_mix
@pytest.mark.parametrize("family", ["ordinal", "multinomial", "cox", "student_t"])
def test_with_a_factor_a_marginal_density_has_the_moments_of_the_draws(family):
    frame = pd.DataFrame(
        {"a": X[:, 1], "b": X[:, 1] + X[:, 0] / 20, "site": ["p", "q", "r", "s"] * 100}
    )
    options = {"ties": "breslow"} if family == "cox" else {}
    posterior = jbridge.fit(frame, CASES[family][0], family, **options)
    label = {"label": "b"} if family == "multinomial" else {}
    for j in (0, 3):
        draws = posterior.draws["beta"][:, :, j].reshape(4, 1000, -1)[..., [len(label)]]
        grid, density = posterior.marginal(j, max_draws=1000, **label)
        for power in (1, 2):
            mean, error = mean_and_error(draws[:, ::4] ** power)
            assert abs(np.trapezoid(density * grid**power, grid) - mean) < z_limit(4) * error


@pytest.mark.parametrize("family", CASES)
def test_it_lowers_for_cuda_under_vmap_in_float32(family):
    shape = (10, 40) if family in ("multinomial", "probit") else (30, 3)
    options = {"num_classes": 3} if family in ("ordinal", "multinomial") else {}

    def sweep(X, y):
        model = jbridge.model(X, y, family, intercept=True, nu=jbridge.R2(1, 1), **options)
        position = {name: np.ones(x.shape) for name, x in model.sampled.items()}
        position |= {"cutpoints": np.arange(2)} if family == "ordinal" else {}
        return jbridge.tuned.build_kernel()(KEY, jbridge.tuned.init(position, model), model)[0]

    data = (jax.ShapeDtypeStruct((2, *x), "float32") for x in (shape, shape[:1]))
    traced = jax.jit(jax.vmap(sweep)).trace(*data)
    dtypes = {x.dtype.name for x in jax.tree.leaves(traced.out_info)}
    assert dtypes <= {"float32", "int32", "uint32"}  # the last is a stamp's
    assert "lapack_" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_a_sparse_design_gives_the_same_posterior(family):
    options = keywords(family) | VAGUE
    sparse = jbridge.fit(scipy.sparse.csr_array(X), CASES[family][0], family, **options)
    means = (x.predict_draws(noise=False)[:, :, 0] for x in (sparse, fitted(family)))
    (first, first_error), (second, second_error) = map(mean_and_error, means)
    assert (abs(first - second) < z_limit(4) * np.hypot(first_error, second_error)).all()


def test_the_multinomial_does_not_depend_on_the_order_of_its_classes():
    y = pd.Categorical(CASES["multinomial"][0], ["c", "a", "b"])
    other = jbridge.fit(X, y, "multinomial", **keywords("multinomial"), **VAGUE)
    np.testing.assert_allclose(other.draws["intercept"].sum(axis=-1), 0, atol=1e-9)
    means = (
        x.predict_draws(X[:1], noise=False)[:, :, 0, np.argsort(x.classes)]
        for x in (other, fitted("multinomial"))
    )
    (first, first_error), (second, second_error) = map(mean_and_error, means)
    assert (abs(first - second) < z_limit(3) * np.hypot(first_error, second_error)).all()


def test_cox_predicts_hazards_relative_to_the_average_row():
    posterior, centre = approximated("cox"), np.average(X, axis=0, weights=WEIGHTS)
    hazards = np.exp(posterior.draws["beta"] @ (X[:5] - centre).T).mean(axis=(0, 1))
    np.testing.assert_allclose(posterior.predict(X[:5], offset=0), hazards)
    assert not posterior.draws["intercept"].any()

    options = {name: x[:100] for name, x in CASES["cox"][1].items()}
    y, beta = CASES["cox"][0][:100], posterior.draws["beta"][1, 7]
    terms = posterior.log_likelihood(X[:100], y, offset=0, **options)
    other = sm.PHReg(
        y + 1, X[:100], options["event"], options["entry"] + 1, options["strata"], ties="efron"
    )
    assert terms[1, 7].sum() == pytest.approx(other.loglike(beta))


def test_survival_curves_carry_the_baselines_uncertainty():
    """Given β, each jump is a gamma variate, so the curve's first two moments are products."""
    posterior, (y, given) = approximated("cox"), CASES["cox"]
    curve = posterior.survival(X[:1], [3, 8], strata="south", offset=0)
    eta, rows = (
        posterior.draws["beta"].reshape(-1, 3) @ (X - X[0]).T + OFFSET,
        given["strata"] == "south",
    )
    moments = np.ones((2, 4000, 2))
    for time in range(1, 9):
        hazards, tied = WEIGHTS * rows * np.exp(eta), (y == time) & given["event"] & rows
        count, at_risk = WEIGHTS @ tied, hazards @ ((y >= time) & (given["entry"] < time))
        totals = stats.gmean([at_risk - i / count * (hazards @ tied) for i in range(count)])
        for power in (1, 2):
            moments[power - 1][:, time <= curve.times] *= (1 + power / totals[:, None]) ** -count
    mean, square = moments.mean(axis=1)
    sd = np.sqrt(square - mean**2)
    assert (abs(curve.mean[0] - mean) < z_limit(2) * sd / 4000**0.5).all()
    np.testing.assert_allclose((curve.upper - curve.lower)[0], 2 * 1.645 * sd, rtol=0.07)
    assert posterior.survival().mean.shape == (400, len(np.unique(y[given["event"]])))
    with pytest.warns(UserWarning, match="followed beyond time"):
        posterior.survival(X[:1], 1e6, strata="south", offset=0)


def test_one_response_of_a_million_leaves_the_t_alone():
    y = CASES["student_t"][0]
    spoiled = jbridge.fit(X, np.r_[1e6, y[1:]], "student_t", **keywords("student_t"), **VAGUE)
    clean = fitted("student_t").draws["beta"]
    shift = spoiled.draws["beta"].mean(axis=(0, 1)) - clean.mean(axis=(0, 1))
    assert (abs(shift) < 0.5 * clean.std(axis=(0, 1))).all() and spoiled.y_scale < 2


def test_counts_in_the_millions_and_a_warning_of_overdispersion():
    y = np.random.default_rng(0).poisson(np.exp(15 + ETA + OFFSET))
    with warnings.catch_warnings(action="error"):
        posterior = jbridge.fit(X, y, "poisson", offset=OFFSET, **VAGUE)
    best = sm.GLM(y, np.c_[X, np.ones(400)], sm.families.Poisson(), offset=OFFSET).fit()
    mean, error = mean_and_error(posterior.draws["beta"])
    assert (abs(mean - best.params[:3]) < z_limit(3) * error).all()
    with pytest.warns(UserWarning, match="overdispersed.* family=.negative_binomial"):
        jbridge.fit(X, CASES["negative_binomial"][0], "poisson", offset=OFFSET, **VAGUE)


@may_not_mix
@pytest.mark.parametrize("family", [x for x in CASES if x != "probit"])
def test_the_defaults_give_modest_answers_on_wide_noise(family):
    """Any labels are separable here, and any times or counts can be fitted exactly."""
    wide = np.random.default_rng(0).normal(size=(40, 200))
    posterior = jbridge.fit(wide, CASES[family][0][:40], family, num_chains=1, num_samples=300)
    assert posterior.priors["nu"] == jbridge.TypicalR2(1, 2)
    assert (posterior.draws["beta"].mean(axis=(0, 1)) ** 2).sum() < 1


@may_not_mix
def test_a_function_as_a_familys_prior_is_passed_again_to_load(tmp_path):
    def half_cauchy(size):
        return -jax.numpy.log1p(size**2)

    y, options = CASES["negative_binomial"][0], {"concentration": half_cauchy, "num_chains": 1}
    jbridge.fit(X, y, "negative_binomial", num_samples=10, **options).save(tmp_path / "run")
    with pytest.raises(ValueError, match="concentration=\\.\\.\\."):
        jbridge.load(tmp_path / "run").extend(10)
    longer = jbridge.load(tmp_path / "run", concentration=half_cauchy).extend(10)
    assert_same_draws(longer, jbridge.fit(X, y, "negative_binomial", num_samples=20, **options))


@stand_in()
def test_the_estimators():
    grades = pd.Series(CASES["ordinal"][0])
    ordinal = BridgeClassifier(family="ordinal").fit(X, grades)
    assert ordinal.posterior_.classes == tuple(GRADES) and list(ordinal.classes_) == sorted(GRADES)
    np.testing.assert_array_equal(
        ordinal.predict_proba(X)[:, 0], ordinal.posterior_.predict(X)[:, 3]
    )

    labels = np.where(np.arange(400) < 5, "absent", CASES["multinomial"][0])
    with pytest.warns(UserWarning, match="no rows"):
        several = BridgeClassifier().fit(X, labels, labels != "absent")
    assert several.coef_.shape == (4, 3) and not several.predict_proba(X)[:, 1].any()
    assert several.score(X, labels) > 0.5

    cox = BridgeRegressor(family="cox").fit(X, CASES["cox"][0], offset=OFFSET, **CASES["cox"][1])
    assert cox.coef_[0] > 0.5 and (cox.predict(X, offset=0) > 0).all()
    with pytest.raises(ValueError, match="no meaning for a relative hazard"):
        cox.score(X, CASES["cox"][0])


def test_a_declared_class_with_no_rows_is_named():
    y = CASES["ordinal"][0].set_categories(["awful", *GRADES])
    for family in ("ordinal", "multinomial"):
        with pytest.warns(UserWarning, match=r"no rows \('awful'\) are left out"):
            assert posed(X, y, family).data.classes == tuple(GRADES)


ONES, STEPS = np.ones(400), np.arange(400.0)
REFUSED = {
    r"a count: .* y\[2\] is -1": lambda: jbridge.fit(X, 1 - STEPS, "poisson"),
    r"a count: .* y\[1\] is 0.5": lambda: jbridge.model(X, STEPS / 2, "negative_binomial"),
    "Every count is 0": lambda: jbridge.fit(X, 0 * ONES, "poisson"),
    r"after its row's entry, but y\[0\]": lambda: jbridge.fit(X, STEPS, "cox", entry=3),
    r"not negative, but y\[1\]": lambda: jbridge.fit(X, -STEPS, "cox"),
    "no events": lambda: jbridge.fit(X, STEPS, "cox", event=0),
    r"censored, but event\[2\] is 2": lambda: jbridge.fit(X, STEPS, "cox", event=STEPS),
    "ties must be one of": lambda: jbridge.fit(X, STEPS, "cox", ties="exact"),
    "only one class, 'a'": lambda: jbridge.fit(X, ["a"] * 400, "multinomial"),
    "only one class, 1": lambda: jbridge.fit(X, ONES, "ordinal"),
    "400 classes": lambda: jbridge.fit(X, ETA, "ordinal"),
    "need a declared order": lambda: jbridge.fit(X, list(CASES["ordinal"][0]), "ordinal"),
    'family="multinomial" or': lambda: jbridge.fit(X, STEPS % 3, "probit"),
    "offset has no meaning": lambda: jbridge.fit(X, STEPS % 3, "multinomial", offset=OFFSET),
    "no row of class 0": lambda: jbridge.model(X, 1 + STEPS % 2, "ordinal"),
    "no row of class 1": lambda: jbridge.model(X, 2 * (STEPS % 2), "multinomial", intercept=True),
    "needs num_classes": lambda: jax.jit(lambda y: jbridge.model(X, y, "ordinal"))(ONES),
    "scale.scale must be positive": lambda: jbridge.model(
        X, ETA, families.StudentT(scale=jbridge.InverseGamma(1, 0))
    ),
    "df must be positive": lambda: jbridge.fit(X, ETA, "student_t", df=-1),
    'Use sampler="auto"': lambda: jbridge.fit(X, STEPS, "poisson", sampler="stable"),
    "Use survival.X. for": lambda: approximated("cox").predict_draws(),
    "Use survival.X., or noise=False": lambda: approximated("cox").predict_interval(),
    "pass strata=": lambda: approximated("cox").survival(X, offset=0),
    "no method log_survival": lambda: approximated("poisson").survival(),
    "label must be one of 'a'": lambda: approximated("multinomial").marginal(0),
    "quantiles of predict_draws": lambda: approximated("poisson").predict_interval(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_done_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
