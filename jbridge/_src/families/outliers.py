"""A family with light tails has one scale for all rows, which a single row can set."""

from collections.abc import Callable

import numpy as np

from jbridge._src.errors.messages import listed
from jbridge._src.xla.namespaces import median

_FAR = 30  # typical residuals, which Laplace noise exceeds once in a billion rows
_FEW = 0.15


def are_far(residual: np.ndarray, weights: np.ndarray, grain: float = 0) -> np.ndarray:
    """From their median, since a gross outlier can move the whole fit."""
    distance = abs(residual - median(residual, weights))
    return distance > _FAR * max(median(distance, weights), grain)


def caution(
    loss: Callable[..., np.ndarray], residual: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> str | None:
    is_far, shares = are_far(residual, weights), weights * loss(residual)
    is_few = is_far.sum() == 1 or weights @ is_far <= _FEW * weights.sum()
    if not is_few or len(rows) < 5 or 2 * shares[is_far].sum() <= shares.sum():
        return None
    which = "One row of y" if is_far.sum() == 1 else "A handful of the rows of y"
    return (
        f"{which} ({listed(rows[is_far].tolist())}), far from the rest, sets the scale of the "
        "noise. So the coefficients are shrunk too much, and their intervals mislead. Check the "
        'data, or fix scale=, or use family="student_t".'
    )
