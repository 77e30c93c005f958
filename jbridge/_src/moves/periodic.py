"""Dear moves that run every `memory["period"]` sweeps, or never if that is 0."""

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.state import State


def is_due(state: State) -> Array:
    """For the move whose memory this is."""
    period = state.memory["period"]
    return (period > 0) & (state.sweep % jnp.maximum(period, 1) == 0)


def periods(state: State) -> list[Array]:
    """Of all the moves of a sweep."""
    return [each["period"] for each in state.memory.values() if "period" in each]


def idle(state: State) -> State:
    """With a constant 0 for each of those, from which XLA sees that their branches are dead."""
    zeroed = {
        name: each | {"period": jnp.zeros_like(each["period"])}
        for name, each in state.memory.items()
        if "period" in each
    }
    return state._replace(memory=state.memory | zeroed)
