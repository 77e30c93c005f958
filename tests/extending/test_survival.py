"""A user's survival families: one with a formula for its curves, and one with a free baseline."""

import dataclasses
import functools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.duration.survfunc import SurvfuncRight

import jbridge
from examples.own_survival import Weibull
from jbridge import plots
from tests.monte_carlo import z_limit
from tests.stand_in import stand_in

_RNG, SIZE = np.random.default_rng(0), 600
SITES = ["east", "north", "west"]
FRAME = pd.DataFrame({"age": _RNG.normal(60, 10, SIZE), "site": _RNG.choice(SITES, SIZE)})
OFFSET = _RNG.normal(0, 0.3, SIZE)
_SCALES = np.exp(9 - 0.05 * FRAME.age + 0.5 * (FRAME.site == "west") + OFFSET).to_numpy()
_LIVES, _ENDS = _SCALES * _RNG.weibull(1.5, SIZE), _RNG.uniform(0, 1500, SIZE)
DAYS, EVENT = np.minimum(_LIVES, _ENDS), _LIVES < _ENDS
NEW, NEW_OFFSET = pd.DataFrame({"age": [50, 60, 70], "site": SITES}), np.array([-0.2, 0, 0.4])
TIMES = np.array([0, 100, 400, 2000])


@pytest.fixture(autouse=True)
def _off_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@functools.cache
@stand_in()
def approximated():
    return jbridge.fit(FRAME, DAYS, Weibull(), event=EVENT, offset=OFFSET, num_samples=250)


def design(frame):
    return np.c_[frame.age, frame.site == "north", frame.site == "west"].astype(float)


def law(posterior, frame, offset):
    """With shape (chain × draw, row, 1)."""
    beta, level, shape = (
        np.concatenate(posterior.draws[x]) for x in ("beta", "intercept", "shape")
    )
    eta = beta @ design(frame).T + level[:, None] + offset
    return stats.weibull_min(shape[:, None, None], scale=np.exp(eta)[..., None])


def under(posterior, family, per_row=None, **draws):
    """The same run, read by another family."""
    record, data = posterior._record, posterior._problem.data
    data = dataclasses.replace(data, per_row=data.per_row | (per_row or {}))
    problem = dataclasses.replace(record.problem, family=family, data=data)
    return jbridge.Posterior(
        dataclasses.replace(record, problem=problem, draws=record.draws | draws)
    )


def test_curves_are_those_of_each_draw():
    posterior = approximated()
    curves = posterior.survival(NEW, TIMES, prob=0.8, offset=NEW_OFFSET)
    each = law(posterior, NEW, NEW_OFFSET).sf(TIMES)
    np.testing.assert_array_equal(curves.times, TIMES)
    np.testing.assert_allclose(curves[1:], [each.mean(0), *np.quantile(each, [0.1, 0.9], axis=0)])
    own = posterior.survival(times=400).mean
    np.testing.assert_allclose(own, law(posterior, FRAME, OFFSET).sf(400).mean(axis=0))
    np.testing.assert_array_equal(posterior.survival(NEW, offset=0).times, np.unique(DAYS[EVENT]))
    means = law(posterior, NEW, 0).mean().mean(axis=0)[:, 0]
    np.testing.assert_allclose(posterior.predict(NEW, offset=0), means)  # which needs no event


def test_a_real_fit_has_the_curves_and_the_errors_of_maximum_likelihood():
    X = np.c_[np.ones(SIZE), design(FRAME) - [60, 0, 0]]

    def cost(z):
        each = stats.weibull_min(np.exp(z[4]), scale=np.exp(X @ z[:4] + OFFSET))
        return -np.where(EVENT, each.logpdf(DAYS), each.logsf(DAYS)).sum()

    best = optimize.minimize(cost, [6, 0, 0, 0, 0]).x
    bend = optimize.approx_fprime(best, lambda z: optimize.approx_fprime(z, cost, 1e-5), 1e-5)
    z = np.random.default_rng(1).multivariate_normal(best, np.linalg.inv(bend + bend.T) * 2, 10**5)
    scales = np.exp(z[:, :4] @ np.r_[1, 0, 0, 1])
    expected = stats.weibull_min(np.exp(z[:, 4:]), scale=scales[:, None]).sf([200, 600])

    options = {"event": EVENT, "offset": OFFSET, "unshrunk": ["age", "site"]}
    posterior = jbridge.fit(FRAME, DAYS, Weibull(), **options)
    curves = posterior.survival({"age": 60, "site": "west"}, [200, 600], offset=0)
    # A quantile's Monte Carlo error at 1,000 effective draws, and a skew of order 1 / √events.
    error = expected.std(axis=0) * (z_limit(6) * 2.1 / 1000**0.5 + 1 / EVENT.sum() ** 0.5)
    wanted = [expected.mean(axis=0), *np.quantile(expected, [0.05, 0.95], axis=0)]
    assert (abs(np.concatenate(curves[1:]) - wanted) < error).all()


