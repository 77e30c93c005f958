"""Dear moves that run every `memory["period"]` sweeps, or never if that is 0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.state import State


def is_due(state: State) -> Array:
    """For the move whose memory this is."""
    period = state.memory["period"]
    return (period > 0) & (state.sweep % jnp.maximum(period, 1) == 0)


def periods(state: State) -> list[Array]:
    """Of all the moves of a sweep."""
    return [x for path, x in jax.tree.leaves_with_path(state.memory) if _is_period(path)]


def idle(state: State) -> State:
    """With a constant 0 for each of those, from which XLA sees that their branches are dead."""
    memory = jax.tree.map_with_path(
        lambda path, x: jnp.zeros_like(x) if _is_period(path) else x, state.memory
    )
    return state._replace(memory=memory)


def _is_period(path: Any) -> bool:
    return path[-1].key == "period"
