"""Scaling the coefficients together with the thresholds that the predictor is measured against."""

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.model.model import Model
from jbridge._src.random import metropolis
from jbridge._src.xla.fusion import once

_STEPS = 2.4, 8, 2.4  # in rough sds. The long one is for when few rows lie near a threshold.


class Dilation(Move):
    """Random-walk steps from (β, cutpoints) to (cβ, c · cutpoints), each of which costs O(n).

    Where X nearly decides the grade, each of the two pins the other's scale, and only the noise
    pins the scale that they share.
    """

    reports_failures = True
    name = "dilation"

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, likelihood = state.position, model.likelihood
        predictor, names = once(model.predictor(position)), ("beta", *thresholds(model))
        count = sum(position[name].size for name in names)

        def scaled(log_factor: Array) -> dict[str, Array]:
            return position | {name: once(jnp.exp(log_factor) * position[name]) for name in names}

        def log_density(log_factor: Array) -> tuple[Array, None]:
            moved = scaled(log_factor)
            fit = model.tempered(likelihood.log_density(jnp.exp(log_factor) * predictor, moved))
            return fit + model.log_prior(moved) + count * log_factor, None

        zero = jnp.zeros((), model.dtype)
        sd = 1 / jnp.sqrt(model.tempered(likelihood.weight) + count)
        scales = sd * jnp.array(_STEPS, model.dtype)
        end = metropolis.walk_with_aux(key, log_density, zero, scales)[0]
        moved = scaled(end)
        model.remember(moved, jnp.exp(end) * predictor)
        return state._replace(position=moved), Info()


def thresholds(model: Model) -> tuple[str, ...]:
    """The family's ordered parameters on the predictor's scale, if there are enough to pin it."""
    ordered = (x for x in model.sampled.values() if x.shift and x.support == "ordered")
    return tuple(x.name for x in ordered if x.shape[-1] >= 3)
