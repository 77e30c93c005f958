"""Data as people bring them. Most of this is checked below the sampler, where it is exact."""

import decimal
import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import jbridge
from jbridge._src.tables.data import read_data
from tests.workflow.common import NAMES, Compilations, clinic, fitted, posed, simulate

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)
factors = st.sampled_from([1e-6, -1e-6, 1.0, 0.37, 1e6])
each_entry_point = pytest.mark.parametrize("entry", ["fit", "classical"])
each_library = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def scaled(problem):
    return problem.scaling.design(problem.data.X), problem.scaling.response(problem.data.y)


@seeded
@given(seeds, st.integers(0, 3), factors, factors, st.booleans())
def test_units_do_not_reach_the_scaled_problem(seed, column, x_factor, y_factor, is_shifted):
    X, y = simulate(seed=seed)
    x_units = np.where(np.arange(4) == column, x_factor, 1)
    shift = 1e9 * is_shifted
    first = posed(X, y)
    second = posed((X + shift * (np.arange(4) == column)) * x_units, (y + shift) * y_factor)
    # Adding 10⁹ rounds the data themselves to 10⁻⁷, and the narrowest column's sd is 0.1.
    close = {"rtol": 0, "atol": 5e-6 if is_shifted else 1e-12}
    np.testing.assert_allclose(scaled(second)[0], scaled(first)[0] * np.sign(x_units), **close)
    np.testing.assert_allclose(scaled(second)[1], scaled(first)[1] * np.sign(y_factor), **close)


@seeded
@given(seeds, factors, st.booleans(), st.booleans())
def test_unscaled_coefficients_give_the_scaled_predictions(seed, factor, intercept, standardize):
    X, y = simulate(seed=seed)
    problem = posed(X * factor, y, intercept=intercept, standardize=standardize)
    theta = np.random.default_rng(seed).normal(size=5) * [1, 1, 1, 1, intercept]
    beta, constant, _ = problem.scaling.unscale(theta[:4].copy(), theta[4])
    np.testing.assert_allclose(
        problem.scaling.response(X * factor @ beta + constant),
        scaled(problem)[0] @ theta[:4] + theta[4],
        atol=1e-9 * max(1, abs(factor)),
    )


@seeded
@given(st.permutations(range(3)), st.sampled_from([pd, pl]))
def test_column_order_does_not_matter(order, library):
    frame, y = clinic()
    shuffled = library.DataFrame({name: frame[name].tolist() for name in frame.columns[order]})
    first, second = read_data(frame, y), read_data(shuffled, y)
    places = [second.encoding.place(name) for name in first.encoding.names]
    np.testing.assert_array_equal(second.X[:, places], first.X)
    np.testing.assert_array_equal(first.encoding.read(shuffled), first.X)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "jax": jnp.asarray,
    "bfloat16": lambda x: jnp.asarray(x, jnp.bfloat16),
    "masked": np.ma.masked_invalid,
    "decimal": np.frompyfunc(decimal.Decimal, 1, 1),
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    **{kind: lambda x, k=kind: x.astype(k) for kind in ("?", "i1", "u8", "f4", ">f8", "O")},
    **{k: lambda x, k=k: pd.DataFrame(x).astype(k) for k in ("Int64", "Float32", "boolean", "O")},
}


@pytest.mark.parametrize("container", CONTAINERS)
@settings(seeded, max_examples=5)
@given(seeds, st.booleans())
def test_every_container_and_dtype_reads_as_float64(container, seed, y_is_column):
    X, y = np.split(np.random.default_rng(seed).integers(0, 2, (9, 4)).astype(float), [3], axis=1)
    convert = CONTAINERS[container]
    data = read_data(convert(X), convert(y if y_is_column else y[:, 0]))
    np.testing.assert_array_equal(data.X, X, strict=True)
    np.testing.assert_array_equal(data.y, y[:, 0], strict=True)
    np.testing.assert_array_equal(data.encoding.read(convert(X)), X, strict=True)
    assert data.X.flags.c_contiguous


