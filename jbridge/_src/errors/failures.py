"""What can go wrong inside a kernel, which cannot raise, and how it is reported outside one."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike


class Failure(enum.IntEnum):
    """The values of `info.failure`. A sweep that fails also sets `beta` to NaN."""

    NONE = 0
    INVALID_INPUT = 1
    NOT_FINITE = 2
    LOST_PRECISION = 3
    NOT_CONVERGED = 4
    OUTSIDE_PRIOR = 5


_EXPLANATIONS = {
    Failure.INVALID_INPUT: (
        "the model was built from traced values that are not allowed. Build it outside jit and "
        "vmap to see which."
    ),
    Failure.NOT_FINITE: (
        "a hyperparameter or latent variable left the range of {dtype}, or its rejection loop "
        "ran out of attempts. Check the starting position, and rescale the data or raise alpha."
    ),
    Failure.LOST_PRECISION: (
        "{dtype} precision is too low to draw the coefficients: columns are nearly collinear, or "
        "the noise is nearly zero, or the data are too many. Standardise the data, drop duplicate "
        "columns, or use a stronger prior."
    ),
    Failure.NOT_CONVERGED: (
        "conjugate gradients did not reach their tolerance in {dtype} precision. Standardise the "
        'data, or use a dense design with solver="cholesky" or "wide".'
    ),
    Failure.OUTSIDE_PRIOR: (
        "a prior's log density is not finite at the chain's position. Check any that you wrote, "
        "for nu, tau, the coefficients or another parameter, and start inside its support."
    ),
}


class SamplingError(FloatingPointError):
    """A sweep failed. From `jbridge.sample`, `run` holds the run, with its `info`."""

    run: Any = None


def flag(failed: ArrayLike, failure: Failure) -> Array:
    return jnp.where(failed, np.int32(failure), np.int32(Failure.NONE))


def range_failure(*positive: Array) -> Array:
    """NOT_FINITE unless everything is positive and finite."""
    in_range = jnp.stack([((x > 0) & (x < jnp.inf)).all() for x in positive]).all()
    return flag(~in_range, Failure.NOT_FINITE)


def density_failure(height: Array) -> Array:
    """LOST_PRECISION if a log density is too large for its differences to decide a step."""
    if height.dtype == jnp.float64:
        return jnp.int32(Failure.NONE)
    is_coarse = abs(height) * jnp.finfo(height.dtype).eps > 0.1
    return flag(is_coarse & jnp.isfinite(height), Failure.LOST_PRECISION)


def first(*failures: Array) -> Array:
    """The earliest failure, which is the cause of any later ones."""
    result = failures[-1]
    for failure in failures[-2::-1]:
        result = jnp.where(failure != 0, failure, result)
    return result


def as_error(failures: ArrayLike, dtype: DTypeLike, first_chain: int = 0) -> SamplingError | None:
    """The error for the first failure in an array of shape (chain, draw), if there is one."""
    failures = np.asarray(failures)
    if not failures.any():
        return None
    chain, draw = np.argwhere(failures)[0]
    name = np.dtype(dtype).name
    message = _EXPLANATIONS[Failure(failures[chain, draw])].format(dtype=name)
    if name == "float32":
        message += ' Float64 may be enough: jax.config.update("jax_enable_x64", True).'
    return SamplingError(f"Chain {first_chain + chain} failed: {message}")
