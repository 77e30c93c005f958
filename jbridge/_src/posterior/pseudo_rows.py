"""Pseudo-observations, on which `select` compares two fits as well as on X's own rows.

When p > n every draw fits X's rows alike, so they alone would understate the uncertainty, and a
search would chase fitted noise. But if the columns are correlated, as genes are, new rows resemble
the old, and one column can speak for many. So these rows weigh as much as that allows.
"""

from typing import Any

import numpy as np

from jbridge._src.design.scaling import Scaling
from jbridge._src.tables.data import Data
from jbridge._src.tables.scaling import column_moments, column_sd

_LEAST, _MOST = 0.1, 2.0  # of their weight beside X's rows: see benchmarks/defaults.py
_BLOCK_ROWS, _BLOCK_COLUMNS = 256, 1024


def pseudo_rows(data: Data, scaling: Scaling, wide: int) -> tuple[Any, np.ndarray]:
    """A sparse matrix, to stack under X's rows once their weights sum to 1; and `free` columns.

    Centring the indicators of a factor with over `wide` of them would make it dense. Instead that
    factor has one of the orthonormal `free` columns, and whatever lies along them does not count.
    """
    weight = min(scaling.kept.sum() / data.counts.sum(), _MOST)  # as p more rows would have
    if weight > _LEAST:
        weight = min(weight, max(_odds_of_noise(data, scaling), _LEAST))
    # A product goes by its centred form, or the origin of a factor in it would change the choice.
    shears, sd = scaling.shear_matrix(), column_sd(data)
    if (products := np.flatnonzero(np.diff(shears.indptr))).size:
        centred = data.X[:, products] - data.X @ shears[:, products]
        sd[products] = column_moments(centred, data.emphasis)[1]
    rows, free = _independent(data, sd, wide)
    term = rows
    while (term := term @ shears).nnz:  # times the inverse of 1 − shears
        rows = rows + term
    return rows * np.sqrt(weight), free


def _independent(data: Data, sd: np.ndarray, wide: int) -> tuple[Any, np.ndarray]:
    """Rows whose Gram matrix is X's covariance, were the table's columns uncorrelated."""
    from scipy.sparse import block_diag, diags_array

    spans = data.encoding.references().values()
    blocks, done, free = [], 0, []
    for i, span in enumerate(spans):
        shares = data.emphasis @ data.X[:, span.start : span.stop] / data.emphasis.sum()
        roots = np.sqrt(np.r_[abs(1 - shares.sum()), shares])
        if len(span) > wide:
            own = diags_array(roots[1:], offsets=-1, shape=(len(roots), len(span)))
            free.append(np.pad(roots, (span.start + i, len(sd) + len(spans) - span.stop - i - 1)))
        else:
            own = roots[:, None] * (np.eye(len(roots))[:, 1:] - shares)
        blocks += [diags_array(sd[done : span.start]), own]
        done = span.stop
    rows = block_diag([*blocks, diags_array(sd[done:])], "csr")
    return rows, np.reshape(free, (-1, rows.shape[0])).T


def _odds_of_noise(data: Data, scaling: Scaling) -> float:
    """How much of the columns' correlation is chance, over the rest (Ledoit and Wolf, 2004)."""
    X, shares = scaling.design(data.X), data.emphasis / data.emphasis.sum()
    X = X if isinstance(X, np.ndarray) else X.matrix
    mean, sd, is_constant = column_moments(X, shares)
    units = ~is_constant / np.where(is_constant, 1, sd)
    X, mean = X * units[None, :], mean * units
    X = X if isinstance(X, np.ndarray) else X.tocsr()
    is_thin = not isinstance(X, np.ndarray) and (np.diff(X.indptr) ** 2.0).mean() < len(shares)
    squares, fourths = (_by_columns if is_thin else _by_rows)(X, mean, shares)
    chance = (fourths - squares) / data.counts.sum()
    real = squares - np.count_nonzero(units) - chance
    return chance / real if real > 0 else np.inf


def _by_rows(X: Any, mean: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The mean squared product of two centred rows, and of one with itself."""
    along, squares, fourths = X @ mean - mean @ mean / 2, 0.0, 0.0
    for start in range(0, len(shares), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        products = np.asarray(X[block] @ X.T - along[None, :]) - along[block, None]
        squares += shares[block] @ products**2 @ shares
        fourths += shares[block] @ np.diagonal(products, start) ** 2
    return squares, fourths


def _by_columns(X: Any, mean: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The same from the Gram matrix of a sparse X, where few pairs of columns meet."""
    from scipy.sparse import csr_array

    far = mean * (abs(mean) > 1)  # such columns are mostly full, and their means would cost digits
    X, mean = X - csr_array(np.ones((len(shares), 1))) @ csr_array(far[None]), mean - far
    weighted, columns, along = csr_array(X * shares[:, None]), X.T.tocsr(), X @ mean
    starts = range(0, X.shape[1], _BLOCK_COLUMNS)
    raw = sum(((columns[j : j + _BLOCK_COLUMNS] @ weighted).data ** 2).sum() for j in starts)
    lengths = (X**2).sum(axis=1) - 2 * along + mean @ mean
    return raw - 2 * shares @ along**2 + (mean @ mean) ** 2, shares @ lengths**2
