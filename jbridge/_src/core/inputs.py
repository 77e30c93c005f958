"""Turning a model's arguments into checked arrays of one dtype."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core import rounding
from jbridge._src.errors import checks
from jbridge._src.errors.messages import warn
from jbridge._src.random.mixture import CLOSED_FORMS, ClosedForm, Exponent
from jbridge._src.xla import sharding


def as_numbers(name: str, value: Any) -> Any:
    """A NumPy array, or a JAX array if `value` is traced. NumPy's checks compile nothing."""
    checks.refuse_mask(name, value)
    if checks.is_traced(value):
        array: Any = jnp.asarray(value)
    else:
        try:
            array = sharding.to_host(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    return require_real(name, array)


def require_real(name: str, array: Any) -> Any:
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        shown = repr(array.item()) if array.ndim == 0 else f"an array of dtype {array.dtype}"
        raise TypeError(f"{name} must be real and numeric, but is {shown}.")
    return array


def common_dtype(*data: Any) -> np.dtype:
    """The floating dtype to compute in: that of the data, as far as JAX's settings allow."""
    default = np.dtype(jnp.result_type(float))
    given = [x.dtype for x in data if hasattr(x, "dtype") and isinstance(x.dtype, np.dtype)]
    sizes = [dtype.itemsize for dtype in given if jnp.issubdtype(dtype, jnp.floating)]
    if not sizes:
        return default
    if max(sizes) < 8:
        return np.dtype(np.float32)
    if default != np.float64:
        warn(
            "The data are float64, but JAX is set to float32, so they are being narrowed. Call "
            'jax.config.update("jax_enable_x64", True) first, or pass float32 data.'
        )
    return default


class Inputs:
    """Checks arguments as it converts them, and collects the verdicts on traced ones."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.valid: checks.Flag = True

    def check(self, name: str, value: Any, holds: Callable[[Any], Any], allowed: str) -> None:
        self.valid = self.valid & checks.require(name, value, holds, allowed)

    def require(self, holds: checks.Flag, message: str) -> None:
        """Raise if the verdict is concrete, and else record it."""
        if checks.is_traced(holds):
            self.valid = self.valid & holds
        elif not holds:
            raise ValueError(message)

    def array(
        self,
        name: str,
        value: Any,
        shape: tuple[int, ...],
        holds: Callable[[Any], Any] = checks.is_finite,
        allowed: str = "finite",
    ) -> Any:
        """`value` broadcast to `shape` if it is a scalar; NumPy unless traced."""
        array = as_numbers(name, value)
        if array.shape not in (shape, ()):
            wanted = f"have shape {shape}" if shape else "be a single number"
            raise ValueError(f"{name} must {wanted}, but has shape {array.shape}.")
        with np.errstate(over="ignore"):
            array = array.astype(self.dtype, copy=False)
        self.check(name, array, holds, allowed)
        return array.__array_namespace__().broadcast_to(array, shape)

    def scalar(self, name: str, value: Any, holds: Callable[[Any], Any], allowed: str) -> Array:
        return jax.device_put(self.array(name, value, (), holds, allowed))

    def on_device(self, arrays: Any) -> Any:
        return jax.device_put(arrays)

    def positive(self, name: str, value: Any) -> Array:
        return self.scalar(name, value, checks.is_positive, "positive and finite")

    def nonnegative(self, name: str, value: Any) -> Array:
        return self.scalar(name, value, checks.is_nonnegative, "non-negative and finite")

    def exponent(self, name: str, value: Any) -> Exponent:
        exponent = self.scalar(name, value, lambda x: (x > 0) & (x <= 2), "in (0, 2]")
        is_closed = isinstance(value, numbers.Real) and value in CLOSED_FORMS
        return ClosedForm(float(value)) if is_closed else exponent

    def response(self, y: Any, weights: Any) -> Any:
        y, num_rows = as_numbers("y", y), weights.shape[-1]
        if y.ndim == 2 and y.shape[1] == 1:
            y = y[:, 0]
        if y.shape != (num_rows,):
            raise ValueError(
                f"y must have one value for each of X's {num_rows} rows, but has shape {y.shape}."
            )
        return self.array("y", filled(y, weights, 0), (num_rows,))


def filled(values: Any, weights: Any, filler: float) -> Any:
    """With a number for whatever is not one in a row of weight 0, where it can have no effect."""
    if values.shape[:1] != weights.shape or (not checks.is_traced(weights) and weights.all()):
        return values
    xp: Any = jnp if checks.is_traced(values, weights) else np
    is_absent = (weights == 0).reshape(-1, *[1] * (values.ndim - 1))
    return xp.where(is_absent & ~xp.isfinite(values), xp.asarray(filler, values.dtype), values)


def tie_times(names: tuple[str, ...], given: Mapping[str, Any]) -> dict[str, Any]:
    """The named inputs with their ties made exact, or nothing if they are exact or traced."""
    times = {name: given[name] for name in names if given.get(name) is not None}
    if not times or checks.is_traced(times):
        return {}
    times = {name: as_numbers(name, x) for name, x in times.items()}
    tied = rounding.tied(times, rounding.epsilon_of(*times.values()))
    if all(np.array_equal(tied[name], x, equal_nan=True) for name, x in times.items()):
        return {}
    # A model takes its dtype from y's, if y has one.
    dtype = times["y"].dtype if "y" in times and times["y"].dtype.kind == "f" else None
    tied = {name: np.asarray(x, dtype) for name, x in tied.items()}
    return {name: x if hasattr(given[name], "dtype") else x.tolist() for name, x in tied.items()}


def as_pytree_function(function: Callable[..., Any]) -> jax.tree_util.Partial:
    """A function as a pytree. If it already is one, the arrays that it holds stay leaves."""
    is_pytree = isinstance(function, jax.tree_util.Partial)
    return function if is_pytree else jax.tree_util.Partial(function)  # type: ignore[return-value]


def as_scalar_function(name: str, function: Callable[..., Any], dtype: np.dtype) -> Any:
    """Check, without compiling, that `function` takes a number to a number."""
    wrapped = as_pytree_function(function)
    try:
        result = jax.eval_shape(lambda f, x: f(x), wrapped, jax.ShapeDtypeStruct((), dtype))
    except Exception as error:
        raise TypeError(
            f"{name} must be a function of one number, written with jax.numpy, but calling it "
            f"raised {type(error).__name__}: {error}"
        ) from error
    if getattr(result, "shape", None) != ():
        raise TypeError(f"{name} must return a single number, but returned {result}.")
    return wrapped


def require_number(name: str, value: Any, allowed: str) -> None:
    """Refuse a prior or a function where it does not belong, by saying what does."""
    if value is None or callable(value) or dataclasses.is_dataclass(value):
        raise TypeError(f"{name} must be {allowed}, but is {value!r}.")
