"""Working out a first table's encoding: its names, and which columns are categories."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.messages import listed, warn
from jbridge._src.tables import columns, frames, labels
from jbridge._src.tables.columns import Column
from jbridge._src.tables.encoding import Encoding, Unweighted, as_matrix, require_matrix, title
from jbridge._src.tables.labels import Label

_MAX_RARE_TEXTS = 1000
_MIN_IDENTIFIERS = 20  # fewer distinct texts than this may be a tiny table's categories


class Opened(NamedTuple):
    """A table whose values have not been read yet."""

    content: Any  # a matrix, or a list of columns
    sources: tuple[str, ...]
    is_named: bool


def open_table(X: Any, names: Any) -> Opened:
    table = frames.as_table("X", X)
    if table is None:
        matrix = as_matrix(X, is_row=False)
        return Opened(matrix, _array_names(names, matrix.shape[1]), names is not None)
    if names is not None:
        raise ValueError("names is for arrays. X is a data frame, so rename its columns instead.")
    require_matrix((table.num_rows, len(table.keys)))
    sources = _require_distinct(tuple(map(str, table.keys)))
    if table.block:
        return Opened(table.block(), sources, True)
    return Opened([table.column(key, title(key)) for key in table.keys], sources, True)


def infer_encoding(
    opened: Opened,
    counts: np.ndarray,
    is_known: Any,
    is_random: Callable[[str], bool],
    has_intercept: bool,
) -> Encoding:
    """From the rows that count, so that the others change nothing.

    A label that occurs only where `is_known` is false is not even remembered.
    """
    levels, unweighted = {}, []
    table = opened.content if isinstance(opened.content, list) else ()
    for source, column in zip(opened.sources, table, strict=False):
        if column.is_categorical and (own := _levels(column, counts)):
            levels[source] = own
            unweighted += _unweighted(source, column, own, counts, is_known)
    random = tuple(name for name, own in levels.items() if len(own) > 1 and is_random(name))
    if not has_intercept and not any(_is_constant(x, counts > 0) for x in table):
        # As in R. Otherwise the mean of one level would be fixed at 0.
        others = [name for name, own in levels.items() if len(own) > 1 and name not in random]
        random += tuple(sorted(others, key=lambda name: name.count(":"))[:1])
    encoding = Encoding(opened.sources, levels, opened.is_named, tuple(unweighted), random=random)
    if levels:
        _require_distinct(encoding.names)
    return encoding


def infer_epsilon(opened: Opened, encoding: Encoding) -> np.ndarray | float:
    """The rounding that each column of the design came with."""
    if not isinstance(opened.content, list):
        return columns.epsilon(opened.content.dtype)
    each = [columns.epsilon(column.values.dtype) for column in opened.content]
    return np.repeat(each, [len(span) for _, span in encoding.spans()])


def infer_classes(
    y: Column, used: np.ndarray, kind: str | None, positive: Any = None
) -> tuple[Label, ...]:
    """`kind` is "ordered" or "unordered" for a family of several classes."""
    classes = y.levels(used)
    if positive is not None:
        label = labels.tidy(positive)
        if label not in classes:
            raise ValueError(f"positive is {positive!r}, but y's labels are {listed(classes)}.")
        return tuple(sorted(classes, key=lambda x: x == label))
    has_order = y.is_ordered or _are_rising(classes)
    if kind == "ordered" and not (y.is_ordered or (has_order and not y.is_text)):
        raise ValueError(
            f"y's labels ({listed(classes)}) need a declared order. Pass pandas.Categorical(y, "
            "categories=[...], ordered=True), a Polars Enum, or numbers."
        )
    if not kind and len(classes) == 2 and not has_order:
        raise ValueError(
            f"y's labels are {classes[0]!r} and {classes[1]!r}, so say whose probability to model: "
            f"pass positive={classes[0]!r} or positive={classes[1]!r}."
        )
    if kind and (empty := [x for x in y.declared or y.present() if x not in classes]):
        warn(f"Classes of y with no rows ({listed(empty)}) are left out, and are never predicted.")
    return classes


def _is_constant(column: Column, used: np.ndarray) -> bool:
    """And not 0, so that it can stand for an intercept."""
    if column.is_categorical:
        return len(column.present(used)) == 1
    values = column.numbers(used)[used]
    return bool(values[0]) and not np.ptp(values)


def _are_rising(classes: tuple[Label, ...]) -> bool:
    values: list[Any] = list(map(labels.as_number, classes))
    return None not in values and bool((np.diff(values) > 0).all())


def _levels(column: Column, counts: np.ndarray) -> tuple[Label, ...]:
    used = counts > 0
    levels, num_rows = column.levels(used), max(counts.sum(), used.sum())
    if column.categories is None:
        column.refuse_numbers_as_text(used)
        column.refuse_quantities_as_text(used)
        if labels.is_yes_or_no([x for x in levels if not labels.is_marker(x)]):
            column.refuse_markers(used)
        if len(levels) == num_rows >= _MIN_IDENTIFIERS:
            raise ValueError(
                f"{column.title} has a different text in every row, like an identifier. Drop it."
            )
        if len(levels) > max(_MAX_RARE_TEXTS, num_rows / 2):
            raise ValueError(
                f"{column.title} has {len(levels):,} categories in {used.sum():,} rows, like an "
                "identifier. Drop it, or if it is meant as a factor give it a categorical dtype."
            )
    if num_rows >= _MIN_IDENTIFIERS and 2 * len(levels) > num_rows:
        warn(
            f"{column.title} has {len(levels):,} categories in {used.sum():,} rows, like an "
            "identifier. Each gets a coefficient. If that is not meant, drop the column."
        )
    return levels


def _unweighted(
    source: str, column: Column, levels: tuple[Label, ...], counts: np.ndarray, is_known: Any
) -> list[Unweighted]:
    known = set(levels)
    others = () if counts.all() else tuple(x for x in column.levels(is_known) if x not in known)
    if not others:
        return []
    warn(
        f"{column.title} has categories ({listed(others)}) only in rows of weight 0. They get no "
        "coefficient, and are predicted as the average of the others."
    )
    codes = column.codes(levels, counts > 0)
    totals = np.bincount(codes[codes >= 0], counts[codes >= 0], len(levels))
    return [Unweighted(source, others, tuple((totals / totals.sum()).tolist()))]


def _array_names(names: Any, width: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{j}" for j in range(width))
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != width:
        raise ValueError(f"names has {len(names)} entries, but X has {width} columns.")
    return _require_distinct(names)


def _require_distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"Columns of X need distinct names, but {listed(repeated)} is repeated.")
    return names
