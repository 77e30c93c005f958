"""The inverse Gaussian, which is also the tilted stable of index ½."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jbridge._src.errors.checks import is_positive, require
from jbridge._src.random import bits
from jbridge._src.random.arguments import Shape, broadcast
from jbridge._src.xla import programs


def half_stable(time: Array, root_tilt: Array, normal: Array, uniform: Array) -> Array:
    """The variate with Laplace transform exp(−time (√(root_tilt² + s) − root_tilt)).

    The two-root method of Michael, Schucany and Haas (1976), with both roots written in terms
    of the larger, so that nothing cancels and `root_tilt` may be zero.
    """
    kappa, square = time * root_tilt, normal * normal
    root = kappa + square / 2 + jnp.sqrt(square * (kappa + square / 4))
    is_smaller = uniform * (root + kappa) <= root
    return jnp.where(is_smaller, time, root / root_tilt) / (
        2 * jnp.where(is_smaller, root / time, root_tilt)
    )


def inverse_gaussian(
    key: Array,
    mean: ArrayLike,
    concentration: ArrayLike,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw with density proportional to x^(−3/2) exp(−concentration (x − mean)² / (2 mean² x)).

    Args:
        key: A JAX random key.
        mean: Positive. Infinity gives the Lévy distribution.
        concentration: Positive and finite. The variance is mean³ / concentration.
        shape: The result's shape. By default, that of the parameters broadcast together.
        dtype: float32 or float64. By default, that of the parameters.

    Returns:
        The draws. A traced parameter out of range gives NaN; a concrete one is an error.

    Example:
        >>> draws = jbridge.random.inverse_gaussian(jax.random.key(0), 2.0, 8.0, (100_000,))
        >>> print(f"{draws.mean():.1f} {draws.var():.1f}")
        2.0 1.0
    """
    require("mean", mean, lambda x: x > 0, "positive")
    require("concentration", concentration, is_positive, "positive and finite")
    return _draw(bits.spend(key), *broadcast(shape, dtype, mean=mean, concentration=concentration))


@programs.piece
def _draw(key: Array, mean: Array, concentration: Array) -> Array:
    time = jnp.sqrt(2 * concentration)
    normal = bits.normal(key, mean.shape, mean.dtype, stream=0)
    uniform = bits.uniform(key, mean.shape, mean.dtype, stream=1)
    draws = half_stable(time, time / (2 * mean), normal, uniform)
    return jnp.where((mean > 0) & is_positive(concentration), draws, jnp.nan)
