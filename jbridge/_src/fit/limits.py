"""Refusing a fit that cannot be held in memory, before any work is done on it."""

import dataclasses
from typing import Any

import numpy as np

from jbridge._src.matrices import is_sparse
from jbridge._src.memory import require_room
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.protocols.prior import Prior
from jbridge._src.sampling.sample import require_room_for_draws
from jbridge._src.tables.data import Data

# The user's design, ours, the scaled one and the model's are all alive while the model is built.
DESIGN_COPIES = 4
_SQUARE_COPIES = 3  # a matrix, its factor, and the one it is made from


def require_room_for_sparse_draws(X: Any, num_chains: int, num_samples: int) -> None:
    """A sparse X can have more columns than are worth naming before that is known."""
    if is_sparse(X) and X.ndim == 2 and X.shape[1]:
        require_room_for_draws(num_chains, num_samples, [Parameter("beta", X.shape[1:])], (), 8)


def within_limits(data: Data, prior: Prior, sampler: Any, solver: str) -> Data:
    """A large frame of factors is coded sparsely. It is made dense if the sampler needs that."""
    can_be_wide, is_dense = prior.gives("draw_precision"), isinstance(data.X, np.ndarray)
    takes_sparse = (
        can_be_wide and solver in ("auto", "cg") and sampler in ("auto", "tuned", "stable")
    )
    if not is_dense and (takes_sparse or not data.encoding.levels):
        return data
    _require_room_for_dense(data.X, solver, can_be_wide)
    return data if is_dense else dataclasses.replace(data, X=data.X.toarray())


def _require_room_for_dense(X: Any, solver: str, can_be_wide: bool) -> None:
    """These are lower bounds, so that nothing is refused that could have run."""
    num_rows, width = X.shape
    require_room(
        f"Fitting a dense design of {num_rows:,} by {width:,}",
        8 * DESIGN_COPIES * num_rows * width,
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
