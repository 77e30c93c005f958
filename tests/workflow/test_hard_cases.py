"""Ordinary tables on which it is easy to be silently wrong, or to refuse for no good reason."""

import datetime
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax.experimental import sparse

import jbridge
from jbridge import Normal
from jbridge._src.tables.data import read_data
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.monte_carlo import assert_mean
from tests.stand_in import stand_in
from tests.workflow.common import NAMES, clinic, fitted, posed, simulate

X, Y = simulate()
FRAME, NUMBERED = pd.DataFrame(X, columns=NAMES), pd.DataFrame(X, columns=[1, 2, 3, 4])
ORDERED = pa.DictionaryArray.from_arrays([1, 0, 1], ["well", "sick"], ordered=True)


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (ORDERED, ("well", "sick")),
        (pa.chunked_array([ORDERED[:1], ORDERED[1:]]), ("well", "sick")),
        (pd.Series(pd.arrays.ArrowExtensionArray(ORDERED)), ("well", "sick")),
        (pd.CategoricalIndex(["sick", "well", "sick"], ["well", "sick"]), ("well", "sick")),
        (["Yes", "no", "Yes"], ("no", "Yes")),
        (["+", "-", "+"], ("-", "+")),
        (pd.Series(["+1", "-1", "+1"], dtype="category"), ("-1", "+1")),
        (pl.Series(["10", "2", "10"], dtype=pl.Categorical), ("2", "10")),
        (["10 mg", "2.5 mg", "10 mg"], ("2.5 mg", "10 mg")),
        (["5-10", "<5", "5-10"], ("<5", "5-10")),
    ],
)
def test_labels_have_the_order_declared_or_plainly_meant(values, levels):
    with warnings.catch_warnings(action="error"):
        data = read_data({"x": values}, values, labels=True, class_kind="unordered")
    assert data.classes == data.encoding.levels["x"] == levels
    np.testing.assert_array_equal([data.y, data.X[:, 0]], [[1, 0, 1]] * 2)


@stand_in()
def test_the_classifier_keeps_scikit_learns_order():
    labels = np.where(simulate("logistic")[1], "Yes", "no")
    classifier = BridgeClassifier().fit(X, labels)
    assert tuple(classifier.classes_) == classifier.posterior_.classes == ("Yes", "no")
    assert classifier.score(X, labels) > 0.8


def test_a_whole_number_is_a_place_and_a_clash_is_reported():
    clash = "1 is the column labelled '2' and not the one labelled 1"
    with pytest.warns(UserWarning, match=clash):
        assert posed(NUMBERED, Y, unshrunk=[1]).unshrunk == (1,)
    with pytest.warns(UserWarning, match=clash):
        jbridge.linear_model(NUMBERED, Y, unshrunk=[1])
    with pytest.warns(UserWarning, match=clash):
        posed(NUMBERED, Y, entry=BridgeRegressor(unshrunk=[1]).fit)
    with warnings.catch_warnings(action="error"):
        assert posed(NUMBERED, Y, unshrunk="1").unshrunk == (0,)
        assert posed(pd.DataFrame(X), Y, unshrunk=1).unshrunk == (1,)
    with pytest.raises(ValueError, match=r"no column 4 .* pass '4'"):
        posed(NUMBERED, Y, unshrunk=4)


def test_names_are_matched_wherever_they_can_be():
    prior = Normal(pd.Series({"age": 1.0, "dose": 2.0}), {"age": 3.0, "dose": 4.0})
    matched = posed(FRAME, Y, unshrunk=["dose", "age"], unshrunk_prior=prior).priors
    np.testing.assert_array_equal(list(vars(matched["unshrunk_prior"]).values()), [[2, 1], [4, 3]])
    with pytest.raises(ValueError, match="by name, but lacks 'height'"):
        posed(FRAME, Y, unshrunk=["dose", "height"], unshrunk_prior=prior)

    encoding = read_data(X, Y).encoding
    backwards = pd.DataFrame(X, columns=encoding.names).iloc[:, ::-1]
    np.testing.assert_array_equal(encoding.read(backwards), X)
    with pytest.warns(UserWarning, match="numbered out of order"):
        encoding.read(pd.DataFrame(X).iloc[:, ::-1])

    regressor = BridgeRegressor().fit(NUMBERED, Y)
    np.testing.assert_allclose(regressor.predict(NUMBERED[[4, 3, 2, 1]]), regressor.predict(X))


