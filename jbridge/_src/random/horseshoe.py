"""The horseshoe's local precision given its coefficient."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jbridge._src.errors.checks import is_positive
from jbridge._src.random import rejection
from jbridge._src.xla import elementary


def local_precision(
    key: Array, rate: Array, schedule: Callable[..., Array] = rejection.pooled
) -> Array:
    """Draw η with density ∝ exp(−rate η) / (1 + η). At least two attempts in three succeed."""
    return schedule(_PROPOSAL, key, is_positive(rate), rate, elementary.log1p(1 / rate))


def _propose(uniforms: Array, rate: Array, near_mass: Array) -> Array:
    # The envelope is 1/(1 + η) up to η = 1/rate, and beyond it the exponential. One uniform picks
    # the piece and the place in it.
    far_mass = 1 / (math.e * (1 + rate))
    place = uniforms[0] * (near_mass + far_mass)
    is_near = place < near_mass
    beyond = -elementary.log((1 - uniforms[0]) * (1 + near_mass / far_mass))
    eta = jnp.where(is_near, jnp.expm1(place), (1 + beyond) / rate)
    chance = jnp.where(is_near, jnp.exp(-rate * eta), (1 + rate) / (1 + rate + beyond))
    return jnp.where(uniforms[1] < chance, eta, jnp.nan)


_PROPOSAL = rejection.Proposal(_propose, num_uniforms=2)
