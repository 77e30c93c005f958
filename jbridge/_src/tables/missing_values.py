"""Finding missing values; and refusing them in one error, dropping their rows or filling them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jbridge._src.design import coding, matrices
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.errors.messages import listed, warn
from jbridge._src.tables.columns import Column, is_real, title
from jbridge._src.tables.frames import Table

Missing = dict[str, np.ndarray]  # for each title, the numbers of the rows that lack it

_MAX_LISTED, _MAX_COUNTED = 100, 8
_IMPUTED_COPIES = 16  # each chain has its own X


def in_any(columns: Iterable[Column], num_rows: int) -> np.ndarray:
    return np.any([np.zeros(num_rows, bool), *(x.is_missing for x in columns)], axis=0)


def in_columns(columns: Iterable[Column]) -> Missing:
    return {x.title: rows for x in columns if len(rows := np.flatnonzero(x.is_missing))}


def in_arrays(arrays: Mapping[str, np.ndarray]) -> Missing:
    return in_columns(Column(name, values) for name, values in arrays.items())


def in_table(table: Table) -> Missing:
    block = table.block and table.block()
    if matrices.is_sparse(block):
        block = matrices.as_csr(block)
    elif coding.is_narrow(block):
        return {}
    elif block is None or not is_real(block.dtype):
        return in_columns(table.columns())
    return {title(table.keys[j]): rows for j, rows in in_matrix(block).items()}


def in_matrix(matrix: Any) -> dict[int, np.ndarray]:
    """By the number of the column, for a dense or CSR matrix."""
    if isinstance(matrix, ByteMatrix):
        return {}
    if isinstance(matrix, np.ndarray):
        places = np.flatnonzero(np.isnan(matrix).any(axis=0)).tolist()
        return {j: np.flatnonzero(np.isnan(matrix[:, j])) for j in places}
    entries = np.flatnonzero(np.isnan(matrix.data))
    entries = entries[np.argsort(matrix.indices[entries], kind="stable")]
    rows = np.searchsorted(matrix.indptr, entries, "right") - 1
    distinct, starts = np.unique(matrix.indices[entries], return_index=True)
    return dict(zip(distinct.tolist(), np.split(rows, starts)[1:], strict=True))


def refuse(missing: Missing, used: np.ndarray | None = None) -> None:
    """Any in the rows that are `used`, which by default are all."""
    if not (missing := missing if used is None else _among(missing, used)):
        return
    lines = [
        f"{name} is missing (null or NaN) in {len(rows):,} of its rows, from row {rows[0]}."
        for name, rows in list(missing.items())[:_MAX_LISTED]
    ]
    lines += [f"So are {len(missing) - _MAX_LISTED:,} more columns."] * (len(missing) > _MAX_LISTED)
    advice = 'Fill such rows, or fit with missing="drop", or for gaps in X, missing="impute".'
    raise ValueError(" ".join([*lines, advice]))


def drop(missing: Missing, used: np.ndarray, is_quiet: bool) -> np.ndarray:
    """Which of the rows that are `used` lack nothing. A warning counts the others."""
    missing, is_complete = _among(missing, used), used.copy()
    for rows in missing.values():
        is_complete[rows] = False
    if not is_complete.any():
        raise ValueError(f"Every row has a missing value, in {_counted(missing)}.")
    if missing and not is_quiet:
        warn(
            f"Dropped {used.sum() - is_complete.sum():,} of {used.sum():,} rows for missing "
            f"values, in {_counted(missing)}. They are listed in `dropped_rows`."
        )
    return is_complete


def filled(
    matrix: Any, used: np.ndarray, names: tuple[str, ...], means: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A dense design with each column's mean in its gaps; and where those are."""
    if isinstance(matrix, ByteMatrix):
        raise ValueError(
            "Missing calls in an array of bytes are filled at their means, so leave out "
            'missing="impute". Or pass floats, with NaN for what is missing.'
        )
    if not isinstance(matrix, np.ndarray):
        matrices.require_room_for_dense(matrix.shape, 8, copies=_IMPUTED_COPIES)
        matrix = matrix.toarray()
    gaps = np.isnan(matrix) & used[:, None]
    if means is None:
        if empty := [names[j] for j in np.flatnonzero(gaps[used].all(axis=0))]:
            raise ValueError(f"X has no value at all in {listed(empty)}, so drop that from it.")
        means = np.nanmean(matrix[used], axis=0)
    return np.where(gaps, means, matrix), gaps


def _among(missing: Missing, used: np.ndarray) -> Missing:
    return {name: rows[used[rows]] for name, rows in missing.items() if used[rows].any()}


def _counted(missing: Missing) -> str:
    parts = [
        f"{name.removeprefix('Column ').removesuffix(' of X')} ({len(rows):,})"
        for name, rows in missing.items()
    ]
    rest = len(parts) - _MAX_COUNTED
    return ", ".join(parts[:_MAX_COUNTED]) + f" and {rest:,} more" * (rest > 0)
