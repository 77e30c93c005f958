"""Moves run one after another, each with its own keys, step sizes, memory and report."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import require_part
from jbridge._src.core.state import Info, State, merge
from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.model.model import Model
from jbridge._src.random import bits


class _Member(NamedTuple):
    move: Move
    suffix: str  # of all its names, if an earlier member has taken one of them

    @property
    def label(self) -> str:
        return self.move.name + self.suffix

    def outward(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return {name + self.suffix: value for name, value in entries.items()}

    def view(self, state: State, model: Model) -> State:
        sizes = self.move.step_sizes(model)
        sizes = {name: state.step_size.get(name + self.suffix, sizes[name]) for name in sizes}
        return State(state.position, sizes, state.sweep, state.memory.get(self.label, {}))

    def update(self, state: State, own: State) -> State:
        memory = {self.label: own.memory} if own.memory else {}
        return state._replace(position=own.position, memory=state.memory | memory)


class Group(Move):
    reports_failures = True  # since it checks its members

    def members(self, model: Model) -> tuple[Move, ...]:
        raise NotImplementedError

    def require_supported(self, model: Model) -> None:
        for member in self._members(model):
            member.move.require_supported(model)

    def step_sizes(self, model: Model) -> dict[str, Any]:
        each = (x.outward(x.move.step_sizes(model)) for x in self._members(model))
        return {name: size for sizes in each for name, size in sizes.items()}

    def targets(self, model: Model) -> dict[str, float]:
        each = (x.outward(x.move.targets(model)) for x in self._members(model))
        return {name: target for targets in each for name, target in targets.items()}

    def learns(self, model: Model) -> bool:
        return any(_learns(member.move, model) for member in self._members(model))

    def prepare(self, model: Model) -> Model:
        for member in self._members(model):
            model = member.move.prepare(model)
        return model

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        memory = {}
        for member in self._members(model):
            own = member.move.init(position, model)
            if not _is_memory(own):
                raise TypeError(
                    f"{type(member.move).__name__}.init() must return a dict of arrays, whose keys "
                    f"are identifiers, but returned {own!r}."
                )
            if own:
                memory[member.label] = jax.tree.map(lambda x: _as_array(x, model), own)
        return memory

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        members, infos = list(self._members(model)), []
        keys = bits.split(key, len(members)) if len(members) > 1 else [key]
        for i, member in enumerate(members):
            move, before = member.move, member.view(state, model)
            result = move.step(keys[i], before, model)
            after, info = (
                result if move.reports_failures else checked(move.name, result, before, model)
            )
            state = member.update(state, after)
            reports = (
                info.moves if isinstance(move, Group) else {move.name: info._replace(latents={})}
            )
            infos.append(
                info._replace(
                    acceptance_rate=member.outward(info.acceptance_rate),
                    counts=member.outward(info.counts),
                    moves=member.outward(reports),
                )
            )
        return state, merge(*infos) if infos else Info()

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        for member in self._members(model):
            if _learns(member.move, model):
                reports = {x.removesuffix(member.suffix): each for x, each in info.moves.items()}
                own = info.moves.get(member.label, info._replace(moves=reports))
                before = member.view(state, model)
                after = member.move.learn(before, own, model, done, total)
                state = member.update(state, _checked_state(member.label, after, before, model))
        return state

    def leaves(self, model: Model) -> Iterator[Move]:
        """Its moves, with those of any group in its place."""
        for move in self.members(model):
            yield from move.leaves(model) if isinstance(move, Group) else [move]

    def names(self, model: Model) -> set[str]:
        return {name + x.suffix for x in self._members(model) for name in _names(x.move, model)}

    def _members(self, model: Model) -> Iterator[_Member]:
        taken: set[str] = set()
        for move in self.members(model):
            names = _names(require_part("A move", move, Move), model)
            suffixes = itertools.chain([""], (f"_{n}" for n in itertools.count(2)))
            suffix = next(x for x in suffixes if not taken & {name + x for name in names})
            taken |= {name + suffix for name in names}
            yield _Member(move, suffix)


def checked(name: str, result: Any, before: State, model: Model) -> tuple[State, Info]:
    """What a user's move or kernel returned. A value outside its support is a failure."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], State)):
        raise TypeError(f"The step of {name!r} must return (state._replace(...), jbridge.Info()).")
    state, info = result
    if not isinstance(info, Info):
        raise TypeError(f"The report of {name!r} must be a jbridge.Info, but is {info!r}.")
    state = _checked_state(name, state, before, model)
    # If it was handed such a value, the earlier failure that made it is the one reported.
    outside = failures.flag(~model.is_in_support(state.position), Failure.NOT_FINITE)
    info = jax.tree.map(lambda x: _as_array(x, model), info)
    return state, info._replace(failure=failures.first(info.failure.astype(jnp.int32), outside))


def _checked_state(name: str, state: Any, before: State, model: Model) -> State:
    if not isinstance(state, State):
        raise TypeError(f"{name!r} must return state._replace(...), but returned {state!r}.")
    if jax.tree.map(jnp.shape, before.memory) != jax.tree.map(jnp.shape, state.memory):
        raise TypeError(
            f"The memory of {name!r} must keep the keys and shapes that init() gave it."
        )
    return state._replace(
        position=model.as_position(state.position, check_values=False),
        memory=jax.tree.map(lambda x, y: jnp.asarray(y, x.dtype), before.memory, state.memory),
    )


def _learns(move: Any, model: Model) -> bool:
    """A move that holds others has `learn`, whether or not any of them does."""
    return move.learns(model) if hasattr(move, "learns") else move.gives("learn")


def _names(move: Move, model: Model) -> set[str]:
    return {move.name, *(move.names(model) if isinstance(move, Group) else move.step_sizes(model))}


def _is_memory(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(name, str)
        and name.isidentifier()
        and (_is_memory(x) or hasattr(x, "dtype") or isinstance(x, int | float))
        for name, x in value.items()
    )


def _as_array(value: Any, model: Model) -> Array:
    dtype = jnp.result_type(value)
    return jnp.asarray(value, model.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)