def test_a_new_level_has_the_average_curve_and_a_wider_interval():
    posterior, known = approximated(), NEW.assign(age=60)
    new = posterior.survival(known[:1].assign(site="south"), 400, offset=0, new_levels="prior")
    each = law(posterior, known, 0).sf(400)
    assert abs(new.mean[0, 0] - each.mean()) < z_limit(1) * each.std() / len(each) ** 0.5
    old = posterior.survival(known, 400, offset=0)
    assert new.upper - new.lower > 2 * (old.upper - old.lower).max()


def test_a_saved_run_needs_its_family_again(tmp_path):
    approximated().save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match=r"family=\.\.\."):
        jbridge.load(tmp_path / "run.npz").survival()
    loaded = jbridge.load(tmp_path / "run.npz", family=Weibull())
    curves = (x.survival(NEW, TIMES, offset=0)[1:] for x in (loaded, approximated()))
    np.testing.assert_array_equal(*curves)


def test_plots_allow_for_censoring():
    posterior = approximated()
    curves = posterior.survival(NEW, TIMES, offset=0)
    np.testing.assert_array_equal(
        plots.survival(curves).axes[0].lines[1].get_ydata(), curves.mean[1]
    )
    model, observed = (x.get_ydata() for x in plots.predictive(posterior).axes[0].lines)
    estimate = SurvfuncRight(DAYS, EVENT)
    np.testing.assert_allclose(observed, estimate.surv_prob)
    assert abs(model - observed).max() < 3 * np.nanmax(estimate.surv_prob_se)
    # The plot takes every fifth of these 1,000 draws.
    hazards = -law(posterior, FRAME, OFFSET).logsf(DAYS[:, None])[::5].mean(axis=0)[:, 0]
    residuals = plots.residuals(posterior).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(np.sort(residuals), np.sort(EVENT - hazards))
    for use in (jbridge.Posterior.r_squared, plots.calibration):
        with pytest.raises(ValueError, match="some times are censored"):
            use(posterior)
    ends = np.column_stack(posterior.predict_interval(NEW, offset=0))
    np.testing.assert_allclose(law(posterior, NEW, 0).cdf(ends).mean(axis=0), [[0.05, 0.95]] * 3)


class ByArm(Weibull):
    """Each arm has a shape of its own, so a curve needs a row keyword and a vector."""

    row_keywords = {"event": 1, "arm": 0}  # noqa: RUF012

    def parameters(self):
        return (jbridge.Parameter("shapes", (2,), "positive"),)

    def log_survival(self, eta, times, values):
        shape = values["shapes"][values["arm"].astype(int)]
        return super().log_survival(eta, times, {"shape": shape})


def test_a_curve_may_read_a_row_keyword_and_a_vector():
    shape = approximated().draws["shape"]
    shapes = np.stack([1 + 0 * shape, shape], axis=-1)
    posterior = under(approximated(), ByArm(), {"arm": np.arange(SIZE) % 2.0}, shapes=shapes)
    curves = posterior.survival(NEW, TIMES[1:], offset=0, arm=[1, 0, 1]).mean
    each = law(approximated(), NEW, 0)
    np.testing.assert_allclose(curves[::2], each.sf(TIMES[1:]).mean(axis=0)[::2])
    np.testing.assert_allclose(curves[1], np.exp(-TIMES[1:] / each.kwds["scale"]).mean(axis=0)[1])
    with pytest.raises(ValueError, match="fitted with arm, so pass arm="):
        posterior.survival(NEW, TIMES, offset=0)


class Breslow(jbridge.Family):
    """Cox's model, written plainly. Its baseline is Breslow's estimate, with no uncertainty."""

    row_keywords = {"event": 1}  # noqa: RUF012
    compares_rows = True

    def log_likelihood(self, eta, y, values):
        return values["event"] * (eta - jnp.log((y[:, None] <= y) @ jnp.exp(eta)))

    def draw_baseline(self, rng, eta, y, weights, values, times):
        jumps = values["event"] / ((y[:, None] <= y) @ np.exp(eta))
        return (y <= times[:, None]) @ jumps

    def log_survival(self, eta, times, values):
        return -np.exp(eta) * values["baseline"]


@stand_in()
def test_a_users_family_with_a_free_baseline_gets_what_cox_does():
    cox = jbridge.fit(FRAME, DAYS, "cox", event=EVENT, ties="breslow", num_samples=250)
    own, times = under(cox, Breslow()), TIMES[1:3]
    ours, theirs = cox.survival(NEW, times), own.survival(NEW, times)
    # The baseline's spread adds Monte Carlo error, and a bias of half the variance of log S.
    sd = (ours.upper - ours.lower) / 3.29
    error = z_limit(6) * sd / 1000**0.5 + sd**2 / ours.mean / 2
    assert (abs(ours.mean - theirs.mean) < error).all()
    np.testing.assert_allclose(own.log_likelihood(), cox.log_likelihood(), atol=1e-9)
    residuals = (plots.residuals(x).axes[0].lines[1].get_ydata() for x in (own, cox))
    np.testing.assert_allclose(*residuals, atol=1e-9)


def test_an_event_that_is_coded_1_and_2_is_refused():
    with pytest.raises(ValueError, match="1 for an event, or 0 if censored"):
        jbridge.fit(FRAME, DAYS, Weibull(), event=EVENT + 1)
