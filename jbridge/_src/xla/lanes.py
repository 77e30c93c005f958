"""Small Cholesky factorisations for many chains at once, with no LAPACK call.

LAPACK takes microseconds to start on a matrix, which is most of a small sweep. So under `vmap` on a
CPU the batch goes on the last axis, and the elimination is unrolled over the columns. It is then
all elementwise, and each vector instruction serves a lane of chains, data sets or blocks.

Only a matrix's upper triangle is read. If it is not positive definite, some pivot is NaN or 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import lapack
from jbridge._src.xla.batching import broadcasting, differentiable_as
from jbridge._src.xla.elementary import inverse_sqrt
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul

MAX_SIZE = 24  # each column is a kernel to compile
_MIN_LANES = 3


def under_vmap(plain: Callable[..., Any], unrolled: Callable[..., Any]) -> Callable[..., Any]:
    """`plain`, of a matrix and vectors. For a batch, `unrolled` does the same along a last axis."""

    def in_lanes(*arrays: Array) -> Any:
        results = unrolled(*(jnp.moveaxis(x, 0, -1) for x in arrays))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

    def batched(*arrays: Array) -> Any:
        shape = arrays[0].shape[:-2]
        if not shape:
            return plain(*arrays)
        flat = [x.reshape(math.prod(shape), *x.shape[len(shape) :]) for x in arrays]
        on_cpu = in_lanes if math.prod(shape) >= _MIN_LANES else jax.vmap(plain)
        results = lax.platform_dependent(*flat, cpu=on_cpu, default=jax.vmap(plain))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)

    small = broadcasting(batched)
    return lambda *arrays: (small if len(arrays[0]) <= MAX_SIZE + 1 else plain)(*arrays)


def product(matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    is_small = max(matrix.shape) <= MAX_SIZE and isinstance(vector, jax.core.Tracer)
    return (_small_product if is_small else matmul)(matrix, vector)


_batched_product = jax.custom_batching.custom_vmap(matmul)
_small_product = differentiable_as(_batched_product, matmul)


@_batched_product.def_vmap
def _products(size: int, is_batched: Sequence[bool], matrix: Array, vectors: Array) -> Any:
    if is_batched[0]:
        return jax.vmap(matmul, (0, 0 if is_batched[1] else None))(matrix, vectors), True
    # A product of two matrices would call a library, and stop a loop from being one kernel.
    return (matrix[None] * vectors[:, None]).sum(axis=2), True


def draw(gram: Array, ridge: Array, linear: Array, normals: Array) -> tuple[Array, Array]:
    """L's pivots and L′⁻¹(L⁻¹ linear + normals), where LL′ = gram + diag(ridge).

    `gram` has a spare last row and column of zeros.
    """
    rows, (ridge, linear, normals) = [], once(jnp.stack([ridge, linear, normals]))
    for j in range(len(ridge)):
        row = gram[j, j:]
        border = jnp.where(_places(row) == len(row) - 1, linear[j][None], row)
        rows.append(jnp.where(_places(row) == 0, row + ridge[j][None], border))
    rows, solved = _eliminate(rows), list[Array]()
    for row, normal in zip(rows[::-1], normals[::-1], strict=True):
        known = sum(row[i + 1] * x for i, x in enumerate(solved))
        solved.insert(0, once((row[-1] - known) * row[0] + normal * jnp.sqrt(row[0])))
    return inverse_sqrt(jnp.stack([row[0] for row in rows])), jnp.stack(solved)


def _invert(matrix: Array) -> tuple[Array, Array]:
    """L's pivots and L⁻¹. Eliminating [LL′, I] leaves L⁻¹ beside L′, for no more kernels."""
    size = len(matrix)
    rows = [_padded(row[j:], size + 1) for j, row in enumerate(matrix)]
    rows = _eliminate([jnp.where(_places(row) == size, 1, row) for row in rows])
    roots = once(jnp.sqrt(jnp.stack([row[0] for row in rows])))
    inverse = jnp.stack([_padded(row[size - j :], size) for j, row in enumerate(rows)])
    return 1 / roots, inverse * roots[:, None]


def _invert_by_lapack(matrix: Array) -> tuple[Array, Array]:
    factor = lapack.cholesky(matrix.T)
    return jnp.diagonal(factor), lapack.solve(factor, jnp.eye(len(factor), dtype=factor.dtype))


inverse_factor = differentiable_as(under_vmap(_invert_by_lapack, _invert), _invert_by_lapack)


def _eliminate(rows: Sequence[Array]) -> list[Array]:
    """Gaussian elimination. Each row starts at the diagonal, and is 0 beyond its end.

    Its first entry comes back inverted, which lets one kernel do all of a row's work. That division
    also keeps older XLAs from copying the row into its readers, as `once` does.
    """
    done: list[Array] = []
    for j, row in enumerate(rows):
        for k, earlier in enumerate(done):
            row -= _padded(earlier[j - k :], len(row)) * (earlier[j - k] * earlier[0])[None]
        is_first = _places(row) == 0
        row = jnp.where(is_first, 1, row) / jnp.where(is_first, row, 1)
        done.append(lax.optimization_barrier(row))
    return done


def _places(row: Array) -> np.ndarray:
    return np.arange(len(row))[:, None]


def _padded(row: Array, length: int) -> Array:
    return lax.pad(row, jnp.zeros((), row.dtype), [(0, length - len(row), 0), (0, 0, 0)])
