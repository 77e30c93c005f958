"""Argument checks that raise on concrete values and return a flag for traced ones."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Flag = Array | np.bool_ | bool


def is_traced(*values: Any) -> bool:
    """Whether any leaf is being traced, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_tracing() -> bool:
    """Whether operations are being staged, as under `jit`, even those on concrete arrays."""
    return is_traced(jax.device_put(False))


def require(name: str, value: Any, holds: Callable[[Any], Any], allowed: str) -> Flag:
    """Check `holds(value)` elementwise: raise if concrete, else return whether it held."""
    refuse_mask(name, value)
    value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    with np.errstate(invalid="ignore"):
        good = holds(value)
    if is_traced(good):
        return good.all()
    good = np.broadcast_to(good, value.shape)
    if good.all():
        return True
    if value.ndim == 0:
        raise ValueError(f"{name} must be {allowed}, but is {value}.")
    first = tuple(np.argwhere(~good)[0])
    place = ", ".join(str(i) for i in first)
    if value.ndim == 2:
        place = f"row {first[0]}, column {first[1]}"
    raise ValueError(f"{name} must be {allowed}, but {name}[{place}] is {value[first]}.")


def refuse_mask(name: str, value: Any) -> None:
    """Converting a masked array reveals whatever lies under its mask."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(x, np.ma.MaskedArray) and x.mask.any() for x in parts):
        mask = np.atleast_1d(np.ma.getmaskarray(np.ma.array(value)))
        rows = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
        raise ValueError(
            f"{name} is missing (masked) in {len(rows):,} of its rows, from row {rows[0]}. Drop or "
            "fill such rows."
        )


def is_finite(x: Any) -> Any:
    """Like `isfinite`, for NumPy and JAX arrays alike."""
    return abs(x) < np.inf


def is_positive(x: Any) -> Any:
    return (x > 0) & (x < np.inf)


def is_nonnegative(x: Any) -> Any:
    return (x >= 0) & (x < np.inf)


def is_rounding_error(residual_sum_of_squares: Any, y: Any) -> Any:
    return residual_sum_of_squares <= (64 * np.finfo(y.dtype).eps) ** 2 * (y * y).sum()


def require_count(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, but is {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")


def require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
