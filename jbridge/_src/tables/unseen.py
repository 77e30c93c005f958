"""Levels that new rows have and the fitted ones did not. Each becomes one more column."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.tables.encoding import Encoding
from jbridge._src.tables.formulas.terms import NewSlope
from jbridge._src.tables.frames import Table
from jbridge._src.tables.labels import Label


class Unseen(NamedTuple):
    source: str
    label: Label
    siblings: tuple[int, ...]  # the columns of the design whose effects its own resembles
    values: Any  # a sparse column
    is_level: bool  # or else a slope, which is not a difference from the first level's


def set_aside(encoding: Encoding, table: Table, used: np.ndarray) -> tuple[Table, list[Unseen]]:
    """The columns with the first level in place of each unseen one; and those."""
    from scipy.sparse import csc_array

    if not encoding.levels:
        return table, []
    columns, found = table.columns(), []
    for i, (source, span) in enumerate(encoding.spans()):
        known = encoding.levels.get(source, ())
        if known and (labels := columns[i].unseen(known, used)):
            codes = columns[i].codes((*known, *labels), used) - len(known)
            rows, siblings = np.flatnonzero(codes >= 0), tuple(span)
            shape, multiplier = (len(codes), len(labels)), columns[i].multiplier
            sizes = np.ones(len(rows)) if multiplier is None else multiplier[rows]
            indicators = csc_array((sizes, (rows, codes[rows])), shape=shape)
            for code, label in enumerate(labels):
                found.append(Unseen(source, label, siblings, indicators[:, code : code + 1], True))
            values = np.where(codes >= 0, np.array(known[0], object), columns[i].values)
            columns[i] = dataclasses.replace(columns[i], values=values)
    return Table.of(dict(enumerate(columns)), table.num_rows), found


def of_slopes(encoding: Encoding, slopes: Sequence[NewSlope]) -> list[Unseen]:
    from scipy.sparse import csc_array

    return [
        Unseen(x.term, x.label, encoding.places(x.siblings), csc_array(x.values[:, None]), False)
        for x in slopes
    ]


def appended(X: Any, unseen: list[Unseen]) -> Any:
    from scipy.sparse import hstack

    if not unseen:
        return X
    more = hstack([each.values for each in unseen], "csr")
    return np.hstack([X, more.toarray()]) if isinstance(X, np.ndarray) else hstack([X, more], "csr")
