"""A user's `vmap`s, run as one, and on a CPU in pieces.

XLA compiles a batch much sooner with one axis than with three. And a piece whose data stay in the
processor's cache for all its sweeps runs twice as fast as a batch that must be fetched for each.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jbridge._src.sampling import devices
from jbridge._src.xla import loops

_MAX_COPIED = 2**21  # numbers, of the arrays that only one of two levels maps over
_CACHED = 2**17  # numbers
_VECTOR, _MAX_PIECE = 8, 64  # lanes

Flat = Callable[..., Any]


def call(function: Callable[..., Any], *arguments: Any, in_pieces: bool = False) -> Any:
    arrays, structure = jax.tree.flatten(arguments)
    whole = custom_vmap(lambda *arrays: function(*jax.tree.unflatten(structure, arrays)))

    @whole.def_vmap
    def add_axis(size: int, is_mapped: Sequence[bool], *arrays: Array) -> Any:
        return _all_mapped(_batched(whole.fun, is_mapped, size, in_pieces)(*arrays))

    return whole(*arrays)


def _batched(function: Flat, inner: Sequence[bool], count: int, in_pieces: bool) -> Flat:
    whole = jax.vmap(function, _axes(inner))
    mapped = custom_vmap(_in_pieces(whole, inner, count) if in_pieces else whole)

    @mapped.def_vmap
    def merge(size: int, outer: Sequence[bool], *arrays: Array) -> Any:
        levels = list(zip(arrays, outer, inner, strict=True))
        copied = sum(x.size * (count if out else size) for x, out, own in levels if out != own)
        if copied > _MAX_COPIED or any(map(loops.may_be_spread, arrays)):
            return _all_mapped(jax.vmap(mapped.fun, _axes(outer))(*arrays))

        def joined(x: Array, out: bool, own: bool) -> Array:
            x = jnp.expand_dims(x, [axis for axis, has in enumerate([out, own]) if not has])
            shape = x.shape[2:]
            return jnp.broadcast_to(x, (size, count, *shape)).reshape(size * count, *shape)

        flat = [joined(*each) if any(each[1:]) else each[0] for each in levels]
        is_mapped = [any(each[1:]) for each in levels]
        results = _batched(function, is_mapped, size * count, in_pieces)(*flat)
        return _all_mapped(jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), results))

    return mapped


def _in_pieces(mapped: Flat, is_mapped: Sequence[bool], count: int) -> Flat:
    def run(*arrays: Array) -> Any:
        items = {i: x for i, x in enumerate(arrays) if is_mapped[i]}
        fitting = _CACHED * count // max(1, sum(x.size for x in items.values()))
        limit = min(max(fitting // _VECTOR, 1) * _VECTOR, _MAX_PIECE)
        if count <= 2 * limit or any(map(loops.may_be_spread, arrays)):
            return mapped(*arrays)

        def run_piece(_: None, piece: dict[int, Array]) -> Any:
            return mapped(*(piece.get(i, x) for i, x in enumerate(arrays)))

        size = -(-devices.even_batch(count, limit) // _VECTOR) * _VECTOR
        return devices.map_batches(run_piece, None, items, size, None)

    return run


def _axes(is_mapped: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if each else None for each in is_mapped)


def _all_mapped(results: Any) -> tuple[Any, Any]:
    return results, jax.tree.map(lambda _: True, results)
