"""The solver for orthogonal designs, whose coefficients are independent: O(p) a sweep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.gaussian import base
from jbridge._src.gaussian.base import DiagonalPrior, Quadratic, Solution, matmul
from jbridge._src.pytree import pytree


@pytree
class Diagonal(base.Solver):
    """The design diag(norms), which is X in the basis of its own columns."""

    name = "diagonal"

    norms: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.norms.shape[-1], self.norms.shape[-1]

    @property
    def work(self) -> int:
        return self.shape[1]

    def predict(self, coefficients: Array) -> Array:
        return self.norms * coefficients

    def correlate(self, rows: Array) -> Array:
        return self.norms * rows

    def information(self, weights: Array) -> Array:
        return weights * self.norms**2

    def solve(
        self, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        precision = self.information(likelihood.weights) + prior.precision
        draw = (self.linear_term(likelihood, prior) + normals * jnp.sqrt(precision)) / precision
        return Solution(draw, base.precision_failure(base.is_resolved(draw, precision)))


def is_orthogonal(matrix: Any) -> Any:
    """Whether the columns of a NumPy or JAX matrix are orthogonal, to eps^(2/3).

    It multiplies fixed random vectors by X′X, which costs O(np) and forms no p × p matrix.
    """
    xp = matrix.__array_namespace__()
    with jax.default_matmul_precision("highest"):  # a GPU's default errs by 25 tolerances
        norms = xp.sqrt(xp.einsum("ij,ij->j", matrix, matrix))[:, None]
    divisor = xp.where(norms > 0, norms, 1)
    probes = np.random.default_rng(0).standard_normal((len(norms), 3)).astype(matrix.dtype)
    image = matmul(matrix.T, matmul(matrix, probes / divisor)) / divisor
    error = abs(image - xp.where(norms > 0, probes, 0)).max()
    return error <= np.finfo(matrix.dtype).eps ** (2 / 3)
