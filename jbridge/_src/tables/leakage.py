"""Finding the column that an outcome or its weights were made from, which must not predict it."""

import contextlib
from typing import Any

import numpy as np

from jbridge._src.tables.columns import Column, is_real, title
from jbridge._src.tables.frames import Table

_SCREENED_ROWS = 100  # with the commonest value, and as many without it
_MIN_EVIDENCE = 10  # fewer rows than this without the commonest value could match by chance
_CURVES = np.log, np.log1p, np.sqrt, np.reciprocal


def own_column(values: Column, table: Table) -> str | None:
    """The name of a series that is one of the table's columns, unchanged."""
    name = values.series_name
    return name if name and table.has(name) and _are_equal(values, table.named(name)) else None


def source_of(values: Column, table: Table, used: np.ndarray, is_outcome: bool) -> Any:
    """The key of a column that determines the values, or None.

    Arithmetic keeps a series' name, which is then a hint. Without one, an outcome must be a column
    in other units or under other labels, and weights must equal one. Both may well rise with a
    true predictor.
    """
    rows = np.flatnonzero(used & ~values.is_missing)
    if not len(rows) or (numbers := _as_numbers(values, rows)) is None or not np.ptp(numbers):
        return None
    if (name := values.series_name) and table.has(name):
        own = _as_numbers(table.named(name), rows)
        if own is not None and (_is_step(numbers, own) or _are_curves(numbers, own[:, None])[0]):
            return table.key(name)
    distinct, counts = np.unique(numbers, return_counts=True)
    is_common = numbers == distinct[counts.argmax()]
    if (~is_common).sum() < _MIN_EVIDENCE:
        return None
    few = np.sort(np.r_[rows[is_common][:_SCREENED_ROWS], rows[~is_common][:_SCREENED_ROWS]])
    for key in _matches(values, table, few):
        if is_outcome and _matches(values, table.select([key]), rows):
            return key
        if _are_equal(values.take(rows), table.column(key).take(rows)):
            return key
    return None


def error(name: str, key: Any, has_formula: bool) -> ValueError:
    """That the input of that name is made from that column."""
    column = key if str(key).isidentifier() else f"`{key}`"
    remedy = f"Write . - {column}" if has_formula else "Drop it from X"
    if name == "y":
        remedy += "." if has_formula else f", or if it is y, pass y={key!r}."
    else:
        remedy += f'. If it is meant to be one, name it in a formula: "y ~ {column} + .".'
    return ValueError(
        f"{title(key)} would be a predictor, but the values of {name} are made from it. {remedy}"
    )


def _matches(values: Column, table: Table, rows: np.ndarray) -> list[Any]:
    if table.block:
        X = table.block()[rows]
    else:
        each = (_as_numbers(column, rows) for column in table.columns())
        X = np.column_stack([np.zeros(len(rows)) if x is None else x for x in each])
    if (numbers := _as_numbers(values, rows)) is None:
        return []
    is_match = _are_curves(numbers, X)
    if (codes := values.take(rows).numbered).max() < len(rows) / 4:
        is_match |= _are_lines(codes, X)
    return [table.keys[j] for j in np.flatnonzero(is_match).tolist()]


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
