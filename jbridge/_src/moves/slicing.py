"""Slice sampling within a box (Neal, 2003), for a family that has no Gaussian augmentation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info
from jbridge._src.errors.failures import Failure, flag
from jbridge._src.model.model import Model
from jbridge._src.random import bits, metropolis
from jbridge._src.solvers.truncated import room_along
from jbridge._src.xla import loops


def slice_in_box(
    key: Array, model: Model, position: Position, bound: Array
) -> tuple[dict[str, Array], Info]:
    """One pass over the design's whitened axes."""
    design = model.design
    prior, bound = model.columns.gaussian_prior(), model.columns.spread(bound, jnp.inf)
    curvature = model.tempered(model.likelihood.pilot().weights)

    def move(carry: Any, inputs: Any) -> tuple[Any, Array]:
        (theta, predictor), (key, axis) = carry, inputs
        image, bend = design.predict(axis), (prior.precision * axis**2).sum()
        slope = (axis * (prior.linear - prior.precision * theta)).sum()
        change = model.likelihood.log_ratio_along(predictor, image, position)

        room = room_along(axis, theta, bound)
        width = metropolis.SLICE_WIDTH / jnp.sqrt((curvature * image**2).sum() + bend)
        t, is_found = metropolis.slice_step(
            key, lambda t: model.tempered(change(t)) + t * (slope - t * bend / 2), width, room
        )
        # The clip undoes rounding only.
        return (jnp.clip(theta + t * axis, -bound, bound), predictor + t * image), is_found

    start = model.columns.join(position), model.predictor(position)
    (theta, _), is_found = loops.scan(move, start, (bits.split(key, len(bound)), design.axes))
    info = Info(flag(~is_found.all(), Failure.NOT_FINITE))
    return {**position, **model.columns.split(theta)}, info
