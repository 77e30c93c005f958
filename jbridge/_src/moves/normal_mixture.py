"""The coefficients, under a prior that is a scale mixture of normals."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import require_method
from jbridge._src.core.state import Info, State, merge
from jbridge._src.errors.failures import range_failure
from jbridge._src.model.model import Model
from jbridge._src.moves import collapsed
from jbridge._src.random import bits
from jbridge._src.solvers.base import Solution
from jbridge._src.xla.fusion import once


class NormalMixture(Move):
    """Draw the prior's local precisions, then the family's latents, then all coefficients at once.

    With the wide solver it first walks on τ, and on σ² if it can, with β integrated out.

    Args:
        target_acceptance: For those walks.
    """

    reports_failures = True
    name = "normal_mixture"
    needs_all_rows = True

    target_acceptance: float = 0.44

    def require_supported(self, model: Model) -> None:
        require_mixture(model)
        require_method(
            model.family, "augment", "a Gibbs draw of the coefficients needs", 'Use sampler="auto".'
        )

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return collapsed.step_sizes(model)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        (local_key, beta_key), position = bits.split(key), state.position
        precision = draw_local_precision(local_key, model, position)
        if collapsed.applies_to(model):
            position, solution, acceptance = collapsed.update_scales_and_beta(
                beta_key, model, position, precision, state.step_size
            )
            position, info = accept(model, position, solution)
            info = info._replace(acceptance_rate=acceptance)
        else:
            position, info = update_beta(beta_key, model, position, precision)
        return state._replace(position=position), merge(Info(range_failure(precision)), info)


def require_mixture(model: Model) -> None:
    advice = 'Without it, use sampler="auto".'
    require_method(model.prior, "draw_precision", "the stable sampler needs", advice)


def draw_local_precision(key: Array, model: Model, position: Position) -> Array:
    require_mixture(model)
    if (known := model.recall_latents(position)[0]) is not None:
        return known
    beta = model.shrunk(position)
    precision = model.prior.draw_precision(key, beta, position)
    return once(jnp.broadcast_to(precision, beta.shape).astype(model.dtype))


def update_beta(
    key: Array, model: Model, position: Position, local_precision: Array
) -> tuple[dict[str, Array], Info]:
    latent_key, normal_key = bits.split(key)
    solution = model.solve(
        model.augment(latent_key, position),
        model.columns.gaussian_prior(local_precision),
        bits.normal(normal_key, (model.num_normals,), model.dtype),
        model.columns.join(position),
    )
    return accept(model, position, solution)


def accept(model: Model, position: Position, solution: Solution) -> tuple[dict[str, Array], Info]:
    info = Info(solution.failure, residual=solution.residual)
    return {**position, **model.columns.split(solution.coefficients)}, info
