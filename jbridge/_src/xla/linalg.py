"""Matrix products at full precision, in the forms that XLA runs fastest."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import loops, sharding
from jbridge._src.xla.fusion import once

# GPUs otherwise multiply float32 matrices with 10 bits of mantissa.
EXACT = lax.Precision.HIGHEST
_GRAM_CHUNK = 1024


def matmul(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):  # which compiles nothing
        return left @ right
    # A CPU is exact anyway, as float64 is. Asking for that makes its products with a vector 5 to
    # 20 times slower in JAX 0.12.
    plain = functools.partial(jnp.matmul, precision=lax.Precision.DEFAULT)
    if jnp.result_type(left, right) == jnp.float64:
        return plain(left, right)
    exact = functools.partial(jnp.matmul, precision=EXACT)
    return lax.platform_dependent(left, right, cpu=plain, default=exact)


def is_large(matrix: Array) -> bool:
    """Whether to spare a working copy by reading it in pieces, which would gather a split one."""
    return matrix.size > 2**23 and sharding.num_row_parts(matrix) == 1


def upper_gram(rows: Array, weights: Array, is_transposed: bool = False) -> Array:
    """rows diag(weights) rows′, valid on and above the diagonal, which is all that Cholesky reads.

    XLA has no symmetric product. Skipping the block below the diagonal saves a quarter, and a
    product of the form AB′ is its fastest on CPU. With `is_transposed`, it is handed rows′.
    """
    width = len(weights)
    if is_large(rows) and width > _GRAM_CHUNK:

        def piece(start: Array | int, length: int) -> Array:
            part = lax.dynamic_slice_in_dim(rows, start, length, 0 if is_transposed else 1)
            own = lax.dynamic_slice_in_dim(weights, start, length)
            return upper_gram(part, own, is_transposed)

        count, first = divmod(width - 1, _GRAM_CHUNK)
        rest = piece(count * _GRAM_CHUNK, first + 1)
        return loops.fori_loop(0, count, lambda i, x: x + piece(i * _GRAM_CHUNK, _GRAM_CHUNK), rest)
    rows = rows.T if is_transposed else rows
    scale, half = once(jnp.sqrt(weights))[None, :], len(rows) // 2
    top, bottom = rows[:half] * scale, rows[half:] * scale
    corner = matmul(top, bottom.T)
    return jnp.block(
        [[matmul(top, top.T), corner], [jnp.zeros_like(corner.T), matmul(bottom, bottom.T)]]
    )


def gram(matrix: Any) -> Array:
    """matrix′ matrix."""
    if isinstance(matrix, np.ndarray):
        return matmul(matrix.T, matrix)
    return symmetric(upper_gram(matrix.T, jnp.ones(len(matrix), matrix.dtype)))


def symmetric(upper: Array) -> Array:
    """The matrix with that upper triangle."""
    upper = jnp.triu(upper)
    return upper + jnp.triu(upper, 1).T


def is_sound_pivot(pivot: Array, diagonal: Array) -> Array:
    """Whether a Cholesky pivot, which is a difference, kept two digits. False for NaN."""
    return pivot * pivot > 100 * jnp.finfo(pivot.dtype).eps * diagonal
