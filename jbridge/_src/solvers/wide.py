"""The solver for more columns than rows: O(n²p) a sweep, with no p × p matrix.

The draw is that of Bhattacharya, Chakraborty and Mallick (arXiv:1506.04778). It needs a proper
prior, so unshrunk columns, whose prior may be flat, are drawn first with the rest integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.errors import failures
from jbridge._src.solvers import base
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution
from jbridge._src.solvers.cholesky import draw_bordered
from jbridge._src.xla import lapack, linalg
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.pytree import pytree, static


class _Whitened(NamedTuple):
    """The regression on the unshrunk columns alone, whose noise has covariance M = LL′."""

    factor: Array  # L
    is_sound: Array
    columns: Array  # L⁻¹ √W X_unshrunk
    response: Array  # L⁻¹ √W response


@pytree
class Wide(base.Solver):
    name, gives_evidence = "wide", True

    unshrunk: tuple[int, ...] = static()

    def num_normals(self, design: Design) -> int:
        return sum(design.shape)

    def work(self, design: Design) -> int:
        rows, columns = design.shape
        return rows**2 * columns + rows**3

    def scratch(self, design: Design) -> int:
        rows, columns = design.shape
        return super().scratch(design) + 2 * rows * columns + 10 * rows**2

    def freeze(self, design: Design, weights: Array) -> dict[str, Array]:
        # The Woodbury identity needs finite variances, so flat columns get a faint ridge.
        is_unshrunk = np.isin(np.arange(design.shape[1]), self.unshrunk)
        faint = float(jnp.finfo(weights.dtype).eps) ** 0.25 * design.information(weights)
        return {"weights": weights, "diagonal": jnp.where(is_unshrunk, faint, 0)}

    def solve(
        self,
        design: Design,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        normals: Array,
        guess: Array,
    ) -> Solution:
        covariance = self.row_covariance(design, prior)
        return self.solve_given(design, covariance, likelihood, prior, normals)

    def row_covariance(self, design: Design, prior: DiagonalPrior, index: Any = None) -> Array:
        """The upper triangle of Xθ's prior covariance from the shrunk columns: the O(n²p) part.

        With an `index`, from those columns alone.
        """
        if index is None:
            return design.explicit.outer_gram(self._variance(prior))
        return linalg.upper_gram(design.explicit.columns_at(index), self._variance(prior)[index])

    def solve_given(
        self,
        design: Design,
        covariance: Array,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        normals: Array,
    ) -> Solution:
        """`solve`, given the prior's `row_covariance`."""
        column_normals, row_normals = jnp.split(normals, [design.shape[1]])
        variance, root_weights = self._variance(prior), _root_weights(design, likelihood)
        draw = variance * prior.linear
        whitened = self._whiten(
            design,
            covariance,
            likelihood._replace(response=likelihood.response - design.predict(draw)),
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

        misfit = root_weights * (likelihood.response - design.predict(draw)) - row_normals
        half = lapack.solve(whitened.factor, misfit)
        dual = lapack.solve(whitened.factor, half, transpose=True)
        return Solution(draw + variance * design.correlate(root_weights * dual), failure)

    def log_evidence(
        self, design: Design, covariance: Array, likelihood: Quadratic, prior: DiagonalPrior
    ) -> Array:
        """log ∫ likelihood × prior dθ, up to terms that depend on the unshrunk prior alone.

        The prior on the shrunk columns must have mean zero, and is taken as normalised.
        """
        whitened = self._whiten(design, covariance, likelihood)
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

    def _whiten(self, design: Design, covariance: Array, likelihood: Quadratic) -> _Whitened:
        root_weights, rows = _root_weights(design, likelihood), np.arange(design.shape[0])
        total = (covariance * jnp.outer(root_weights, root_weights)).at[rows, rows].add(1)
        factor = lapack.cholesky(total.T)
        is_sound = linalg.is_sound_pivot(jnp.diagonal(factor), jnp.diagonal(total))
        right = jnp.column_stack(
            [design.explicit.columns_at(self._unshrunk_index), likelihood.response]
        )
        solved = lapack.solve(factor, root_weights[:, None] * right)
        return _Whitened(factor, is_sound, solved[:, :-1], solved[:, -1])

    def _unshrunk_terms(self, whitened: _Whitened, prior: DiagonalPrior) -> tuple[Array, Array]:
        linear = matmul(whitened.response, whitened.columns) + prior.linear[self._unshrunk_index]
        return matmul(whitened.columns.T, whitened.columns), linear


def _root_weights(design: Design, likelihood: Quadratic) -> Array:
    return jnp.broadcast_to(jnp.sqrt(likelihood.weights), design.shape[:1])
