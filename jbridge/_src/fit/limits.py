"""Refusing a fit that cannot be held in memory, before any work is done on it."""

from typing import Any

import numpy as np

from jbridge._src.memory import require_room

# The user's design, ours, the scaled one and the model's are all alive while the model is built.
_DESIGN_COPIES = 4
_SQUARE_COPIES = 3  # a matrix, its factor, and the one it is made from


def require_room_for_model(X: Any, solver: str, can_be_wide: bool) -> None:
    """These are lower bounds, so that nothing is refused that could have run."""
    if not isinstance(X, np.ndarray):
        return
    num_rows, width = X.shape
    require_room(
        f"Fitting a dense design of {num_rows:,} by {width:,}",
        8 * _DESIGN_COPIES * X.size,
        "Pass a SciPy sparse matrix, or fewer rows.",
    )
    sides = {"cholesky": width, "wide": num_rows, "auto": min(X.shape) if can_be_wide else width}
    side = sides.get(solver, 0)
    require_room(
        f'With solver="{solver}", the {side:,} by {side:,} matrices',
        8 * _SQUARE_COPIES * side**2,
        'solver="wide" needs none as wide as X, "cholesky" none as tall, and "cg" none at all. '
        'A penalty needs "cholesky".',
    )
