"""What every public update does to its result before handing it back."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info
from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.random.arguments import undifferentiable


def blanked_on_failure(
    position: Position, info: Info, is_valid: Array, moved: Iterable[str]
) -> tuple[dict[str, Array], Info]:
    """A failure leaves NaN in what was `moved`, so that ignoring `info` cannot hide it."""
    failure = failures.first(failures.flag(~is_valid, Failure.INVALID_INPUT), info.failure)
    drawn = {name: blanked(position[name], failure == 0) for name in moved}
    return {**position, **drawn}, info._replace(failure=failure)


def blanked(drawn: Array, is_sound: Array) -> Array:
    return jnp.where(is_sound, undifferentiable(drawn), jnp.nan)
