"""Gibbs steps on which of a few coefficients are included, with their values integrated out.

They use the sweep operator (Goodnight, 1979). With the precision matrix swept on the included
coefficients, the rest of it is what each other one would add, so one step weighs all candidates.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbridge._src.random import bits
from jbridge._src.xla import elementary, lapack, loops
from jbridge._src.xla.fusion import once


class Candidates(NamedTuple):
    """A set's weight is ∫ exp(linear′θ − θ′ precision θ / 2) dθ, times its `log_factors`."""

    precision: Array
    linear: Array
    log_factors: Array  # of each coefficient, if it is included
    is_free: Array  # whether it may go in and out
    leaders: Array | None  # equal for those that do so together; None if none do


class _Swept(NamedTuple):
    matrix: Array  # whose diagonal is negative for the included
    vector: Array


def resample(key: Array, candidates: Candidates, is_in: Array) -> tuple[Array, Array]:
    """The new `is_in`, and whether rounding left every weight a number.

    Each step takes out a random unit or, half the time, none. It then puts in any one or none, by
    their weights. So it adds, drops or swaps, and two identical columns are equally likely.
    """
    size, leaders = len(is_in), candidates.leaders
    slots, dtype = jnp.arange(size), candidates.linear.dtype
    together = None if leaders is None else leaders[:, None] == leaders[None, :]
    stands = candidates.is_free  # for its unit
    if together is not None:
        stands &= together.argmax(axis=1) == slots
    uniforms = bits.uniform(key, (size + 2, 2), dtype)

    def toggled(swept: _Swept, slot: Array, is_wanted: Array) -> _Swept:
        if together is None:
            return _swept_on(swept, slot, is_wanted)
        return _swept_on_all(swept, together[slot] & is_wanted)

    def step(i: Array, carry: tuple[_Swept, Array]) -> tuple[_Swept, Array]:
        swept, is_sound = carry
        ranks = jnp.cumsum((stands & (swept.matrix.diagonal() < 0)).astype(dtype))
        is_past = ranks > 2 * uniforms[i, 0] * ranks[-1]
        swept = toggled(swept, is_past.argmax(), is_past[-1])
        count, is_out = ranks[-1] - is_past[-1], swept.matrix.diagonal() > 0

        # Each set's weight is multiplied by the chance that it would have led to this one.
        gains = jnp.where(stands & is_out, _gains(swept, candidates, together), -jnp.inf)
        gains = once(gains)
        stay = jnp.log(jnp.where(count > 0, count + 1, 2))
        top = jnp.maximum(gains.max(), stay)
        weights = once(jnp.exp(gains - top))
        sums = jnp.cumsum(weights)
        is_past = (sums > uniforms[i, 1] * (sums[-1] + jnp.exp(stay - top))) & (weights > 0)
        # A pivot that rounded to the wrong sign would pass for an included coefficient.
        is_sound &= ((stands & ~is_out).sum() == count) & (sums[-1] >= 0)
        return toggled(swept, is_past.argmax(), is_past.any()), is_sound

    swept = _swept_on_all(_Swept(candidates.precision, candidates.linear), is_in)
    is_sound = ((swept.matrix.diagonal() < 0) == is_in).all()
    swept, is_sound = loops.fori_loop(0, stands.sum() + 2, step, (swept, is_sound))
    return swept.matrix.diagonal() < 0, is_sound


def _gains(swept: _Swept, candidates: Candidates, together: Array | None) -> Array:
    """The log of the factor by which each excluded unit would multiply the weight."""
    pivots = swept.matrix.diagonal()
    if together is None:
        return candidates.log_factors + (swept.vector**2 / pivots - elementary.log(pivots)) / 2
    is_kept = together & (pivots > 0)[:, None] & candidates.is_free[:, None]
    identity = jnp.eye(len(pivots), dtype=pivots.dtype)
    factor = lapack.cholesky(jnp.where(is_kept, swept.matrix, identity))
    each = lapack.solve(factor, swept.vector) ** 2 / 2 - elementary.log(factor.diagonal())
    return jnp.where(together, (each + candidates.log_factors)[None, :], 0).sum(axis=1)


def _swept_on(swept: _Swept, slot: Array, is_wanted: Any) -> _Swept:
    """With that coefficient put in if it is out, and taken out if it is in."""
    row, is_own = swept.matrix[slot], (jnp.arange(len(swept.vector)) == slot) & is_wanted
    pivot, entry = row[slot], swept.vector[slot]
    inverse = jnp.where(is_wanted, 1 / pivot, 0)
    edge = jnp.where(is_own, -inverse, row * abs(inverse))
    matrix = swept.matrix - row[:, None] * row[None, :] * inverse
    matrix = jnp.where(
        is_own[:, None], edge[None, :], jnp.where(is_own[None, :], edge[:, None], matrix)
    )
    vector = jnp.where(is_own, entry * abs(inverse), swept.vector - row * entry * inverse)
    return _Swept(matrix, vector)


def _swept_on_all(swept: _Swept, is_wanted: Array) -> _Swept:
    def step(carry: tuple[_Swept, Array]) -> tuple[_Swept, Array]:
        slot = carry[1].argmax()
        return _swept_on(carry[0], slot, True), carry[1] & (jnp.arange(len(is_wanted)) != slot)

    return loops.while_loop(lambda carry: carry[1].any(), step, (swept, is_wanted))[0]
