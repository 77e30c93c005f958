"""Functions that choose for themselves what `vmap` makes of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def broadcasting(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` is handed whole batches, with the same leading axes on each of its arrays."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def add_axis(size: int, is_batched: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(arrays, is_batched, strict=True)
        results = batched(
            *(x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in pairs)
        )
        return results, jax.tree.map(lambda _: True, results)

    return batched


def differentiable_as(batched: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """A rule for `vmap` has no reverse-mode derivative, so derivatives use the plain function."""
    differentiable = jax.custom_jvp(lambda *arrays: batched(*arrays))
    differentiable.defjvp(functools.partial(jax.jvp, plain))
    return lambda *arguments: differentiable(*jax.tree.map(_adopted, arguments))


def _adopted(x: Any) -> Any:
    """Under `jit`, JAX 0.12 refuses a vmapped NumPy array here, unless an operation made it."""
    return jnp.copy(x) if isinstance(x, jax.core.Tracer) else x


def unless_batched(
    single: Callable[..., Array], usual: Callable[..., Array]
) -> Callable[..., Array]:
    """`single`, except that `vmap` and derivatives see `usual`, which gives the same result."""
    chosen = jax.custom_batching.custom_vmap(single)

    @chosen.def_vmap
    def add_axis(size: int, is_batched: Sequence[Any], *arguments: Any) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(is_batched))
        return jax.vmap(usual, axes)(*arguments), True

    return differentiable_as(chosen, usual)


def in_turn(function: Callable[..., Any], only_on_cpu: bool = False) -> Callable[..., Any]:
    """`function` of pytrees, except that `vmap` runs it as a loop."""

    def call(*arguments: Any) -> Any:
        arrays, structure = jax.tree.flatten(arguments)
        return _looped(lambda *x: function(*jax.tree.unflatten(structure, x)), only_on_cpu)(*arrays)

    return call


def _looped(function: Callable[..., Any], only_on_cpu: bool) -> Callable[..., Any]:
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def add_axis(size: int, is_batched: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
        def loop(*arrays: Array) -> Any:
            pairs = list(zip(arrays, is_batched, strict=True))
            return lax.map(
                lambda i: looped(*(x[i] if has else x for x, has in pairs)), jnp.arange(size)
            )

        if only_on_cpu:
            together = jax.vmap(function, [0 if has_axis else None for has_axis in is_batched])
            results = lax.platform_dependent(*arrays, cpu=loop, default=together)
        else:
            results = loop(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return looped
