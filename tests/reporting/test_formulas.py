"""Formulas, and inputs that name a column."""

import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.interpolate import BSpline

import jbridge
from tests.monte_carlo import assert_same_moments
from tests.reporting.common import FRAME, OUTCOMES, Y, fitted

TABLE = FRAME.assign(y=Y, w=1 + FRAME.treated, o=FRAME.age / 50)
SHORT = {"num_samples": 200}
pytestmark = pytest.mark.usefixtures("no_sampler")


def halved(x):
    return x / 2


@pytest.mark.parametrize("formula", ["y ~ dose + age + treated + site", "y ~ ."])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, dict])
def test_a_plain_formula_is_fit(formula, library):
    posterior = jbridge.fit_formula(formula, library(FRAME.assign(y=Y).to_dict("list")))
    assert posterior.names == fitted("gaussian").names
    np.testing.assert_array_equal(posterior.draws["beta"], fitted("gaussian").draws["beta"])


def test_inputs_may_name_columns_which_new_rows_then_supply():
    named = jbridge.fit(TABLE, "y", weights="w", offset="o")
    plain = jbridge.fit(FRAME, Y, weights=TABLE.w, offset=TABLE.o)
    np.testing.assert_array_equal(named.draws["beta"], plain.draws["beta"])
    np.testing.assert_array_equal(named.predict(TABLE), plain.predict(FRAME, offset=TABLE.o))
    np.testing.assert_array_equal(plain.predict(TABLE, offset="o"), named.predict(TABLE))
    np.testing.assert_allclose(named.log_likelihood(TABLE), plain.log_likelihood())
    with pytest.raises(ValueError, match="pass offset="):
        named.predict(FRAME)
    with pytest.raises(ValueError, match="weights='wait' names a column, but X has 'dose'"):
        jbridge.fit(TABLE, "y", weights="wait")


def test_events_may_name_a_column():
    table = FRAME.assign(**OUTCOMES["cox"])
    posterior = jbridge.fit_formula("y ~ .", table, "cox", event="event")
    np.testing.assert_array_equal(posterior.draws["beta"], fitted("cox").draws["beta"])
    np.testing.assert_allclose(posterior.log_likelihood(table), fitted("cox").log_likelihood())


def test_transforms_are_remembered_for_new_rows():
    posterior = jbridge.fit_formula("y ~ bs(dose, df=4) + center(age)", TABLE, **SHORT)
    knots = np.r_[[FRAME.dose.min()] * 4, FRAME.dose.median(), [FRAME.dose.max()] * 4]
    new = {"dose": [2.0, 9.5], "age": [70.0, 71.0]}
    splines = BSpline.design_matrix(new["dose"], knots, 3, extrapolate=True).toarray()[:, 1:]
    design = np.c_[splines, np.array(new["age"]) - FRAME.age.mean()]
    expected = (posterior.draws["beta"] @ design.T + posterior.draws["intercept"][..., None]).mean(
        (0, 1)
    )
    np.testing.assert_allclose(posterior.predict(new), expected)
    np.testing.assert_allclose(posterior.predict(TABLE.iloc[7]), posterior.predict()[[7]])


def test_no_result_depends_on_the_order_of_levels_or_terms():
    renamed = TABLE.assign(site=TABLE.site.replace({"east": "yonder"}))
    first = jbridge.fit_formula("y ~ dose * site + site:C(treated)", TABLE)
    second = jbridge.fit_formula("y ~ C(treated):site + site * dose", renamed, seed=1)
    assert sum(name.startswith("dose:site") for name in first.names) == 3
    assert_same_moments(*(x.predict_draws(noise=False)[..., :12] for x in (first, second)))
    new = {"dose": [2.0], "site": ["south"], "treated": [1]}
    with pytest.raises(ValueError, match=r"'south'.*new_levels"):
        first.predict(new)
    spread = first.predict_draws(new, noise=False, new_levels="prior").std()
    assert spread > first.predict_draws(new | {"site": ["east"]}, noise=False).std()


def test_a_term_may_be_named_and_the_intercept_removed():
    options = {"unshrunk": "poly(dose, 2)", **SHORT}
    posterior = jbridge.fit_formula(
        "y ~ 0 + poly(dose, 2) + age + treated + dose:age + o:w", TABLE, **options
    )
    assert "Unshrunk: poly(dose, 2)[1], poly(dose, 2)[2]" in repr(posterior.summary())
    assert not posterior.draws["intercept"].any()


def test_a_saved_formula_is_never_evaluated(tmp_path):
    formula = "exp(y / 9) ~ halved(poly(dose, 2)) + I(math.pi * scale(age)) + site"
    posterior = jbridge.fit_formula(formula, TABLE, **SHORT)
    assert math.isclose(posterior.predict().mean(), np.exp(Y / 9).mean(), rel_tol=0.01)
    posterior.save(tmp_path / "run")
    loaded = jbridge.load(tmp_path / "run")
    assert formula in repr(loaded.summary()) and loaded.extend(5).draws["beta"].shape[1] == 205
    np.testing.assert_array_equal(loaded.predict(), posterior.predict())
    with pytest.raises(ValueError, match=r"never evaluated.*formula="):
        loaded.predict(TABLE)
    for each in (
        jbridge.load(tmp_path / "run", formula=formula),
        pickle.loads(pickle.dumps(posterior)),
    ):
        np.testing.assert_allclose(
            each.log_likelihood(TABLE[:3]), posterior.log_likelihood()[..., :3]
        )
    with pytest.raises(ValueError, match="formula differs"):
        jbridge.load(tmp_path / "run", formula="y ~ dose")
    with pytest.raises(ValueError, match="gives other values"):
        jbridge.load(tmp_path / "run", formula=formula, context={"halved": abs, "math": math})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dose + age", "two sides"),
        ("y ~ 1", "no column to regress on"),
        ("y ~ dosage", "uses 'dosage'"),
        ("y ~ mystery(dose)", "NameError"),
        ("y + age ~ dose", "one column"),
        ("y ~ dose + 1 | site", "A bar goes in brackets"),
        ("y ~ log(treated)", r"'log\(treated\)' of X must be finite"),
        ("y ~ bs(gappy, df=4)", "'gappy' of X is missing .* in 1 of its rows, from row 3"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        jbridge.fit_formula(formula, TABLE.assign(gappy=FRAME.age.where(FRAME.index != 3)))