@pytest.mark.parametrize(
    "convert", [scipy.sparse.csc_matrix, scipy.sparse.coo_array, BCOO.fromdense]
)
def test_sparse_input_stays_sparse(convert):
    X = np.eye(5, 3)
    matrix = read_data(convert(X), np.arange(5)).X
    assert isinstance(matrix, scipy.sparse.csr_array)
    np.testing.assert_array_equal(matrix.toarray(), X)


@pytest.mark.parametrize("convert", [list, np.array, pd.Series, pl.Series])
def test_one_dimensional_x_is_one_column(convert):
    data = read_data(convert([1.0, 2.0, 4.0]), convert([0.0, 1.0, 3.0]))
    assert data.encoding.names == ("x0",)
    np.testing.assert_array_equal(data.X, [[1], [2], [4]])
    np.testing.assert_array_equal(data.encoding.read(convert([5.0, 6.0])), [[5], [6]])


def test_inputs_are_copied():
    X, y = simulate()
    data = read_data(X, y, weights=abs(y))
    assert not np.shares_memory(data.X, X) and not np.shares_memory(data.y, y)


SIZES = ["small", "large", "medium", "large"]
DECLARED = ["unused", "small", "medium", "large"]


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Series(SIZES), ["medium", "small"]),
        (pd.Series(SIZES, dtype=object), ["medium", "small"]),
        (pd.Series(pd.Categorical(SIZES, DECLARED)), ["medium", "large"]),
        (pl.Series(SIZES), ["medium", "small"]),
        (pl.Series(SIZES, dtype=pl.Categorical), ["medium", "small"]),
        (pl.Series(SIZES, dtype=pl.Enum(DECLARED)), ["medium", "large"]),
    ],
)
def test_categories_are_coded_against_the_first(column, levels):
    library = pd if isinstance(column, pd.Series) else pl
    data = read_data(library.DataFrame({"size": column}), [1, 2, 3, 4])
    assert data.encoding.names == tuple(f"size[{level}]" for level in levels)
    np.testing.assert_array_equal(data.X, np.array(SIZES)[:, None] == levels)
    # New rows need not have every category, the same dtype, or the same library.
    new = data.encoding.read(pl.DataFrame({"other": [0], "size": ["medium"]}))
    np.testing.assert_array_equal(new, [[1, 0]])


def test_categories_may_be_numbers_or_intervals():
    frame = pd.DataFrame({"year": pd.Categorical([1999, 2001]), "band": pd.cut([1, 7], [0, 5, 9])})
    data = read_data(frame, [0, 1])
    assert data.encoding.names == ("year[2001]", "band[(5, 9]]")
    new = data.encoding.read(frame.assign(year=[2001.0, 1999.0]))
    np.testing.assert_array_equal(new, [[1, 0], [0, 1]])


@each_entry_point
def test_with_no_intercept_a_frame_gives_the_fit_of_its_coded_array(entry):
    frame, y = clinic()
    coded = np.column_stack([frame.dose, pd.get_dummies(frame.site), frame.height])
    run = functools.partial(getattr(jbridge, entry), y=y, intercept=False, standardize=False)
    result, expected = run(frame), run(coded)
    assert result.names == ("dose", "site[east]", "site[north]", "site[west]", "height")
    shuffled = frame[["height", "site", "dose"]].assign(y=y)
    np.testing.assert_array_equal(result.predict(shuffled), expected.predict(coded))

    with pytest.raises(ValueError, match=r"lacks columns .* 'dose'"):
        result.predict(frame.drop(columns="dose"))
    with pytest.raises(ValueError, match="'site' of X has the category 'south' in row 0"):
        result.predict(frame.assign(site="south"))
    with pytest.raises(ValueError, match=r"'height' of X is missing .* row 3"):
        result.predict(frame.assign(height=frame.height.mask(frame.index == 3)))
    with pytest.raises(TypeError, match="'dose' of X must hold numbers"):
        result.predict(frame.assign(dose="1.5"))
    with pytest.raises(TypeError, match=r"must be a data frame.*'site'"):
        result.predict(coded)
    with pytest.raises(ValueError, match="3 columns, but the model was fitted to 5"):
        expected.predict(coded[:, :3])


