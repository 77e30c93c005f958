"""Pólya-Gamma variates, by one rejection sampler for whole and fractional shapes alike.

PG(b, z) is a sum of ⌈b⌉ independent pieces of shape at most 1. Four times a piece has a density
that is an alternating series (Polson, Scott and Windle, 2013). Its first term is an inverse
Gaussian that bounds it and has at most twice its mass, so that term is the proposal.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jbridge._src.errors.checks import is_finite, require
from jbridge._src.random import bits, rejection
from jbridge._src.random.arguments import Shape, broadcast
from jbridge._src.random.inverse_gaussian import half_stable
from jbridge._src.xla import elementary, loops, programs
from jbridge._src.xla.fusion import once
from jbridge._src.xla.segments import sum_by_segment, take

MAX_SHAPE = 1_000_000
_MIN_LANES = 32

# A piece exceeds the horizon with probability below 10⁻¹⁷, and up to it the terms left out of
# the series sum to less than 10⁻¹⁷: both are below float64 rounding.
HORIZON = 32.0
_NUM_TERMS = 26


def polya_gamma(
    key: Array, b: ArrayLike, z: ArrayLike, shape: Shape = None, dtype: DTypeLike | None = None
) -> Array:
    """Draw from PG(b, z), whose mean is b tanh(z/2) / (2z).

    Exact to rounding, for fractional `b` too. The time grows with the sum of ⌈b⌉.

    Args:
        key: A JAX random key.
        b: From 0 to 1,000,000. At 0 the draw is 0.
        z: Finite.
        shape: The result's shape. By default, that of the parameters broadcast together.
        dtype: float32 or float64. By default, that of the parameters.

    Returns:
        The draws. A traced parameter out of range gives NaN; a concrete one is an error.

    Example:
        >>> draws = jbridge.random.polya_gamma(jax.random.key(0), 1.0, 0.0, (100_000,))
        >>> print(f"{draws.mean():.2f}")
        0.25
    """
    require("b", b, is_allowed_shape, f"from 0 to {MAX_SHAPE:,}")
    require("z", z, is_finite, "finite")
    return _draw(bits.spend(key), *broadcast(shape, dtype, b=b, z=z))


def is_allowed_shape(b: Array) -> Array:
    return (b >= 0) & (b <= MAX_SHAPE)


@programs.piece
def _draw(key: Array, b: Array, z: Array) -> Array:
    valid = is_allowed_shape(b) & jnp.isfinite(z)
    num_pieces = jnp.where(valid, jnp.ceil(b), 0)
    if not b.size:
        return b
    shapes, half_z = (b / num_pieces).ravel(), abs(z).ravel() / 2
    counts, words = num_pieces.astype(jnp.int32).ravel(), bits.key_words(key)
    lane = lax.iota(jnp.int32, max(b.size, _MIN_LANES))

    # Each round shares its lanes among the variates that need more pieces, so one large b does not
    # hold up the rest. A piece's key depends on its number alone, so the sharing changes no draw.
    def add_pieces(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = carry
        queue, num_waiting = rejection.queue_of(counts > done)
        share = lax.div(jnp.int32(len(lane)), num_waiting)
        place = lax.div(lane, share)
        owner, number = take(queue, place.clip(max=num_waiting - 1)), done + lane - place * share
        is_needed = (place < num_waiting) & (number < take(counts, owner))
        own = bits.threefry(words, (jnp.uint32(0), number.astype(jnp.uint32)))
        arrays = owner.astype(jnp.uint32), is_needed, take(shapes, owner), take(half_z, owner)
        pieces = jnp.where(is_needed, rejection.pooled_at(_PROPOSAL, own, *arrays), 0)
        return done + share, total + sum_by_segment(pieces, owner, b.size)

    start = jnp.int32(0), jnp.zeros(b.size, b.dtype)
    total = loops.while_loop(lambda carry: carry[0] < counts.max(), add_pieces, start)[1]
    return jnp.where(valid, total.reshape(b.shape) / 4, jnp.nan)


def _propose(uniforms: Array, b: Array, half_z: Array) -> Array:
    normal = elementary.normal_quantile(uniforms[0])
    candidate = half_stable(math.sqrt(2) * b, half_z / math.sqrt(2), normal, uniforms[1])
    accepted = (candidate < HORIZON) & (uniforms[2] < acceptance_chance(b, candidate))
    return jnp.where(accepted, candidate, jnp.nan)


def acceptance_chance(b: Array, x: Array) -> Array:
    """The density over its first term: Σ (−1)ⁿ (2n + b) Γ(n+b) / (Γ(1+b) n!) exp(−2n(n+b)/x)."""
    # Each exponential is the last times a factor that itself shrinks geometrically, so two
    # calls to exp serve the whole series.
    shrink, factor = once(jnp.exp(-4 / x)), once(jnp.exp(-2 * (1 + b) / x))
    term, total = -factor, jnp.ones_like(x)
    for n in range(1, _NUM_TERMS):
        total += (2 * n + b) * term
        factor *= shrink
        term *= factor * (n + b) * (-1 / (n + 1))
    return once(total)


_PROPOSAL = rejection.Proposal(_propose, num_uniforms=3)
