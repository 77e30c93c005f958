"""Refusing code whose value in one row depends on which other rows it is given.

No reading of a user's function can settle that. So whenever code is run on several rows, it is run
again on every row in other company, and on the most telling ones alone.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jbridge._src.core.rounding import epsilon_of
from jbridge._src.tables.columns import Column, is_real

_NUM_PARTS, _MAX_ALONE = 12, 16


def dependent_row(
    whole: dict[str, Column],
    run: Callable[[np.ndarray], dict[str, Column]],
    inputs: Iterable[Column],
) -> int | None:
    """One that `run` gives another value, or none, when it is apart from the rest."""
    columns = [*inputs, *whole.values()]
    num_rows = len(columns[-1].values)
    if num_rows < 2:
        return None
    alone = list(dict.fromkeys(row for column in columns for row in extremes(column)))
    order = np.random.default_rng(0).permutation(num_rows)
    parts = np.array_split(order, min(num_rows, _NUM_PARTS))
    numeric = [x.values.astype(float) for x in whole.values() if is_real(x.values.dtype)]
    size = max(
        (np.median(abs(x[np.isfinite(x)])) for x in numeric if np.isfinite(x).any()), default=0
    )
    for rows in [*np.array(alone[:_MAX_ALONE])[:, None], *parts]:
        try:
            found = run(rows)
        except (ValueError, TypeError):
            return int(rows[0])
        for name, column in whole.items():
            if name not in found:
                return int(rows[0])
            rounding = max(1e-9, 16 * epsilon_of(column.values))
            for row in rows[~agree(column.take(rows), found[name], rounding, size)][:1]:
                return int(row)
    return None


def agree(first: Column, second: Column, rounding: float, size: float) -> np.ndarray:
    """In each row, but for that much `rounding` relative to the value, or to `size`."""
    if not (is_real(first.values.dtype) and is_real(second.values.dtype)):
        return first.labels == second.labels
    one, other = (x.values.astype(float) for x in (first, second))
    return np.isclose(one, other, rounding, rounding * size, equal_nan=True)


def extremes(column: Column) -> Iterator[int]:
    """The least and the greatest, or the rarest and the commonest."""
    values = column.values
    if not is_real(values.dtype):
        codes = column.numbered
        values = np.bincount(codes)[codes]
    yield from (int(np.argmin(values)), int(np.argmax(values)))
