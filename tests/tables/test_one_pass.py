"""A table is opened once, each column is converted once, and each term is evaluated once."""

import collections
from unittest import mock

import narwhals.stable.v2 as narwhals
import numpy as np
import pandas as pd
import pytest

import jbridge
from jbridge._src.fit import reading
from tests.tables.common import assert_same_data, design, read, survey

F = survey()[["age", "x", "herd", "site", "treated", "y"]]
pytestmark = pytest.mark.usefixtures("no_sampler")


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda: read(F, "y", weights="herd", missing="drop"),
        lambda: read(F, F.y, "cox", event=F.treated, strata="site"),
        lambda: read("Surv(y, treated) ~ log(x) * site + offset(log(age)) + .", F, "cox"),
        lambda: jbridge.classical(F, "y"),
        lambda: jbridge.cross_validate(F, "y", folds=2, unshrunk="x", num_samples=10),
    ],
    ids=["named inputs", "series", "formula", "classical", "cross validation"],
)
def test_a_frame_is_opened_once(call):
    with spy(narwhals, "from_native") as opened, spy(narwhals.DataFrame, "get_column") as taken:
        call()
    assert sum(x.args[0] is F for x in opened.call_args_list) == 1
    assert sorted(x.args[1] for x in taken.call_args_list) == sorted(F)


def test_new_rows_are_opened_once_and_only_for_the_columns_that_are_needed():
    data = read("y ~ log(x) * site + offset(log(x))", F)
    with spy(narwhals, "from_native") as opened, spy(narwhals.DataFrame, "get_column") as taken:
        design(data, F)
    assert sum(x.args[0] is F for x in opened.call_args_list) == 1
    # The first column shows that no row is empty.
    assert sorted(x.args[1] for x in taken.call_args_list) == ["age", "site", "x"]


def test_each_piece_of_a_formula_is_evaluated_once():
    """Runs on a few rows, which look for code that depends on the others, are not counted."""
    runs = collections.Counter()

    def noted(x, name):
        runs[name] += len(x) == len(F)
        return x

    formula = "cbind(f(treated, 'a'), f(1 - treated, 'b')) ~ f(x, 'c') * site + offset(f(y, 'd'))"
    data = read(formula, F, "logistic", context={"f": noted})
    assert runs == dict.fromkeys("abcd", 2)  # to learn its statistics, and then with them
    runs.clear()
    design(data, F)
    assert runs == dict.fromkeys("cd", 1)


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_a_fold_is_encoded_once():
    with spy(reading, "encode") as encode:
        jbridge.cross_validate(F, "y", folds=2, unshrunk="site", num_samples=10)
    assert encode.call_count == 3  # the whole table too


def test_computed_counts_may_have_rows_of_no_trials():
    frame = F.assign(size=F.herd * F.treated, ill=F.treated)
    formula = "cbind(ill, size - ill) ~ center(x)"
    assert_same_data(*(read(formula, x, "logistic") for x in (frame, frame.query("size > 0"))))


def test_a_series_keeps_its_order_though_the_frame_has_its_values():
    grades = F.herd.astype(pd.CategoricalDtype([4, 3, 2, 1], ordered=True))
    data = read(F, grades, "ordinal")
    assert data.classes == (4, 3, 2, 1) and "herd" not in data.encoding.sources
    np.testing.assert_array_equal(data.y, 4 - F.herd)


def test_the_series_in_a_dict_of_new_rows_need_one_index():
    data = read(F[["age", "x", "y"]], "y")
    with pytest.raises(ValueError, match="different indexes"):
        design(data, {"age": F.age, "x": F.x[::-1]})
