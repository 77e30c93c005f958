"""The factor of a precision matrix shaped like an arrow: small blocks, and a dense border.

Each block is one level's random effects, which meet other levels' only through the border. They
are eliminated first, so the cost is linear in the number of levels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.xla import lanes, lapack, linalg
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul

Pair = tuple[Array, Array]  # of shapes (level, effect) and (border,)
_MAX_ELEMENTWISE = 4096  # multiplications. Below it, calling a library would cost more


class Arrow(NamedTuple):
    blocks: Array  # (level, effect, effect)
    cross: Array  # (level, effect, border)
    border: Array  # (border, border)


class Factor(NamedTuple):
    """L, where LL′ is the matrix."""

    solve: Callable[[Pair], Pair]  # with L
    solve_transposed: Callable[[Pair], Pair]
    multiply_transposed: Callable[[Pair], Pair]
    log_determinant: Array
    is_sound: Array


def factorise(matrix: Arrow) -> Factor:
    pivots, inverses = _invert_each(matrix.blocks)
    cross = once((inverses[..., None] * matrix.cross[:, None]).sum(axis=2))
    flat = cross.reshape(pivots.size, len(matrix.border))
    last_pivots, forward, backward, times = _factorise_dense(matrix.border - _product(flat.T, flat))

    def pushed(border: Array) -> Array:
        return _product(flat, border[:, None]).reshape(pivots.shape)

    def solve(right: Pair) -> Pair:
        first = once(by_level(inverses, right[0]))
        return first, forward(right[1] - _product(first.reshape(1, -1), flat)[0])

    def solve_transposed(right: Pair) -> Pair:
        last = once(backward(right[1]))
        return by_level(inverses.mT, once(right[0] - pushed(last))), last

    def multiply_transposed(x: Pair) -> Pair:
        return by_level(inverses, by_level(matrix.blocks, x[0])) + pushed(x[1]), times(x[1])

    pivots_and_diagonals = (pivots, matrix.blocks), (last_pivots, matrix.border)
    is_sound = [linalg.is_sound_pivot(x, y.diagonal(0, -2, -1)) for x, y in pivots_and_diagonals]
    total = jnp.log(pivots.prod(axis=1)).sum() + jnp.log(last_pivots).sum()
    return Factor(
        solve, solve_transposed, multiply_transposed, total, is_sound[0].all() & is_sound[1].all()
    )


def by_level(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(axis=2)


def _invert_each(blocks: Array) -> tuple[Array, Array]:
    if blocks.shape[-1] > 1:
        return jax.vmap(lanes.inverse_factor)(blocks)
    return jnp.sqrt(blocks.sum(axis=2)), 1 / jnp.sqrt(blocks)


def _product(left: Array, right: Array) -> Array:
    if left.size * right.shape[1] > _MAX_ELEMENTWISE:
        return matmul(left, right)
    return (left[:, :, None] * right[None]).sum(axis=1)


def _factorise_dense(matrix: Array) -> tuple[Array, Callable, Callable, Callable]:
    if len(matrix) > lanes.MAX_SIZE // 2:
        factor = lapack.cholesky(matrix.T)
        return (
            factor.diagonal(),
            lambda x: lapack.solve(factor, x),
            lambda x: lapack.solve(factor, x, transpose=True),
            lambda x: matmul(x, factor),
        )
    pivots, inverse = lanes.inverse_factor(matrix) if len(matrix) else (matrix.diagonal(), matrix)

    def times(left: Array, x: Array) -> Array:
        return (left * x[None]).sum(axis=1)

    return (
        pivots,
        lambda x: times(inverse, x),
        lambda x: times(inverse.T, x),
        lambda x: times(inverse, times(matrix, x)),
    )
