"""The steps of a split Hamiltonian trajectory, whose `angle` warm-up shortens until it is accepted.

A likelihood that levels off is flat in one place and steep in another, which warm-up may never see.
Steps that suit the first are all rejected in the second, so that a run misses it, and its
diagnostics show little. There the steps are made far finer, and more are taken to keep the length.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.model.model import Model
from jbridge._src.xla import loops

_CAREFUL_ACCEPTANCE, _MAX_STEPS = 0.99, 32


def target_acceptance(model: Model, usual: float) -> float:
    return max(usual, _CAREFUL_ACCEPTANCE) if _levels_off(model) else usual


def divided(model: Model, num_steps: int, angle: Array, longest: float) -> tuple[Any, Array]:
    """The number of steps, and the length of each."""
    if not _levels_off(model):
        return num_steps, angle / num_steps
    count = jnp.minimum(jnp.round(num_steps * longest / angle), max(_MAX_STEPS, num_steps))
    return count.astype(jnp.int32), jnp.minimum(angle / num_steps, longest / count)


def jittered(length: Array, uniform: Array) -> Array:
    """A length that varies breaks any resonance."""
    return length * (0.85 + 0.3 * uniform)


def follow(
    rotate: Callable[[Any, Any, Array], Any],
    kick: Callable[[Any, Any, Array], Any],
    start: Any,
    count: Any,
    size: Array,
) -> Any:
    """From a place and a velocity. Rotating first and last saves a gradient."""

    def leap(number: Array, point: Any) -> Any:
        place, velocity = rotate(point[0], point[1], jnp.where(number == 0, size / 2, size))
        return place, kick(place, velocity, size)

    place, velocity = loops.fori_loop(0, count, leap, start)
    return rotate(place, velocity, size / 2)


def _levels_off(model: Model) -> bool:
    return any(width < math.inf for width in capabilities.flat_widths(model.family))
