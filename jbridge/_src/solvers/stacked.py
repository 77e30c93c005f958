"""The solver for several predictors. A `Quadratic` does not link them, so each is solved alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution, Solver
from jbridge._src.xla.pytree import pytree


@pytree
class Stacked(Solver):
    """Its design is a `Shared` one."""

    inner: Solver

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    def num_normals(self, design: Any) -> int:
        return self.inner.num_normals(design.inner) * design.count

    def work(self, design: Any) -> int:
        return self.inner.work(design.inner) * design.count

    def scratch(self, design: Any) -> int:
        hessian = 8 * design.shape[1] ** 2 * self.inner.forms_gram  # of all predictors together
        return self.inner.scratch(design.inner) * design.count + hessian

    def solve(
        self, design: Any, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        each = jax.tree.map(design.by_predictor, (likelihood, prior, normals, guess))
        solutions = lax.map(lambda arguments: self.inner.solve(design.inner, *arguments), each)
        residual = jax.tree.map(jnp.max, solutions.residual)
        return Solution(solutions.coefficients.T.ravel(), solutions.failure.max(), residual)
