"""Nested `vmap`s, run as one. XLA compiles a batch much sooner with one axis than with three."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jbridge._src.xla import loops

_MAX_COPIED = 2**21  # numbers, of the arrays that only one of two levels maps over

Flat = Callable[..., Any]


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    arrays, structure = jax.tree.flatten(arguments)
    whole = custom_vmap(lambda *arrays: function(*jax.tree.unflatten(structure, arrays)))

    @whole.def_vmap
    def add_axis(size: int, is_mapped: Sequence[bool], *arrays: Array) -> Any:
        return _all_mapped(_batched(whole.fun, is_mapped, size)(*arrays))

    return whole(*arrays)


def _batched(function: Flat, inner: Sequence[bool], count: int) -> Flat:
    mapped = custom_vmap(jax.vmap(function, _axes(inner)))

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
        results = _batched(function, [any(each[1:]) for each in levels], size * count)(*flat)
        return _all_mapped(jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), results))

    return mapped


def _axes(is_mapped: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if each else None for each in is_mapped)


def _all_mapped(results: Any) -> tuple[Any, Any]:
    return results, jax.tree.map(lambda _: True, results)
