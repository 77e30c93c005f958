"""The paper's exact draw, run after a faster move that warm-up has found to suit the data badly."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.design import stamps
from jbridge._src.model.model import Model
from jbridge._src.moves import periodic
from jbridge._src.moves.normal_mixture import NormalMixture
from jbridge._src.xla.branching import one_by_one, rarely

_DEAR = 5 * 10**7  # multiplications


class Backup(Move):
    """It runs every `memory["period"]` sweeps, or never if that is 0. It also runs on every sweep
    if the data are no longer those of warm-up, since what was learnt from them may not suit.

    Unless it is armed it has no memory, and is not compiled in. So the state alone says whether a
    run has it, and one kernel serves both.
    """

    reports_failures = True
    name = "backup"

    is_armed: bool

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        # It tunes its walks itself, since they report nothing on the sweeps that it skips.
        sizes = NormalMixture().step_sizes(model)
        walks = {name: {"size": size, "acceptance": 0.44} for name, size in sizes.items()}
        likelihood = model.likelihood
        period = jnp.int32(
            capabilities.augment_cost(model.family, likelihood.weights, likelihood.per_row)
        )
        return {"period": period, "stamp": model.stamp, **walks} if self.is_armed else {}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        if not state.memory:
            return state, Info()
        known = model.recall(state.position)
        walks = _walks(state)
        # Never on the first sweep, after which warm-up will usually have turned it off.
        is_due = periodic.is_due(state) & (state.sweep > 0)
        if not model.is_as_warmed_up and "stamp" in state.memory:
            is_due |= ~stamps.are_equal(state.memory["stamp"], model.stamp)
        skipped = state.position, jnp.int32(0), {name: x["acceptance"] for name, x in walks.items()}

        def run() -> Any:
            sizes = {name: walk["size"] for name, walk in walks.items()}
            plain = dataclasses.replace(model, solver=model.solver.for_rare_use())
            after, info = NormalMixture().step(key, state._replace(step_size=sizes), plain)
            return after.position, info.failure, skipped[2] | info.acceptance_rate

        branch = one_by_one if _is_dear(model) else rarely
        position, failure, rates = branch(is_due, run, skipped)
        # Without this, a carried predictor would cost a pass over X on every sweep that skips.
        if known is not None:
            model.remember(position, rarely(is_due, lambda: model.predictor(position), known))
        walks = {name: walk | {"acceptance": rates[name]} for name, walk in walks.items()}
        info = Info(failure, counts={"fallbacks": jnp.int32(is_due)})
        return state._replace(position=position, memory=state.memory | walks), info

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        if not state.memory:
            return state
        gain = 0.3 * jnp.asarray(info.counts.get("fallbacks", 0), model.dtype)
        walks = {
            name: walk | {"size": walk["size"] * jnp.exp(gain * (walk["acceptance"] - 0.44))}
            for name, walk in _walks(state).items()
        }
        stamp = {"stamp": model.stamp} if "stamp" in state.memory else {}
        return state._replace(memory=state.memory | walks | stamp)


def _is_dear(model: Model) -> bool:
    """Whether one chain's exact draw keeps a whole device busy, so that a batch gains nothing."""
    return model.solver.work(model.design) > _DEAR


def _walks(state: State) -> dict[str, Any]:
    return {name: walk for name, walk in state.memory.items() if name not in ("period", "stamp")}
