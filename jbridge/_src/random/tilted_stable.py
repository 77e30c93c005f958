"""Exponentially tilted positive stable variates, by a single rejection loop.

The proposal follows Qu, Dassios and Zhao (2021): Zolotarev's angle from a uniform or a half
normal, and a gamma variate. It has no branch on the tilt, so it vectorises.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jbridge._src.errors.checks import is_nonnegative, require
from jbridge._src.random import bits, rejection
from jbridge._src.random.arguments import Shape, broadcast
from jbridge._src.random.gamma import marsaglia_tsang
from jbridge._src.xla import elementary, programs
from jbridge._src.xla.fusion import once


def tilted_stable(
    key: Array,
    index: ArrayLike,
    tilt: ArrayLike,
    shape: Shape = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw S with Laplace transform E exp(−tS) = exp(tilt^index − (tilt + t)^index).

    Args:
        key: A JAX random key.
        index: In (0, 1]. At 1, S is the constant 1.
        tilt: Non-negative and finite. At 0, S is positive stable.
        shape: The result's shape. By default, that of the parameters broadcast together.
        dtype: float32 or float64. By default, that of the parameters.

    Returns:
        The draws. A traced parameter out of range gives NaN; a concrete one is an error.

    Example:
        >>> draws = jbridge.random.tilted_stable(jax.random.key(0), 0.25, 1.0, (100_000,))
        >>> print(f"{draws.mean():.2f}")  # index * tilt ** (index - 1)
        0.25
    """
    require("index", index, lambda a: (a > 0) & (a <= 1), "in (0, 1]")
    require("tilt", tilt, is_nonnegative, "non-negative and finite")
    return _draw(bits.spend(key), *broadcast(shape, dtype, index=index, tilt=tilt))


@programs.piece
def _draw(key: Array, index: Array, tilt: Array) -> Array:
    return jnp.exp(log_tilted_stable(key, index, elementary.power(tilt, index)))


def log_tilted_stable(
    key: Array, index: Array, strength: Array, schedule: Callable[..., Array] = rejection.pooled
) -> Array:
    """log S, given `strength` = tilt^index, which stays in range when the tilt would not."""
    index = jnp.broadcast_to(index, strength.shape)
    valid = (index > 0) & (index <= 1) & is_nonnegative(strength)
    gamma_excess = strength * (1 - index)
    log_centre_ratio = elementary.log1p(2 / (3 * gamma_excess))
    deviation = schedule(_PROPOSAL, key, valid, index, strength, log_centre_ratio)
    log_level = elementary.log((1 - index) / (gamma_excess + 2 / 3)) * (1 - index) / index
    return elementary.log(index) + jnp.where(index < 1, log_level, 0) + deviation


def _propose(uniforms: Array, index: Array, strength: Array, log_centre_ratio: Array) -> Array:
    """The part of log S that is random. Keeping it apart preserves its digits at large tilts."""
    rest = 1 - index
    curvature = strength * index * rest
    is_flat = curvature < 1 / (2 * math.pi)
    # Stacked arguments make one loop, and one piece of code to compile, out of several.
    angle_normal, gamma_normal = elementary.normal_quantile(uniforms[:2])
    angle = jnp.where(
        is_flat, math.pi * uniforms[0], abs(angle_normal) * elementary.inverse_sqrt(curvature)
    )
    log_sincs = elementary.log_sinc(once(jnp.stack([index * angle, rest * angle, angle])))
    log_zolotarev = index * log_sincs[0] + rest * log_sincs[1] - log_sincs[2]

    gamma_excess = strength * rest
    log_gamma_ratio, log_gamma_chance = marsaglia_tsang(gamma_excess + 2 / 3, gamma_normal)
    deviation = (log_zolotarev - rest * log_gamma_ratio) / index

    log_relative_to_mean = deviation - log_centre_ratio * rest / index
    tilt_penalty = index * strength * elementary.exp_remainder(log_relative_to_mean)
    log_chance = (
        log_gamma_chance
        + jnp.where(is_flat, 0, angle_normal * angle_normal / 2)
        - strength * log_zolotarev
        - jnp.where(log_centre_ratio < jnp.inf, tilt_penalty, 0)  # 0 × ∞ with no tilt
    )
    accepted = (angle < math.pi) & (uniforms[2] < jnp.exp(log_chance))
    return jnp.where(accepted, deviation, jnp.nan)


_PROPOSAL = rejection.Proposal(_propose, num_uniforms=3)
