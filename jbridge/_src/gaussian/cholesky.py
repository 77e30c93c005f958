"""The general solver: one Cholesky factorisation of the p × p precision a sweep."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.fusion import once
from jbridge._src.gaussian import base, lapack
from jbridge._src.gaussian.base import DiagonalPrior, Quadratic, Solution, matmul
from jbridge._src.namespaces import namespace
from jbridge._src.pytree import pytree

_MAX_BATCHED_COLUMNS = 48  # beyond this, a loop over chains is faster than a batch on CPU


@pytree
class Cholesky(base.DenseSolver):
    name = "cholesky"

    matrix: Array
    axes: Array  # rows are directions in which X′X is diagonal, for the triangle sampler
    # Both are kept only if the likelihood weights all rows alike, so that they never change.
    bordered_gram: Array | None  # X′X, with a last row and column of zeros
    axis_images: Array | None  # axes X′

    @classmethod
    def build(cls, matrix: Array, equal_weights: bool, gram: Array) -> "Cholesky":
        axes = _whitening_axes(gram)
        if not equal_weights:
            return cls(matrix, axes, None, None)
        return cls(matrix, axes, namespace(gram)[0].pad(gram, (0, 1)), matmul(axes, matrix.T))

    @property
    def work(self) -> int:
        rows, columns = self.shape
        return columns**3 // 6 + (rows * columns**2 if self.bordered_gram is None else 0)

    @property
    def scratch(self) -> int:
        rows, columns = self.shape
        weighted = 2 * rows * columns * (self.bordered_gram is None)
        return super().scratch + 8 * columns**2 + weighted

    def information(self, weights: Array) -> Array:
        if self.bordered_gram is None:
            return super().information(weights)
        return weights * jnp.diagonal(self.bordered_gram)[:-1]

    def solve(
        self, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        linear = self.linear_term(likelihood, prior)
        draw: Callable[..., Solution]
        if self.bordered_gram is None:
            draw, fixed = _draw_reweighted, self.matrix
        else:
            draw, fixed = _draw_rescaled, self.bordered_gram
        if self.shape[1] > _MAX_BATCHED_COLUMNS:
            draw = lapack.one_at_a_time(draw)
        return draw(fixed, likelihood.weights, prior.precision, linear, normals)

    def bordered_in_order(self, weights: Array, order: Array) -> Array:
        """X′WX with its columns in another order, as `draw_bordered` takes it."""
        if self.bordered_gram is None:
            return jnp.pad(base.upper_gram(self.matrix.T[order], weights), (0, 1))
        order = jnp.append(order, len(order)).astype(jnp.uint32)
        gram = self.bordered_gram.at[order].get(mode="promise_in_bounds")
        return weights * gram.T.at[order].get(mode="promise_in_bounds")


def _draw_reweighted(matrix: Array, weights: Array, *terms: Array) -> Solution:
    return draw_bordered(jnp.pad(base.upper_gram(matrix.T, weights), (0, 1)), *terms)


def _draw_rescaled(bordered_gram: Array, weight: Array, *terms: Array) -> Solution:
    return draw_bordered(weight * bordered_gram, *terms)


def draw_bordered(gram: Array, ridge: Array, linear: Array, normals: Array) -> Solution:
    """Draw θ with precision A = gram + diag(ridge) and mean A⁻¹ linear.

    Only `gram`'s upper triangle is read. It has a spare last row and column: with `linear` in that
    border, the factorisation also does the forward solve, and only the backward one is left.
    """
    factor = factor_bordered(gram, ridge, linear)
    diagonal = jnp.diagonal(gram)[:-1] + ridge
    pivots = jnp.diagonal(factor)
    # This right side makes the last unknown −1, which adds the border to the normals.
    draw = lapack.solve(factor, jnp.append(normals, -pivots[-1]), transpose=True)[:-1]
    is_sound = base.is_sound_pivot(pivots[:-1], diagonal) & base.is_resolved(draw, diagonal)
    return Solution(draw, base.precision_failure(is_sound))


def factor_bordered(gram: Array, ridge: Array, linear: Array) -> Array:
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
    return lapack.cholesky(lower)


def _whitening_axes(gram: Array) -> Array:
    """The inverse Cholesky factor, or the coordinate axes if the design has deficient rank."""
    xp = namespace(gram)[0]
    identity = xp.eye(len(gram), dtype=gram.dtype)
    factor = lapack.cholesky(gram)
    inverse = lapack.solve(factor, identity)
    has_full_rank = base.is_sound_pivot(factor.diagonal(), gram.diagonal()).all()
    return xp.where(has_full_rank, inverse, identity)
