"""One small Cholesky factorisation and its solve, as loops that XLA compiles into one kernel.

From JAX 0.12 these take half as long as LAPACK on a CPU, and a loop around them can be one kernel
too. Earlier versions run each operation of a loop apart, and there LAPACK is the faster.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import batching, lapack, loops
from jbridge._src.xla.linalg import matmul

_MAX_SIZE = 112 if jax.__version_info__ >= (0, 12) else 0  # a larger one leaves the nearest cache
_STAGE = 28  # columns. Each stage is a loop over only the part of the factor that is not zero
_VECTOR = 4


def cholesky(lower: Array) -> Array:
    """As `lapack.cholesky`, except that a failure leaves NaN only from its own pivot on."""
    return _where_faster(_cholesky, lapack.cholesky, lower)


def solve_transposed(factor: Array, right: Array) -> Array:
    """L′⁻¹ right, for a vector."""
    return _where_faster(
        _substitute, functools.partial(lapack.solve, transpose=True), factor, right
    )


def _where_faster(own: Callable[..., Array], usual: Callable[..., Array], *arrays: Array) -> Array:
    if len(arrays[0]) > _MAX_SIZE:
        return usual(*arrays)
    on_cpu = batching.differentiable_as(batching.in_turn(own), usual)
    return lax.platform_dependent(*arrays, cpu=on_cpu, default=usual)


def _cholesky(lower: Array) -> Array:
    size = len(lower)
    matrix = jnp.pad(lower.T, ((0, 0), (0, -size % _VECTOR)))
    upper, length = matrix[:0], math.ceil(size / math.ceil(size / _STAGE))
    for first in range(0, size, length):
        aligned = first - first % _VECTOR
        rows = _stage(upper[:, aligned:], matrix[first : first + length, aligned:], first - aligned)
        upper = jnp.concatenate([upper, jnp.pad(rows, ((0, 0), (aligned, 0)))])
    return lax.optimization_barrier(upper[:, :size].T)


def _substitute(factor: Array, right: Array) -> Array:
    places = np.arange(len(right), dtype=np.int32)

    def step(done: Array, right: Array) -> Array:
        j = places[-1] - done
        row = _at(factor, j)
        solved = lax.optimization_barrier(_at(right, j) / _at(row, j))
        return jnp.where(places == j, solved, right - solved * row)

    return loops.fori_loop(np.int32(0), np.int32(len(right)), step, right)


def _stage(earlier: Array, rows: Array, offset: int) -> Array:
    """The next rows of L′, from the matrix's. The first has its diagonal at `offset`."""
    places = np.arange(rows.shape[1], dtype=np.int32)

    def eliminate(j: Array, upper: Array) -> Array:
        above = lax.optimization_barrier(_at(upper, j + offset, axis=1))
        row = lax.optimization_barrier(_at(rows, j) - matmul(above, upper))
        row = jnp.where(places >= j + offset, row / jnp.sqrt(_at(row, j + offset)), 0)
        place = len(earlier) + j
        return lax.dynamic_update_index_in_dim(upper, row, place, 0, allow_negative_indices=False)

    start = jnp.concatenate([earlier, jnp.zeros_like(rows)])
    return loops.fori_loop(np.int32(0), np.int32(len(rows)), eliminate, start)[len(earlier) :]


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
