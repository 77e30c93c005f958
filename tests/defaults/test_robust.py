"""Outliers, ties, and the intervals of quantile regression, under default settings."""

import functools
import math

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy import stats

import jbridge
from jbridge import plots
from tests.monte_carlo import FALSE_ALARM, assert_unbiased
from tests.workflow.common import assert_same_draws, posed

pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")

RNG, ROWS = np.random.default_rng(0), np.arange(200)
X = RNG.uniform(-1.73, 1.73, (200, 4))
NOISE, CHANCE = RNG.normal(size=200), RNG.permutation(200) / 200
Y = X[:, 0] + NOISE
SPOILED = {
    "one": np.where(ROWS == 7, 9999, Y),
    "huge": np.where(ROWS == 7, -1e12, Y),
    "six per cent": np.where(ROWS < 12, 999, Y),
}


def slope(posterior):
    draws = posterior.summary().draws["x0"]
    return draws.mean(), draws.std()


@functools.cache
def fanning():
    """The noise grows with |x0|, so that the sandwich has work to do."""
    return jbridge.fit(X, X[:, 0] + abs(X[:, 0]) * NOISE, "quantile", quantile=0.7)


@pytest.mark.parametrize("case", SPOILED)
@pytest.mark.parametrize("quantile", [0.25, 0.5, 0.75])
def test_outliers_move_a_quantile_no_more_than_they_move_quantreg(quantile, case):
    # QuantReg's iterations lose their digits at 10¹², and only the side of an outlier matters.
    reference = sm.QuantReg(SPOILED[case].clip(-9999), sm.add_constant(X)).fit(quantile)
    mean, sd = slope(jbridge.fit(X, SPOILED[case], "quantile", quantile=quantile))
    assert abs(mean - reference.params[1]) < reference.bse[1]
    assert 0.5 < sd / reference.bse[1] < 2


@pytest.mark.parametrize(
    "options",
    [
        {"family": "student_t"},
        {"family": "exponential_power", "power": 1.0},
        {"family": "exponential_power", "power": 1.1},
    ],
    ids=["t", "laplace", "1.1"],
)
def test_nor_do_they_move_the_other_robust_families(options):
    """The true slope is 1, and on the clean rows the median's standard error would be this."""
    error = math.sqrt(math.pi / 2 / 188)
    for case in ("one", "six per cent"):
        mean, sd = slope(jbridge.fit(X, SPOILED[case], **options))
        assert abs(mean - 1) < 3 * error and 0.5 < sd / error < 1.25


def test_outliers_do_not_hide_an_exact_line():
    posterior = jbridge.fit(X, np.where(ROWS < 12, 999, X[:, 0]), "quantile", quantile=0.5)
    np.testing.assert_allclose(posterior.predict(), X[:, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "convert"),
    [((2000, 3), np.asarray), ((2000, 3), scipy.sparse.csr_array), ((300, 400), np.asarray)],
    ids=["tall", "sparse", "wide"],
)
def test_the_learning_rate_finds_the_density_at_the_quantile(shape, convert):
    """A tenth of the rows are outliers, half on each side, which thins the density by as much."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(20):
        design = rng.normal(size=shape)
        noise = rng.normal(size=shape[0]) + rng.choice(
            [0, -999, 999], shape[0], p=[0.9, 0.05, 0.05]
        )
        priors = posed(convert(design), design[:, 0] + noise, "quantile", quantile=0.5).priors
        ratios.append(
            priors["scale"] / priors["learning_rate"] / (0.25 / (0.9 * stats.norm.pdf(0)))
        )
    assert_unbiased(ratios, resolution=0.2)


@pytest.mark.parametrize(
    ("quantile", "noise", "fan"),
    [
        (0.9, stats.norm(), 0),
        (0.1, stats.t(3), 0),
        (0.5, stats.expon(), 0),
        (0.9, stats.norm(), 0.5),
    ],
    ids=["normal", "heavy", "skewed", "fanning"],
)
def test_quantile_intervals_cover(quantile, noise, fan):
    rng, count, hits = np.random.default_rng(0), 150, 0
    level = noise.ppf(quantile)
    truth = {"x0": 2 + fan * level, "intercept": level}
    for _ in range(count):
        y = 2 * X[:, 0] + (1 + fan * X[:, 0]) * noise.rvs(200, random_state=rng)
        options = {"quantile": quantile, "num_chains": 2, "num_samples": 500}
        draws = jbridge.fit(X, y, "quantile", **options).summary().draws
        hits += np.array([0.05 < (draws[name] < x).mean() < 0.95 for name, x in truth.items()])
    least, most = stats.binom.interval(1 - FALSE_ALARM / 2, count, 0.9)
    assert least <= hits.min() and hits.max() <= most


def test_every_report_has_the_same_interval():
    posterior, step = fanning(), np.eye(4)[:1]
    row = posterior.summary()["x0"]
    assert row["sd"] > 1.15 * posterior.draws["beta"][..., 0].std()
    ends = pytest.approx([row["lower"], row["upper"]])
    for contrast in (posterior.contrast({"x0": 1}), posterior.contrast(step, 0 * step)):
        assert [contrast["contrast"][x] for x in ("lower", "upper")] == ends
    levels = posterior.predict_draws(np.r_[step, 0 * step], noise=False)
    assert list(np.quantile(levels @ [1, -1], [0.05, 0.95])) == ends
    level = [posterior.summary()["intercept"][x] for x in ("lower", "upper")]
    assert list(np.ravel(posterior.predict_interval(0 * step, noise=False))) == pytest.approx(level)
    grid, density = posterior.marginal(0)
    variance = np.trapezoid((grid - row["mean"]) ** 2 * density, grid)
    assert math.sqrt(variance) == pytest.approx(row["sd"], rel=4 / math.sqrt(2 * row["ess_bulk"]))

    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    plots.intervals(posterior, ["x0"], per_sd=False, ax=axes)
    assert list(axes.collections[0].get_segments()[0][:, 0]) == ends
    pytest.importorskip("arviz")
    np.testing.assert_array_equal(
        posterior.to_arviz().posterior["beta"], posterior.sandwich_draws()["beta"]
    )


def test_the_learning_rate_is_no_part_of_a_rows_law():
    posterior = jbridge.fit(X, Y, "quantile", quantile=0.5)
    scale = posterior.priors["scale"]
    assert scale == pytest.approx(abs(NOISE).mean() / 2, rel=4 / 200**0.5 * 0.76)  # |z|'s sd / mean
    residual = Y - X @ posterior.draws["beta"][0, 0] - posterior.draws["intercept"][0, 0]
    expected = stats.laplace.logpdf(residual, scale=2 * scale)
    np.testing.assert_allclose(posterior.log_likelihood()[0, 0], expected)


def test_loo_scores_what_the_plain_posterior_would():
    """The variance of the rows' log likelihoods is what LOO charges for the coefficients."""
    pytest.importorskip("arviz")
    tempered = jbridge.fit(X, Y, "quantile", quantile=0.75, alpha=2)
    plain = jbridge.fit(X, Y, "quantile", quantile=0.75, alpha=2, scale=tempered.priors["scale"])
    charges = [
        x.to_arviz().log_likelihood["y"].var(("chain", "draw")).sum() for x in (tempered, plain)
    ]
    unnarrowed = tempered.log_likelihood().var(axis=(0, 1)).sum()
    assert abs(np.log(charges[0] / charges[1])) < np.log(unnarrowed / charges[1]) / 2


