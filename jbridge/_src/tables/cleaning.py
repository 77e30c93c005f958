"""What saving a table adds to it: empty rows, empty columns, and a column of row numbers."""

import re
from typing import Any

import numpy as np

from jbridge._src.errors.messages import listed, warn
from jbridge._src.tables import frames
from jbridge._src.tables.columns import Column

# What pandas, Polars and readr call a column whose header is blank. An index is the first.
_NAMELESS = re.compile(r"\s*|Unnamed: \d+(\.\d+)*|\.\.\.\d+|_duplicated_\d+|__UNNAMED__\d+")
_INDEX = re.compile(r"\s*|Unnamed: 0(\.\d+)*|\.\.\.1|__UNNAMED__0")
_RESET = ("index", "level_0", "rownames")  # which may be a predictor's names too


def empty_rows(table: frames.Table, y: Column | None = None) -> np.ndarray:
    """A frame's rows that have no y, and nothing in any column that has a name."""
    if not table.is_frame:
        return np.zeros(table.num_rows, bool)
    rows = np.ones(table.num_rows, bool) if y is None else y.is_missing
    if table.block and rows.any():
        is_named = [not _NAMELESS.fullmatch(str(key)) for key in table.keys]
        block = table.block()
        rows &= np.isnan(block[:, np.argmax(is_named)])
        rows[rows] = np.isnan(block[np.ix_(rows, is_named)]).all(axis=1)
        return rows
    for key in (x for x in table.keys if not _NAMELESS.fullmatch(str(x))):
        if not rows.any():
            break
        rows &= table.column(key).is_missing
    return rows


def empty_new_rows(X: Any, num_rows: int) -> np.ndarray:
    """They predict NaN, unless there is nothing else to predict."""
    table = frames.as_table("X", X)
    if table is None or table.num_rows != num_rows:
        return np.zeros(num_rows, bool)
    rows = empty_rows(table)
    return rows & ~rows.all()


def columns(table: frames.Table, rows: np.ndarray, is_quiet: bool = False) -> list[Any]:
    """The keys of those that hold nothing in these rows, or only their numbers or names."""
    if not table.is_frame:
        return []
    if table.block:
        first = table.block()[np.argmax(rows)]
        suspects = [table.keys[j] for j in np.flatnonzero(np.isnan(first)).tolist()]
    else:
        suspects = [x for x in table.keys if table.column(x).take([np.argmax(rows)]).is_missing[0]]
    empty = [x for x in suspects if table.column(x).is_missing[rows].all()]
    nameless = [x for x in table.keys if _NAMELESS.fullmatch(str(x)) and x not in empty]
    for key in nameless:
        _require_index(table, key, rows)
    for key in filter(table.has, _RESET):
        _refuse_row_numbers(table.named(key), rows)
    if len(empty) + len(nameless) == len(table.keys):
        return []  # and the error that follows says that they are missing
    if not is_quiet and (named := [x for x in empty if not _NAMELESS.fullmatch(str(x))]):
        warn(f"Columns of X with nothing in them ({listed(named)}) are left out.")
    return empty + nameless


def _refuse_row_numbers(column: Column, rows: np.ndarray) -> None:
    values = column.present(rows)
    if len(values) == rows.sum() > 2 and all(type(x) is int for x in values):
        raise ValueError(
            f"{column.title} looks like row numbers: it starts with {listed(values[:3])}. Drop it, "
            "or if it is a predictor, give it another name."
        )


def _require_index(table: frames.Table, key: Any, rows: np.ndarray) -> None:
    column = table.column(key)
    values = column.present(rows)
    is_index = len(values) == rows.sum() and not any(isinstance(x, float) for x in values)
    if not (is_index and _INDEX.fullmatch(str(key))):
        row = int(np.argmax(rows & ~column.is_missing))
        raise ValueError(
            f"{column.title} has no name, but holds {column.labels[row]!r} in row {row}. Name it "
            "if it is a predictor, or else drop it. If the file has lines above its header, read "
            "it with skiprows=."
        )
