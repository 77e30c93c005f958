"""The truncated normal, exact far into either tail and on very narrow intervals."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jbridge._src.errors.checks import require
from jbridge._src.random import bits, rejection
from jbridge._src.random.arguments import Shape, broadcast
from jbridge._src.xla import elementary, programs

# Inverting the distribution function loses digits on an interval narrower than this, in standard
# deviations, and underflows beyond the tail. In both places the density is nearly exponential.
_NARROW = {"float32": 0.25, "float64": 0.01}
_TAIL = {"float32": 6.0, "float64": 25.0}


def truncated_normal(
    key: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw a standard normal conditioned to lie in [lower, upper].

    Args:
        key: A JAX random key.
        lower: The lower bound, which may be −∞.
        upper: The upper bound, which may be ∞. At least `lower`.
        shape: The result's shape. By default, that of the bounds broadcast together.
        dtype: float32 or float64. By default, that of the parameters.

    Returns:
        The draws. Traced bounds out of order give NaN; concrete ones are an error.

    Example:
        >>> draws = jbridge.random.truncated_normal(jax.random.key(0), 10.0, jnp.inf, (10_000,))
        >>> print(f"{draws.mean():.2f}")
        10.10
    """
    require("lower", lower, lambda x: x < math.inf, "a number below infinity")
    require("upper", upper, lambda x: x > -math.inf, "a number above minus infinity")
    lower, upper = broadcast(shape, dtype, lower=lower, upper=upper)
    require("upper - lower", upper - lower, lambda width: width >= 0, "non-negative")
    return truncated_gaussian(
        bits.spend(key), jnp.ones_like(lower), jnp.zeros_like(lower), lower, upper
    )


@programs.piece
def truncated_gaussian(
    key: Array, precision: Array, linear: Array, lower: Array, upper: Array
) -> Array:
    """Draw with density proportional to exp(linear x − precision x² / 2) on [lower, upper].

    The precision may be zero on a finite interval. All arguments have one shape.
    """
    # Mirror, so that the density is higher at the lower end, where erfc keeps its digits.
    is_mirrored = jnp.where(precision > 0, precision * (lower + upper), 0) < 2 * linear
    sign = jnp.where(is_mirrored, -1, 1).astype(lower.dtype)
    start, stop = jnp.where(is_mirrored, -upper, lower), jnp.where(is_mirrored, -lower, upper)
    is_proper = (precision > 0) | (stop - start < jnp.inf)
    valid = (start <= stop) & (start < jnp.inf) & is_proper & jnp.isfinite(precision + linear)
    return sign * rejection.masked(_PROPOSAL, key, valid, precision, sign * linear, start, stop)


def _propose(uniforms: Array, precision: Array, linear: Array, start: Array, stop: Array) -> Array:
    root, width = jnp.sqrt(precision), stop - start
    slope = precision * start - linear
    low, high = slope / root, (precision * stop - linear) / root

    low_tail, high_tail = (lax.erfc(z / math.sqrt(2)) / 2 for z in (low, high))
    standard = -elementary.normal_quantile(high_tail + uniforms[0] * (low_tail - high_tail))
    by_inversion = (linear / root + standard) / root

    # An exponential that touches the density at `start`, measured from there to keep its digits.
    decay = slope * width
    fraction = -elementary.log1p(uniforms[0] * jnp.expm1(-decay))
    offset = jnp.where(
        abs(decay) > jnp.finfo(decay.dtype).eps, fraction / slope, uniforms[0] * width
    )
    accepted = uniforms[1] < jnp.exp(-((root * offset) ** 2) / 2)
    by_rejection = jnp.where(accepted, start + offset, jnp.nan)

    is_exponential = (root * width < _NARROW[root.dtype.name]) | (low > _TAIL[root.dtype.name])
    # The clip undoes rounding only: both methods land inside in exact arithmetic.
    return jnp.clip(jnp.where(is_exponential, by_rejection, by_inversion), start, stop)


_PROPOSAL = rejection.Proposal(_propose, num_uniforms=2)
