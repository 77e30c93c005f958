"""A formula means what its writer meant, or is refused with what to write."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

import jbridge
from jbridge._src.builders import shorthand
from jbridge._src.core.family import row_rules
from tests.tables.common import assert_same_data, design, read, survey

F = survey().assign(
    day=lambda f: pd.Timestamp("2020-01-01") + pd.to_timedelta(f.age, "D"),
    grade=lambda f: pd.Categorical.from_codes(f.herd % 3, ["low", "mid", "high"], ordered=True),
    **{"body mass": lambda f: f.x + 50, "Sepal.Width": lambda f: f.x + 1, "scale": 7.0},
)
LATER = F.tail(3)
MEANINGS = {
    "I(age^2)": F.age**2,
    "I(2 * (age + x)^2 + x^-1)": 2 * (F.age + F.x) ** 2 + 1 / F.x,
    "I(2^herd)": 2**F.herd,
    "I(age**-1)": 1 / F.age,
    "I(income**4)": (1.0 * F.income) ** 4,
    "I((age > 50) + (x > 20))": 1 * (F.age > 50) + 1 * (F.x > 20),
    "I(~treated)": 1 - F.treated,
    "I(treated & (age > 50) | smoker)": (F.treated * (F.age > 50) + F.smoker) > 0,
    "I(year - year.min())": F.year - 2000,
    "I(x > x.median())": F.x > np.median(F.x),
    "I(x / max(x) - mean(x) / sd(x))": F.x / F.x.max() - F.x.mean() / F.x.std(),
    "I(x - x[treated].mean())": F.x - F.x[F.treated == 1].mean(),
    "I(x - site.map(x.groupby(site).mean()))": F.x - F.x.groupby(F.site).transform("mean"),
    "np.digitize(x, np.r_[-np.inf, x.quantile([0.3, 0.6])])": 1
    + (F.x >= F.x.quantile(0.3)) * 1
    + (F.x >= F.x.quantile(0.6)),
    "pd.cut(x, x.quantile([0, 0.5, 1]), labels=False, include_lowest=True)": F.x > F.x.median(),
    "I(site == site.mode()[0])": F.site == "east",
    "I((day - day.min()).dt.days)": F.age - F.age.min(),
    "I(grade > 'low')": F.herd % 3 > 0,
    "I(center(x) * center(x))": (F.x - F.x.mean()) ** 2,
    "I(scale(x) * scale)": 7 * (F.x - F.x.mean()) / F.x.std(),
    "I(center(`body mass`) + Q('body mass'))": 2 * F.x + 50 - F.x.mean(),
    "log(Sepal.Width, 2)": np.log2(F.x + 1),
    "sqrt(x)": F.x**0.5,
    "ifelse(treated, pmin(x, 20), pmax(x, age, 30))": np.where(
        F.treated, F.x.clip(upper=20), F[["x", "age"]].max(axis=1).clip(lower=30)
    ),
    "I(np.array([5, 7, 8, 9, 12])[herd])": np.array([5, 7, 8, 9, 12])[F.herd],
}


@pytest.mark.parametrize("term", MEANINGS)
def test_a_term_has_its_plain_meaning_in_the_fit_and_after(term):
    data, expected = read(f"y ~ {term}", F), np.array(MEANINGS[term], float)[:, None]
    np.testing.assert_allclose(data.X, expected, atol=1e-12)
    np.testing.assert_allclose(design(data, LATER), expected[-3:], atol=1e-12)
    np.testing.assert_allclose(design(data, LATER.iloc[-1].to_dict()), expected[-1:], atol=1e-12)


@pytest.mark.usefixtures("no_sampler")
def test_what_is_remembered_is_saved(tmp_path):
    formula = f"y ~ {' + '.join(x for x in MEANINGS if 'income' not in x)}"
    posterior = jbridge.fit_formula(formula, F, num_samples=10)
    posterior.save(tmp_path / "run")
    loaded = jbridge.load(tmp_path / "run", formula=formula)
    for each in (loaded, pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_allclose(each.predict(LATER), posterior.predict()[-3:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age + age**2", r"write I\(age\*\*2\)"),
        ("y ~ age + age^2", r"write I\(age\*\*2\)"),
        ("y ~ log(x)**2", r"write I\(log\(x\)\*\*2\)"),
        ("y ~ (age + 1)**2", "goes inside I"),
        ("y ~ age**0.5", "Arithmetic goes inside I"),
        ("y ~ age * age", r"Write I\(age \* age\)"),
        ("y ~ age:x:age", "Write I"),
        ("y ~ 1 / x", r"Write I\(1 / x\)"),
        ("y ~ 2:x", "Write I"),
        ("y ~ income / age", r"ratio write I\(income / age\)"),
        ("y ~ age - x", r"x is not among those before it.*I\(... - x\)"),
        ("y ~ -x + age", "x is not among"),
        ("y ~ . - sight", "sight is not among"),
        ("y - x ~ age", "left side must be one column"),
        ("y**2 ~ age", "left side must be one column"),
        ("-y ~ age", "left side must be one column"),
        ("y ~ I(age ^ x)", r"For a power write \*\*"),
        ("y ~ I(age > 1 & treated)", r"Write \(a > 1\) & "),
        ("y ~ I(age & treated)", "true or false"),
        ("y ~ I(site * 2)", "Text cannot be multiplied"),
        ("y ~ as.factor(herd)", "must be Python"),
        ("y ~ log(x - 20)", r"log\(x - 20\) has no value in row \d+, where x is"),
        ("y ~ max(x - 9, 0)", "write pmax"),
        ("y ~ grade.cat.codes", r"as in I\(grade.cat.codes\)"),
        ("y ~ x:offset(age)", "a term by itself"),
        ("Surv(y, treated) ~ x", 'family="cox"'),
        ("cbind(herd, age) ~ x", 'family="logistic"'),
    ],
)
def test_what_would_be_misread_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        read(formula, F.drop(columns="day"))


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(age + x)^2", "age + age:x + x"),
        ("age * x - age:x", "age + x"),
        ("site / x", "site + site:x"),
        ("x %in% site", "site + site:x"),
        ("x * .", "x + age + site + x:age + x:site"),
        (". - site - y", "age + x"),
    ],
)
def test_operators_on_terms_are_as_in_r(right, terms):
    frame = F[["y", "age", "x", "site"]]
    assert_same_data(read(f"y ~ {right}", frame), read(f"y ~ {terms}", frame))


@pytest.mark.parametrize(
    "term",
    [
        "x.cumsum()",
        "x.rank()",
        "I(x.shift(fill_value=0))",
        "pd.qcut(x, 4)",
        "pd.cut(x, 3)",
        "I(x.groupby(site).transform('mean'))",
        "I(pd.factorize(site)[0])",
        "age.duplicated()",
        "np.arange(len(x))",
        "I(x * outside)",
        "I(frame.x)",
        "to_unit(treated)",
        "to_unit(year)",
    ],
)
@pytest.mark.parametrize("size", [60, 3000])
def test_other_dependence_on_rows_is_refused(term, size):
    frame = survey(size=size).sort_values("year", ignore_index=True)
    context = {"pd": pd, "frame": frame, "outside": frame.x.to_numpy()}
    context["to_unit"] = lambda x: (x + 1) / (x + 1).max()
    with pytest.raises(ValueError, match=r"depends on the other rows: it gives row \d+"):
        read(f"y ~ {term}", frame, context=context)


def test_dependence_that_only_new_rows_show_is_refused_there():
    def capped(x):
        return x.clip(upper=x.min() + 100)

    data = read("y ~ capped(x)", F, context={"capped": capped})
    with pytest.raises(ValueError, match="depends on the other rows: it gives row 1"):
        design(data, {"x": [1.0, 500.0]})


def test_a_column_of_new_rows_does_not_replace_a_number_of_the_callers():
    data = read("y ~ I(x * k)", F, context={"k": 2})
    np.testing.assert_array_equal(design(data, F.assign(k=9)), data.X)


@pytest.mark.parametrize("formula", ["y ~ hinge(x)", "y ~ age + offset(hinge(x))"])
def test_a_function_that_has_changed_since_the_fit_is_refused(formula):
    knots = [F.x.max() - 0.01]
    data = read(formula, F, context={"hinge": lambda x: np.maximum(x - knots[0], 0)})
    np.testing.assert_array_equal(design(data, F), data.X)
    knots[0] += 1
    with pytest.raises(ValueError, match="gives other values than it did in the run"):
        design(data, LATER)


def test_a_label_that_is_compared_must_be_spelled_as_in_the_fit():
    data = read("y ~ I(site == 'east')", F)
    assert design(data, {"site": ["south", " east"]}).tolist() == [[0], [1]]
    with pytest.raises(ValueError, match="'east' in the fit and 'East' in row 0"):
        design(data, {"site": "East"})


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_that_a_formula_would_fill_are_not_dropped():
    with pytest.raises(ValueError, match=r"missing in row 4, which the formula's x.fillna\(0\)"):
        read("y ~ x.fillna(0)", F.assign(x=F.x.mask(F.index == 4)), missing="drop")


@pytest.mark.parametrize("right", ["0 + site", "x + site - 1", "0 + C(herd):site + site"])
def test_with_no_intercept_every_level_has_a_mean(right):
    data = read(f"y ~ {right}", F)
    means = data.X[:, data.encoding.places("site")]
    np.testing.assert_array_equal(means, pd.get_dummies(F.site))


@pytest.mark.parametrize(
    ("right", "names"),
    [(".", "012"), ("0 + .", "012"), (". - `1`", "02"), ("`1` + I(`1`^2)", ["1", "I(`1` ** 2)"])],
)
def test_a_column_named_1_is_no_intercept(right, names):
    frame = F[["age", "x", "year", "y"]].set_axis([0, 1, 2, "y"], axis=1)
    data = read(f"y ~ {right}", frame)
    assert data.encoding.names == tuple(names) and data.origin.has_intercept == (right != "0 + .")


def test_a_column_does_not_hide_a_term_of_its_name():
    with pytest.raises(ValueError, match="both a column and a term"):
        read("y ~ `age:x` + age:x", F.assign(**{"age:x": F.year}))


def test_the_callers_math_does_not_hide_a_function():
    data = read("y ~ log(x) + sqrt(x)", F, context=vars(math))
    np.testing.assert_allclose(data.X, np.c_[np.log(F.x), F.x**0.5])


def test_new_rows_are_read_as_the_fitted_ones_were():
    frame = F.assign(herd=F.herd.astype("category"))
    data = read("y ~ x:herd + herd:site + I(grade > 'low') + I(age == 30)", frame)
    plain = F.assign(grade=F.grade.astype(str), herd=1.0 * F.herd)
    np.testing.assert_array_equal(design(data, plain), data.X)
    np.testing.assert_array_equal(design(data, plain.assign(herd=F.herd.astype(str))), data.X)
    with pytest.raises(TypeError, match="'age' of X must hold numbers, but row 0 is the text"):
        design(data, plain.astype({"age": str}))


@pytest.mark.usefixtures("no_sampler")
def test_a_term_is_found_as_it_was_typed():
    posterior = jbridge.fit_formula("y ~ age + I(age^2) + x", F, unshrunk="I(age^2)")
    assert "Unshrunk: I(age ** 2)" in repr(posterior.summary())


COUNTS = F[["x", "site", "herd", "age", "treated", "y"]]
STATUS = COUNTS.assign(status=F.treated + 1, dead=np.where(F.treated, "Yes", "no"), start=F.y / 2)


@pytest.mark.parametrize(
    ("formula", "family", "inputs"),
    [
        ("herd ~ x + site + offset(log(age))", "poisson", {"y": F.herd, "offset": np.log(F.age)}),
        ("y ~ offset(age) + x + offset(herd) + site", "gaussian", {"offset": F.age + F.herd}),
        ("Surv(y, treated) ~ x + site", "cox", {"event": F.treated}),
        ("Surv(y, status) ~ x + site", "cox", {"event": F.treated}),
        ("Surv(y, status == 2) ~ x + site", "cox", {"event": F.treated}),
        ("Surv(time=y, event=dead) ~ x + site", "cox", {"event": F.treated}),
        ("Surv(start, y, treated) ~ x + site", "cox", {"event": F.treated, "entry": F.y / 2}),
        ("cbind(herd, age - herd) ~ x + site", "logistic", {"y": F.herd, "trials": F.age}),
    ],
)
def test_habits_from_r_are_the_keywords(formula, family, inputs):
    data, expected = (
        read(formula, STATUS, family),
        read(F[["x", "site"]], **{"y": F.y} | inputs, family=family),
    )
    assert_same_data(data, expected)
    rules = row_rules(shorthand.read_family(family, {})[0])
    assert_same_data(
        data.new_data(STATUS[:9], None, None, None, {}, rules, False), data.take(np.arange(9))
    )


@pytest.mark.usefixtures("no_sampler")
def test_they_reach_prediction_and_cross_validation():
    formula, options = (
        "cbind(herd, age) ~ x + site + offset(y)",
        {"family": "logistic", "num_samples": 10},
    )
    posterior = jbridge.fit_formula(formula, F, **options)
    np.testing.assert_allclose(posterior.log_likelihood(F), posterior.log_likelihood())
    np.testing.assert_allclose(posterior.predict(F[["x", "site", "y"]]), posterior.predict())
    scores = jbridge.cross_validate(formula, F, folds=2, **options)
    options |= {"trials": F.herd + F.age, "offset": F.y}
    expected = jbridge.cross_validate(F[["x", "site"]], F.herd, folds=2, **options)
    np.testing.assert_allclose(scores.log_score, expected.log_score)


def test_an_input_is_given_once():
    with pytest.raises(ValueError, match="leave out offset="):
        read("y ~ x + offset(age)", F, offset="herd")
    with pytest.raises(ValueError, match="leave out offset="):
        read("y ~ x + offset(age)", F).new_rows(F, 0, {}, {})
    with pytest.raises(ValueError, match="leave out event="):
        read("Surv(y, treated) ~ x", F, "cox", event="smoker")
