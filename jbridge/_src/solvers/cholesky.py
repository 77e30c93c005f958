"""The general solver: one Cholesky factorisation of the p × p precision a sweep."""

import dataclasses
import functools
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.design.base import Design, Explicit
from jbridge._src.solvers import base
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution
from jbridge._src.xla import batching, lanes, lapack, linalg, stepwise
from jbridge._src.xla.fusion import once
from jbridge._src.xla.pytree import pytree, static

_MAX_BATCHED_COLUMNS = 48  # beyond this, a loop over chains is faster than a batch on CPU


@pytree
class Cholesky(base.Solver):
    name, forms_gram = "cholesky", True

    is_tuned: bool = static(default=True)

    def for_rare_use(self) -> Self:
        return dataclasses.replace(self, is_tuned=False)

    def work(self, design: Design) -> int:
        rows, columns = design.shape
        return columns**3 // 6 + (0 if design.explicit.is_row_scaled else rows * columns**2)

    def scratch(self, design: Design) -> int:
        rows, columns = design.shape
        weighted = 0 if design.explicit.is_row_scaled else 2 * rows * columns
        return super().scratch(design) + 8 * columns**2 + weighted

    def prepare(self, design: Design) -> Design:
        return design.explicit.with_gram() if design.explicit.is_row_scaled else design

    def freeze(self, design: Design, weights: Array) -> dict[str, Array]:
        return {"gram": linalg.symmetric(design.explicit.gram(weights))}

    def solve(
        self,
        design: Design,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        normals: Array,
        guess: Array,
    ) -> Solution:
        def draw(design: Explicit, weights: Array, *terms: Array) -> Solution:
            return draw_bordered(bordered_gram(design, weights), *terms, is_tuned=self.is_tuned)

        linear = base.linear_term(design, likelihood, prior)
        # A large matrix then stays in cache from being formed until it is solved.
        is_large = design.shape[1] > _MAX_BATCHED_COLUMNS
        run = batching.in_turn(draw, only_on_cpu=True) if is_large else draw
        return run(design.explicit, likelihood.weights, prior.precision, linear, normals)


def bordered_gram(design: Explicit, weights: Array | int, order: Array | None = None) -> Array:
    """X′WX as `draw_bordered` takes it, with its columns in that order."""
    gram = design.bordered_gram
    if gram is None:
        return jnp.pad(design.gram(jnp.broadcast_to(weights, design.shape[:1]), order), (0, 1))
    if order is not None:
        order = jnp.append(order, len(order)).astype(jnp.uint32)
        gram = (
            gram.at[order].get(mode="promise_in_bounds").T.at[order].get(mode="promise_in_bounds")
        )
    return weights * gram


def draw_bordered(
    gram: Array, ridge: Array, linear: Array, normals: Array, *, is_tuned: bool = False
) -> Solution:
    """Draw θ with precision A = gram + diag(ridge) and mean A⁻¹ linear.

    Only `gram`'s upper triangle is read. It has a spare last row and column: with `linear` in that
    border, the factorisation also does the forward solve, and only the backward one is left.
    """
    pivots, draw = (pivots_and_draw if is_tuned else _by_lapack)(gram, ridge, linear, normals)
    diagonal = jnp.diagonal(gram)[:-1] + ridge
    is_sound = linalg.is_sound_pivot(pivots, diagonal) & base.is_resolved(draw, diagonal)
    return Solution(draw, base.precision_failure(is_sound))


def _draw(
    gram: Array, ridge: Array, linear: Array, normals: Array, is_tuned: bool
) -> tuple[Array, Array]:
    factor = factor_bordered(gram, ridge, linear, is_tuned)
    pivots = jnp.diagonal(factor)
    # This right side makes the last unknown −1, which adds the border to the normals.
    right = jnp.append(normals, -pivots[-1])
    draw = (
        stepwise.solve_transposed(factor, right) if is_tuned else lapack.solve(factor, right, True)
    )
    return pivots[:-1], draw[:-1]


_by_lapack, _singly = (functools.partial(_draw, is_tuned=x) for x in (False, True))
# By the fastest means for their size, which take longer to compile than LAPACK's calls.
pivots_and_draw = batching.differentiable_as(lanes.under_vmap(_singly, lanes.draw), _by_lapack)


def factor_bordered(gram: Array, ridge: Array, linear: Array, is_tuned: bool = False) -> Array:
    """The factor L of A, with L⁻¹ linear in its last row."""
    size = ridge.size
    # Stored first, or XLA would recompute them for every element of the matrix.
    corner = jnp.finfo(gram.dtype).max / 4  # keeps the matrix positive definite
    shift, border = once(jnp.append(ridge, corner)), once(jnp.append(linear, 0))
    row, column = (lax.broadcasted_iota(jnp.int32, gram.shape, axis) for axis in (0, 1))
    # LAPACK is column-major, so this transpose costs no copy.
    lower = gram.T + jnp.where(
        row == column, shift[None, :], jnp.where(row == size, border[None, :], 0)
    )
    return (stepwise if is_tuned else lapack).cholesky(lower)
