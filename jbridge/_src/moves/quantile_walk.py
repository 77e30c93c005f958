"""Metropolis steps on a prior's shape and scale, with each local variance held at its quantile."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import Prior
from jbridge._src.moves.following import Point
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import elementary, loops
from jbridge._src.xla.fusion import once

_HUMP = 0.95  # steps of nearly one length beat normal ones (Yang and Rodríguez, 2013)


class Kind(enum.IntEnum):
    SWAPS = 0  # of variances for their spares, each of which was accepted under all but the excess
    RENEWAL = 1  # the same for many small ones at once
    SHAPE = 2
    SCALE = 3


class Stop(NamedTuple):
    """Where a walk is."""

    point: Point
    unscaled: Array  # the log variances, before the scale's factor
    weight: Array  # of the scores
    log_prior: Array
    shift: Array
    log_factor: Array
    is_spare: Array

    @property
    def logs(self) -> Array:
        return self.unscaled + 2 * self.log_factor


class Walk(NamedTuple):
    prior: Prior
    position: Position  # at the start
    scores: Array
    spares: Array
    information: Array
    swapped: Array
    renewed: Array

    def parameters(self, shift: Array, log_factor: Array) -> tuple[dict[str, Array], Array]:
        return capabilities.reshape(self.prior, self.position, shift, log_factor)

    def run(
        self,
        key: Array,
        evaluate: Callable[[Array], Point],
        start: Stop,
        kinds: Array,
        sizes: Array,
    ) -> tuple[Stop, Array]:
        """The end, and each step's chance. One loop serves every kind, which halves compiling."""

        def step(here: Stop, inputs: tuple[Array, Array, Array]) -> tuple[Stop, Array]:
            kind, length, uniform = inputs
            there = loops.cond(
                kind == Kind.SCALE,
                lambda: here._replace(log_factor=here.log_factor + length),
                lambda: self._reshaped(here, kind, length),
            )
            log_prior = self.parameters(there.shift, there.log_factor)[1]
            there = there._replace(point=evaluate(there.logs), log_prior=log_prior)
            gain = there.point.height - here.point.height
            gain += (there.weight - here.weight) + (there.log_prior - here.log_prior)
            return accept(uniform, here, there, jnp.where(kind == Kind.SWAPS, 0, 1) * gain)

        uniforms = bits.uniform(key, (3, len(kinds)), sizes.dtype)
        humps = jnp.sign(uniforms[0] - 0.5) * _HUMP
        lengths = humps + (1 - _HUMP**2) ** 0.5 * elementary.normal_quantile(uniforms[1])
        return loops.scan(step, start, (kinds, sizes * lengths, uniforms[2]))

    def _reshaped(self, here: Stop, kind: Array, length: Array) -> Stop:
        flips = ((kind == Kind.SWAPS) & self.swapped) | ((kind == Kind.RENEWAL) & self.renewed)
        is_spare, shift = here.is_spare ^ flips, here.shift + length
        moved = {**self.position, **self.parameters(shift, jnp.zeros_like(shift))[0]}
        held = jnp.where(jnp.broadcast_to(is_spare, self.scores.shape), self.spares, self.scores)
        unscaled, weights = capabilities.variances_at(self.prior, once(held), moved)
        there = here._replace(
            unscaled=once(unscaled), weight=weights.sum(), shift=shift, is_spare=is_spare
        )
        if not (capabilities.can_rescale(self.prior) and capabilities.shape_parameter(self.prior)):
            return there
        change = _compensation(here.unscaled, there.unscaled, self.information)
        return there._replace(log_factor=here.log_factor + jnp.where(kind == Kind.SHAPE, change, 0))


def accept(uniform: Array, here: Stop, there: Stop, gain: Any) -> tuple[Stop, Array]:
    """With the change in the excess. A point that is out of range is rejected."""
    gain += there.point.excess - here.point.excess
    chance = metropolis.acceptance_chance(jnp.where(jnp.isfinite(gain), gain, -jnp.inf))
    return jax.tree.map(lambda *two: jnp.where(uniform < chance, *two), there, here), chance


def _compensation(old: Array, new: Array, information: Array) -> Array:
    """The change in log τ that keeps the signal as it was. The step back undoes it exactly.

    Where the variances are alike it keeps their sum. Where one would outweigh all the rest, it
    keeps the sum of a power of them, which follows the largest few.
    """
    both = jnp.stack([old, new])
    power = jnp.clip(4.2 / jnp.sqrt(both.var(axis=1).mean()), 0.6, 1)
    totals = jax.nn.logsumexp(power * (both + elementary.log(information)[None, :]), axis=1)
    return jnp.nan_to_num((totals[0] - totals[1]) / (2 * power))
