"""The exponential power distribution, which is the bridge prior at τ = 1."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jbridge._src.errors.checks import is_positive, require
from jbridge._src.random import bits
from jbridge._src.random.arguments import Shape, broadcast
from jbridge._src.random.gamma import gamma
from jbridge._src.xla import elementary, programs


def exponential_power(
    key: Array, alpha: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None
) -> Array:
    """Draw with density exp(−|x|^alpha) / (2 Γ(1 + 1/alpha)).

    Args:
        key: A JAX random key.
        alpha: Positive and finite.
        shape: The result's shape. By default, that of `alpha`.
        dtype: float32 or float64. By default, that of the parameters.

    Returns:
        The draws. A traced `alpha` out of range gives NaN; a concrete one is an error.

    Example:
        >>> draws = jbridge.random.exponential_power(jax.random.key(0), 2.0, (100_000,))
        >>> print(f"{draws.var():.1f}")
        0.5
    """
    require("alpha", alpha, is_positive, "positive and finite")
    return _draw(bits.spend(key), *broadcast(shape, dtype, alpha=alpha))


@programs.piece
def _draw(key: Array, alpha: Array) -> Array:
    # A scale mixture of uniforms: unlike ±Gamma(1/α)^(1/α), it does not underflow for large α.
    width_key, place_key = bits.split(key)
    width = elementary.power(gamma(width_key, 1 + 1 / alpha), 1 / alpha)
    draws = width * (2 * bits.uniform(place_key, alpha.shape, alpha.dtype) - 1)
    return jnp.where(is_positive(alpha), draws, jnp.nan)