def test_classical_gives_the_same_fit_in_new_units():
    X, y = simulate()
    units = np.array([1e-6, 1, 1e6, 1])
    expected, result = (
        jbridge.classical(X, y),
        jbridge.classical(X * units + [0, 0, 0, 1e9], 1e6 * y),
    )
    np.testing.assert_allclose(result.beta * units / 1e6, expected.beta, atol=1e-5)


def test_named_arrays_match_frames_by_name_and_one_row_may_be_flat():
    X, _ = simulate()
    expected = fitted().predict(X)
    np.testing.assert_array_equal(
        fitted().predict(pd.DataFrame(X, columns=NAMES)[NAMES[::-1]]), expected
    )
    np.testing.assert_allclose(fitted().predict(X[0]), expected[:1])


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        ([0, 1, 1], (0, 1)),
        (np.array([-1.0, 1.0, 1.0]), (-1, 1)),
        ([False, True, True], (False, True)),
        (pd.Series([False, True, True], dtype="boolean"), (False, True)),
        (np.array([["no"], ["yes"], ["yes"]]), ("no", "yes")),
        (pl.Series(["well", "ill", "ill"], dtype=pl.Enum(["well", "ill"])), ("well", "ill")),
        (pd.Categorical(["well", "ill", "ill"], ["well", "ill"], ordered=True), ("well", "ill")),
    ],
)
def test_two_labels_with_an_order_are_classes(y, classes):
    data = read_data([1, 2, 3], y, labels=True)
    assert data.classes == classes
    np.testing.assert_array_equal(data.y, [0, 1, 1])


@each_entry_point
@pytest.mark.parametrize("constant", [1.0, 0.0, "only"])
def test_a_constant_column_is_named_and_the_rest_is_fitted(entry, constant):
    X, y = simulate()
    frame = pd.DataFrame(X, columns=NAMES)
    expected = getattr(jbridge, entry)(frame, y)
    frame.insert(1, "ones", constant)
    with pytest.warns(UserWarning, match="Constant columns of X .'ones") as caught:
        result = getattr(jbridge, entry)(frame, y)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(result.predict(frame), expected.predict(frame), atol=1e-9)


def test_without_an_intercept_a_column_of_ones_is_kept():
    X, y = simulate()
    with pytest.warns(UserWarning, match=r"\('x4'\) are kept and shrunk"):
        problem = posed(np.column_stack([X, np.full(200, 7)]), y, intercept=False)
    np.testing.assert_allclose(scaled(problem)[0], np.column_stack([X / X.std(0), np.ones(200)]))


def spoil(value, row=7, column=2, dtype=float):
    X = simulate()[0].astype(dtype)
    X[row, column] = value
    return X


