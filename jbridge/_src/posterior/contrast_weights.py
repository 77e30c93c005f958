"""How many observations each row of a contrast stands for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jbridge._src.errors import alignment, checks
from jbridge._src.errors.messages import listed
from jbridge._src.posterior import probing
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables import cleaning, frames
from jbridge._src.tables.data import Data, Rows, read_rows, without
from jbridge._src.tables.formulas.formula import Formula


def for_each_set(inputs: dict[str, Any]) -> list[dict[str, Any]]:
    """A contrast's inputs for its first rows, and for its second."""

    def is_pair(x: Any) -> bool:
        return isinstance(x, tuple) and len(x) == 2 and any(map(np.ndim, x))

    return [{name: x[i] if is_pair(x) else x for name, x in inputs.items()} for i in (0, 1)]


def are_fitted(problem: Problem, tables: list[Any], sets: list[Rows]) -> bool:
    """Whether both are the fitted rows, in order, apart from the variables in which they differ."""
    data = problem.data
    if any(len(rows.offset) != len(data.y) for rows in sets):
        return False
    used = np.flatnonzero(data.counts)
    one, other, fitted = (x.X[used][:, : problem.width] for x in (sets[0], sets[1], data))
    differs, changes = _differ(one, other), [_differ(x, fitted) for x in (one, other)]
    is_compared = differs.copy()
    for span in data.encoding.factors().values():
        is_compared[span] = differs[span].any()
    if formula := data.origin.formula:
        is_compared[list(_made_from_compared(data, formula, tables, used))] = True
    if not is_compared.all():
        return not changes[0][~is_compared].any()
    # A number that is only in products with a compared factor is the sum of their columns.
    for _, columns in data.slopes():
        numbers = [x[:, columns].sum(axis=1) for x in (one, other, fitted)]
        if np.ptp(numbers[0]) and not _differ(numbers[0], numbers[1]).any():
            return not _differ(numbers[0], numbers[2]).any()
    if not differs.all():
        return not changes[0][~differs].any()
    return not all(x.any() for x in changes)  # nothing else is left to tell the rows by


def _made_from_compared(
    data: Data, formula: Formula, tables: list[Any], used: np.ndarray
) -> Iterator[int]:
    """The columns of each term that reads a variable in which the two sets differ."""
    both: list[Any] = [frames.as_table("X", frames.as_row(X, formula.variables)) for X in tables]
    compared = {
        name
        for name in formula.variables
        if not np.array_equal(*(frame.named(name).take(used).labels for frame in both))
    }
    known = {*data.encoding.sources, *dict(data.encoding.terms)}
    for name in formula.terms_reading(compared):
        if name in known:
            yield from data.encoding.places(name)


def _differ(one: Any, other: Any) -> np.ndarray:
    """For each column, dense or sparse, whether it does by more than rounding."""
    return np.ravel(abs(one - other).sum(axis=0)) > 1e-9 * np.ravel(abs(one).sum(axis=0))


def counts(
    record: Record, X: Any, rows: Rows, inputs: dict[str, Any], is_fitted: bool
) -> np.ndarray:
    """How many observations each of X's rows stands for."""
    data, num_rows = record.problem.data, len(rows.offset)
    fitted, dropped = {"weights": data.weights}, np.array(data.origin.dropped, int)
    counted = probing.keywords_read(record.problem, record.draws, "mean")  # by the mean itself
    if "trials" in data.per_row and "trials" not in counted:
        fitted["trials"] = np.nan_to_num(data.per_row["trials"])
    given = {name: inputs.get(name) for name in fitted}
    alignment.require_one_index(X=X, **given)
    total, is_empty = np.ones(num_rows), cleaning.empty_new_rows(X, num_rows)
    for name, values in data.origin.new_inputs(X, given).items():
        if values is None and name == "trials":
            values = _from_left_side(data, X, ~is_empty & (total > 0))
            if is_fitted and values is not None and np.isnan(values).any():
                values = np.where(np.isnan(values), fitted[name], values)  # the fit dropped them
        if values is None and (is_fitted or X is None):
            values = fitted[name]
        if values is None and np.ptp(np.delete(fitted[name], dropped)) and not _are_alike(rows):
            column, formula = dict(data.origin.named).get(name), data.origin.formula
            left = formula.responses if formula and name in formula.supplies else ()
            raise ValueError(
                f"The model was fitted with {name}, and a contrast averages its rows by them. So "
                + f"give the rows the column {column!r}, or " * (column is not None)
                + f"give the rows the columns {listed(left)}, or " * bool(left)
                + f"pass {name}= (1 to count the rows alike)."
            )
        each = read_rows(name, without(is_empty, values, name), num_rows, default=1)
        checks.require(name, each, checks.is_nonnegative, "non-negative")
        total = total * each
    if not total.any():
        raise ValueError("Every row of a set has weight 0 or no trials, so it has no average.")
    return total


def _from_left_side(data: Data, X: Any, used: np.ndarray) -> np.ndarray | None:
    """The trials that `cbind` gives these rows, if they have its columns."""
    formula = data.origin.formula
    if X is None or not (formula and formula.responses and "trials" in formula.supplies):
        return None
    frame = frames.as_table("X", frames.as_row(X, formula.variables))
    if not (frame and all(map(frame.has, formula.responses))):
        return None
    return np.where(used, formula.outcome(frame, used)["trials"].numbers(used), 0)


def _are_alike(rows: Rows) -> bool:
    return not (np.ptp(rows.offset) or _differ(rows.X[1:], rows.X[:-1]).any())
