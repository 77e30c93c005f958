"""Everything after the fit, for a user's family that names several predictors."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import jbridge
from jbridge import plots
from tests.monte_carlo import assert_distribution, z_limit


class ZeroInflated(jbridge.Family):
    predictors, ratio_of = ("count", "zero"), ("rate", "odds")

    def log_likelihood(self, eta, y, values):
        count, zero = eta[..., 0], eta[..., 1]
        poisson = y * count - jnp.exp(count) - jax.scipy.special.gammaln(y + 1)
        return jnp.where(y == 0, jnp.logaddexp(zero, poisson), poisson) - jax.nn.softplus(zero)

    def mean(self, eta, values):
        return np.exp(eta[..., 0]) * special.expit(-eta[..., 1])

    def simulate(self, rng, eta, values):
        return rng.poisson(np.exp(eta[..., 0])) * (rng.logistic(eta[..., 1]) < 0)


class LocationScale(jbridge.Family):
    predictors, ratio_of = ("location", "log_sd"), (None, "sd")

    def log_likelihood(self, eta, y, values):
        return jax.scipy.stats.norm.logpdf(y, eta[..., 0], jnp.exp(eta[..., 1]))

    def mean(self, eta, values):
        return eta[..., 0]

    def simulate(self, rng, eta, values):
        return rng.normal(eta[..., 0], np.exp(eta[..., 1]))

    def tail(self, residual, values):
        return special.ndtr(-residual / np.exp(values["eta"][..., 1]))

    def inverse_tail(self, prob, values):
        return -special.ndtri(prob) * np.exp(values["eta"][..., 1])


_RNG, SIZE = np.random.default_rng(0), 1000
SITES = ["east", "north", "west"]
FRAME = pd.DataFrame({"a": _RNG.normal(3, 2, SIZE), "b": _RNG.normal(-5, 0.5, SIZE)})
FRAME["site"] = _RNG.choice(SITES, SIZE)
DESIGN = np.c_[FRAME.a, FRAME.b, FRAME.site == "north", FRAME.site == "west"].astype(float)
OFFSET = _RNG.normal(0.5, 0.3, SIZE)
_A, _B = DESIGN[:, 0] - 3, DESIGN[:, 1] + 5
_FIRST = 1 + 0.2 * _A + 0.4 * DESIGN[:, 3] + OFFSET
COUNTS = _RNG.poisson(np.exp(_FIRST)) * (_RNG.logistic(1.5 * _B - 0.5) < 0)
HEIGHTS = _RNG.normal(20 * _A + OFFSET, 10 * np.exp(0.8 * _B))


@pytest.fixture(autouse=True)
def _off_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@functools.cache
def counts():
    return jbridge.fit(FRAME, COUNTS, ZeroInflated(), offset=OFFSET, unshrunk=["a", "b", "site"])


@functools.cache
def heights():
    return jbridge.fit(FRAME, HEIGHTS, LocationScale(), offset=OFFSET, num_samples=500)


def predictors(posterior, rows=slice(None)):
    """Each of shape (chain, draw, row)."""
    eta = DESIGN[rows] @ posterior.draws["beta"] + posterior.draws["intercept"][:, :, None]
    return eta[..., 0] + OFFSET[rows], eta[..., 1]


def test_zero_inflated_counts_against_statsmodels():
    posterior, X = counts(), np.c_[np.ones(SIZE), DESIGN]
    model = ZeroInflatedPoisson(COUNTS, X, X, offset=OFFSET)
    best = model.fit(method="bfgs", maxiter=500, disp=False)
    names = [f"{x}[{k}]" for k in ("zero", "count") for x in ("intercept", *posterior.names)]
    table = posterior.summary().to_frame().loc[names]
    # Monte Carlo error; and the posterior's skew, of order 1 / √(the zeros).
    error = z_limit(20) / table.ess_bulk**0.5 + 3 / (COUNTS == 0).sum() ** 0.5
    assert (abs(table["mean"] - best.params) < error * best.bse).all()
    assert (abs(table["sd"] / best.bse - 1) < error).all()

    draw = np.vstack([posterior.draws["intercept"][2, 7], posterior.draws["beta"][2, 7]])
    draw = draw.T[::-1].ravel()
    np.testing.assert_allclose(posterior.log_likelihood()[2, 7], model.loglikeobs(draw))
    means = posterior.predict_draws(FRAME[:9], offset=OFFSET[:9], noise=False)
    np.testing.assert_allclose(means[2, 7], model.predict(draw)[:9])
    np.testing.assert_allclose(posterior.predict()[:9], means.mean(axis=(0, 1)))
    ends = posterior.predict_interval(FRAME[:9], offset=OFFSET[:9], noise=False)
    np.testing.assert_allclose(ends, np.quantile(means, [0.05, 0.95], axis=(0, 1)))


def test_tables_have_a_row_for_each_predictor():
    posterior, beta = counts(), counts().draws["beta"]
    ratios = posterior.ratios()
    assert "Rate ratios in [count] and odds ratios in [zero]" in repr(ratios)
    np.testing.assert_allclose(ratios.draws["b[zero]"], np.exp(beta[:, :, 1, 1]))
    np.testing.assert_allclose(ratios.draws["a[count]"], np.exp(beta[:, :, 0, 0]))
    gaps = posterior.contrast({"site[west]": 1, "site[north]": -1}).draws
    assert list(gaps) == ["contrast[count]", "contrast[zero]"]
    np.testing.assert_allclose(np.dstack([*gaps.values()]), beta[:, :, 3] - beta[:, :, 2])
    with pytest.raises(ValueError, match="reference is for the multinomial"):
        posterior.ratios(reference="count")

    count, zero = predictors(posterior)
    means = np.exp(count) * special.expit(-zero)
    change = posterior.contrast(FRAME.assign(a=FRAME.a + 1), FRAME, offset=OFFSET).draws["contrast"]
    moved = np.exp(count + beta[:, :, :1, 0]) * special.expit(-zero - beta[:, :, :1, 1])
    np.testing.assert_allclose(change, (moved - means).mean(axis=-1))
    explained, left = means.var(axis=-1), (COUNTS - means).var(axis=-1)
    np.testing.assert_allclose(posterior.r_squared(), explained / (explained + left))


def test_only_predictors_that_have_a_ratio_are_given_one():
    assert list(heights().ratios().draws) == [f"{x}[log_sd]" for x in heights().names]
    assert list(heights().contrast({"b": 1}, ratio=True).draws) == ["contrast[log_sd]"]


def test_a_location_and_a_scale_give_intervals_and_draws():
    posterior, rows = heights(), slice(12)
    location, log_sd = predictors(posterior, rows)
    law, given = stats.norm(location, np.exp(log_sd)), {"X": FRAME[rows], "offset": OFFSET[rows]}
    np.testing.assert_allclose(posterior.predict(**given), location.mean(axis=(0, 1)))
    lower, upper = posterior.predict_interval(**given, prob=0.8)
    np.testing.assert_allclose(np.mean([law.cdf(lower), law.sf(upper)], axis=(1, 2)), 0.1)
    uniform = law.cdf(posterior.predict_draws(**given, seed=0))
    assert_distribution(uniform.ravel(), stats.uniform.cdf)
    likelihood = posterior.log_likelihood(**given, y=HEIGHTS[rows])
    np.testing.assert_allclose(likelihood, law.logpdf(HEIGHTS[rows]))
    for name, truth in {"a[location]": 20, "b[log_sd]": 0.8, "a[log_sd]": 0}.items():
        row = posterior.summary()[name]
        assert abs(row["mean"] - truth) < z_limit(3) * row["sd"]


def test_selection_counts_each_predictor_whatever_its_units():
    """b moves only the log of the sd, and by less than the location's own uncertainty."""
    posterior = heights()
    selection = posterior.select(tolerance=3)
    assert selection.names == ("a", "b")
    mean, sd = (f(posterior.draws["beta"], axis=(0, 1))[:2] for f in (np.mean, np.std))
    assert (abs(selection.beta[:2] - mean) < sd).all() and not selection.beta[2:].any()
    location = DESIGN @ selection.beta[:, 0] + selection.intercept[0] + OFFSET
    np.testing.assert_allclose(selection.predict(), location)
    whole = posterior.select(size=3)
    np.testing.assert_allclose(whole.beta, posterior.draws["beta"].mean(axis=(0, 1)), atol=1e-9)
    np.testing.assert_allclose(whole.intercept, posterior.draws["intercept"].mean(axis=(0, 1)))


