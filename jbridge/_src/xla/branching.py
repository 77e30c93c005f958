"""Branches that stay branches under `vmap`, where `lax.cond` would run both sides."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.xla import loops


def rarely(is_needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if it is needed. A batch pays for that only when one of its members needs it."""

    def chosen() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(is_needed, new, old), compute(), otherwise)

    return loops.cond(_any(is_needed), chosen, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _any(flag: Array) -> Array:
    return flag


@_any.def_vmap
def _reduce(size: int, is_batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return _any(flags.any()), False
