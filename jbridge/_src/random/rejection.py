"""Rejection sampling for arrays of variates.

Attempt k at variate j reads its uniforms from a counter made of k and j, and the result is the
first attempt accepted. It therefore does not depend on how attempts are scheduled: the two
schedules here return the same draws, with or without `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.random import bits
from jbridge._src.xla import loops
from jbridge._src.xla.segments import take

MAX_ATTEMPTS = 10_000
_MIN_LANES = 32
_ATTEMPTS_AT_ONCE = 4


class Proposal(NamedTuple):
    """One attempt: `function(uniforms, *parameters)` is a candidate, or NaN if it is rejected.

    `uniforms` has a leading axis of length `num_uniforms`.
    """

    function: Callable[..., Array]
    num_uniforms: int
    is_pair: bool = False  # whether a candidate is two numbers, held as a complex one

    def unfilled(self, like: Array) -> Array:
        dtype = jnp.result_type(like, 1j) if self.is_pair else like.dtype
        return jnp.full_like(like, jnp.nan, dtype)


def _attempt(
    propose: Proposal, key: bits.Words, index: Array, attempt: Array, parameters: Sequence[Array]
) -> Array:
    offsets = lax.broadcasted_iota(jnp.int32, (propose.num_uniforms, *index.shape), 0)
    first_stream = 1 + attempt * propose.num_uniforms  # stream 0 is left to the caller
    streams = jnp.broadcast_to(first_stream, offsets.shape) + offsets
    return propose.function(bits.uniform_at(key, streams, index, parameters[0].dtype), *parameters)


def single(propose: Proposal, key: Array, valid: Array, *parameters: Array) -> Array:
    """One attempt at each variate, with no loop: NaN where it was rejected."""
    index = bits.element_indices(valid.shape)
    candidate = _attempt(propose, bits.key_words(key), index, jnp.int32(0), parameters)
    return jnp.where(valid, candidate, jnp.nan)


def masked(propose: Proposal, key: Array, valid: Array, *parameters: Array) -> Array:
    """Repeat every variate until all are accepted. Best when rejection is rare.

    The arguments have one shape. The result is NaN where `valid` is false or attempts ran out.
    """
    index = bits.element_indices(valid.shape)
    return _repeat(propose, 1, valid, *bits.key_words(key), index, *lax.stop_gradient(parameters))


def pooled(propose: Proposal, key: Array, valid: Array, *parameters: Array) -> Array:
    """Like `masked`, but on a CPU each round shares all its lanes among the variates still open.

    That takes about three rounds at 50% acceptance, where `masked` takes log₂(size). Under
    `vmap` the whole batch joins one pool.
    """
    index = bits.element_indices(valid.shape)
    return pooled_at(propose, bits.key_words(key), index, valid, *parameters)


def pooled_at(
    propose: Proposal, words: bits.Words, index: Array, valid: Array, *parameters: Array
) -> Array:
    """`pooled`, where each variate may have a key and a number of its own."""

    def in_pool(*arrays: Array) -> Array:
        flat = (array.ravel() for array in jnp.broadcast_arrays(*arrays))
        return _pool_for(propose)(*flat).reshape(valid.shape)

    # An accelerator has lanes to spare, and waits for the host after each round. A pool would
    # also mix the chains, which may lie on several devices.
    in_place = partial(_repeat, propose, _ATTEMPTS_AT_ONCE)
    arrays = valid, *words, index, *lax.stop_gradient(parameters)
    return lax.platform_dependent(*arrays, cpu=in_pool, default=in_place)


def _repeat(propose: Proposal, count: int, valid: Array, *arrays: Array) -> Array:
    """Make `count` attempts at every variate in each round."""
    first_word, second_word, index, *parameters = arrays

    def attempt(number: Array) -> Array:
        return _attempt(propose, (first_word, second_word), index, number, parameters)

    def is_open(carry: tuple[Array, Array]) -> Array:
        attempts_made, result = carry
        return (attempts_made < MAX_ATTEMPTS) & jnp.any(valid & jnp.isnan(result))

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        made, result = carry
        numbers = made + lax.iota(jnp.int32, count)
        for candidate in jax.vmap(attempt)(numbers) if count > 1 else [attempt(made)]:
            result = jnp.where(valid & jnp.isnan(result), candidate, result)
        return made + count, result

    start = (jnp.int32(0), propose.unfilled(parameters[0]))
    return loops.while_loop(is_open, one_round, start)[1]


@cache
def _pool_for(propose: Proposal) -> Callable[..., Array]:
    @jax.custom_batching.custom_vmap
    def pool(*arrays: Array) -> Array:
        return _run_pool(propose, *arrays)

    @pool.def_vmap
    def join_pools(size: int, is_batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        shape = (size, arrays[0].shape[-1])
        whole = [jnp.broadcast_to(array, shape) for array in arrays]
        if any(loops.may_be_spread(array) for array in arrays):
            return _repeat(propose, 1, *whole), True
        return pool(*(array.ravel() for array in whole)).reshape(shape), True

    return pool


def queue_of(is_waiting: Array) -> tuple[Array, Array]:
    """The places of those waiting, in order; and how many there are, or 1 if none."""
    size, rank = len(is_waiting), jnp.cumsum(is_waiting, dtype=jnp.int32)
    slots = jnp.zeros(size, jnp.int32).at[jnp.where(is_waiting, rank - 1, size)]
    return slots.set(lax.iota(jnp.int32, size), mode="drop"), jnp.maximum(rank[-1], 1)


def _run_pool(propose: Proposal, valid: Array, *columns: Array) -> Array:
    size = valid.size
    unfilled = propose.unfilled(columns[-1])
    if size == 0:
        return unfilled
    num_lanes = max(size, _MIN_LANES)
    lane = lax.iota(jnp.int32, num_lanes)
    # Gathering rows of two tables is quicker than gathering from each column.
    counters, table = jnp.stack(columns[:3], axis=1), jnp.stack(columns[3:], axis=1)

    def is_open(carry: tuple[Array, Array]) -> Array:
        attempts_made, result = carry
        return (attempts_made < MAX_ATTEMPTS) & jnp.any(valid & jnp.isnan(result))

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts_made, result = carry
        waiting = valid & jnp.isnan(result)
        queue, num_waiting = queue_of(waiting)
        turn = lax.div(lane, num_waiting)
        owner = take(queue, lane - turn * num_waiting)
        attempt = attempts_made + turn

        first_word, second_word, index = take(counters, owner).T
        parameters = take(table, owner).T
        candidate = _attempt(propose, (first_word, second_word), index, attempt, [*parameters])

        accepted_lane = jnp.where(jnp.isnan(candidate), num_lanes, lane)
        winner = jnp.full(size, num_lanes, jnp.int32).at[owner].min(accepted_lane)
        won = take(candidate, jnp.minimum(winner, num_lanes - 1))
        # Spare lanes ran one attempt ahead. Any that failed will be repeated, and fail again.
        attempts_made += lax.div(jnp.int32(num_lanes), num_waiting)
        return attempts_made, jnp.where(waiting & (winner < num_lanes), won, result)

    return loops.while_loop(is_open, one_round, (jnp.int32(0), unfilled))[1]
