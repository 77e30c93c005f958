"""Rows that stand in for new ones, where X's own are too few to.

When p > n every draw fits X's rows alike, so they alone would understate the uncertainty, and a
search would chase fitted noise. But if the columns are correlated, as genes are, new rows resemble
the old, and one column can speak for many. So the stand-ins weigh as much as that allows.
"""

from typing import Any

import numpy as np

from jbridge._src.tables.data import Data
from jbridge._src.tables.scaling import Scaling, column_moments, column_sd

_LEAST, _MOST = 0.1, 2.0  # of their weight beside X's rows: see benchmarks/defaults.py
_BLOCK_ROWS = 256


def novel_rows(data: Data, scaling: Scaling) -> Any:
    """A sparse matrix, to stack under X's rows once their weights sum to 1."""
    weight = min(scaling.kept.sum() / data.counts.sum(), _MOST)  # as p more rows would have
    if weight > _LEAST:
        weight = min(weight, max(_odds_of_noise(data, scaling), _LEAST))
    return _independent(data) * np.sqrt(weight)


def _independent(data: Data) -> Any:
    """Rows whose Gram matrix is X's covariance, were the table's columns uncorrelated."""
    from scipy.sparse import block_diag, diags_array

    sd, blocks, done = column_sd(data), [], 0
    for span in data.encoding.references().values():
        shares = data.emphasis @ data.X[:, span.start : span.stop] / data.emphasis.sum()
        roots = np.sqrt(np.r_[abs(1 - shares.sum()), shares])[:, None]
        blocks += [diags_array(sd[done : span.start]), roots * (np.eye(len(roots))[:, 1:] - shares)]
        done = span.stop
    return block_diag([*blocks, diags_array(sd[done:])], "csr")


def _odds_of_noise(data: Data, scaling: Scaling) -> float:
    """How much of the columns' correlation is chance, over the rest (Ledoit and Wolf, 2004)."""
    X, shares = scaling.design(data.X), data.emphasis / data.emphasis.sum()
    X = X if isinstance(X, np.ndarray) else X.matrix
    mean, sd, is_constant = column_moments(X, shares)
    units = ~is_constant / np.where(is_constant, 1, sd)
    X, mean = X * units[None, :], mean * units
    X = X if isinstance(X, np.ndarray) else X.tocsr()
    along, squares, fourths = X @ mean - mean @ mean / 2, 0.0, 0.0
    for start in range(0, len(shares), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        products = np.asarray(X[block] @ X.T - along[None, :]) - along[block, None]
        squares += shares[block] @ products**2 @ shares
        fourths += shares[block] @ np.diagonal(products, start) ** 2
    chance = (fourths - squares) / data.counts.sum()
    real = squares - np.count_nonzero(units) - chance
    return chance / real if real > 0 else np.inf
