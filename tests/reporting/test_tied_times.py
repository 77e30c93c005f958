"""Times that differ only by rounding are ties. The same times in whole tenths are the reference."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import jbridge
from jbridge import plots
from jbridge._src.core import rounding
from tests.stand_in import stand_in

_RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": _RNG.normal(size=120)})
AGE = _RNG.integers(400, 700, 120)
EXIT = 1 + np.minimum(_RNG.exponential(8 * np.exp(-X.dose / 2)), 25).astype(int)
ENTRY, EVENT = _RNG.integers(0, EXIT), _RNG.random(120) < 0.8
ASKED = np.array([1, 2, 3, 7, EXIT.max()])
OPTIONS = {"event": EVENT, "num_chains": 2, "num_samples": 200, "standardize": False}
DTYPES = [np.float64, np.float32]


def since_joining(tenths, dtype=np.float64, unit=1.0, start=AGE):
    later, earlier = (np.asarray(x / 10, dtype) for x in (start + tenths, start))
    return (later - earlier) * dtype(unit)


def ranks(times):
    return np.unique(times, return_inverse=True)[1]


@stand_in()
def fit(times, entry=None):
    return jbridge.fit(X, times, "cox", entry=entry, **OPTIONS)


@functools.cache
def exact(is_late=False):
    return fit(EXIT, ENTRY if is_late else None)


@pytest.mark.parametrize("unit", [1e-12, 1, 365.25, 3e9])
@pytest.mark.parametrize("dtype", DTYPES)
def test_curves_and_likelihoods_are_those_of_the_exact_times(dtype, unit):
    times, entry = (since_joining(x, dtype, unit) for x in (EXIT, ENTRY))
    assert len(set(times)) > len(set(EXIT))
    posterior, asked = fit(times, entry), ASKED / 10 * unit
    curves = posterior.survival(X[:2], asked)
    np.testing.assert_array_equal(curves.times, asked)
    np.testing.assert_allclose(curves[1:], exact(True).survival(X[:2], ASKED)[1:])
    for ours in (
        posterior.log_likelihood(),
        posterior.log_likelihood(X, times, entry=entry, event=EVENT),
    ):
        np.testing.assert_allclose(ours, exact(True).log_likelihood())


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_kaplan_meier_curve_and_a_saved_run(dtype, tmp_path):
    fit(since_joining(EXIT, dtype)).save(tmp_path / "run")
    loaded = jbridge.load(tmp_path / "run")
    drawn = plots.predictive(loaded).axes[0].lines[-1].get_ydata()
    np.testing.assert_allclose(drawn, SurvfuncRight(EXIT, EVENT).surv_prob)
    for asked in (ASKED / 10, np.float32(ASKED / 10)):
        curves = loaded.survival(X[:2], asked)
        np.testing.assert_allclose(curves.mean, exact().survival(X[:2], ASKED).mean)
    earlier = loaded.survival(X[:2], ASKED / 10 - 0.001)
    np.testing.assert_allclose(earlier.mean, exact().survival(X[:2], ASKED - 0.5).mean)


@stand_in()
def test_named_columns_formulas_and_cross_validation():
    table = X.assign(time=since_joining(EXIT, np.float32), start=ENTRY / 10)
    table = table.assign(left=np.float32((AGE + EXIT) / 10), joined=np.float32(AGE / 10))
    options = OPTIONS | {"folds": 2}
    expected = jbridge.cross_validate(X, EXIT, "cox", entry=ENTRY, **options).log_score
    for given in [(table[["dose", "time", "start"]], "time"), ("I(left - joined) ~ dose", table)]:
        scores = jbridge.cross_validate(*given, "cox", entry="start", **options).log_score
        np.testing.assert_allclose(scores, expected)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "polars"])
@stand_in()
def test_float32_times_with_a_gap(dtype):
    table = X.assign(time=np.append(np.float32("nan"), since_joining(EXIT, np.float32)[1:]))
    if dtype == "polars":
        table = pl.DataFrame({name: x.to_numpy() for name, x in table.items()}).fill_nan(None)
    else:
        table = table.astype({"time": dtype})
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        posterior = jbridge.fit(table, "time", "cox", missing="drop", **OPTIONS)
    np.testing.assert_allclose(
        10 * posterior.survival().times, np.unique(EXIT[1:][EVENT[1:]]), 1e-4
    )


def test_a_run_that_was_saved_with_its_times_apart_keeps_them(tmp_path):
    record, times = exact()._record, since_joining(EXIT)
    data = dataclasses.replace(record.problem.data, y=times)
    record = dataclasses.replace(record, problem=dataclasses.replace(record.problem, data=data))
    jbridge.Posterior(record).save(tmp_path / "run")
    model = jbridge.load(tmp_path / "run")._problem.model()
    np.testing.assert_array_equal(ranks(model.likelihood.y), ranks(times))


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_jax_layer_has_the_partial_likelihood_of_the_exact_times(dtype):
    times, entry, design = since_joining(EXIT, dtype), ENTRY / 10, X.to_numpy()
    model = jbridge.model(design, times, "cox", entry=entry, event=EVENT, tau=1.0)
    late = model.with_data(y=times + 1e-3 * AGE.astype(dtype), entry=entry)
    # For statsmodels, a row is at risk at its time of entry.
    expected = PHReg(EXIT, design, EVENT, entry=ENTRY + 0.5, ties="efron").loglike([0.5])
    eta = 0.5 * design[:, 0]
    for each in (model, late.with_data(y=times, entry=entry), late.with_response(times)):
        assert each.likelihood.log_density(eta, {}) == pytest.approx(expected)
    terms = jbridge.families.Cox().log_likelihood(eta, times, {"entry": entry, "event": EVENT})
    assert terms.sum() == pytest.approx(expected)


DIFFERENT = {
    "seconds": 1.8e9 + np.arange(100),
    "seconds, among decades": np.r_[0, 1.8e9 + 1, 1.8e9 - 3e7 * np.arange(50)],
    "milliseconds": 1.8e9 + np.r_[0.001, 86_400 * np.arange(300)],
    "thirty orders of magnitude": np.r_[1e-30, 2e-30, 1e-15, 2e-15, 1, 2, 3],
    "continuous": _RNG.exponential(size=10_000),
    "days in float32": _RNG.choice(30_000, 300, replace=False).astype(np.float32),
}


@pytest.mark.parametrize("name", DIFFERENT)
def test_different_times_stay_different_in_any_unit(name):
    for unit in (1e-7, 1, 1 / 86_400, 1e9):
        times = DIFFERENT[name] * unit
        tied = rounding.tied({"y": times}, rounding.epsilon_of(times))["y"]
        np.testing.assert_array_equal(tied, times)


def test_continuous_float32_times_are_seldom_taken_for_ties():
    tables = np.random.default_rng(1).exponential(size=(400, 300)).astype(np.float32)
    changes = np.array([x - rounding.tied({"y": x}, 2.0**-23)["y"] for x in tables])
    assert changes.any(axis=1).mean() < 1 / 20 and changes.max() < 1e-4


def test_timestamps_a_second_apart_are_fitted_and_asked_for_as_different():
    posterior = fit(1.8e9 + EXIT)
    curves = posterior.survival(X[:2], 1.8e9 + ASKED - 0.001)
    np.testing.assert_allclose(curves.mean, exact().survival(X[:2], ASKED - 0.5).mean)


@pytest.mark.parametrize("dtype", DTYPES)
def test_ties_are_found_from_calendar_years_beside_an_outlier_and_in_small_tables(dtype):
    def assert_tied(times, tenths):
        tied = rounding.tied({"y": times}, rounding.epsilon_of(times))["y"]
        np.testing.assert_array_equal(ranks(tied), ranks(tenths))

    assert_tied(since_joining(7 * EXIT, dtype, start=19_500 + AGE), EXIT)
    assert_tied(np.append(since_joining(EXIT, dtype), dtype(9999)), np.append(EXIT, 99))
    for rows in np.split(np.arange(120), 12):
        assert_tied(since_joining(EXIT, dtype)[rows], EXIT[rows])