def test_levels_have_an_effect_on_each_predictor():
    posterior = heights()
    effects = posterior.level_effects("site")
    np.testing.assert_allclose(effects["west"] - effects["east"], posterior.draws["beta"][:, :, 3])
    known = pd.DataFrame({"a": 3.0, "b": -5.0, "site": SITES})
    new = {"X": known[:1].assign(site="south"), "offset": 0, "new_levels": "prior"}
    old = posterior.predict_draws(known, offset=0, noise=False)
    error = z_limit(1) * old.std() / old[..., 0].size ** 0.5
    assert abs(posterior.predict(**new)[0] - old.mean()) < error
    # The new level's own effect on the location, over its scale, follows the prior.
    own = (
        posterior.predict_draws(**new, noise=False)[..., 0] - old[..., 0] + effects["east"][..., 0]
    )
    unit = posterior.draws["tau"] / posterior.x_scale[2]
    assert_distribution((own / unit).ravel(), stats.gennorm(0.5).cdf)


def test_arviz_files_and_plots_name_the_predictors(tmp_path):
    posterior = counts()
    exported = posterior.to_arviz(predictive=True)
    zero = exported.posterior["beta"].sel(coefficient="b", predictor="zero")
    np.testing.assert_array_equal(zero, posterior.draws["beta"][:, :, 1, 1])
    assert exported.posterior_predictive["y"].shape == exported.log_likelihood["y"].shape

    posterior.save(tmp_path / "run.npz")
    for given in ({"family": ZeroInflated()}, {}):
        assert repr(jbridge.load(tmp_path / "run.npz", **given).summary()) == repr(
            posterior.summary()
        )

    axes = plots.intervals(posterior, "b", per_sd=False).axes[0]
    assert [x.get_text() for x in axes.get_yticklabels()] == ["b[count]", "b[zero]"]
    assert "up to a constant" not in axes.get_xlabel()
    assert plots.traces(posterior, "intercept").axes[1].get_title() == "intercept[zero]"
    assert_distribution(plots.residuals(posterior).axes[0].lines[1].get_ydata(), stats.norm.cdf)
    for figure in (plots.predictive(posterior), plots.calibration(posterior)):
        assert figure.axes[0].lines
