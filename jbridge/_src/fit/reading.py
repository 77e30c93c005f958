"""From the inputs of `fit` to its data, with any rows that cross validation holds out."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import capabilities
from jbridge._src.fit import limits
from jbridge._src.fit.weighting import as_counts
from jbridge._src.protocols.family import Family, row_rules
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.data import Data, read_data
from jbridge._src.tables.gathering import gather
from jbridge._src.tables.times import with_ties


class HeldOut(NamedTuple):
    rows: np.ndarray | None = None
    columns: tuple[str, ...] = ()  # those that label the folds
    most_rows: int = 0  # that any fold trains on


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
    inputs, rules = {"y": y, "weights": weights, "offset": offset} | per_row, row_rules(family)
    found = gather(
        X, inputs, rules, missing, held_out.rows, held_out.columns, weighting == "survey"
    )
    labels = capabilities.takes_labels(family, found.inputs.keys() & rules.keys())
    if positive is not None and (not labels or capabilities.class_kind(family)):
        raise ValueError("positive is for a y of two labels, in the logistic or probit family.")
    given = dict(found.inputs)
    data = read_data(
        found.X,
        given.pop("y"),
        labels=labels,
        class_kind=capabilities.class_kind(family),
        weights=given.pop("weights"),
        offset=given.pop("offset"),
        given=given,
        rules=rules,
        names=names,
        copies=limits.design_copies(family),
        positive=positive,
        is_absent=found.is_absent,
        is_random=is_random,
        has_intercept=capabilities.has_own_intercept(family)
        or (intercept and found.origin.has_intercept),
    )
    data = with_ties(data, capabilities.times(family), found.origin, X, inputs)
    encoding = dataclasses.replace(data.encoding, terms=found.terms)
    return as_counts(dataclasses.replace(data, origin=found.origin, encoding=encoding), weighting)


def padded(problem: Problem, held_out: HeldOut) -> Problem:
    """With rows of weight 0, so that every fold has one shape. A sparse X keeps its pattern."""
    if held_out.rows is None:
        return problem
    data, spare = problem.data, np.flatnonzero(held_out.rows)
    if isinstance(data.X, np.ndarray):
        spare = spare[: held_out.most_rows - np.count_nonzero(data.counts)]
    return dataclasses.replace(problem, spare_rows=tuple(spare.tolist()))
