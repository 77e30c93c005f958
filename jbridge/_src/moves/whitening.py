"""The map between coordinates and the z that `Whitened` moves, and the density of z."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.moves import conditional, gaussian_rows
from jbridge._src.moves.conditional import Choice, Conditional
from jbridge._src.solvers import arrow
from jbridge._src.solvers.arrow import Arrow, Pair
from jbridge._src.xla.fusion import once


class Point(NamedTuple):
    """The stand-in for one `Choice`."""

    factor: arrow.Factor
    centre: Pair  # L′m
    log_prior: Any
    choice: Choice


class Target:
    """The density of one stage's z, with the other coordinates as they are in `x`."""

    def __init__(self, given: Conditional, number: int, memory: dict[str, Any], x: Array) -> None:
        space, rows, cache = given.space, given.rows, memory["cache"][f"stage_{number}"]
        self.given, self.space, self.x, self.stage = given, space, x, space.stages[number]
        self.is_exact = "rows" not in memory and not given.remainders
        rate = (
            rows["weights"] if "rows" not in memory else given.model.tempered(jnp.ones((), x.dtype))
        )
        fixed, data = Arrow(**cache["fixed"]), Arrow(**cache["data"])
        self.matrix = jax.tree.map(lambda a, b: a + rate * b, fixed, data)
        held, pull = (
            self.stage.put(x, jax.tree.map(jnp.zeros_like, self.stage.pick(x))),
            rows["pull"],
        )
        if len(space.stages) > 1:
            pull -= gaussian_rows.weighed(rows["weights"], space.predict(held))
        prior_pull = jax.grad(lambda x: conditional.log_fixed_prior(space, x))(0 * x)
        self.linear = once(space.correlate(pull) + prior_pull)

    def at(self, choice: Choice) -> Point:
        (blocks, cross, border), stage = self.matrix, self.stage
        if choice.included is not None:
            mask = choice.included[stage.border]
            cross, border = cross * mask[None, None], border * jnp.outer(mask, mask)
        levels, others, log_prior = self.given.prior(stage, choice)
        factor = arrow.factorise(Arrow(blocks + levels, cross, border + others))
        centre = factor.solve(stage.pick(self.given.masked(self.linear, choice)))
        return Point(factor, centre, log_prior, choice)

    def whitened(self, point: Point, x: Array) -> Pair:
        return added(point.factor.multiply_transposed(self.stage.pick(x)), point.centre, -1)

    def coloured(self, point: Point, z: Pair) -> Array:
        return once(self.stage.put(self.x, point.factor.solve_transposed(added(z, point.centre))))

    def height(self, point: Point, x: Array) -> tuple[Array, Array]:
        """The rows' terms and the rest, apart so that differences are taken before the sum."""
        seen = self.given.masked(x, point.choice)
        rest = point.log_prior(x) + conditional.log_fixed_prior(self.space, seen)
        rows = self.given.log_likelihood(once(self.space.predict(seen)))
        return once(rows), rest + self.given.remainder(x) - point.factor.log_determinant

    def force(self, point: Point, z: Pair) -> Pair:
        """The gradient of what the stand-in leaves out."""
        given, x = self.given, self.coloured(point, z)
        predictor = once(self.space.predict(given.masked(x, point.choice)))
        slope = jax.grad(lambda x: given.log_likelihood(x).sum())(predictor)
        slope += gaussian_rows.weighed(given.rows["weights"], predictor) - given.rows["pull"]
        total = given.masked(self.space.correlate(once(slope)), point.choice)
        total += jnp.nan_to_num(jax.grad(given.remainder)(x))  # any force is exact
        return point.factor.solve(self.stage.pick(total))


def gain(new: tuple[Array, Array], old: tuple[Array, Array]) -> Array:
    return (new[0] - old[0]).sum() + (new[1] - old[1])


def added(first: Any, second: Pair, factor: Any = 1) -> Pair:
    return first[0] + factor * second[0], first[1] + factor * second[1]
