"""What holds for every formula and table, over generated ones."""

import decimal
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

import jbridge
from jbridge._src.tables.frames import as_table
from tests.stand_in import stand_in
from tests.tables.common import assert_same_data, design, read, survey

seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)
NUMBERS, FLAGS = ["age", "income", "year", "x"], ["treated", "smoker"]
OF_A_NUMBER = [
    "{}",
    "log({})",
    "sqrt({})",
    "I({}^2)",
    "I({0} * {0} / 7)",
    "I({0} - {0}.min())",
    "I({0} > {0}.median())",
    "I(center({0}) * center({0}))",
    "scale({})",
    "poly({}, 2)",
    "bs({}, df=4)",
    "cr({}, df=3)",
]
OF_A_FLAG = ["{}", "I(~{})", "I({0} + {0})", "I(-{})", "I({} & (x > 9))", "I(x - x[{}].mean())"]
FACTORS = ["site", "C(herd)", "C(site == 'east')"]


def applied(templates, names):
    return st.builds(str.format, st.sampled_from(templates), st.sampled_from(names))


pieces = applied(OF_A_NUMBER, NUMBERS) | applied(OF_A_FLAG, FLAGS) | st.sampled_from(FACTORS)


@st.composite
def right_sides(draw):
    first, *rest = draw(st.lists(pieces, min_size=2, max_size=4, unique=True))
    return first + "".join(draw(st.sampled_from([" + ", " + ", " * ", ":"])) + x for x in rest)


@seeded
@given(right_sides(), seeds)
def test_a_rows_design_does_not_depend_on_the_other_rows(right, seed):
    frame, rng = survey(seed), np.random.default_rng(seed)
    data = read(f"y ~ {right}", frame)
    strangers = frame.assign(**{x: 2 * frame[x] for x in NUMBERS})
    for size in (1, 2, 20):
        rows = rng.choice(len(frame), size)
        for new in (frame.iloc[rows], pd.concat([frame.iloc[rows], strangers])):
            np.testing.assert_allclose(design(data, new)[:size], data.X[rows], atol=1e-10)


@settings(seeded, max_examples=6)
@given(right_sides(), seeds)
def test_nor_does_its_prediction(right, seed):
    frame = survey(seed)
    with stand_in():
        posterior = jbridge.fit_formula(f"y ~ {right}", frame, num_samples=20)
    for method in (posterior.predict, lambda x: posterior.predict_interval(x)[0]):
        np.testing.assert_allclose(method(frame.tail(3)), method(frame)[-3:], rtol=1e-6)


def as_decimals(values):
    return values.map(lambda x: decimal.Decimal(x))


DTYPES = {
    "age": ["int8", "uint8", "float16", "Int8", "int8[pyarrow]", object],
    "income": ["int32", "uint32", "float32", "Int32"],
    "year": ["int16", "uint64", "float32", "Float64"],
    "x": ["float32", "Float32", object, as_decimals],
    "treated": [bool, "uint8", "float32", "boolean", object],
    "smoker": [bool, "int8", "bool[pyarrow]"],
    "herd": ["int8", float, "category", "Int64"],
    "site": [object, "category", "string[pyarrow]"],
}


@st.composite
def storages(draw):
    dtypes = {name: draw(st.sampled_from(each)) for name, each in DTYPES.items()}
    library = draw(st.sampled_from([pd.DataFrame, dict, pl.from_pandas, pa.Table.from_pandas]))

    def store(frame):
        as_dtypes = {x: f for x, f in dtypes.items() if f is not as_decimals}
        frame = frame.astype(as_dtypes)
        return library(frame if "x" in as_dtypes else frame.assign(x=as_decimals(frame.x)))

    return store


@seeded
@given(right_sides(), seeds, storages(), storages())
def test_nothing_depends_on_a_dtype(right, seed, store, store_new):
    frame = survey(seed)
    expected, found = read(f"y ~ {right}", frame), read(f"y ~ {right}", store(frame))
    assert_same_data(found, expected)
    np.testing.assert_allclose(design(found, store_new(frame)), expected.X, atol=1e-10)


@seeded
@given(
    st.sampled_from(["y", "scale(y)", "log(y / w)", "Surv(y, died)"]),
    right_sides(),
    st.sampled_from(["", " + .", " + . + log(w)"]),
    st.sampled_from([str, pd.Series]),
    seeds,
)
def test_the_design_has_what_is_named_and_nothing_of_the_outcome(left, right, dot, form, seed):
    rng = np.random.default_rng(seed)
    frame = survey(seed).assign(died=rng.integers(0, 2, 60), w=rng.integers(1, 4, 60))
    inputs = {"weights": "w"} | ({} if "died" in left else {"event": "died"})
    inputs = {name: x if form is str else frame[x] for name, x in inputs.items()}
    formula = read(f"{left} ~ {right}{dot}", frame, "cox", **inputs).origin.formula

    def cells(frame):
        return [x.labels.tolist() for x in formula.evaluate(as_table("X", frame)).table.values()]

    live = re.sub(r"\[\w+\]", "", right + dot)  # a statistic is remembered, and so cannot change
    named, before = set(re.findall(r"\w+", live)), cells(frame)
    for name in frame:
        is_wanted = name in named or (bool(dot) and name not in ("y", "died", "w"))
        assert (cells(frame.assign(**{name: np.roll(frame[name], 1)})) != before) == is_wanted


@seeded
@given(right_sides(), seeds, st.sampled_from(["weights", "trials", "cbind"]))
def test_aggregated_rows_have_the_design_of_the_rows_themselves(right, seed, how):
    counts = np.random.default_rng(seed).integers(1, 5, 60)
    frame = survey(seed).assign(y=lambda f: f.age % 2, n=counts)
    each = read(f"y ~ {right}", frame.loc[frame.index.repeat(counts)], "logistic")
    left, options = ("cbind(y, n - y)", {}) if how == "cbind" else ("y", {how: "n"})
    aggregated = read(f"{left} ~ {right}", frame, "logistic", **options)
    np.testing.assert_allclose(np.repeat(aggregated.X, counts, axis=0), each.X, atol=1e-10)
