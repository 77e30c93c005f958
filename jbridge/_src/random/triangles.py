"""The latents of the bridge as a mixture of Bartlett–Fejer kernels, for 0 < α ≤ 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbridge._src.xla import elementary


class Slice(NamedTuple):
    """The latents, with the bound b on the scale of ω: level = (b/τ)^α = (1 − u)^α ω."""

    level: Array
    omega: Array
    component: Array  # 1 or 2: the shape of the gamma variate that ω's excess came from


def slice_given_beta(uniforms: Array, energy: Array, alpha: Array) -> Slice:
    """All the latents jointly, given energy = |β/τ|^α. XLA drops ω if nothing reads it."""
    level = energy - elementary.log(uniforms[0])
    by_growth = jnp.where(alpha < 1, elementary.power(uniforms[2], -alpha / (1 - alpha)), jnp.inf)
    omega = jnp.minimum(level - elementary.log(uniforms[1]), level * by_growth)
    excess = omega * (1 - energy / level)
    is_second = uniforms[3] * (alpha * omega + 1 - alpha) < alpha * excess
    return Slice(level, omega, 1 + is_second.astype(jnp.int8))


def slice_given_omega(uniforms: Array, energy: Array, alpha: Array, omega: Array) -> Slice:
    """The paper's first two steps: u given ω and β, then ω given u and β."""
    u = uniforms[0] * (1 - elementary.power(energy / omega, 1 / alpha))
    shrink = elementary.power(1 - u, alpha)
    floor = energy / shrink
    is_second = uniforms[3] * (1 + alpha * floor) < alpha
    omega = floor - elementary.log(uniforms[1] * jnp.where(is_second, uniforms[2], 1))
    return Slice(shrink * omega, omega, 1 + is_second.astype(jnp.int8))
