"""JAX's loops, made to work inside a user's `shard_map`.

There a value's type says which axes of the mesh it varies over, and a loop must return the types
that it was given. A carry that starts as a constant is therefore marked as varying first.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def while_loop(is_open: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    return lax.while_loop(is_open, step, _settled(step, start, is_open))


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, Any], Any], start: Any) -> Any:
    if not _is_typed():
        return lax.fori_loop(lower, upper, step, start)
    # A step may also replace part of the carry by something that does not vary.
    axes = _axes_of(lambda: (start, step(lower, start)))
    return lax.fori_loop(lower, upper, lambda *x: _varying(step(*x), axes), _varying(start, axes))


def scan(step: Callable[[Any, Any], Any], start: Any, inputs: Any, unroll: int = 1) -> Any:
    def first_step(carry: Any) -> Any:
        return step(carry, jax.tree.map(lambda x: x[0], inputs))[0]

    return lax.scan(step, _settled(first_step, start), inputs, unroll=unroll)


def cond(is_true: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if not _is_typed():
        return lax.cond(is_true, if_true, if_false)
    axes = _axes_of(lambda: (is_true, if_true(), if_false()))
    return lax.cond(is_true, lambda: _varying(if_true(), axes), lambda: _varying(if_false(), axes))


def may_be_spread(x: Array) -> bool:
    """Whether the compiler may have split it over devices, so that reordering it means talk."""
    mesh = jax.typeof(x).sharding.mesh
    return any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items())


def _settled(step: Callable[[Any], Any], start: Any, test: Any = lambda carry: None) -> Any:
    if not _is_typed():
        return start
    return _varying(start, _axes_of(lambda: (step(start), test(start))))


def _is_typed() -> bool:
    """Whether this is inside a `shard_map` that has `check_vma` on."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and jax.typeof(lax.axis_index(axes[0])).mat.varying)


def _axes_of(compute: Callable[[], Any]) -> set[str]:
    results = jax.make_jaxpr(compute)().out_avals
    return {axis for each in results for axis in each.mat.varying}


def _varying(tree: Any, axes: set[str]) -> Any:
    def cast(x: Any) -> Any:
        lacking = tuple(axes - jax.typeof(x).mat.varying)
        return lax.pcast(x, lacking, to="varying") if lacking else x

    return jax.tree.map(cast, tree)
