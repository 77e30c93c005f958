"""Rows and columns are taken by place. These notice when their labels say otherwise."""

from typing import Any

import numpy as np

from jbridge._src.errors.messages import warn


def require_one_index(**given: Any) -> None:
    if message := _index_message(given):
        raise ValueError(message)


def warn_of_indexes(**given: Any) -> None:
    """For the callers that have always paired such rows by place, where some mean that."""
    if message := _index_message(given):
        warn(f"{message} They are being paired by position.")


def warn_of_clash(place: int, label: Any, remedy: str) -> None:
    warn(
        f"A whole number is a column's place, from 0, so {place} is the column labelled {label!r} "
        f"and not the one labelled {place}. For that one, {remedy}."
    )


def warn_of_numbered_columns(X: Any, places: Any) -> None:
    """For the callers that know a frame's columns by place alone."""
    labels = list(map(str, getattr(X, "columns", ())))
    for place in np.ravel(np.array(() if places is None else places, object)).tolist():
        is_place = isinstance(place, int | np.integer) and -len(labels) <= place < len(labels)
        if is_place and str(place) in labels and labels[place] != str(place):
            warn_of_clash(place, labels[place], f"pass {labels.index(str(place))}")


def _index_message(given: dict[str, Any]) -> str | None:
    indexes = {
        name: value.index
        for name, value in given.items()
        if hasattr(getattr(value, "index", None), "equals")
    }
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if len(index) == len(indexes[first]) and not index.equals(indexes[first]):
            return (
                f"{first} and {name} have different indexes. Align them with {name}.loc[{first}"
                f".index], or pass {name}.to_numpy() to pair the rows by position."
            )
    return None
