"""A scale for each coefficient, relative to a prior's τ. None stands for all ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.inputs import Inputs, as_numbers
from jbridge._src.core.placement import Placement
from jbridge._src.errors import checks
from jbridge._src.xla import elementary

_NAME, _ALLOWED = "relative_scale", "positive and finite"


def placed(given: Any, placement: Placement) -> Any:
    if given is None:
        return None
    if np.isscalar(given) or getattr(given, "shape", None) == ():
        scales = as_numbers(_NAME, given) * np.ones(len(placement.owners))
    else:
        scales = as_numbers(_NAME, placement.spread(_NAME, given, 1.0))
    if not checks.is_traced(scales):
        for i in np.flatnonzero(~checks.is_positive(scales))[:1]:
            column = placement.title(placement.owners[i])
            raise ValueError(f"{_NAME} must be {_ALLOWED}, but is {scales[i]} for column {column}.")
    return scales


def checked(inputs: Inputs, scales: Any) -> Any:
    if scales is None:
        return None
    return inputs.on_device(inputs.array(_NAME, scales, scales.shape, checks.is_positive, _ALLOWED))


def at(scales: Any, places: Any) -> Any:
    return None if scales is None else scales.at[places].get(mode="clip")


def alone_at(prior: Any, place: Any) -> Any:
    """The prior for any number of coefficients that are like the one at `place`."""
    return prior.replace(relative_scale=at(prior.relative_scale, place))


def divided(x: Array, scales: Any, power: int = 1) -> Array:
    return x if scales is None else x / scales**power


def kinds(scales: Any, size: int) -> Array:
    return jnp.ones(size, int) if scales is None else scales


def log_squares(scales: Any) -> Array | float:
    return 0.0 if scales is None else 2 * elementary.log(scales)


def multiplied(x: Array, scales: Any) -> Array:
    return x if scales is None else x * scales
