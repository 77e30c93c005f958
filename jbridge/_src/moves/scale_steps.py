"""Metropolis steps on the prior's scales and zeros, which `Whitened` takes with z held.

Any scale may walk. A factor's scales have no latents to pin them, so they are also redrawn from a
Student t that warm-up fits to their posterior, which is worth several walks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.capabilities import coupling
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import State
from jbridge._src.model.model import Model
from jbridge._src.moves import conditional, windows
from jbridge._src.moves.conditional import Choice, Conditional
from jbridge._src.moves.whitening import Target, gain
from jbridge._src.random import bits, metropolis
from jbridge._src.solvers.arrow import Pair
from jbridge._src.xla import loops
from jbridge._src.xla.branching import where

_MAX_WALKS, _NUM_REDRAWS, _MAX_FLIPS = 3, 2, 12  # in a stage
_MAX_REDRAWN = 3  # scales at once, beyond which few would be accepted
_WALK_ACCEPTANCE = 0.44

Memory = dict[str, Any]
Visit = tuple[Array, Choice, tuple[Array, Array]]  # x, and the height there


class Plan(NamedTuple):
    """Each has a row for each step."""

    walked: Array  # 1 for the scale that walks, and otherwise 0
    redrawn: Array  # 1 for the scales that are redrawn
    flipped: Array | None  # whether a coordinate goes in or out


def init(model: Model) -> Memory:
    count = sum(x.size for x in conditional.scales_of(model))
    moments = {"mean": np.zeros(count), "variance": np.full(count, 0.5)}
    return {"steps": np.full(count, 0.5), "acceptance": np.zeros(count), "scales": moments}


def learn(memory: Memory, position: Position, model: Model, rate: Array, done: Array) -> Memory:
    steps = memory["steps"] * jnp.exp(rate * memory["acceptance"])
    count = (done + 8).astype(model.dtype) / 6  # weights grow as sweep⁵, so the start is forgotten
    moments = windows.track_variance(memory["scales"], _unconstrained(model, position), count)
    return {"steps": jnp.minimum(steps, 5), "acceptance": 0 * steps, "scales": moments}


def run(key: Array, target: Target, state: State, start: Visit, z: Pair) -> tuple[Visit, Array]:
    """The end; and how far the acceptance of each scale's walks was above the target."""
    given, memory, dtype = target.given, state.memory, target.x.dtype
    walked, redrawn, flipped = _plan(bits.fold_in(key, 0), target, state.sweep)
    if not (count := len(walked)):
        return start, jnp.zeros_like(memory["steps"])
    centre = memory["scales"]["mean"] - _unconstrained(given.model, given.position)
    spread, normals = jnp.sqrt(memory["scales"]["variance"]), bits.normal(key, walked.shape, dtype)
    mixing = bits.exponential(key, (count, 2), dtype, stream=2).mean(axis=1, keepdims=True)
    jumps = walked * memory["steps"][None] * normals
    draws = centre[None] + spread[None] * normals / jnp.sqrt(mixing)

    def step(current: Visit, inputs: Any) -> tuple[Visit, Array]:
        (_, (shifts, included), height), (jump, draw, is_redrawn, flip, uniform) = current, inputs
        included = None if included is None else jnp.where(flip, 1 - included, included)
        point = target.at(Choice(jnp.where(is_redrawn, draw, shifts + jump), included))
        x = target.coloured(point, z)
        new = target.height(point, x)
        back, forth = (_log_student((x - centre) / spread, is_redrawn) for x in (shifts, draw))
        ratio = gain(new, height) + back - forth
        chance = jnp.where(point.factor.is_sound, metropolis.acceptance_chance(ratio), 0)
        return where(uniform < chance, (x, point.choice, new), current), chance

    uniforms = bits.uniform(key, (count,), dtype, stream=1)
    end, chances = loops.scan(step, start, (jumps, draws, redrawn > 0, flipped, uniforms))
    return end, (walked * (chances[:, None] - _WALK_ACCEPTANCE)).sum(axis=0)


def _log_student(standard: Array, is_redrawn: Array) -> Array:
    """With 4 degrees of freedom, which a mean of two exponentials gives."""
    squares = jnp.where(is_redrawn, standard, 0) ** 2
    return -(2 + is_redrawn.sum(dtype=squares.dtype) / 2) * jnp.log1p(squares.sum() / 4)


def _plan(key: Array, target: Target, sweep: Array) -> Plan:
    """Walks, then redraws, then flips. Where there are many scales, they take turns."""
    given, space = target.given, target.space
    held = {x.leader.name for x in space.stages if x.leader and x is not target.stage}
    blocks = [x.block for x in given.scales for _ in range(x.size)]
    own = [j for j, block in enumerate(blocks) if block.name not in held]
    by_level = [j for j in own if coupling.is_by_level(blocks[j].prior)]
    num_walks = min(len(own) - len(by_level) + 1, _MAX_WALKS) * bool(own)
    first_flip = num_walks + _NUM_REDRAWS * bool(by_level)
    count = first_flip + min(len(space.shrunk), _MAX_FLIPS) * given.has_zeros

    def in_turn(scales: list[int], first: int, last: int, width: int) -> Array:
        chosen = jnp.zeros((count, len(blocks)), target.x.dtype)
        if not scales:
            return chosen
        turns = np.arange((last - first) * width).reshape(-1, width)
        places = jnp.asarray(scales)[(sweep % len(scales) * turns.size + turns) % len(scales)]
        marks = jax.nn.one_hot(places, len(blocks), dtype=chosen.dtype).sum(axis=1)
        return jnp.pad(marks, ((first, count - last), (0, 0)))

    return Plan(
        in_turn(own, 0, num_walks, 1),
        in_turn(by_level, num_walks, first_flip, min(len(by_level), _MAX_REDRAWN)),
        _flips(key, given, first_flip, count) if given.has_zeros else None,
    )


def _flips(key: Array, given: Conditional, first: int, count: int) -> Array:
    """For each step, the coordinates of one random unit; or of two, so that they can swap."""
    ranks = jnp.cumsum(given.is_free)
    wanted = bits.uniform(key, (2, count), given.model.dtype) * ranks[-1]
    one, other = jnp.searchsorted(ranks, wanted, "right")[..., None] == given.leaders[None, None]
    steps = np.arange(count)[:, None]
    return (one | (other & (steps % 3 == 2))) & (steps >= first)


def _unconstrained(model: Model, position: Position) -> Array:
    """Where each scale's shift is measured from. A factor on a block's variances is at 0."""
    parts = [
        x.domain.unconstrain(block.view(position)[x.name]).ravel() if x else jnp.zeros(1)
        for block, x in conditional.scales_of(model)
    ]
    return jnp.concatenate([jnp.zeros(0), *parts], dtype=model.dtype)
