"""Hamiltonian Monte Carlo on one long parameter, for which a random walk would crawl."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.state import Info, State
from jbridge._src.model.model import Model
from jbridge._src.moves.random_walk import RandomWalk
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import loops

_NUM_STEPS = 10


class Leapfrog(RandomWalk):
    """One trajectory, on the scale that frees the parameter's support, given all the rest."""

    step_size: float = 0.2

    def targets(self, model: Model) -> dict[str, float]:
        return {self.parameter: 0.8}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        log_density, start = self.target(model, state.position)
        jitter, uniform = bits.uniform(key, (2,), model.dtype)
        size = state.step_size[self.parameter] * (0.2 + jitter)  # which breaks any resonance

        def leap(point: Any, _: Any) -> tuple[Any, None]:
            x = point[0] + size / 2 * point[1]
            # Any force is exact, so one that is not a number may be taken as 0.
            force = jnp.nan_to_num(jax.grad(log_density, has_aux=True)(x)[0])
            velocity = point[1] + size * force
            return (x + size / 2 * velocity, velocity), None

        first = bits.normal(key, start.shape, model.dtype, stream=1)
        end, last = loops.scan(leap, (start, first), jnp.arange(_NUM_STEPS))[0]
        before, after = log_density(start)[0], log_density(end)[0]
        chance = metropolis.acceptance_chance(after - before - (last**2 - first**2).sum() / 2)
        is_accepted = uniform < chance
        end, height = jnp.where(is_accepted, end, start), jnp.where(is_accepted, after, before)
        return self.conclude(state, model, (start, end), height, chance)
