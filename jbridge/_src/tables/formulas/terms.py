"""The columns of a formula's terms. No level is left out, so none is a reference."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.tables.columns import Column, title
from jbridge._src.tables.labels import Label


class NewSlope(NamedTuple):
    """A numeric column's product with a level that the fit never saw."""

    term: str
    label: Label
    siblings: tuple[str, ...]  # its products with the levels that it saw
    values: np.ndarray


class Evaluated(NamedTuple):
    table: dict[str, Column]
    terms: dict[str, tuple[str, ...]]  # the columns of each
    new_slopes: list[NewSlope]
    offset: Column | None


def add_term(
    result: Evaluated, name: str, parts: list[dict[str, Column]], used: Any, levels: Any
) -> None:
    if len(parts) == 1:
        result.table.update(parts[0])
        return
    is_factor = [all(x in levels for x in part) for part in parts]
    factors = {
        x: column for part in itertools.compress(parts, is_factor) for x, column in part.items()
    }
    numeric = [part.items() for part, flag in zip(parts, is_factor, strict=True) if not flag]
    cells, group = crossed(factors, used, levels) if factors else None, ":".join(factors)
    if cells and not numeric:
        result.table[name] = cells
        return
    for chosen in itertools.product(*numeric):
        label = ":".join(each for each, _ in chosen)
        product = np.prod([column.numbers(used) for _, column in chosen], axis=0)
        if cells is None:
            result.table[label] = Column(title(label), product)
            continue
        known = levels[group] if group in levels else levels.setdefault(group, cells.levels(used))
        unseen = cells.unseen(known, used)
        codes = cells.codes((*known, *unseen), used)
        slopes = [
            np.where(codes < 0, np.nan, product * (codes == i))
            for i in range(len(known) + len(unseen))
        ]
        names = tuple(f"{label}:{group}[{level}]" for level in known)
        result.table.update(
            {x: Column(title(x), each) for x, each in zip(names, slopes, strict=False)}
        )
        for level, each in zip(unseen, slopes[len(known) :], strict=True):
            result.new_slopes.append(NewSlope(f"{label}:{group}", level, names, each))


def spelling(label: str) -> str:
    """As it stands in the label of a cell."""
    return repr(label) if ":" in label else label


def crossed(factors: dict[str, Column], used: Any, levels: Any) -> Column:
    """One factor, whose levels are the combinations of theirs, spelled as in the fit."""
    if len(factors) == 1:
        return next(iter(factors.values()))
    texts = []
    for name, column in factors.items():
        own = (*levels[name], *column.unseen(levels[name], used))
        spelled = [spelling(str(x)) for x in own]
        texts.append(np.array([*spelled, None], object)[column.codes(own, used)])
    labels = np.array(
        [None if None in row else ":".join(row) for row in zip(*texts, strict=True)], object
    )
    return Column(title(":".join(factors)), labels, [], is_declared=True, is_literal=True)
