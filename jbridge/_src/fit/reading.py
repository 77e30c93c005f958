"""From the inputs of `fit` to its data, with any rows that cross validation holds out."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.family import Family, row_rules
from jbridge._src.design import row_blocks
from jbridge._src.fit import limits
from jbridge._src.fit.weighting import as_counts
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.data import Data, encode
from jbridge._src.tables.frames import open_table
from jbridge._src.tables.model_frame import gather
from jbridge._src.tables.ties import with_ties


class HeldOut(NamedTuple):
    rows: np.ndarray | None = None
    columns: tuple[str, ...] = ()  # those that label the folds
    most_rows: int = 0  # that any fold trains on
    data: Data | None = None  # the table without those rows, if it has been read already


def read_table(
    X: Any,
    y: Any,
    family: Family,
    per_row: dict[str, Any],
    held_out: HeldOut,
    *,
    weights: Any = None,
    offset: Any = None,
    names: Any = None,
    missing: str = "error",
    positive: Any = None,
    weighting: str | None = None,
    is_random: Callable[[str], bool] = lambda name: False,
    intercept: bool = True,
) -> Data:
    if held_out.data is not None:
        return held_out.data
    table, rules = open_table(X, names), row_rules(family)
    inputs = {"y": y, "weights": weights, "offset": offset} | per_row
    frame = gather(
        table, inputs, rules, missing, held_out.rows, held_out.columns, weighting == "survey"
    )
    labels = capabilities.takes_labels(family, frame.inputs.keys() & rules.keys())
    class_kind, has_own = capabilities.class_kind(family), capabilities.has_own_intercept(family)
    if positive is not None and (not labels or class_kind):
        raise ValueError("positive is for a y of two labels, in the logistic or probit family.")
    data = encode(
        frame,
        rules,
        labels=labels,
        class_kind=class_kind,
        positive=positive,
        copies=limits.design_copies(family),
        is_random=is_random,
        imputes=missing == "impute",
        is_quiet=held_out.rows is not None,
        has_intercept=has_own or (intercept and frame.origin.has_intercept),
    )
    given = {name: x for name, x in frame.inputs.items() if name not in frame.origin.supplies}
    data = with_ties(data, capabilities.times(family), frame.origin, table, given)
    return as_counts(data, weighting)


def padded(problem: Problem, held_out: HeldOut) -> Problem:
    """With rows of weight 0, so that every fold has one shape. A sparse X keeps its pattern."""
    if held_out.rows is None:
        return problem
    data, spare = problem.data, np.flatnonzero(held_out.rows)
    if row_blocks.is_dense(data.X):
        spare = spare[: held_out.most_rows - np.count_nonzero(data.counts)]
    return dataclasses.replace(problem, spare_rows=tuple(spare.tolist()))
