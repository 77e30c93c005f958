"""The argument conventions that the public variates share with `jax.random`."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike

Shape = int | Sequence[int] | None


def broadcast(shape: Shape, dtype: DTypeLike | None, **parameters: ArrayLike) -> list[Array]:
    """The parameters as arrays of the result's shape and dtype, which by default is theirs."""
    arrays = [jnp.asarray(parameter) for parameter in parameters.values()]
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    subject = " and ".join(parameters) if dtype is None else "dtype"
    dtype = jnp.result_type(float, *floats) if dtype is None else np.dtype(dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"{subject} must be float32 or float64, not {dtype}.")
    arrays = [undifferentiable(array.astype(dtype)) for array in arrays]
    wanted = (shape,) if isinstance(shape, numbers.Integral) else shape
    try:
        common = np.broadcast_shapes(*(array.shape for array in arrays))
        result = common if wanted is None else tuple(wanted)  # type: ignore[arg-type]
        return [jnp.broadcast_to(array, result) for array in arrays]
    except (TypeError, ValueError):
        given = ", ".join(f"{name} {a.shape}" for name, a in zip(parameters, arrays, strict=True))
        target = "together" if shape is None else f"to shape={shape}"
        raise ValueError(f"These shapes do not broadcast {target}: {given}.") from None


@jax.custom_jvp
def undifferentiable(x: Array) -> Array:
    """x. A draw jumps as its parameters change, so its derivative is not that of its mean."""
    return x


def _refuse(primals: Any, tangents: Any) -> Any:
    if isinstance(tangents[0], SymbolicZero):
        return primals[0], tangents[0]
    raise TypeError(
        "jbridge's draws cannot be differentiated: they accept, reject or choose, so the gradient "
        "would be biased. Apply jax.lax.stop_gradient to what they depend on, or use a "
        "score-function estimator."
    )


undifferentiable.defjvp(_refuse, symbolic_zeros=True)
