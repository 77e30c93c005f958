"""Moves in coordinates z where the posterior given the latents is nearly a standard normal.

A Gaussian stand-in for the likelihood, times the prior, is N(m, (LL′)⁻¹), and z = L′(x − m). Split
Hamiltonian steps move z. Then the prior's scales and zeros are moved with z held, so that all the
coefficients follow them (Knorr-Held and Rue, 2002). For least squares the stand-in is the
likelihood, and those steps have the coefficients integrated out. Any stand-in is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.capabilities import coupling
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import blocks_of
from jbridge._src.core.state import Info, State, merge
from jbridge._src.design import stamps
from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.model.model import Model
from jbridge._src.moves import conditional, gaussian_rows, scale_steps, trajectory, windows
from jbridge._src.moves.arrangement import Arrangement, Stage
from jbridge._src.moves.conditional import Choice, Conditional
from jbridge._src.moves.whitening import Target, added, gain
from jbridge._src.random import bits, metropolis
from jbridge._src.solvers import base
from jbridge._src.solvers.arrow import Pair
from jbridge._src.xla import loops
from jbridge._src.xla.branching import rarely, where

MAX_BORDER = 3200
_SETTLING_SWEEPS = 12
_ACCEPTANCE = 0.75
_MAX_LOST, _LOST_SWEEPS = 0.2, 100


class Whitened(Move):
    """All the coefficients together with their prior's scales, in any family.

    It is for priors that link coefficients, and for exact zeros where there is no augmentation.
    Its cost is linear in a factor's levels, and cubic in the other coefficients.
    """

    reports_failures = True
    name = "whitened"
    needs_all_rows = True

    def require_supported(self, model: Model) -> None:
        if (width := len(Arrangement(model).stages[0].border)) > MAX_BORDER:
            raise ValueError(
                f"This prior and family allow {MAX_BORDER:,} coefficients besides the random "
                f"effects, but there are {width:,}. Beyond that there can be no differences, "
                "random effects must be uncorrelated, as in (x || g), and exact zeros need a "
                "Gaussian, logistic, Student t, quantile or exponential-power family."
            )

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        space = Arrangement(model)
        memory = scale_steps.init(model) | {"angle": _longest_angle(space), "lost": 0.0}
        if not capabilities.is_least_squares(model.family):
            rows = gaussian_rows.rough(model)
            seen = {"weights": rows["weights"], "slope": rows["pull"], "centre": 0 * rows["pull"]}
            memory |= {"rows": rows, "seen": seen}
        return memory | {"cache": _blank(space, memory)}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        space, memory, (latent_key, key) = Arrangement(model), state.memory, bits.split(key)
        is_stale = ~stamps.are_equal(memory["cache"]["stamp"], model.design.stamp)
        memory = memory | {
            "cache": rarely(is_stale, lambda: _probed(space, memory), memory["cache"])
        }
        given = Conditional(latent_key, space, state.position, _rows(model, state, memory))
        x, choice, infos, acceptance = given.start, given.first, [], memory["acceptance"]
        for i in range(len(space.stages)):
            target, keys = Target(given, i, memory, x), bits.split(bits.fold_in(key, i))
            x, z, height, info = _trajectory(keys[0], target, choice, memory["angle"])
            (x, choice, _), excess = scale_steps.run(keys[1], target, state, (x, choice, height), z)
            acceptance += excess
            infos.append(info)
        chances = jnp.stack([each.acceptance_rate[self.name] for each in infos])
        # Averaged, since in any long run a difference is now and then too near 0, with no harm.
        lost = memory["lost"] + (_lost_share(given) - memory["lost"]) / _LOST_SWEEPS
        failure = base.precision_failure(lost < _MAX_LOST)
        info = merge(*infos, Info(failure, {self.name: chances.min()}))
        memory = memory | {"acceptance": acceptance, "lost": lost}
        return state._replace(position=given.finished(x, choice), memory=memory), info

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        memory, space = state.memory, Arrangement(model)
        rate = jnp.where(4 * done > 3 * total, 0.05, 0.3).astype(model.dtype)
        memory = memory | scale_steps.learn(memory, state.position, model, rate, done)
        is_settling = (total >= windows.MIN_WARMUP) & (done <= _SETTLING_SWEEPS)
        excess = info.acceptance_rate[self.name] - trajectory.target_acceptance(model, _ACCEPTANCE)
        angle = memory["angle"] * jnp.exp(jnp.where(is_settling, 0, rate) * excess)
        memory["angle"] = jnp.minimum(angle, _longest_angle(space))
        if "rows" not in memory:
            return state._replace(memory=memory)

        level = conditional.level_of(space, state.position)
        centred = conditional.with_level(space, state.position, -level)
        here = gaussian_rows.expanded(model, model.predictor(state.position) + level, centred)
        count = done - jnp.where(done > total // 2, total // 2, total // 8)
        memory["seen"] = windows.accumulate(memory["seen"], here, jnp.where(is_settling, 1, count))

        def refitted() -> State:
            new = memory | {"rows": gaussian_rows.concave(model, memory["seen"])}
            after = state._replace(memory=new | {"cache": _probed(space, new)})
            position = loops.cond(
                is_settling, lambda: _settled(space, after), lambda: state.position
            )
            return after._replace(position=position)

        is_due = is_settling | windows.is_one_of(done, total, 16, 8, 4, 2, 1)
        return loops.cond(is_due, refitted, lambda: state._replace(memory=memory))


def is_needed(model: Model) -> bool:
    """Whether "auto" runs it. Independent effects are left to the moves for wide data."""
    prior, family = model.prior, model.family
    has_zeros, blocks = capabilities.has_zeros(prior), blocks_of(prior)
    if has_zeros and (family.predictors or not family.gives("augment")):
        return True
    if not (coupled := coupling.coupled_blocks(prior)):
        return False
    if not all(x.prior.gives("draw_precision") for x in coupled):
        return True
    is_broad = any(capabilities.has_broad_shape(x.prior) for x in blocks)
    others = model.columns.size - sum(sets.size for _, sets in Arrangement(model).coupled)
    return others <= (50 if has_zeros else 300) and not is_broad


def _trajectory(key: Array, target: Target, choice: Choice, angle: Array) -> Any:
    point, dtype, size = target.at(choice), angle.dtype, target.space.size
    start = target.whitened(point, target.x), target.stage.pick(bits.normal(key, (size,), dtype))
    jitter, uniform = bits.uniform(key, (2,), dtype, stream=1)

    def rotate(z: Pair, velocity: Pair, angle: Array) -> tuple[Pair, Pair]:
        turned = (added((0, 0), x, jnp.cos(angle)) for x in (z, velocity))
        return added(next(turned), velocity, jnp.sin(angle)), added(
            next(turned), z, -jnp.sin(angle)
        )

    def kick(z: Pair, velocity: Pair, step: Array) -> Pair:
        return added(velocity, target.force(point, z), step)

    if target.is_exact:
        end = rotate(*start, trajectory.jittered(angle, jitter))
    else:
        count = int(np.clip(1.5 * size**0.25, 3, 14))  # which keeps the energy's error level
        longest = _longest_angle(target.space)
        count, step = trajectory.divided(target.space.model, count, angle, longest)
        end = trajectory.follow(rotate, kick, start, count, trajectory.jittered(step, jitter))
    x = target.coloured(point, end[0])
    old, new = target.height(point, target.x), target.height(point, x)
    kinetic = sum((a**2 - b**2).sum() for a, b in zip(end[1], start[1], strict=True)) / 2
    chance = metropolis.acceptance_chance(gain(new, old) - kinetic)
    failure = failures.first(
        failures.flag(jnp.isnan(old[0].sum() + old[1]), Failure.NOT_FINITE),
        base.precision_failure(point.factor.is_sound),
        failures.density_failure(jnp.linalg.norm(old[0])),  # rows round independently
    )
    moved = where(uniform < chance, (x, end[0], new), (target.x, start[0], old))
    return *moved, Info(failure, {Whitened.name: chance})


def _settled(space: Arrangement, state: State) -> dict[str, Array]:
    """A damped step to a draw from the stand-in. From far away, no trajectory would be accepted."""
    model, key = space.model, bits.fold_in(jax.random.key(0), state.sweep)
    given = Conditional(key, space, state.position, _rows(model, state, state.memory))
    x, lengths = given.start, jnp.append(2.0 ** -jnp.arange(12, dtype=model.dtype), 0)
    for i in range(len(space.stages)):
        target = Target(given, i, state.memory, x)
        point = target.at(given.first)
        z, here = target.whitened(point, x), target.height(point, x)
        noise = target.stage.pick(bits.normal(bits.fold_in(key, i), x.shape, model.dtype))

        def tried(t: Array, target: Any = target, given: Any = (point, z, here, noise)) -> Any:
            point, z, here, noise = given
            shrunk = added((0, 0), z, 1 - t)
            rise = gain(target.height(point, target.coloured(point, shrunk)), here)
            drawn = target.coloured(point, added(shrunk, noise, jnp.sqrt(t * (2 - t))))
            return jnp.nan_to_num(rise, nan=-jnp.inf), drawn

        gains, points = jax.lax.map(tried, lengths)
        drawn = points[gains.argmax()]
        is_safe = gain(target.height(point, drawn), here) > -space.size
        x = jnp.where(is_safe, drawn, x)
    return given.finished(x, given.first)


def _rows(model: Model, state: State, memory: dict[str, Any]) -> gaussian_rows.Rows:
    if "rows" in memory:
        return jax.tree.map(model.tempered, memory["rows"])
    rate, response, _ = model.augment(jax.random.key(0), state.position)  # which draws nothing
    return {"weights": rate, "pull": rate * response}


def _probed(space: Arrangement, memory: dict[str, Any]) -> dict[str, Any]:
    """The stand-in's curvature, or for least squares X′X; and the fixed prior's."""
    weights = memory["rows"]["weights"] if "rows" in memory else jnp.ones((), space.model.dtype)

    def multiply(x: Array) -> Array:
        return space.correlate(gaussian_rows.weighed(weights, space.predict(x)))

    def of(stage: Stage) -> dict[str, Any]:
        data, fixed = space.probed(stage, multiply), conditional.fixed_precision(space, stage)
        return {"data": data._asdict(), "fixed": fixed._asdict()}

    stages = {f"stage_{i}": of(stage) for i, stage in enumerate(space.stages)}
    return stages | {"stamp": jnp.asarray(space.model.design.stamp)}


def _blank(space: Arrangement, memory: dict[str, Any]) -> dict[str, Any]:
    shapes = jax.eval_shape(lambda: _probed(space, memory))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes) | {"stamp": stamps.blank()}


def _lost_share(given: Conditional) -> Array:
    """Of the coordinates in a prior's own basis, those that are lost in the rounding of β."""
    theta, shares = given.model.columns.join(given.position), [jnp.zeros((), given.model.dtype)]
    for block, sets in given.space.coupled:
        if (matrices := coupling.basis(block.prior)) is not None:
            sizes = abs(theta[sets]).max(axis=1, keepdims=True) * abs(matrices[1]).sum(axis=1)[None]
            precision = given.couplings[block.name](block.view(given.position))[0]
            is_resolved = base.is_resolved(sizes, precision.diagonal(0, 1, 2))
            shares.append(1 - is_resolved.mean(dtype=theta.dtype))
    return jnp.stack(shares).max()


def _longest_angle(space: Arrangement) -> float:
    """Beyond π/2 it over-relaxes, which helps stages that take turns but not the scales."""
    return 2.4 if len(space.stages) > 1 else 1.9
