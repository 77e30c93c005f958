"""The multinomial's coefficients, a class at a time (Holmes and Held, 2006).

Given the others, one class against the rest is a logistic regression with an offset.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.errors import failures
from jbridge._src.model.model import Model
from jbridge._src.moves import normal_mixture
from jbridge._src.random import bits
from jbridge._src.random.polya_gamma import polya_gamma
from jbridge._src.solvers.base import Quadratic
from jbridge._src.xla import loops


class EachClass(Move):
    """An over-relaxed Pólya-Gamma draw for each class, then a draw of what all classes share."""

    reports_failures = True
    name = "each_class"
    needs_all_rows = True

    rho: float = -0.5

    def require_supported(self, model: Model) -> None:
        normal_mixture.require_mixture(model)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        solver: Any = model.solver
        design: Any = model.design
        position, rho, keys = state.position, self.rho, bits.split(key, design.count + 2)
        local = normal_mixture.draw_local_precision(keys[-1], model, position)
        prior = jax.tree.map(design.by_predictor, model.columns.gaussian_prior(local))
        weights, classes = model.tempered(model.likelihood.weights), jnp.arange(design.count)

        def visit(predictors: Array, inputs: Any) -> tuple[Array, Any]:
            code, key, prior, theta = inputs
            rest = jax.nn.logsumexp(predictors, axis=0, where=(classes != code)[:, None])
            latent_key, normal_key = bits.split(key)
            latent = polya_gamma(latent_key, weights, predictors[code] - rest)
            pull = weights * ((model.likelihood.y == code) - 0.5)
            given = Quadratic(latent, rest + pull / jnp.where(latent > 0, latent, 1))
            normals = bits.normal(
                normal_key, (solver.inner.num_normals(design.inner),), model.dtype
            )
            normals *= math.sqrt(1 - rho**2) / (1 - rho)
            solution = solver.inner.solve(design.inner, given, prior, normals, theta)
            theta = (1 - rho) * solution.coefficients + rho * theta
            reports = solution.failure, solution.residual
            return predictors.at[code].set(design.inner.predict(theta)), (theta, reports)

        inputs = classes, keys[:-2], prior, design.by_predictor(model.columns.join(position))
        _, (theta, (failure, residual)) = loops.scan(visit, model.predictor(position).T, inputs)

        # The data cannot see a shift that all classes share, so one at a time they would crawl.
        total = prior.precision.sum(axis=0)
        pull = (prior.linear - prior.precision * theta).sum(axis=0)
        noise = jnp.sqrt(total) * bits.normal(keys[-2], total.shape, model.dtype)
        theta += ((pull + noise) / jnp.where(total > 0, total, 1))[None, :]
        failure = failures.first(failures.range_failure(local), failure.max())
        info = Info(failure, residual=jax.tree.map(jnp.max, residual))
        return state._replace(position=position | model.columns.split(theta.T.ravel())), info
