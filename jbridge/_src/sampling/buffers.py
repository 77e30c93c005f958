"""Room for a pytree of each chain's values at each draw, which a loop fills in place."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Buffers(NamedTuple):
    """Each has a leading axis of draws."""

    # Those that are one number a chain, side by side for each dtype, since a write is a kernel.
    numbers: dict[str, Array]
    arrays: list[Array]


def empty(like: Any, capacity: int) -> Buffers:
    shapes = jax.eval_shape(_packed, like)
    return jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), shapes)


def write(buffers: Buffers, values: Any, slot: Array) -> Buffers:
    def put(buffer: Array, x: Array) -> Array:
        return lax.dynamic_update_index_in_dim(buffer, x, slot, 0, allow_negative_indices=False)

    return jax.tree.map(put, buffers, _packed(values))


def read(buffers: Buffers, like: Any) -> Any:
    """The pytree, with leaves of shape (chain, draw, ...)."""
    numbers = {name: iter(jnp.unstack(x, axis=1)) for name, x in buffers.numbers.items()}
    arrays = iter(buffers.arrays)
    return jax.tree.map(
        lambda x: next(numbers[x.dtype.name] if x.ndim == 1 else arrays).swapaxes(0, 1), like
    )


def _packed(values: Any) -> Buffers:
    leaves, numbers = jax.tree.leaves(values), dict[str, list[Array]]()
    for x in leaves:
        if x.ndim == 1:
            numbers.setdefault(x.dtype.name, []).append(x)
    stacked = {name: jnp.stack(each) for name, each in numbers.items()}
    return Buffers(stacked, [x for x in leaves if x.ndim > 1])
