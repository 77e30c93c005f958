"""One small Cholesky factorisation and its solves, as loops that XLA compiles into one kernel.

From JAX 0.12 these take half as long as LAPACK on a CPU, and a loop around them can be one kernel
too. Earlier versions run each operation of a loop apart, and there LAPACK is the faster.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import loops
from jbridge._src.xla.linalg import matmul

MAX_SIZE = 72 if jax.__version_info__ >= (0, 12) else 0  # a larger one leaves the nearest cache
_STAGE = 28  # columns. Each stage is a loop over only the part of the factor that is not zero
_VECTOR = 4


def draw(gram: Array, ridge: Array, linear: Array, normals: Array) -> tuple[Array, Array]:
    """As `lanes.draw`, for one matrix."""
    size = len(ridge)
    bordered = jnp.column_stack([gram[:-1, :-1] + jnp.diag(ridge), linear])
    bordered = jnp.pad(bordered, ((0, 0), (0, -(size + 1) % _VECTOR)))
    upper, length = bordered[:0], _VECTOR * -(-size // -(-size // _STAGE) // _VECTOR)
    for first in range(0, size, length):
        rows = _stage(upper[:, first:], bordered[first : first + length, first:])
        upper = jnp.concatenate([upper, jnp.pad(rows, ((0, 0), (first, 0)))])
    lower, places = lax.optimization_barrier(upper[:, :size].T), np.arange(size, dtype=np.int32)

    def substitute(done: Array, right: Array) -> Array:
        j = size - 1 - done
        row = _at(lower, j)
        solved = lax.optimization_barrier(_at(right, j) / _at(row, j))
        return jnp.where(places == j, solved, right - solved * row)

    solved = loops.fori_loop(np.int32(0), np.int32(size), substitute, upper[:, size] + normals)
    return jnp.diagonal(lower), solved


def _stage(earlier: Array, rows: Array) -> Array:
    """The next rows of L′, from the matrix's. Both arguments begin at the first one's diagonal."""
    places = np.arange(rows.shape[1], dtype=np.int32)

    def eliminate(j: Array, upper: Array) -> Array:
        above = lax.optimization_barrier(_at(upper, j, axis=1))
        row = lax.optimization_barrier(_at(rows, j) - matmul(above, upper))
        row = jnp.where(places >= j, row / jnp.sqrt(_at(row, j)), 0)
        place = len(earlier) + j
        return lax.dynamic_update_index_in_dim(upper, row, place, 0, allow_negative_indices=False)

    start = jnp.concatenate([earlier, jnp.zeros_like(rows)])
    return loops.fori_loop(np.int32(0), np.int32(len(rows)), eliminate, start)[len(earlier) :]


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