X, Y = simulate()
FRAME = pd.DataFrame(X, columns=NAMES)
TEXT = FRAME.age.map("{:.2f}".format)
BAD_DATA = {
    "nan": (spoil(np.nan), Y, "Column 2 of X is missing .* row 7"),
    "infinity": (spoil(-np.inf), Y, "Column 2 of X must be finite, but row 7 is -inf"),
    "none": (spoil(None, dtype=object), Y, "Column 2 of X is missing .* row 7"),
    "masked": (np.ma.masked_equal(spoil(-99), -99), Y, "Column 2 of X is missing .* row 7"),
    "sparse nan": (scipy.sparse.csc_array(spoil(np.nan)), Y, "Column 2 of X is missing .* row 7"),
    "text in a list": (
        spoil("1.5", dtype=object).tolist(),
        Y,
        "Column 2 .* row 7 is the text '1.5'",
    ),
    "complex": (X + 1j, Y, "real numbers, but has dtype complex"),
    "sparse complex": (scipy.sparse.csr_array(X + 1j), Y, "real numbers, but has dtype complex"),
    "pandas nan": (pd.DataFrame(spoil(np.nan), columns=NAMES), Y, "'height' .* row 7"),
    "pandas na": (pd.DataFrame(spoil(np.nan), columns=NAMES, dtype="Float64"), Y, "'height' .* 7"),
    "polars nan": (pl.DataFrame(spoil(np.nan), NAMES), Y, "'height' .* row 7"),
    "polars null": (pl.DataFrame(spoil(np.nan), NAMES).fill_nan(None), Y, "'height' .* row 7"),
    "no category": (FRAME.assign(site=["a", "b", None, "a"] * 50), Y, "'site' .* row 2"),
    "numbers as text": (FRAME.assign(age=TEXT), Y, "'age' of X holds numbers stored as text"),
    "decimal commas": (FRAME.assign(age=TEXT.str.replace(".", ",")), Y, "'age' .* as text"),
    "prices": (FRAME.assign(age="$" + TEXT), Y, "'age' .* as text"),
    "text with gaps": (FRAME.assign(age=TEXT.mask(FRAME.dose > 1, "n/a")), Y, "'age' .* as text"),
    "mixed": (pd.DataFrame(spoil("?", dtype=object), columns=NAMES), Y, "'height' .* row 7"),
    "identifier": (FRAME.assign(id=[f"p{i}" for i in range(200)]), Y, "'id' .* an identifier"),
    "dates": (FRAME.assign(day=pd.date_range("2020", periods=200)), Y, "'day' .* is the Timestamp"),
    "same names": (FRAME.set_axis(["a", "b", "a", "c"], axis=1), Y, "'a'"),
    "names that clash": (
        FRAME.assign(s=["a", "b"] * 100, **{"s[b]": Y[::-1]}),
        Y,
        r"'s\[b\]' is repeated",
    ),
    "lazy": (pl.LazyFrame(X), Y, "lazy frame"),
    "indexes": (FRAME, pd.Series(Y).sort_values(), "X and y have different indexes"),
    "lengths": (X, Y[1:], r"each of X's 200 rows, but has shape \(199,\)"),
    "frame lengths": (FRAME, pd.Series(Y[1:]), r"each of X's 200 rows, but has shape \(199,\)"),
    "two responses": (X, X[:, :2], r"y must have one value .* \(200, 2\)"),
    "no y": (X, None, "y must have one value"),
    "ragged": ([[1, 2], [3]], [1, 2], "X must be rectangular"),
    "three dimensions": (X[..., None], Y, "X must be a matrix"),
    "a path": ("data.csv", Y, "X must be a matrix or a data frame, not a str"),
    "no rows": (X[:0], Y[:0], "X has no rows"),
    "empty frame": (FRAME[:0], Y[:0], "X has no rows"),
    "no columns": (X[:, :0], Y, "X has no columns"),
    "nan in y": (X, spoil(np.nan)[:, 2], "y is missing .* row 7"),
    "y as text": (X, TEXT, "y must hold numbers, but row 0 is the text"),
    "constant y": (X, np.full(200, 0.1), "y is constant"),
    "constant X": (np.ones((200, 2)), Y, "Every column of X is constant"),
    "huge": (X * [1, 1e200, 1, 1], Y, "'x1' of X must have an sd between"),
    "tiny": (X, Y * 1e-200, "y must have an sd between"),
}


@each_entry_point
@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data_are_named_before_anything_compiles(entry, case):
    X, y, message = BAD_DATA[case]
    with Compilations() as compilations, pytest.raises((TypeError, ValueError), match=message):
        getattr(jbridge, entry)(X, y)
    assert compilations.count == 0


@pytest.mark.parametrize("name", ["weights", "offset"])
def test_every_pandas_input_must_share_the_index(name):
    with pytest.raises(ValueError, match=f"y and {name} have different indexes"):
        jbridge.fit(X, pd.Series(Y), **{name: pd.Series(abs(Y))[::-1]})
