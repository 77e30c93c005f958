"""Reading the rows that a posterior's methods are given."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.capabilities.survival import stratum_keywords
from jbridge._src.core.family import check_response, row_rules
from jbridge._src.core.inputs import Inputs
from jbridge._src.posterior import new_levels as unseen_levels
from jbridge._src.posterior import probing
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Data, Rows
from jbridge._src.tables.ties import with_ties


def to_predict(
    record: Record,
    X: Any,
    offset: Any,
    keywords: dict[str, Any],
    new_levels: str,
    method: str | None = "mean",
) -> Rows:
    """They need only the row keywords that the family's `method` reads.

    None stands for all but the outcome's.
    """
    problem, family = record.problem, record.problem.present_family()
    given, rules = _given(problem, keywords), row_rules(family)
    if X is None:
        _require_none(offset=offset, **given)
        return problem.data.rows
    needed = {name for name, rule in rules.items() if not (rule.is_event or rule.is_outcome)}
    needed = probing.keywords_read(problem, record.draws, method) if method else needed
    for name in stratum_keywords(family) if method == "log_survival" else ():
        if name in given and name not in problem.data.per_row:
            raise ValueError(f"The model was fitted without {name}.")
        needed.add(name)
    rules = {name: rule for name, rule in rules.items() if name in needed}
    rows = problem.data.new_rows(X, offset, given, rules, new_levels)
    unseen_levels.require_prior(problem, rows.unseen)
    return rows


def observed(
    problem: Problem,
    X: Any,
    y: Any,
    weights: Any,
    offset: Any,
    keywords: dict[str, Any],
    new_levels: str,
) -> Data:
    """Rows with their y."""
    data, family, given = problem.data, problem.present_family(), _given(problem, keywords)
    if X is None:
        _require_none(y=y, weights=weights, offset=offset, **given)
        return data
    if capabilities.compares_rows(family):  # only with each other, so any labels will do
        data = dataclasses.replace(data, row_levels=())
    labels = capabilities.takes_labels(family, {*given, *data.origin.supplies})
    data = data.new_data(X, y, weights, offset, given, row_rules(family), labels, new_levels)
    data = with_ties(data, capabilities.times(family), problem.data.origin, X, given | {"y": y})
    with jax.enable_x64(True):
        weights = data.weights * ~np.isnan(data.y)
        check_response(family, Inputs(data.y.dtype), data.y, weights, data.per_row)
    return data


def _given(problem: Problem, keywords: dict[str, Any]) -> dict[str, Any]:
    family, given = problem.present_family(), shorthand.given(keywords)
    for name in given:
        shorthand.require_applies(name, family.name, family.row_keywords)
    return given


def _require_none(**given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} is for new rows, so pass X with it.")