def test_separate_calls_have_separate_noise_and_a_run_repeats():
    def one_at_a_time(posterior, row):
        calls = [posterior.predict_draws(row) for _ in range(20)]
        return np.dstack(calls) - posterior.predict_draws(row, noise=False)

    copies = [pickle.loads(pickle.dumps(fitted())) for _ in range(22)]
    errors = one_at_a_time(copies.pop(), X[0])
    np.testing.assert_array_equal(errors, one_at_a_time(copies.pop(), X[0]))
    # Each of these is the first call on its own copy, as in a pool of workers.
    apart = np.dstack([copy.predict_draws(row) for copy, row in zip(copies, X, strict=False)])
    for each in (errors, apart - fitted().predict_draws(X[:20], noise=False)):
        assert_mean((each.sum(axis=-1) ** 2 / fitted().draws["sigma2"]).ravel(), 20)


@pytest.mark.parametrize("entry", ["fit", "classical", "estimator"])
@pytest.mark.parametrize("dtype", ["float32", "float16", "widened"])
def test_rounding_is_not_signal(entry, dtype):
    shares = (
        np.random.default_rng(0).dirichlet(np.ones(5), 200).astype(dtype.replace("widened", "f4"))
    )
    total = shares.sum(axis=1)
    assert np.ptp(total) > 0
    table = np.column_stack([X.astype(float if dtype == "widened" else dtype), total])
    call = {"fit": posed, "classical": lambda *x: jbridge.classical(*x, nu=1.0, num_starts=1)}
    call["estimator"] = lambda *data: posed(*data, entry=BridgeRegressor().fit)
    with pytest.warns(UserWarning, match=r"Constant columns of X \('x4'\)"):
        call[entry](table, Y)


def test_nor_is_it_in_y_or_among_flat_columns_but_counts_are_exact():
    shares = np.random.default_rng(0).dirichlet(np.ones(5), 200).astype("float32")
    with pytest.raises(ValueError, match="y is constant"):
        posed(X, shares.sum(axis=1))
    with pytest.raises(ValueError, match="linearly dependent"):
        posed(np.column_stack([shares, X]), Y, unshrunk=range(5))
    with pytest.raises(ValueError, match="linearly dependent"):
        table = np.column_stack([shares, X]).astype("float32")
        jbridge.linear_model(table, Y.astype("float32"), intercept=True, unshrunk=range(5))
    assert posed(np.float32(4e6 + np.arange(200) % 2), Y).scaling.kept.all()


MASKED = np.ma.masked_equal(np.r_[Y[:-2], -999, -999], -999)


@pytest.mark.parametrize(
    "use",
    [
        lambda: jbridge.linear_model(X, MASKED),
        lambda: jbridge.linear_model(np.ma.column_stack([X, MASKED]), Y),
        lambda: jbridge.linear_model(list(np.ma.column_stack([X, MASKED])), Y),
        lambda: jbridge.linear_model(X, Y, offset=MASKED),
        lambda: jbridge.linear_model(X, Y).with_response(MASKED),
        lambda: jbridge.classical_em(X, MASKED, 1.0, 0.5),
        lambda: jbridge.fit(list(np.ma.column_stack([X, MASKED])), Y),
        lambda: BridgeRegressor().fit(X, MASKED),
        lambda: BridgeClassifier().fit(X, Y > 0, abs(MASKED)),
        lambda: BridgeRegressor().fit(X, Y).predict(np.ma.column_stack([X[:, 1:], MASKED])),
    ],
)
def test_a_mask_is_never_dropped(use):
    with pytest.raises(ValueError, match=r"missing .* in 2 of its rows, from row 198"):
        use()


def test_indexes_that_disagree_get_a_warning_where_they_are_allowed():
    y, regressor = pd.Series(Y).sort_values(), BridgeRegressor()
    for use in (regressor.fit, regressor.score, jbridge.linear_model):
        with pytest.warns(UserWarning, match="X and y have different indexes"):
            use(FRAME, y)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_a_near_identifier_gets_a_warning(dtype):
    ids = pd.Series([f"p{max(i, 1)}" for i in range(200)], dtype=dtype)
    with pytest.warns(UserWarning, match="'id' of X has 199 categories in 200 rows"):
        posed(FRAME.assign(id=ids), Y)
    with warnings.catch_warnings(action="error"):  # one row for each site, of many trials
        posed({"site": ids[1:31]}, np.arange(30), "logistic", trials=50)


