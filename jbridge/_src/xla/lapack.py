"""Factorisations and solves, made safe to `vmap` from several CPU threads.

jaxlib 0.10 splits a large batch of LAPACK calls over XLA's thread pool and blocks until they end.
If every thread of the pool is doing that, for its own group of chains, none is left to run them,
and the process deadlocks. So on CPU a batch is cut into pieces too small to be split.
That can go when jaxlib 0.10 is no longer supported.

NumPy matrices go to SciPy, which compiles nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jbridge._src.xla import sharding
from jbridge._src.xla.batching import broadcasting, differentiable_as

_MAX_MULTIPLICATIONS = 100_000


def _in_small_batches(function: Callable[..., Any], cost: Callable[..., int]) -> Callable[..., Any]:
    """`function` takes and returns matrices. `cost` takes their shapes."""

    def in_pieces(piece: int, *matrices: Array) -> Any:
        # Sliced as transposes, the pieces are already in LAPACK's column-major order.
        def on_transposes(each: list[Array]) -> Any:
            return jax.tree.map(jnp.matrix_transpose, function(*(x.mT for x in each)))

        batch_shape = matrices[0].shape[:-2]
        flat = [x.mT.reshape(-1, *x.mT.shape[-2:]) for x in matrices]
        results = lax.map(on_transposes, flat, batch_size=piece if piece > 1 else None)
        return jax.tree.map(lambda x: x.reshape(*batch_shape, *x.shape[1:]).mT, results)

    def batched(*matrices: Array) -> Any:
        piece = max(1, _MAX_MULTIPLICATIONS // max(1, cost(*(x.shape[-2:] for x in matrices))))
        if math.prod(matrices[0].shape[:-2]) <= piece:
            return function(*matrices)
        on_cpu = functools.partial(in_pieces, piece)
        return lax.platform_dependent(*matrices, cpu=on_cpu, default=function)

    return differentiable_as(broadcasting(batched), function)


def _solver(transpose: bool) -> Callable[..., Array]:
    solve = functools.partial(
        lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose
    )
    return _in_small_batches(solve, lambda factor, right: math.prod(factor) * right[1])


_cholesky = _in_small_batches(
    functools.partial(lax.linalg.cholesky, symmetrize_input=False), lambda shape: shape[0] ** 3 // 3
)
_qr = _in_small_batches(
    lambda x: tuple(jnp.linalg.qr(x)), lambda shape: 4 * shape[0] * shape[1] ** 2
)
_eigh = _in_small_batches(
    lambda x: (lambda w, v: (w[..., None], v))(*jnp.linalg.eigh(x)), lambda shape: 9 * shape[0] ** 3
)
_solvers = {transpose: _solver(transpose) for transpose in (False, True)}


def cholesky(lower: Any) -> Any:
    """The factor L of a matrix given by its lower triangle; NaN if it is not positive definite."""
    if isinstance(lower, np.ndarray):
        try:
            return np.linalg.cholesky(lower)
        except np.linalg.LinAlgError:
            return np.full_like(lower, np.nan)
    return _cholesky(lower)


def solve(factor: Any, right: Any, transpose: bool = False) -> Any:
    """L⁻¹ right, or L′⁻¹ right, for a vector or a matrix."""
    if isinstance(factor, np.ndarray) and isinstance(right, np.ndarray):
        from scipy.linalg import solve_triangular

        return solve_triangular(factor, right, int(transpose), lower=True, check_finite=False)
    return _solvers[transpose](factor, right.reshape(len(right), -1)).reshape(right.shape)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, in rising order, and the eigenvectors."""
    values, vectors = _eigh(matrix)
    return values[:, 0], vectors


def qr(matrix: Any) -> tuple[Array, Array]:
    """The reduced QR factors."""
    if isinstance(matrix, np.ndarray):
        from scipy.linalg import qr

        return qr(matrix, mode="economic", check_finite=False)
    parts = sharding.num_row_parts(matrix)
    if parts == 1 or len(matrix) % parts:
        return _qr(matrix)
    # Each device factorises its own rows, and only their triangles are sent.
    mesh, rows = jax.typeof(matrix).sharding.mesh, PartitionSpec(sharding.ROW)
    on_each = functools.partial(jax.shard_map, mesh=mesh, out_specs=rows, check_vma=False)
    bases, triangles = on_each(_qr, in_specs=rows)(matrix)
    rotations, triangle = _qr(triangles)
    product = functools.partial(jnp.matmul, precision="highest")
    return on_each(product, in_specs=(rows, rows))(bases, rotations), triangle
