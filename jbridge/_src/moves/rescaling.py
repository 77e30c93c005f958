"""Moving the global scale together with the coefficients that it governs."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src import checks
from jbridge._src.model.model import Model
from jbridge._src.protocols.move import Move
from jbridge._src.protocols.state import Info, State
from jbridge._src.random import metropolis


class Rescaling(Move):
    """Random-walk steps from (β, τ) to (cβ, cτ), for when most columns are noise.

    Given β, τ can move by only 1/√p. This leaves β/τ alone, so the prior of β drops out, and each
    step costs O(n). It needs a bridge prior whose ν is sampled.

    Args:
        num_steps: How many steps it takes.
        target_acceptance: What warm-up tunes their size for.
    """

    name = "rescaling"

    num_steps: int = 4
    target_acceptance: float = 0.44

    def __post_init__(self) -> None:
        checks.require_count("num_steps", self.num_steps, 1)

    def require_supported(self, model: Model) -> None:
        if not model.prior.can_rescale:
            raise ValueError("Rescaling needs the bridge prior, with a prior on nu.")

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return {self.name: 2.4 / math.sqrt(min(model.solver.shape))}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, columns = state.position, model.columns
        theta, predictor = columns.join(position), model.predictor(position)
        shrunk_part = predictor - model.solver.predict_part(theta, columns.unshrunk)
        slab_energy = (columns.precision * theta**2)[columns.shrunk].sum() / 2
        change = model.likelihood.log_ratio_along(predictor, shrunk_part, position)

        def log_density(log_factor: Array) -> tuple[Array, None]:
            height = model.prior.rescale(position, jnp.exp(log_factor))[1]
            height += model.tempered(change(jnp.expm1(log_factor)))
            return height - slab_energy * jnp.expm1(2 * log_factor), None

        scales = jnp.full(self.num_steps, state.step_size[self.name], model.dtype)
        end, _, chances = metropolis.walk_with_aux(
            key, log_density, jnp.zeros((), model.dtype), scales
        )
        factor = jnp.exp(end)
        position = position | model.prior.rescale(position, factor)[0]
        position |= columns.split(theta.at[columns.shrunk].multiply(factor))
        model.remember(position, predictor + jnp.expm1(end) * shrunk_part)
        return state._replace(position=position), Info(acceptance_rate={self.name: chances.mean()})
