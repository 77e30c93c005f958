"""Blocks of columns, each with a prior and parameters of its own. Users write it as a dict."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.capabilities.prior import Redraw
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.part import require_part, why_lacking
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Block, Composite, Prior, Setting
from jbridge._src.core.state import Info
from jbridge._src.errors import failures
from jbridge._src.priors.bridge import Bridge
from jbridge._src.random import bits

_NEEDS_EVERY_BLOCK = ("draw_precision", "draw_bound", "simulate")


class Blockwise(Composite):
    """A block's parameters end in its name, as `tau_genes` does."""

    @classmethod
    def from_dict(cls, blocks: Mapping[Any, Any]) -> "Blockwise":
        if not blocks:
            raise ValueError("prior is an empty dict. Give it blocks: {name: (columns, prior)}.")
        return cls(tuple(_read_block(name, pair) for name, pair in blocks.items()))

    def as_dict(self) -> dict[str, tuple[Any, Prior]]:
        return {each.name: (each.columns, each.prior) for each in self.members}

    def __repr__(self) -> str:
        return repr(self.as_dict())

    def gives(self, method: str) -> bool:
        if method in _NEEDS_EVERY_BLOCK:
            return all(each.prior.gives(method) for each in self.members)
        return super().gives(method)

    def why_absent(self, method: str) -> str | None:
        lacking = (x for x in self.members if not x.prior.gives(method))
        return next((f"In block {x.name!r}, {why_lacking(x.prior, method)}" for x in lacking), None)

    def with_fit_defaults(
        self, placement: Placement, standardize: bool, is_wide: bool, count: float
    ) -> Self:
        members = [
            Block(
                capabilities.with_fit_defaults(x.prior, own, standardize, is_wide, count),
                x.name,
                x.columns,
            )
            for x, _, own in self._divide(placement)
        ]
        return self.replace(members=tuple(members))

    def with_shape_learnt(self, placement: Placement) -> Self:
        members = [
            Block(capabilities.with_shape_learnt(x.prior, own), x.name, x.columns)
            for x, _, own in self._divide(placement)
        ]
        return self.replace(members=tuple(members))

    def placed(self, placement: Placement) -> Self:
        members = [
            Block(_naming(x, capabilities.placed, x.prior, own), x.name, tuple(places.tolist()))
            for x, places, own in self._divide(placement)
        ]
        return self.replace(members=tuple(members))

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        def bind(block: Block) -> Block:
            own = setting._replace(size=len(block.columns))
            return dataclasses.replace(
                block, prior=_naming(block, block.prior.checked, inputs, own)
            )

        return self.replace(members=tuple(map(bind, self.members)))

    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            dataclasses.replace(each.sized(len(x.columns)), name=each.name + x.suffix)
            for x in self.members
            for each in x.prior.parameters()
        )

    def values(self, position: Position) -> dict[str, Array]:
        return self._merged(lambda _, x: x.prior.values(x.view(position)))

    def log_density(self, beta: Array, position: Position) -> Array:
        return self._joined(lambda _, x: x.prior.log_density(beta[x.index], x.view(position)))

    def log_joint(self, beta: Array, position: Position) -> Array:
        return sum(x.prior.log_joint(beta[x.index], x.view(position)) for x in self.members)  # type: ignore[return-value]

    def log_prior(self, position: Position) -> Array | float:
        return sum(x.prior.log_prior(x.view(position)) for x in self.members)

    def log_tie(self, position: Position) -> Array | float:
        return sum(capabilities.log_tie(x.prior, x.view(position)) for x in self.members)

    @property
    def noise_repulsion(self) -> Any:
        """The least, since one block alone might fit y exactly while the rest vanish with σ."""
        each = [capabilities.noise_repulsion(x.prior) for x in self.members]
        tied = [x for x in each if x is not None]
        if len(tied) < len(each):
            return 0.0 if tied else None
        return functools.reduce(jnp.minimum, tied)

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        def own(i: int, x: Block) -> dict[str, Array]:
            has_start = x.prior.sampled and x.prior.gives("start")
            return x.prior.start(bits.fold_in(key, i), beta[x.index]) if has_start else {}

        return self._merged(own)

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        keys = bits.split(key, len(self.members))
        return self._joined(
            lambda i, x: x.prior.draw_precision(keys[i], beta[x.index], x.view(position))
        )

    def redrawing(
        self, key: Array, count: int, places: Array, beta: Array, position: Position
    ) -> tuple[Any, Redraw]:
        noises, steps = [], []
        for own_key, x in zip(bits.split(key, len(self.members)), self.members, strict=True):
            own, size = _numbers_in(x, places, len(beta)), len(x.columns)
            noise, step = capabilities.redrawing(
                x.prior, own_key, count, own, beta[x.index], x.view(position)
            )
            noises.append(noise)
            steps.append((own < size, step))

        def redraw(noises: Any, few: Array, old: Array) -> Array:
            for noise, (is_member, step) in zip(noises, steps, strict=True):
                old = jnp.where(is_member, step(noise, few, old), old)
            return old

        return noises, redraw

    def kinds(self, size: int) -> Array | None:
        """Only the largest block's."""
        largest = max(self.members, key=lambda x: len(x.columns))
        own = capabilities.kinds(largest.prior, len(largest.columns))
        if own is None or not self.gives("draw_precision"):
            return None
        return self._joined(lambda _, x: own if x is largest else jnp.nan)

    def latent_numbers(self, size: int) -> Array | None:
        return self._as_places(capabilities.latent_numbers)

    @property
    def has_zeros(self) -> bool:
        return any(capabilities.has_zeros(x.prior) for x in self.members)

    def log_inclusion_odds(self, position: Position) -> Array:
        return self._joined(lambda _, x: capabilities.log_inclusion_odds(x.prior, x.view(position)))

    def unit_leaders(self, size: int) -> Array | None:
        return self._as_places(capabilities.unit_leaders)

    @property
    def largest_unit(self) -> int:
        return max(capabilities.largest_unit(x.prior) for x in self.members)

    def draw_included_precision(
        self, key: Array, places: Array, beta: Array, position: Position
    ) -> Array:
        precision = jnp.zeros(len(places), beta.dtype)
        for own_key, x in zip(bits.split(key, len(self.members)), self.members, strict=True):
            own, last = _numbers_in(x, places, len(beta)), len(x.columns) - 1
            drawn = capabilities.draw_included_precision(
                x.prior, own_key, jnp.minimum(own, last), beta[x.index], x.view(position)
            )
            precision = jnp.where(own <= last, drawn, precision)
        return precision

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        return self.draw_slice(key, beta, position, {})[0]

    def draw_slice(
        self, key: Array, beta: Array, position: Position, memory: dict[str, Array]
    ) -> tuple[Array, Info]:
        pairs = zip(bits.split(key, len(self.members)), self.members, strict=True)
        drawn = [
            capabilities.draw_slice(x.prior, own, beta[x.index], x.view(position), {})
            for own, x in pairs
        ]
        failure = failures.first(*(info.failure for _, info in drawn))
        return self._joined(lambda i, _: drawn[i][0]), Info(failure)

    def require_box(self) -> None:
        for each in self.members:
            _naming(each, capabilities.require_box, each.prior)

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        return self._merged(lambda i, x: x.prior.draw_parameters(bits.fold_in(key, i)))

    def draw_given(self, key: Array, noise: Position) -> dict[str, Array]:
        return self._merged(
            lambda i, x: capabilities.draw_given(x.prior, bits.fold_in(key, i), noise)
        )

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        return self._joined(
            lambda i, x: x.prior.simulate(bits.fold_in(key, i), len(x.columns), x.view(position))
        )

    def simulate_beside(
        self, key: Array, shared_key: Array, place: int, count: int, beta: Array, position: Position
    ) -> Array:
        block = next(x for x in self.members if place in x.columns)
        own = block.columns.index(place), count, beta[block.index], block.view(position)
        return capabilities.simulate_beside(block.prior, key, shared_key, *own)

    def improper(self) -> str | None:
        remedies = ((x.name, capabilities.improper(x.prior)) for x in self.members)
        return next((f"in block {name!r}, {text}" for name, text in remedies if text), None)

    def check_draws(self, draws: dict[str, Any]) -> None:
        for each in self.members:
            capabilities.check_draws(each.prior, dict(each.view(draws)))

    @property
    def has_closed_form(self) -> bool:
        return all(capabilities.has_closed_form(x.prior) for x in self.members)

    @property
    def sticks_at_zero(self) -> bool:
        return any(capabilities.sticks_at_zero(x.prior) for x in self.members)

    @property
    def may_have_no_mean(self) -> bool:
        return any(capabilities.may_have_no_mean(x.prior) for x in self.members)

    def power_form(self, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
        raise ValueError("posterior_mode needs one bridge prior for all columns, not blocks.")

    def _merged(self, function: Callable[[int, Block], Any]) -> dict[str, Array]:
        each = (x.outward(function(i, x)) for i, x in enumerate(self.members))
        return {name: value for values in each for name, value in values.items()}

    def _joined(self, function: Callable[[int, Block], Array | float]) -> Array:
        """A value for each coefficient, from those of each block."""
        members = sorted(enumerate(self.members), key=lambda item: item[1].columns[0])
        parts = [jnp.broadcast_to(function(i, x), len(x.columns)) for i, x in members]
        places = np.concatenate([x.columns for _, x in members])
        whole = jnp.concatenate(parts)
        return whole if (np.diff(places) > 0).all() else whole[np.argsort(places)]

    def _as_places(self, numbers: Callable[[Prior, int], Array | None]) -> Array | None:
        each = [numbers(x.prior, len(x.columns)) for x in self.members]
        if all(x is None for x in each):
            return None
        # A block's own numbers are below its size, so its places can stand for them.
        return self._joined(
            lambda i, x: jnp.array(x.columns)[slice(None) if each[i] is None else each[i]]
        )

    def _divide(self, placement: Placement) -> Iterator[tuple[Block, np.ndarray, Placement]]:
        """Each block with its columns as a list, its coefficients' places, and its placement.

        A block is passed over if its columns are all constant, or if nothing is left for it.
        """
        members, holders, found = list(self.members), dict[int, str](), {}
        for i, block in enumerate(members):
            if block.columns is not None:
                keys = _naming(block, placement.keys, block.columns)
                members[i] = dataclasses.replace(block, columns=keys)
                found[block.name] = _naming(block, placement.columns, keys)
                _claim(holders, block.name, found[block.name], placement)
        is_left = ~np.isin(placement.owners, list(holders))
        takers = [x.name for x in members if x.columns is None]
        if len(takers) > 1:
            raise ValueError(f"Blocks {takers[0]!r} and {takers[1]!r} both take the other columns.")
        if is_left.any() and not takers:
            if "rest" in found:
                column = placement.title(placement.owners[is_left][0])
                raise ValueError(f"Column {column} is in no block, and the name 'rest' is taken.")
            members.append(Block(Bridge(), "rest"))
        for block in members:
            is_own = (
                np.isin(placement.owners, found[block.name]) if block.name in found else is_left
            )
            if block.name in found and not found[block.name].size:
                raise ValueError(f"Block {block.name!r} has no column to shrink.")
            if (places := np.flatnonzero(is_own)).size:
                yield block, places, placement.within(block.columns, places)


def _numbers_in(block: Block, places: Array, total: int) -> Array:
    """Each place's number within the block, or the block's size if it is outside."""
    numbers = np.full(total, len(block.columns), np.int32)
    numbers[block.index] = np.arange(len(block.columns))
    return jnp.asarray(numbers)[places]


def _read_block(name: Any, pair: Any) -> Block:
    if not isinstance(name, str) or not name or not f"_{name}".isidentifier():
        raise ValueError(
            f"A block's name ends those of its parameters, so it must be letters, digits and "
            f"underscores, but is {name!r}."
        )
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"Block {name!r} must be a pair (columns, prior), but is {pair!r}.")
    prior = require_part(f"The prior of block {name!r}", pair[1], Prior)
    if isinstance(prior, Blockwise):
        raise ValueError(f"Block {name!r} has blocks of its own. List them all in one dict.")
    if prior.gives("coefficient_moves"):
        raise ValueError(
            f"The prior of block {name!r} has coefficient_moves(), which move every column. Pass "
            "it as the whole prior, or write the sampler with jbridge.sweep."
        )
    return Block(prior, name, None if pair[0] is ... else pair[0])


def _claim(holders: dict[int, str], name: str, columns: np.ndarray, placement: Placement) -> None:
    unshrunk = set(placement.unshrunk)
    for j in columns.tolist():
        if j in unshrunk:
            raise ValueError(f"Column {placement.title(j)} is unshrunk, and in block {name!r} too.")
        if holders.get(j) == name:
            raise ValueError(f"Block {name!r} lists column {placement.title(j)} twice.")
        if j in holders:
            raise ValueError(
                f"Blocks {holders[j]!r} and {name!r} overlap: both have column "
                f"{placement.title(j)}."
            )
        holders[j] = name


def _naming(block: Block, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, ValueError) as error:
        error.args = (f"In block {block.name!r}: {error}",)
        raise
