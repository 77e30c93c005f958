"""Slice sampling (Neal, 2003) of one coefficient at a time, which needs only log densities."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.model.model import Model
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import loops


class CoordinateSlice(Move):
    """Visit `count` coefficients a sweep, in turn.

    It is not troubled by a prior's cusps and edges, at which a trajectory is rejected.
    """

    name = "coordinate_slice"
    reports_failures = True

    count: int = 16

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, columns, fixed = state.position, model.columns, model.columns.gaussian_prior()
        count, information = min(self.count, columns.size), fixed.precision
        information += model.design.information(model.tempered(model.likelihood.pilot().weights))
        widths = metropolis.SLICE_WIDTH / jnp.sqrt(jnp.where(information > 0, information, 1))
        places = ((state.sweep % columns.size) * count + jnp.arange(count)) % columns.size
        axes = jax.nn.one_hot(places, columns.size, dtype=model.dtype)

        def log_prior(theta: Array) -> Array:
            return model.prior.log_density(theta[columns.shrunk], position).astype(model.dtype)

        def visit(carry: Any, inputs: Any) -> tuple[Any, Array]:
            (theta, predictor), (key, place, axis, image) = carry, inputs
            change = model.likelihood.log_ratio_along(predictor, image, position)
            before, bend = log_prior(theta), fixed.precision[place]
            slope = fixed.linear[place] - bend * theta[place]

            def log_ratio(t: Array) -> Array:
                prior = (log_prior(theta + t * axis) - before).sum() + t * (slope - t * bend / 2)
                return model.tempered(change(t)) + prior

            t, is_found = metropolis.slice_step(key, log_ratio, widths[place])
            return (theta + t * axis, predictor + t * image), is_found

        start = columns.join(position), model.predictor(position)
        inputs = bits.split(key, count), places, axes, jax.vmap(model.design.predict)(axes)
        (theta, _), is_found = loops.scan(visit, start, inputs)
        failure = failures.first(
            failures.flag(~jnp.isfinite(log_prior(start[0]).sum()), Failure.OUTSIDE_PRIOR),
            failures.flag(~is_found.all(), Failure.NOT_FINITE),
        )
        return state._replace(position=position | columns.split(theta)), Info(failure)
