"""A block's own moves, which see a model whose only shrunk coefficients are that block's."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import Block, blocks_of
from jbridge._src.core.state import Info, State
from jbridge._src.model.model import Model
from jbridge._src.moves.group import Group


class BlockMoves(Move):
    """The names of their step sizes and reports end in the block's."""

    reports_failures = True
    block_name: str
    moves: tuple[Move, ...]

    def __post_init__(self) -> None:
        vars(self)["name"] = f"block_{self.block_name}"

    def relaxed(self, rho: float) -> Self:
        return self.replace(moves=tuple(x.relaxed(rho) for x in self.moves))

    def require_supported(self, model: Model) -> None:
        self._group.require_supported(self._narrowed(model))

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return self._block(model).outward(self._group.step_sizes(self._narrowed(model)))

    def targets(self, model: Model) -> dict[str, float]:
        return self._block(model).outward(self._group.targets(self._narrowed(model)))

    def learns(self, model: Model) -> bool:
        return self._group.learns(self._narrowed(model))

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        return self._group.init(self._own(position, model), self._narrowed(model))

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        after, info = self._group.step(key, self._view(state, model), self._narrowed(model))
        reports = {x: self._block(model).outward(getattr(info, x)) for x in _RENAMED}
        return self._update(state, after, model), info._replace(**reports)

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        own = info._replace(**{x: self._inward(getattr(info, x)) for x in _RENAMED})
        after = self._group.learn(self._view(state, model), own, self._narrowed(model), done, total)
        return self._update(state, after, model)

    @property
    def _group(self) -> Group:
        return _Moves(self.moves)

    def _block(self, model: Model) -> Block:
        return next(each for each in blocks_of(model.prior) if each.name == self.block_name)

    def _narrowed(self, model: Model) -> Model:
        block = self._block(model)
        columns = model.columns.narrowed(block.columns)
        return dataclasses.replace(model, prior=block.prior, columns=columns)

    def _own(self, position: Position, model: Model) -> dict[str, Array]:
        seen = self._block(model).view(position)
        return {name: seen[name] for name in self._narrowed(model).sampled}

    def _inward(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return {name.removesuffix(f"_{self.block_name}"): x for name, x in entries.items()}

    def _view(self, state: State, model: Model) -> State:
        position = self._own(state.position, model)
        return state._replace(position=position, step_size=self._inward(state.step_size))

    def _update(self, state: State, after: State, model: Model) -> State:
        block, moved = self._block(model), dict(after.position)
        own = block.outward({name: moved.pop(name) for name in block.prior.sampled})
        return state._replace(position=state.position | moved | own, memory=after.memory)


_RENAMED = ("acceptance_rate", "counts")


class _Moves(Group):
    moves: tuple[Move, ...]

    def members(self, model: Model) -> tuple[Move, ...]:
        return self.moves
