"""Gamma variates. `jax.random.gamma` is exact too, but slow to compile and to run."""

import math

import jax.numpy as jnp
from jax import Array

from jbridge._src.errors.checks import is_positive
from jbridge._src.random import bits, metropolis, rejection
from jbridge._src.xla import elementary, programs
from jbridge._src.xla.fusion import once


def marsaglia_tsang(centre: Array, normal: Array) -> tuple[Array, Array]:
    """One proposal Y for Gamma(centre + ⅓): log(Y / centre), and its log acceptance chance.

    From Marsaglia and Tsang (2000), arranged so that nothing cancels when `centre` is large.
    Both are NaN if Y would be negative.
    """
    log_ratio = once(3 * elementary.log1p(normal * elementary.inverse_sqrt(9 * centre)))
    return log_ratio, normal * normal / 2 - centre * elementary.exp_remainder(log_ratio)


def _propose(uniforms: Array, shape: Array) -> Array:
    # Below 1, Gamma(a) is Gamma(a + 1) U^(1/a).
    is_small = shape < 1
    centre = jnp.where(is_small, shape + 1, shape) - 1 / 3
    log_ratio, log_chance = marsaglia_tsang(centre, elementary.normal_quantile(uniforms[0]))
    log_boost = jnp.where(is_small, elementary.log(uniforms[2]) / shape, 0)
    accepted = uniforms[1] < jnp.exp(log_chance)
    return jnp.where(accepted, centre * jnp.exp(log_ratio + log_boost), jnp.nan)


_PROPOSAL = rejection.Proposal(_propose, num_uniforms=3)


@programs.piece
def gamma(key: Array, shape: Array) -> Array:
    """Gamma(shape, 1) for each element of `shape`; NaN where that is not positive and finite."""
    return rejection.masked(_PROPOSAL, key, is_positive(shape), shape)


def relax_gamma(key: Array, shape: Array, current: Array, rho: float) -> Array:
    """One Metropolis step that keeps Gamma(shape, 1), with no loop. It nearly always accepts.

    The cube root is almost normal, and is over-relaxed by `rho` as if it were. Unlike a draw, this
    needs `current` to be a value of the chain, so it may not follow a step that integrated it out.
    """
    uniforms = bits.uniform(key, (3,), current.dtype)
    normal, centre = elementary.normal_quantile(uniforms[0]), jnp.maximum(shape, 1) - 1 / 3
    old_ratio = jnp.log(current / centre)
    old = jnp.sqrt(9 * centre) * jnp.expm1(old_ratio / 3)
    # From far out in the tail every reflection is negative, so some proposals are independent.
    new = jnp.where(uniforms[2] < 1 / 16, normal, rho * old + math.sqrt(1 - rho**2) * normal)
    new_ratio, height = marsaglia_tsang(centre, new)
    log_chance = height - (old * old / 2 - centre * elementary.exp_remainder(old_ratio))

    # Below 1 the cube root is far from normal, so this walks on the logarithm instead.
    is_small = shape < 1
    step = jnp.where(is_small, 2 * normal / shape, new_ratio - old_ratio)
    proposed = current * jnp.exp(step)
    log_chance = jnp.where(is_small, shape * step - (proposed - current), log_chance)
    is_accepted = (uniforms[1] < metropolis.acceptance_chance(log_chance)) & is_positive(proposed)
    return jnp.where(is_positive(shape), jnp.where(is_accepted, proposed, current), jnp.nan)