def test_cross_validation_scores_the_loss_of_the_predicted_quantile():
    result = jbridge.cross_validate(X, Y, "quantile", quantile=0.9)
    residual = Y - result.prediction
    loss = (residual * (0.9 - (residual < 0))).mean()
    assert abs(result.total / 200 - (math.log(0.09 / loss) - 1)) < result.standard_error / 200


def test_a_learning_rate_divides_the_scale_and_is_saved(tmp_path):
    posterior = jbridge.fit(X, Y, "quantile", quantile=0.5, scale=0.5, learning_rate=0.25)
    plain = jbridge.fit(X, Y, "quantile", quantile=0.5, scale=2.0)
    np.testing.assert_allclose(posterior.draws["beta"][:, :5], plain.draws["beta"][:, :5])
    assert "not calibrated" in str(plain.summary())
    posterior.save(tmp_path / "run.npz")
    assert str(jbridge.load(tmp_path / "run.npz").summary()) == str(posterior.summary())


def test_the_priors_reported_reproduce_a_quantile_fit():
    posterior = jbridge.fit(X, Y, "quantile", quantile=0.9)
    assert_same_draws(jbridge.fit(X, Y, "quantile", quantile=0.9, **posterior.priors), posterior)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learning_rate": -1, "scale": 1}, "learning_rate must be positive"),
        ({"learning_rate": 1, "scale": jbridge.InverseGamma(1, 1)}, "needs a number for scale"),
    ],
)
def test_a_bad_learning_rate_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jbridge.fit(X, Y, "quantile", quantile=0.5, **options)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.where(CHANCE < 0.6, 0, 5 + Y), {}, "60% of the rows have y tied at 0"),
        (np.where(CHANCE < 0.6, 0, 5 + Y).round(2), {}, "60% of the rows have y tied at 0"),
        (np.where(CHANCE < 0.6, X[:, 1], Y), {"offset": X[:, 1]}, "60% of the rows have y tied"),
        (np.where(CHANCE < 0.6, X[:, 0], Y), {}, "60% .* tied with one linear function"),
        (
            np.where(CHANCE < 0.4, 0, Y),
            {"family": "exponential_power", "power": 0.5},
            "40% of the rows have y tied at 0",
        ),
    ],
    ids=["zeros", "cents", "offset", "unchanged", "cusp"],
)
def test_ties_that_would_capture_the_fit_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        jbridge.fit(X, y, **{"family": "student_t"} | options)


@pytest.mark.parametrize(
    "y",
    [
        np.where(CHANCE < 0.45, 0, Y),
        np.where(CHANCE < 0.45, 0, Y).round(2),
        np.where(CHANCE < 0.35, X[:, 0], Y),
        (Y / 3).round(),
    ],
    ids=["zeros", "cents", "unchanged", "rounded"],
)
def test_student_t_does_not_collapse_on_other_ties(y):
    """These have no outliers, so least squares is the reference."""
    posterior, reference = jbridge.fit(X, y, "student_t"), sm.OLS(y, sm.add_constant(X)).fit()
    assert abs(slope(posterior)[0] - reference.params[1]) < 2 * reference.bse[1]
    assert 0.5 < np.median(posterior.draws["scale"]) / reference.scale**0.5 < 2
