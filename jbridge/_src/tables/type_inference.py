"""Working out a first table's encoding: its names, and which columns are categories."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jbridge._src.core.rounding import epsilon_of
from jbridge._src.errors.messages import listed, warn
from jbridge._src.tables import labels
from jbridge._src.tables.columns import Column
from jbridge._src.tables.encoding import Encoding, Unweighted
from jbridge._src.tables.frames import Table, require_distinct
from jbridge._src.tables.labels import Label
from jbridge._src.tables.model_frame import ModelFrame

_MAX_RARE_TEXTS = 1000
_MIN_IDENTIFIERS = 20  # fewer distinct texts than this may be a tiny table's categories


def infer_encoding(
    frame: ModelFrame, counts: np.ndarray, is_random: Callable[[str], bool], has_intercept: bool
) -> Encoding:
    """From the rows that count, so that the others change nothing.

    A label that occurs only in absent rows is not even remembered.
    """
    table, levels, unweighted, alphabetical = frame.X, {}, [], []
    is_named = not isinstance(table.keys, range)
    sources = tuple(str(key) if is_named else f"x{key}" for key in table.keys)
    columns = [] if table.block else table.columns()
    for source, column in zip(require_distinct(sources), columns, strict=False):
        if column.is_categorical and (own := _levels(column, counts)):
            levels[source] = own
            unweighted += _unweighted(source, column, own, counts, ~frame.is_absent)
            alphabetical += [source] * (not column.is_ordered and labels.are_alphabetical(own))
    pairs = zip(sources, columns, strict=False)
    in_bars = [name for name, column in pairs if column.multiplier is not None]
    for name in (x for x in in_bars if len(levels.get(x, ())) < 2):
        raise ValueError(f"A random effect needs two groups or more, but {name} has fewer.")
    random = tuple(
        x for x, own in levels.items() if len(own) > 1 and (x in in_bars or is_random(x))
    )
    if not has_intercept and not any(_is_constant(x, counts > 0) for x in columns):
        # As in R. Otherwise the mean of one level would be fixed at 0.
        others = [name for name, own in levels.items() if len(own) > 1 and name not in random]
        random += tuple(sorted(others, key=lambda name: name.count(":"))[:1])
    encoding = Encoding(sources, levels, is_named, tuple(unweighted), frame.terms, random)
    encoding = dataclasses.replace(encoding, alphabetical=tuple(alphabetical))
    if levels:
        require_distinct(encoding.names)
    return encoding


def infer_epsilon(table: Table, encoding: Encoding) -> np.ndarray | float:
    """The rounding that each column of the design came with."""
    if table.block:
        return epsilon_of(table.block())
    each = [epsilon_of(column.values) for column in table.columns()]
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
    if num_rows >= _MIN_IDENTIFIERS and 2 * len(levels) > num_rows and column.multiplier is None:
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