def test_no_name_hides_another():
    summary = jbridge.fit(X, Y, names=["tau", "beta[tau]", "a", "a\0"]).summary()
    names = list(summary.to_frame("polars")["name"])
    assert names[:4] == ["beta[beta[tau]]", "beta[tau]", "a", "a\0"] and "tau" in names
    assert "a\\x00" in str(summary) and "\0" not in str(summary) + summary._repr_html_()
    for library in (pd, pl):
        data = read_data(library.DataFrame({"s": ["a", "a\0", "a"]}), [1, 2, 3])
        np.testing.assert_array_equal(data.X[:, 0], [0, 1, 0])


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"family": "exponential_power", "power": 1.5},
        {"family": "quantile", "quantile": 0.5, "scale": jbridge.InverseGamma(0, 0)},
    ],
)
def test_a_row_that_sets_the_scale_is_reported(options):
    with pytest.warns(UserWarning, match=r"One row of y \(7\).* sets the scale.*student_t"):
        jbridge.fit(X, np.where(np.arange(200) == 7, 1e4, Y), **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*sets the scale")
        jbridge.fit(X, Y + np.random.default_rng(0).standard_t(3, 200), **options)


def test_one_row_may_be_a_series_or_a_dict():
    frame, y = clinic()
    data = read_data(frame, y)
    for row in (
        frame.iloc[5][::-1],
        frame.iloc[5].to_dict(),
        pl.from_pandas(frame).row(5, named=True),
    ):
        np.testing.assert_array_equal(data.encoding.read(row), data.X[5:6])
    np.testing.assert_allclose(fitted().predict(FRAME.iloc[5][::-1]), fitted().predict(X[5]))
    np.testing.assert_array_equal(
        read_data(frame[["dose"]], y).encoding.read(frame.iloc[5]), X[5, 0]
    )
    with pytest.raises(ValueError, match=r"lacks columns .* 'site'"):
        data.encoding.read(frame.iloc[5].drop("site"))


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(["1", "2", "3+"]),
        pd.Series(pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"]).as_unit("ns")),
        pd.Series(pd.to_timedelta([1, 2, 30], "D").as_unit("ns")),
    ],
)
def test_these_are_categories(values):
    column = values if values[0] == "1" else values.astype("category")
    data = read_data(pd.DataFrame({"x": column}), [1, 2, 3])
    np.testing.assert_array_equal(data.X, np.eye(3)[:, 1:])
    for new in (pd.DataFrame({"x": values}), pl.from_pandas(pd.DataFrame({"x": values}))):
        np.testing.assert_array_equal(data.encoding.read(new), data.X)
    if values.dtype.kind == "m":
        assert data.encoding.read({"x": datetime.timedelta(30)}).tolist() == [[0, 1]]


@pytest.mark.parametrize("kind", [sparse.CSR, sparse.CSC, sparse.COO, sparse.BCSR, "bfloat16"])
def test_every_sparse_matrix_of_jax_is_read(kind):
    dense, y = jnp.array([[0, 1.0], [2, 0], [0, 0], [3, 4]]), np.array([1.0, 3, 2, 5])
    is_half = kind == "bfloat16"
    matrix = (sparse.BCOO if is_half else kind).fromdense(
        dense.astype(kind if is_half else float), nse=6
    )
    np.testing.assert_array_equal(read_data(matrix, y).X.toarray(), dense)

    def height(X):
        model = jbridge.linear_model(X, y, tau=1.0, sigma2=1.0)
        return jbridge.logdensity(model, {"beta": np.array([1.0, -2])})

    assert height(matrix) == pytest.approx(height(dense)) == jax.jit(height)(matrix)


def test_polars_128_bit_integers_are_read():
    column = pl.Series([1, 2, 2**100], dtype=pl.Int128)
    data = read_data(pl.DataFrame({"x": column}), column)
    np.testing.assert_array_equal([data.X[:, 0], data.y], [[1, 2, 2.0**100]] * 2)
