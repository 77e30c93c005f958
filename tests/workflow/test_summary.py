"""The summary, its diagnostics, and the warning about mixing."""

import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.signal

import jbridge
from jbridge import MixingWarning
from jbridge._src.posterior import mixing
from jbridge._src.posterior.diagnostics import diagnose
from tests.workflow.common import NAMES, fitted, simulate


def autoregressive(correlation, shape):
    """Of unit variance along the last axis, where ESS per draw is (1 − ρ) / (1 + ρ)."""
    noise = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 200))
    series = scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    return series[..., 200:]


def test_the_statistics_are_those_of_the_draws():
    draws, row = fitted().draws["beta"][..., 1], fitted().summary(prob=0.8)["age"]
    assert row["mean"] == pytest.approx(draws.mean())
    assert row["sd"] == pytest.approx(draws.std(ddof=1))
    assert (draws < row["lower"]).sum() == (draws > row["upper"]).sum() == 400
    assert row["p_positive"] == (draws > 0).mean()


def test_it_prints_what_was_used_and_leaves_out_what_is_fixed():
    text = str(fitted().summary())
    for part in ("alpha = 0.5", "nu ~ Gamma(1, 0.1)", "sigma2 ~ Jeffreys", "tuned", "cholesky"):
        assert part in text
    table = [line.split() for line in text.split("\n\n")[1].splitlines()]
    assert table[0] == ["mean", "sd", "5%", "95%", "P(>0)", "ess_bulk", "ess_tail", "r_hat"]
    assert [row[0] for row in table[1:]] == [*NAMES, "intercept", "sigma2", "tau", "nu"]
    assert max(map(len, text.splitlines())) <= 100


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_printed_numbers_resolve_the_sd_in_any_units(unit, shift):
    X, y = simulate()
    summary = jbridge.fit(X, y * unit + shift).summary()
    for line in str(summary).split("\n\n")[1].splitlines()[1:]:
        name, mean, *_ = line.split()
        assert abs(float(mean) - summary[name]["mean"]) < 0.01 * summary[name]["sd"]


def test_with_many_coefficients_it_prints_the_largest_for_one_sd():
    summary = fitted().summary(max_rows=2)
    # Age has a larger coefficient than height, but a hundredth of its sd.
    names = [line.split()[0] for line in str(summary).split("\n\n")[1].splitlines()[1:]]
    assert names[:3] == ["dose", "height", "intercept"]
    assert "2 largest of 4" in str(summary)
    assert list(summary.to_frame().index[:4]) == NAMES


def test_frames_and_html_survive_awkward_names():
    summary = jbridge.fit(*simulate(), names=["tau", "a<b", "c", "d"]).summary()
    pandas, polars = summary.to_frame(), summary.to_frame("polars")
    assert isinstance(pandas, pd.DataFrame) and isinstance(polars, pl.DataFrame)
    assert polars["name"].to_list() == list(pandas.index)
    assert pandas.loc["beta[tau]"].to_dict() == pytest.approx(fitted().summary()["dose"])
    assert pandas.loc["tau"].to_dict() == pytest.approx(fitted().summary()["tau"])
    assert "<td>a&lt;b</td>" in summary._repr_html_()


def test_a_quantile_summary_can_be_sandwich_adjusted():
    posterior = fitted("quantile")
    adjusted = posterior.summary(sandwich=True)
    expected = posterior.sandwich_draws()["beta"][..., 0].std(ddof=1)
    assert adjusted["dose"]["sd"] == pytest.approx(expected)
    assert "sandwich-adjusted" in str(adjusted) and str(adjusted) == str(posterior.summary())


def test_diagnostics_agree_with_blackjax():
    from blackjax import diagnostics

    draws = np.stack([autoregressive(rho, (4, 1000)) for rho in (-0.3, 0, 0.9, 0.9, 0.9)])
    draws[3, 0] += 1  # a chain in another place
    draws[4, 0] *= 3  # and one with another spread
    functions = diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.rhat
    bulk, tail, r_hat = jax.jit(lambda x: [f(x) for f in functions])(np.moveaxis(draws, 0, -1))
    result = diagnose(draws)
    np.testing.assert_allclose(result["r_hat"], r_hat, rtol=1e-9)
    # They end the sum over lags differently, by up to one lag's noise: 2 / √4000.
    np.testing.assert_allclose(result["ess_bulk"], bulk, rtol=0.032)
    np.testing.assert_allclose(result["ess_tail"], tail, rtol=0.032)


def test_the_quick_estimates_agree_with_theory():
    draws = np.moveaxis(autoregressive(0.8, (200, 4, 4000)), 0, -1) + 1e9
    ess, r_hat = mixing.estimate(draws)
    # 1 / ESS is a χ² on 31 degrees of freedom, over 200 series; 32 batches take 32 off the ESS.
    assert np.mean(1 / ess) * (16_000 / 9 - 32) == pytest.approx(1, abs=4 * np.sqrt(2 / 31 / 200))
    assert r_hat.max() < 1.02
    draws[0] += 2
    halves = np.concatenate(np.split(draws - 1e9, 2, axis=1))
    ratio = halves.mean(axis=1).var(axis=0, ddof=1) / halves.var(axis=1, ddof=1).mean(axis=0)
    np.testing.assert_allclose(mixing.estimate(draws)[1], np.sqrt(1999 / 2000 + ratio), rtol=1e-6)


def test_poor_mixing_gives_one_warning_and_good_mixing_none():
    with pytest.warns(MixingWarning, match=r"effective draws.* posterior.extend\(80\)") as caught:
        short = jbridge.fit(*simulate(), num_samples=20)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        short.extend(980)


@pytest.mark.parametrize("spoil", [lambda x: x + np.arange(4)[:, None], lambda x: 0 * x + 1])
def test_the_warning_names_a_parameter_that_is_apart_or_stuck(spoil):
    posterior = jbridge.fit(*simulate(), names=NAMES)
    posterior.draws["beta"][..., 2] = spoil(posterior.draws["beta"][..., 2])
    with pytest.warns(MixingWarning, match=r"'height' has about \d effective draws"):
        mixing.check_mixing(posterior._record)


def test_one_draw_can_be_summarised_but_not_checked():
    with pytest.warns(MixingWarning, match="cannot be checked"):
        posterior = jbridge.fit(*simulate(), num_samples=1)
    assert str(posterior.summary()).split()[-3:] == ["-", "-", "-"]
