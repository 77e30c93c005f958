"""The solver for more columns than rows: O(n²p) a sweep, with no p × p matrix.

The draw is that of Bhattacharya, Chakraborty and Mallick (arXiv:1506.04778). It needs a proper
prior, so unshrunk columns, whose prior may be flat, are drawn first with the rest integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src import failures
from jbridge._src.fusion import once
from jbridge._src.gaussian import base, lapack
from jbridge._src.gaussian.base import DiagonalPrior, Quadratic, Solution, matmul
from jbridge._src.gaussian.cholesky import draw_bordered
from jbridge._src.pytree import pytree, static


class _Whitened(NamedTuple):
    """The regression on the unshrunk columns alone, whose noise has covariance M = LL′."""

    factor: Array  # L
    is_sound: Array
    columns: Array  # L⁻¹ √W X_unshrunk
    response: Array  # L⁻¹ √W response


@pytree
class Wide(base.DenseSolver):
    name = "wide"

    stored: Array
    unshrunk: tuple[int, ...] = static()
    is_by_column: bool = static(default=False)  # whether `stored` is X′

    @classmethod
    def build(cls, matrix: Array, unshrunk: tuple[int, ...], equal_weights: bool) -> "Wide":
        # A sweep of blocks needs X′, and would otherwise keep a second copy of a large X.
        is_by_column = equal_weights and base.is_large(matrix)
        return cls(matrix.T if is_by_column else matrix, unshrunk, is_by_column)

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        return self.stored.mT if self.is_by_column else self.stored

    @property
    def shape(self) -> tuple[int, int]:
        first, second = self.stored.shape[-2:]
        return (second, first) if self.is_by_column else (first, second)

    def predict(self, coefficients: Array) -> Array:
        if self.is_by_column:
            return matmul(coefficients, self.stored)
        return super().predict(coefficients)

    def correlate(self, rows: Array) -> Array:
        return matmul(self.stored, rows) if self.is_by_column else super().correlate(rows)

    def columns_at(self, index: np.ndarray) -> Array:
        return self.stored[index].T if self.is_by_column else super().columns_at(index)

    def information(self, weights: Array) -> Array:
        if self.is_by_column:
            return lax.map(lambda column: (weights * column**2).sum(), self.stored)
        return super().information(weights)

    @property
    def num_normals(self) -> int:
        return sum(self.shape)

    @property
    def work(self) -> int:
        rows, columns = self.shape
        return rows**2 * columns + rows**3

    @property
    def scratch(self) -> int:
        rows, columns = self.shape
        return super().scratch + 2 * rows * columns + 10 * rows**2

    def solve(
        self, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        return self.solve_given(self.row_covariance(prior), likelihood, prior, normals)

    def row_covariance(self, prior: DiagonalPrior, index: Any = None) -> Array:
        """The upper triangle of Xθ's prior covariance from the shrunk columns: the O(n²p) part.

        With an `index`, from those columns alone.
        """
        if index is None:
            return self.outer_gram(self._variance(prior))
        return base.upper_gram(self.columns_at(index), self._variance(prior)[index])

    def outer_gram(self, variance: Array) -> Array:
        """The upper triangle of X diag(variance) X′."""
        return base.upper_gram(self.stored, variance, is_transposed=self.is_by_column)

    def solve_given(
        self, covariance: Array, likelihood: Quadratic, prior: DiagonalPrior, normals: Array
    ) -> Solution:
        """`solve`, given the prior's `row_covariance`."""
        column_normals, row_normals = jnp.split(normals, [self.shape[1]])
        variance, root_weights = self._variance(prior), self._root_weights(likelihood)
        draw = variance * prior.linear
        whitened = self._whiten(
            covariance, likelihood._replace(response=likelihood.response - self.predict(draw))
        )
        failure = base.precision_failure(whitened.is_sound)

        draw += jnp.sqrt(variance) * column_normals
        if self.unshrunk:
            gram, linear = self._unshrunk_terms(whitened, prior)
            index = self._unshrunk_index
            unshrunk = draw_bordered(
                jnp.pad(gram, (0, 1)), prior.precision[index], linear, column_normals[index]
            )
            draw = draw.at[index].set(unshrunk.coefficients)
            failure = failures.first(failure, unshrunk.failure)

        misfit = root_weights * (likelihood.response - self.predict(draw)) - row_normals
        half = lapack.solve(whitened.factor, misfit)
        dual = lapack.solve(whitened.factor, half, transpose=True)
        return Solution(draw + variance * self.correlate(root_weights * dual), failure)

    def log_evidence(self, covariance: Array, likelihood: Quadratic, prior: DiagonalPrior) -> Array:
        """log ∫ likelihood × prior dθ, up to terms that depend on the unshrunk prior alone.

        The prior on the shrunk columns must have mean zero, and is taken as normalised.
        """
        whitened = self._whiten(covariance, likelihood)
        log_root_determinant = jnp.log(jnp.diagonal(whitened.factor)).sum()
        misfit = matmul(whitened.response, whitened.response)
        if self.unshrunk:
            gram, linear = self._unshrunk_terms(whitened, prior)
            factor = lapack.cholesky(gram + jnp.diag(prior.precision[self._unshrunk_index]))
            explained = lapack.solve(factor, linear)
            log_root_determinant += jnp.log(jnp.diagonal(factor)).sum()
            misfit -= matmul(explained, explained)
        return -log_root_determinant - misfit / 2

    @property
    def _unshrunk_index(self) -> np.ndarray:
        return np.array(self.unshrunk, dtype=int)

    def _variance(self, prior: DiagonalPrior) -> Array:
        return once((1 / prior.precision).at[self._unshrunk_index].set(0))

    def _root_weights(self, likelihood: Quadratic) -> Array:
        return jnp.broadcast_to(jnp.sqrt(likelihood.weights), self.shape[:1])

    def _whiten(self, covariance: Array, likelihood: Quadratic) -> _Whitened:
        root_weights, rows = self._root_weights(likelihood), np.arange(self.shape[0])
        total = (covariance * jnp.outer(root_weights, root_weights)).at[rows, rows].add(1)
        factor = lapack.cholesky(total.T)
        is_sound = base.is_sound_pivot(jnp.diagonal(factor), jnp.diagonal(total))
        right = jnp.column_stack([self.columns_at(self._unshrunk_index), likelihood.response])
        solved = lapack.solve(factor, root_weights[:, None] * right)
        return _Whitened(factor, is_sound, solved[:, :-1], solved[:, -1])

    def _unshrunk_terms(self, whitened: _Whitened, prior: DiagonalPrior) -> tuple[Array, Array]:
        linear = matmul(whitened.response, whitened.columns) + prior.linear[self._unshrunk_index]
        return matmul(whitened.columns.T, whitened.columns), linear
