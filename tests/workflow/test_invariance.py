"""What must not change the model that a table becomes.

Two models are the same if their log densities agree, up to a constant, at points that match by the
meaning of each column. That is exact, and needs no sampling.
"""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jbridge._src.builders.shorthand import family_keywords
from jbridge._src.tables.labels import tidy
from tests.workflow.common import posed

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*only in rows of weight 0", "ignore:X fits y exactly", "ignore:Class 1 of y"
)

seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)
KINDS = {
    "gaussian": {},
    "lasso": {"alpha": 1},
    "logistic": {"family": "logistic"},
    "quantile": {"family": "quantile", "quantile": 0.3, "unshrunk": "dose"},
}
kinds, widths = st.sampled_from(sorted(KINDS)), st.sampled_from([0, 40])
SITES, ROWS = ["east", "north", "south", "west"], 24


def table(seed, kind, width=0):
    rng = np.random.default_rng(seed)
    columns = {
        "dose": rng.normal(5, 2, ROWS),
        "site": rng.permutation([*SITES, *rng.choice(SITES, ROWS - 4)]),
        "sex": rng.permutation(["f", "m"] * (ROWS // 2)),
        "visits": rng.permutation(ROWS) // 3,
    }
    frame = pd.DataFrame(columns | {f"g{j}": rng.normal(size=ROWS) for j in range(width)})
    y = rng.permutation(ROWS) % 2 if kind == "logistic" else rng.normal(3, 2, ROWS)
    return frame, y


def fingerprint(problem, renamed=None):
    """Its priors, and its log likelihood at a few points, with the scaled columns in name order."""
    data, scaling, family = problem.data.present, problem.scaling, problem.family
    names = [*problem.data.encoding.names, *problem.shrunk_names[-len(scaling.factors) :]]
    names = [(renamed or {}).get(name, name) for name in names]
    theta = np.random.default_rng(0).normal(size=(len(names), 4)) / len(names) ** 0.5
    eta = scaling.design(data.X)[:, np.argsort(names)] @ theta + [0, 1, -1, 0.3]
    values = {name: x[:, None] for name, x in data.per_row.items()}
    family = family.rescaled(scaling.y_scale) if family.gives("rescaled") else family
    values |= family.values(dict.fromkeys(family.sampled, 0.7 * data.mean_precision))
    heights = data.weights @ family.log_likelihood(eta, scaling.response(data.y)[:, None], values)
    noise = family_keywords(family)[0].values() if family.sampled else ()
    numbers = [x for prior in noise for x in (prior.shape, prior.scale / data.mean_precision)]
    numbers += [values[x] for x in ("scale", "learning_rate") if x in values]
    slab = scaling.by_place(np.broadcast_to(problem.column_priors["slab"], problem.width))
    numbers += [*slab[np.argsort(names)]]
    shrunk = sorted((renamed or {}).get(name, name) for name in problem.shrunk_names)
    return (problem.prior, shrunk), [*np.diff(heights), *numbers]


def assert_same_model(first, second, renamed=None):
    (priors, numbers), (other_priors, other_numbers) = (
        fingerprint(first),
        fingerprint(second, renamed),
    )
    assert priors == other_priors
    np.testing.assert_allclose(other_numbers, numbers, rtol=1e-7, atol=1e-7)


def test_a_different_model_would_be_noticed():
    frame, y = table(0, "gaussian")
    for other in (posed(frame, y, weights=np.r_[2, np.ones(ROWS - 1)]), posed(frame, y, alpha=1)):
        with pytest.raises(AssertionError):
            assert_same_model(posed(frame, y), other)


@seeded
@given(seeds, kinds, widths)
def test_the_order_of_rows_and_columns(seed, kind, width):
    (frame, y), rng = table(seed, kind, width), np.random.default_rng(seed)
    rows, columns = rng.permutation(ROWS), rng.permutation(frame.shape[1])
    shuffled = posed(frame.iloc[rows, columns], y[rows], **KINDS[kind])
    assert_same_model(posed(frame, y, **KINDS[kind]), shuffled)


@seeded
@given(
    seeds,
    kinds,
    st.lists(
        st.text(max_size=3).filter(lambda x: tidy(x) == x), min_size=4, max_size=4, unique=True
    ),
)
def test_the_spelling_of_labels(seed, kind, labels):
    frame, y = table(seed, kind)
    spelling = dict(zip(SITES, labels, strict=True))
    site = pl.Series([spelling[x] for x in frame.site], dtype=pl.Categorical)
    renamed = {f"site[{new}]": f"site[{old}]" for old, new in spelling.items()}
    other = posed(pl.from_pandas(frame).with_columns(site=site), y, **KINDS[kind])
    assert_same_model(posed(frame, y, **KINDS[kind]), other, renamed)


@seeded
@given(seeds, kinds, widths, st.floats(1e-6, 1e6), st.floats(-1e3, 1e3))
def test_units(seed, kind, width, unit, shift):
    frame, y = table(seed, kind, width)
    other = frame.assign(dose=(frame.dose + shift) * unit, visits=frame.visits / unit)
    response = y if kind == "logistic" else (y - shift) / unit
    assert_same_model(posed(frame, y, **KINDS[kind]), posed(other, response, **KINDS[kind]))


@seeded
@given(seeds, widths, st.floats(1e-6, 1e6))
def test_the_units_of_precision(seed, width, unit):
    frame, y = table(seed, "gaussian", width)
    precision = np.random.default_rng(seed).lognormal(size=ROWS)
    assert_same_model(
        posed(frame, y, precision=precision), posed(frame, y, precision=unit * precision)
    )


LIBRARIES = {
    "categorical": lambda x: x.astype({"site": "category"}),
    "arrow-backed": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "arrow-backed dictionary": lambda x: LIBRARIES["dictionary"](x).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "dictionary": lambda x: pa.Table.from_pandas(x).set_column(
        1, "site", pa.array(x.site.tolist()).dictionary_encode()
    ),
    "dict": lambda x: x.to_dict("list"),
}


@pytest.mark.parametrize("library", LIBRARIES)
@settings(seeded, max_examples=4)
@given(seeds, kinds)
def test_the_library_that_holds_the_frame(library, seed, kind):
    frame, y = table(seed, kind)
    held = LIBRARIES[library](frame.assign(y=np.where(y, "yes", "no") if kind == "logistic" else y))
    if isinstance(held, dict):
        response = held.pop("y")
    else:
        response = held["y"]
        held = held.drop(columns="y") if isinstance(held, pd.DataFrame) else held.drop(["y"])
    first, second = posed(frame, y, **KINDS[kind]), posed(held, response, **KINDS[kind])
    assert first.data.encoding == second.data.encoding
    assert_same_model(first, second)


@seeded
@given(seeds, kinds, widths)
def test_repeated_rows_against_weights(seed, kind, width):
    frame, y = table(seed, kind, width)
    counts = np.random.default_rng(seed).integers(1, 5, ROWS)
    rows = np.repeat(np.arange(ROWS), counts)
    weighted = posed(frame, y, weights=counts, **KINDS[kind])
    assert_same_model(weighted, posed(frame.iloc[rows], y[rows], **KINDS[kind]))


@seeded
@given(seeds, widths)
def test_trials_against_weighted_rows(seed, width):
    frame, rng = table(seed, "logistic", width)[0], np.random.default_rng(seed)
    trials = rng.integers(1, 50, ROWS)
    successes = rng.binomial(trials, 0.4)
    twice, y = pd.concat([frame, frame]), np.repeat([1, 0], ROWS)
    rows = posed(twice, y, "logistic", weights=np.r_[successes, trials - successes])
    assert_same_model(posed(frame, successes, "logistic", trials=trials), rows)


@seeded
@given(seeds, kinds, widths, st.sampled_from([1e9, np.nan, np.inf]), st.sampled_from(["a", None]))
def test_added_rows_of_weight_zero(seed, kind, width, number, label):
    frame, y = table(seed, kind, width)
    extra = pd.concat([frame] * 2).assign(dose=number, site=label)
    weights = np.r_[np.zeros(2 * ROWS), np.ones(ROWS)]
    response = np.r_[np.full(2 * ROWS, number), y]
    padded = posed(pd.concat([extra, frame]), response, weights=weights, **KINDS[kind])
    assert_same_model(posed(frame, y, **KINDS[kind]), padded)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "student_t"},
        {"family": "quantile", "quantile": 0.1},
        {"family": "exponential_power", "power": 0.2},
    ],
    ids=lambda options: options["family"],
)
def test_rounding_is_not_taken_for_a_family_that_cannot_be_centred(options):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(ROWS, 2)), 1e9 + rng.normal(size=ROWS)
    y[0] = 1e14
    assert posed(X, y, **options).scaling.y_centre == pytest.approx(1e9, abs=1)
