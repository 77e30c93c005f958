"""A few rows that stand for many, in least squares."""

import math
from typing import Any

import numpy as np

from jbridge._src.design import row_blocks


def suits(shape: tuple[int, int], solver: str) -> bool:
    """Whether the design is tall, and its solver's draws do not depend on the rows themselves."""
    return shape[0] > 4 * (shape[1] + 2) and solver not in ("wide", "cg")


def condensed(X: Any, more: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows whose means and mean products are the weighted ones of X with `more` columns after it.

    There is one more of them than there are columns. They come from a QR factorisation, since a
    Gram matrix would lose half the digits.
    """
    size, roots = 1 + X.shape[1] + more.shape[1], np.sqrt(weights / weights.sum())
    triangle = np.zeros((size, size))
    for rows, block in row_blocks.by_rows(X):
        block = np.column_stack([np.ones(len(block)), block, more[rows]])
        block *= roots[rows, None]
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    triangle[0] *= np.sign(triangle[0, 0])
    # The reflection that turns the first column back into ones.
    normal = np.eye(1, size)[0] - 1 / math.sqrt(size)
    triangle -= np.outer(normal, 2 * normal @ triangle / (normal @ normal))
    return math.sqrt(size) * triangle[:, 1:]
