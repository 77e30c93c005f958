"""lme4's `(x | g)`: a factor for each effect, whose indicators are multiplied by that effect."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jbridge._src.tables.columns import Column, title
from jbridge._src.tables.formulas.grammar import Bar, Factor
from jbridge._src.tables.formulas.terms import Evaluated, add_term, crossed

INTERCEPT = "intercept"


def evaluate(
    bar: Bar, values: Callable[[Factor], dict[str, Column]], used: np.ndarray, levels: Any
) -> dict[str, tuple[str, Column]]:
    """For each effect, its column's name and the column. It adds to `levels` any that it lacks."""
    group = _group(bar, values, used, levels)
    effects = {INTERCEPT: np.ones(len(used))} if bar.has_intercept else {}
    for label, column in _columns(bar, values, used, levels).items():
        if (key := f"{label}|{bar.name}") not in levels and not column.is_categorical:
            effects[label] = column.numbers(used)
            continue
        known = levels[key] if key in levels else levels.setdefault(key, column.levels(used))
        codes, has_reference = column.codes(known, used), bool(effects)
        for code, level in list(enumerate(known))[has_reference:]:
            effects[f"{label}[{level}]"] = np.where(codes < 0, np.nan, codes == code)
    result: dict[str, tuple[str, Column]] = {}
    for label, multiplier in effects.items():
        name = bar.name if bar.has_intercept and not result else f"{label}:{bar.name}"
        is_blank = np.isnan(multiplier)
        labels = group.values
        if is_blank.any():
            labels = np.where(is_blank, np.array(None), group.labels)
        fields: Any = {"values": labels, "multiplier": np.nan_to_num(multiplier)}
        result[label] = name, dataclasses.replace(group, title=title(name), **fields)
    return result


def _group(bar: Bar, values: Any, used: np.ndarray, levels: Any) -> Column:
    """It is a factor whatever its dtype."""
    parts = {name: x for factor in bar.group for name, x in values(factor).items()}
    if len(parts) != len(bar.group):
        raise ValueError(f"In the formula, {bar.name} after the bar must be one column of labels.")
    parts = {
        name: dataclasses.replace(x, categories=x.categories or []) for name, x in parts.items()
    }
    for name, column in parts.items():
        if f"|{name}" not in levels and len(parts) > 1:
            levels[f"|{name}"] = column.levels(used)
    return crossed(parts, used, {name: levels.get(f"|{name}") for name in parts})


def _columns(bar: Bar, values: Any, used: np.ndarray, levels: Any) -> dict[str, Column]:
    result = Evaluated({}, {}, [], None)
    for term in bar.effects:
        parts = [values(factor) for factor in term]
        for name, column in (item for part in parts for item in part.items()):
            if len(term) > 1 and column.is_categorical:
                raise ValueError(
                    f"Before a bar, a product must be of numbers, but {name} is a factor. Add the "
                    "product to the frame as a column."
                )
        add_term(result, ":".join(x.text for x in term), parts, used, {})
    return result.table
