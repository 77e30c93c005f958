"""The solver for large sparse designs: conjugate gradients (Nishimura and Suchard, 2022).

The solution of Aθ = h + noise, where the noise has covariance A, is a draw with precision A and
mean A⁻¹h. Finding it takes only products with X and X′.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.solvers import base
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution
from jbridge._src.xla import loops
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.pytree import pytree

# The root mean square residual, in prior sds. That bounds the error in posterior sds.
TOLERANCE = {"float64": 1e-5, "float32": 1e-3}


class _Iterate(NamedTuple):
    number: Array
    solution: Array
    residual: Array
    direction: Array
    energy: Array


@pytree
class ConjugateGradient(base.Solver):
    name, is_iterative = "cg", True

    def num_normals(self, design: Design) -> int:
        return sum(design.shape)

    def work(self, design: Design) -> int:
        return 500 * design.size

    def solve(
        self,
        design: Design,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        normals: Array,
        guess: Array,
    ) -> Solution:
        column_normals, row_normals = jnp.split(normals, [design.shape[1]])
        weights = likelihood.weights
        perturbed = weights * likelihood.response + jnp.sqrt(weights) * row_normals
        prior_part = prior.linear + jnp.sqrt(prior.precision) * column_normals

        def residual_at(theta: Array) -> Array:
            misfit = perturbed - weights * design.predict(theta)
            return design.correlate(misfit) + prior_part - prior.precision * theta

        information = design.information(weights)
        # The prior alone is the usual preconditioner. Adding X′WX's diagonal costs two more
        # products, and saves many whenever the data outweigh the prior on most columns.
        preconditioner = once(1 / (prior.precision + information))
        # A flat prior has no sd, and rounding cannot meet a tolerance in the sds of a nearly
        # flat one. For those, a small share of the column's information stands in.
        eps, tolerance = float(jnp.finfo(guess.dtype).eps), TOLERANCE[guess.dtype.name]
        norm_weights = jnp.maximum(prior.precision, information * eps**0.5)
        norm_weights = once(1 / jnp.where(prior.precision > 0, norm_weights, information / 100))

        def size_of(residual: Array) -> Array:
            return jnp.sqrt(jnp.mean(norm_weights * residual**2))

        def is_open(now: _Iterate) -> Array:
            return (size_of(now.residual) > tolerance) & (
                now.number < 1000 + 10 * min(design.shape)
            )

        def improve(now: _Iterate) -> _Iterate:
            image = design.correlate(weights * design.predict(now.direction))
            image += prior.precision * now.direction
            length = now.energy / matmul(now.direction, image)
            residual = now.residual - length * image
            energy = matmul(preconditioner * residual, residual)
            direction = preconditioner * residual + energy / now.energy * now.direction
            solution = now.solution + length * now.direction
            return _Iterate(now.number + 1, solution, residual, direction, energy)

        residual = residual_at(guess)
        direction = preconditioner * residual
        start = _Iterate(jnp.int32(0), guess, residual, direction, matmul(direction, residual))
        solution = loops.while_loop(is_open, improve, start).solution

        # Rounding makes the recurrence's residual too hopeful, so judge by the true one. With a
        # signal millions of times the noise, that is allowed the rounding of a direct solve.
        size = size_of(residual_at(solution))
        signal = jnp.linalg.norm(jnp.sqrt(weights) * likelihood.response)
        signal += jnp.linalg.norm(jnp.sqrt(information) * (abs(guess) + abs(solution)))
        allowed = 2 * tolerance + 8 * eps * signal * size_of(jnp.sqrt(information))
        failure = failures.first(
            failures.flag(~(size <= allowed), Failure.NOT_CONVERGED),
            base.precision_failure(base.is_resolved(solution, information + prior.precision)),
        )
        return Solution(solution, failure, size)
