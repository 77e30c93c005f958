"""Missing values, all named in one error."""

from typing import Any

import numpy as np

Gaps = dict[str, tuple[Any, Any]]  # for each title, how many rows lack it, and the first of them

_MAX_LISTED = 100


def gaps_in(arrays: dict[str, np.ndarray], used: Any = True) -> Gaps:
    rows = {name: np.flatnonzero(np.isnan(values) & used) for name, values in arrays.items()}
    return {name: (len(each), each[0]) for name, each in rows.items() if len(each)}


def require_none(gaps: Gaps) -> None:
    if not gaps:
        return
    lines = [
        f"{title} is missing (null or NaN) in {count:,} of its rows, from row {first}."
        for title, (count, first) in list(gaps.items())[:_MAX_LISTED]
    ]
    lines += [f"So are {len(gaps) - _MAX_LISTED:,} more columns."] * (len(gaps) > _MAX_LISTED)
    raise ValueError(
        " ".join([*lines, 'Fill such rows, or drop them: fit does with missing="drop".'])
    )
