"""`jax.jit` for programs that depend on a problem's shape. It keeps only the recent ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax

KEPT = 8  # for each function
_KEPT_PIECES = 32


def jit(
    function: Callable[..., Any], static: tuple[int, ...] = (), kept: int = KEPT, **options: Any
) -> Callable[..., Any]:
    """`static` are the places of static arguments.

    JAX keeps a function's programs for as long as the function lives. So each signature gets a
    function of its own, and forgetting that frees them, without touching anyone else's caches.
    """

    @functools.lru_cache(kept)
    def program(signature: Any) -> Any:
        return jax.jit(_anew(function), static_argnums=static, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        dynamic = [x for i, x in enumerate(arguments) if i not in static]
        leaves, structure = jax.tree.flatten((dynamic, keywords))
        types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", None)) for x in leaves)
        signature = tuple(arguments[i] for i in static), structure, types
        return program(signature)(*arguments, **keywords)

    return call


def with_static(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit`, as a decorator."""
    return functools.partial(jit, static=static)


def piece(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a small function, which one program may call at many shapes."""
    return jit(function, kept=_KEPT_PIECES)


def _anew(function: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(function)(lambda *arguments, **named: function(*arguments, **named))
