"""The solver for orthogonal designs, whose coefficients are independent: O(p) a sweep."""

import jax.numpy as jnp
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.solvers import base
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution
from jbridge._src.xla.pytree import pytree


@pytree
class Diagonal(base.Solver):
    name = "diagonal"

    def work(self, design: Design) -> int:
        return design.shape[1]

    def solve(
        self,
        design: Design,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        normals: Array,
        guess: Array,
    ) -> Solution:
        precision = design.information(likelihood.weights) + prior.precision
        linear = base.linear_term(design, likelihood, prior)
        draw = (linear + normals * jnp.sqrt(precision)) / precision
        return Solution(draw, base.precision_failure(base.is_resolved(draw, precision)))
