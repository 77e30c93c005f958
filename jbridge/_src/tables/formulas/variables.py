"""A column as a formula's code sees it, which depends on its values and not on its dtype."""

import datetime
from typing import Any

import numpy as np

from jbridge._src.errors.extras import import_extra
from jbridge._src.tables.columns import Column


def kind_of(column: Column, rows: np.ndarray) -> Any:
    """What new rows will be read as: a word, or for a factor its levels and whether they rise."""
    if column.categories:
        return {"levels": list(column.declared), "ordered": column.is_ordered}
    first = column.values[np.argmax(rows)]
    if isinstance(first, datetime.date | np.datetime64):
        return "date"
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return "duration"
    return "text" if column.is_text else "number"


def as_series(column: Column, rows: np.ndarray, kind: Any) -> Any:
    """Those `rows`, in which nothing is missing. Numbers are float64, so that none wraps around."""
    pandas = import_extra("pandas", "formula")
    if kind == "number":
        return pandas.Series(column.numbers(rows)[rows])
    if isinstance(kind, dict):
        new = column.unseen(tuple(kind["levels"]), rows)  # which has no place in the order
        dtype = pandas.CategoricalDtype([*kind["levels"], *new], kind["ordered"] and not new)
        return pandas.Series(column.labels[rows], dtype=dtype)
    if rows.any() and not column.is_text and kind_of(column.take(rows), np.ones(1)) != kind:
        row = int(np.argmax(rows))
        raise TypeError(
            f"{column.title} held {'text' if kind == 'text' else kind + 's'} in the fit, but row "
            f"{row} is {column.labels[row]!r}."
        )
    if kind == "text":
        return pandas.Series(column.labels[rows], dtype=str)
    values = pandas.Series(column.values[rows])
    if kind == "duration":
        return pandas.to_timedelta(values)
    return pandas.to_datetime(values, format="ISO8601")
