"""Exponentially tilted positive stable variates, by a single rejection loop.

The proposal follows Qu, Dassios and Zhao (2021): Zolotarev's angle from a uniform or a half
normal, and one of two gamma variates. It has no branch, so it vectorises.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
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
    deviation = schedule(_PROPOSAL, key, valid, *_parameters(index, strength))
    log_level = elementary.log((1 - index) / (strength * (1 - index) + 2 / 3)) * (1 - index) / index
    return elementary.log(index) + jnp.where(index < 1, log_level, 0) + deviation


def tilted_pair(key: Array, index: Array, strength: Array) -> tuple[Array, Array]:
    """What S is made of: the log of the gamma variate, and the angle. See `zolotarev.py`."""
    index = jnp.broadcast_to(index, strength.shape)
    valid = (index > 0) & (index < 1) & is_nonnegative(strength)
    pair = rejection.pooled(_PAIR, key, valid, *_parameters(index, strength))
    return pair.real + elementary.log(strength * (1 - index) + 2 / 3), pair.imag


def log_zolotarev(index: Array, angle: Array) -> Array:
    """ζ, the log of Zolotarev's function over its value at 0, to the power 1 − index."""
    # Stacked arguments make one loop, and one piece of code to compile, out of several.
    log_sincs = elementary.log_sinc(once(jnp.stack([index * angle, (1 - index) * angle, angle])))
    return index * log_sincs[0] + (1 - index) * log_sincs[1] - log_sincs[2]


def _propose(*arguments: Array) -> Array:
    """The part of log S that is random. Keeping it apart preserves its digits at large tilts."""
    is_accepted, deviation, _, _ = _attempt(*arguments)
    return jnp.where(is_accepted, deviation, jnp.nan)


def _propose_pair(*arguments: Array) -> Array:
    is_accepted, _, log_gamma_ratio, angle = _attempt(*arguments)
    return lax.complex(once(jnp.where(is_accepted, log_gamma_ratio, jnp.nan)), angle)


def _parameters(index: Array, strength: Array) -> tuple[Array, ...]:
    excess = strength * (1 - index)
    ratios = jnp.stack([2 / (3 * excess), 2 / (3 * index * strength), 1 / excess])
    return index, strength, *elementary.log1p(once(ratios))


def _attempt(uniforms: Array, index: Array, strength: Array, *ratios: Array) -> tuple[Array, ...]:
    """The density is a gamma kernel in E, times another in S. It draws from the narrower one."""
    log_centre_ratio, log_tilt_ratio, log_peak_ratio = ratios
    rest = 1 - index
    curvature = strength * index * rest
    is_flat = curvature < 1 / (2 * math.pi)
    angle_normal, gamma_normal = elementary.normal_quantile(uniforms[:2])
    angle = jnp.where(
        is_flat, math.pi * uniforms[0], abs(angle_normal) * elementary.inverse_sqrt(curvature)
    )
    bend = log_zolotarev(index, angle)

    excess, tilt_shape = strength * rest, strength * index
    draws_stable = (index < 0.27) & (excess > 0.6)
    centre = jnp.where(draws_stable, tilt_shape, excess) + 2 / 3
    log_ratio, log_gamma_chance = marsaglia_tsang(centre, gamma_normal)
    # S is drawn as Gamma(shape + 1) U^(1/shape), since the shape is often small.
    log_relative = log_ratio + log_tilt_ratio + elementary.log(uniforms[3]) / tilt_shape
    implied = (bend - index * log_relative) / rest - log_centre_ratio
    log_gamma_ratio = once(jnp.where(draws_stable, implied, log_ratio))
    deviation = (bend - rest * log_gamma_ratio) / index

    offset = jnp.where(
        draws_stable,
        log_gamma_ratio + (log_centre_ratio - log_peak_ratio),
        deviation - log_centre_ratio * rest / index,
    )
    penalty = jnp.where(draws_stable, excess + 1, tilt_shape) * elementary.exp_remainder(offset)
    log_chance = (
        log_gamma_chance
        + jnp.where(is_flat, 0, angle_normal * angle_normal / 2)
        - strength * bend
        - jnp.where(log_centre_ratio < jnp.inf, penalty, 0)  # 0 × ∞ with no tilt
    )
    is_accepted = (angle < math.pi) & (uniforms[2] < jnp.exp(log_chance))
    return is_accepted, deviation, log_gamma_ratio, angle


_PROPOSAL = rejection.Proposal(_propose, num_uniforms=4)
_PAIR = rejection.Proposal(_propose_pair, num_uniforms=4, is_pair=True)
