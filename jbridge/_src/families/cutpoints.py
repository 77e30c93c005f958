"""The move for many cutpoints of a cumulative logit, which one proposal would seldom all fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.distributions import LEAST_GAP, LogFlatGaps, Normal
from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.errors.failures import density_failure
from jbridge._src.model.model import Model
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import loops, special
from jbridge._src.xla.fusion import once
from jbridge._src.xla.segments import sum_by_label

# Far from the mode the density is nearly straight, and a whole Newton step would overshoot.
_MAX_DRIFT, _LEAST_BEND = 2.0, 0.3  # the first is in sds


class _Classes(NamedTuple):
    """Each class's log density, and its derivatives in the cutpoints below and above it."""

    height: Array
    low_slope: Array
    high_slope: Array
    low_bend: Array
    high_bend: Array
    gap_bend: Array


class CutpointsByStretches(Move):
    """Move the cutpoints in stretches of every length, from all of them down to one.

    In a pass, evenly spaced cutpoints stay where they are. The one midway between each pair is
    proposed from a Newton step's Gaussian, and the rest follow in proportion. No row is in two
    stretches, so one reading of the rows accepts or rejects each by itself.
    """

    reports_failures = True
    name = "cutpoints"

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, likelihood = state.position, model.likelihood
        eta, start = once(model.predictor(position) + likelihood.offset), position["cutpoints"]
        size, codes = len(start), likelihood.y.astype(jnp.int32).clip(0, len(start))
        weights = model.tempered(likelihood.weights)
        counts = sum_by_label(weights, codes, size + 1)

        def expand(cutpoints: Array) -> Array:
            family: Any = model.family
            return once(_expand(cutpoints, eta, codes, weights, counts, family.cutpoints))

        def attempt(current: Any, inputs: Any) -> tuple[Any, Array]:
            (old, before), (reach, phase, normals, uniforms) = current, inputs
            # Each class has a copy of its stretch's numbers, and answers for the cutpoint below it.
            stretch = once((jnp.arange(size + 1) + phase) // (2 * reach))
            left = 2 * reach * stretch - phase - 1
            middle, right = (left + reach).clip(0, size - 1), left + 2 * reach
            can_move = (left < middle) & (middle < right)
            # Past the last fixed cutpoint the room is endless, and the rest move as one.
            ends = jnp.pad(old, 1, constant_values=(-jnp.inf, jnp.inf))
            under = once(jnp.where(can_move, old[middle] - ends[left.clip(-1) + 1], jnp.inf))
            over = once(jnp.where(can_move, ends[right.clip(max=size) + 1] - old[middle], jnp.inf))
            away = old - old[middle[1:]]
            shares = 1 - abs(away) / jnp.where(away < 0, under[1:], over[1:])
            shares = once(jnp.where(can_move[1:] & (jnp.arange(size) != left[1:]), shares, 0))
            low, high = jnp.pad(shares, (1, 0)), jnp.pad(shares, (0, 1))

            def along(table: Array, shift: Array) -> tuple[Array, Array, Array]:
                """The stretch's log density, and the mean and sd of a step from there."""
                each = _Classes(*table)
                slope = low * each.low_slope + high * each.high_slope
                bend = low**2 * each.low_bend + high**2 * each.high_bend
                bend += (high - low) ** 2 * each.gap_bend
                terms = jnp.stack([each.height, slope, bend], axis=1)
                height, slope, bend = sum_by_label(terms, stretch, size + 1)[stretch].T
                # Each cutpoint that follows adds its room's ratio to the Jacobian.
                for reached, room in ((middle - left, under), (right - middle, -over)):
                    height += (reached - 1) * special.log1p(shift / room)
                    slope += (reached - 1) / (room + shift)
                    bend += (reached - 1) / (room + shift) ** 2
                sd = 1 / jnp.sqrt(bend + _LEAST_BEND)
                return height, sd * jnp.clip(sd * slope, -_MAX_DRIFT, _MAX_DRIFT), sd

            height, drift, sd = along(before, jnp.zeros_like(under))
            shift = once(drift + sd * normals[stretch])
            new = once(old + shift[1:] * shares)
            after = expand(new)
            new_height, back_drift, back_sd = along(after, shift)
            way_back = (normals[stretch] ** 2 - ((shift + back_drift) / back_sd) ** 2) / 2
            way_back += special.log(sd / back_sd)
            chance = once(metropolis.acceptance_chance(new_height - height + way_back))
            is_taken = uniforms[stretch] < chance
            end = jnp.where(is_taken[1:], new, old), jnp.where(is_taken[None, :], after, before)
            return end, chance.mean()

        # The first pass fixes no cutpoint. The last two move the odd ones and the even ones.
        reaches = np.array([size + 1, *2 ** np.arange(size.bit_length())[::-1], 1], np.int32)
        shape = len(reaches), size + 1
        phases = (bits.uniform(key, reaches.shape, model.dtype) * (2 * reaches)).astype(jnp.int32)
        noise = bits.normal(key, shape, model.dtype, 1), bits.uniform(key, shape, model.dtype, 2)
        inputs = (
            reaches,
            phases.at[np.array([0, -2, -1])].set(np.array([0, 0, 1], np.int32)),
            *noise,
        )
        (end, table), chances = loops.scan(attempt, (start, expand(start)), inputs)
        info = Info(density_failure(_Classes(*table).height.sum()), {self.name: chances.mean()})
        return state._replace(position=position | {"cutpoints": end}), info


def _expand(
    cutpoints: Array, eta: Array, codes: Array, weights: Array, counts: Array, prior: Any
) -> Array:
    """`_Classes`, stacked. A class whose cutpoints are out of order has no height."""
    ends = once(jnp.pad(cutpoints, 1, constant_values=(-jnp.inf, jnp.inf)))
    beyond = once(jnp.stack([ends[codes] - eta, eta - ends[codes + 1]]))
    tails = once(jnp.exp(-abs(beyond)))
    chances, bends = jnp.where(beyond > 0, 1, tails) / (1 + tails), tails / (1 + tails) ** 2
    loss = jnp.maximum(beyond, 0).sum(axis=0) + special.log1p(tails[0] + tails[1] * (1 + tails[0]))
    rows = once(jnp.stack([weights * x for x in (-loss, -chances[0], chances[1], *bends)], axis=1))
    height, low_slope, high_slope, low_bend, high_bend = sum_by_label(rows, codes, len(counts)).T

    gaps = jnp.diff(ends)
    odds = once(1 / jnp.expm1(gaps))
    height = jnp.where(gaps > 0, height - counts * special.log1p(odds), -jnp.inf)
    low_slope, high_slope = low_slope - counts * odds, high_slope + counts * odds
    if isinstance(prior, Normal):
        white = jnp.pad((cutpoints - prior.loc) / prior.scale, (1, 0))
        height, low_slope = height - white**2 / 2, low_slope - white / prior.scale
        low_bend += prior.scale**-2
    if isinstance(prior, LogFlatGaps):
        pull = 1 / (gaps + LEAST_GAP)  # 0 for the two outer classes
        height += jnp.where(pull > 0, jnp.log(pull), 0)
        low_slope, high_slope = low_slope + pull, high_slope - pull
        counts = jnp.maximum(counts - 1, 0)
        if prior.scale is not None:
            is_end = np.bincount([1, len(cutpoints)]).astype(cutpoints.dtype)
            precision, low = is_end / prior.scale**2, jnp.pad(cutpoints, (1, 0))
            height, low_slope = height - precision * low**2 / 2, low_slope - precision * low
            low_bend += precision
    gap_bend = (counts + 0.5) * odds * (1 + odds)  # so that an empty class limits a step too
    return jnp.stack(_Classes(height, low_slope, high_slope, low_bend, high_bend, gap_bend))
