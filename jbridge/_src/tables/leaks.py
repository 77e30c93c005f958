"""Finding the column that an outcome or its weights were made from, which must not predict it."""

import contextlib
from typing import Any

import numpy as np

from jbridge._src.tables import frames
from jbridge._src.tables.columns import Column, is_real
from jbridge._src.tables.encoding import title

_SCREENED_ROWS = 100  # with the commonest value, and as many without it
_MIN_EVIDENCE = 10  # fewer rows than this without the commonest value could match by chance
_CURVES = np.log, np.log1p, np.sqrt, np.reciprocal


def own_column(values: Any, table: frames.Table) -> str | None:
    """The name of a series that is one of the table's columns, unchanged."""
    if (name := name_of(values, table)) is None:
        return None
    column, given = table.named(name), frames.read_column(name, values, table.num_rows)
    return name if _are_equal(given, column) else None


def name_of(values: Any, table: frames.Table) -> str | None:
    """The column that a series is named after. Arithmetic keeps a name, so that is only a hint."""
    names = getattr(values, "columns", [getattr(values, "name", None)])
    if len(names) != 1 or names[0] is None or len(values) != table.num_rows:
        return None
    return str(names[0]) if table.has(str(names[0])) else None


def source_of(
    values: Column, name: str | None, table: frames.Table, used: np.ndarray, is_outcome: bool
) -> Any:
    """The key of a column that determines the values, or None.

    Without the hint of a `name`, an outcome must be a column in other units or under other labels,
    and weights must equal one. Both may well rise with a true predictor.
    """
    rows = np.flatnonzero(used & ~values.is_missing)
    if not len(rows) or (numbers := _as_numbers(values, rows)) is None or not np.ptp(numbers):
        return None
    if name is not None and table.has(name):
        own = _as_numbers(table.named(name), rows)
        if own is not None and (_is_step(numbers, own) or _are_curves(numbers, own[:, None])[0]):
            return table.key(name)
    distinct, counts = np.unique(numbers, return_counts=True)
    is_common = numbers == distinct[counts.argmax()]
    if (~is_common).sum() < _MIN_EVIDENCE:
        return None
    few = np.sort(np.r_[rows[is_common][:_SCREENED_ROWS], rows[~is_common][:_SCREENED_ROWS]])
    for key in _matches(values, table, few):
        column = table.column(key, title(key))
        if is_outcome and _matches(values, frames.as_table("X", {key: column}), rows):  # type: ignore[arg-type]
            return key
        if _are_equal(values.take(rows), column.take(rows)):
            return key
    return None


def _matches(values: Column, table: frames.Table, rows: np.ndarray) -> list[Any]:
    if table.block:
        X = table.block()[rows]
    else:
        each = (_as_numbers(table.column(key, title(key)), rows) for key in table.keys)
        X = np.column_stack([np.zeros(len(rows)) if x is None else x for x in each])
    if (numbers := _as_numbers(values, rows)) is None:
        return []
    is_match = _are_curves(numbers, X)
    if (codes := values.take(rows).numbered).max() < len(rows) / 4:
        is_match |= _are_lines(codes, X)
    return [table.keys[j] for j in np.flatnonzero(is_match)]


def _as_numbers(column: Column, rows: np.ndarray) -> Any:
    """Labels are numbered as they first occur, so that two spellings of one factor are equal."""
    column = column.take(rows)
    if column.is_text:
        is_identifier = 2 * column.numbered.max() > len(rows)  # which would match any count
        return None if is_identifier else column.numbered.astype(float)
    with contextlib.suppress(TypeError):  # which is raised again when the column is read
        return column.numbers(False)
    return None


def _are_equal(first: Column, second: Column) -> bool:
    if is_real(first.values.dtype) and is_real(second.values.dtype):
        return np.array_equal(first.numbers(False), second.numbers(False), equal_nan=True)
    return bool((first.labels == second.labels).all())


def _are_curves(values: np.ndarray, X: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        pairs = [
            (values, X),
            *((f(values), X) for f in _CURVES),
            *((values, f(X)) for f in _CURVES),
        ]
    return np.any([_are_lines(*pair) for pair in pairs], axis=0)


def _are_lines(values: np.ndarray, X: np.ndarray) -> np.ndarray:
    """For each column, whether the values are a straight line in it, but for rounding."""
    with np.errstate(all="ignore"):
        # Not the sd, or one huge value that both share would make a line by itself.
        spread = np.ptp(np.quantile(np.unique(values), [0.25, 0.75]))
        values, X = values - values.mean(), X - X.mean(axis=0)
        residuals = values[:, None] - X * (values @ X) / (X**2).sum(axis=0)
        return residuals.std(axis=0) < 1e-6 * spread


def _is_step(values: np.ndarray, column: np.ndarray) -> bool:
    """Whether they are a column cut at a few points, or its few levels merged."""
    order = np.argsort(column)
    steps, is_tied = np.diff(values[order]), np.diff(column[order]) == 0
    if steps[is_tied].any() or 4 * np.count_nonzero(steps) > len(values):
        return False
    return bool(is_tied.mean() > 0.5 or (steps >= 0).all() or (steps <= 0).all())
