"""Averages over part of warm-up, from which the moves learn."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

MIN_WARMUP = 40  # with fewer sweeps nothing is learnt: what a move starts with is safer


def accumulate(mean: Any, value: Any, count: Array) -> Any:
    """The running mean, with `value` as item number `count`. An earlier one starts it afresh."""
    return jax.tree.map(
        lambda m, x: m + (x - m) / jnp.maximum(count, 1).astype(m.dtype), mean, value
    )


def track_variance(moments: dict[str, Array], value: Array, count: Array) -> dict[str, Array]:
    """The running "mean" and "variance", by Welford's method."""
    mean = accumulate(moments["mean"], value, count)
    square = (value - moments["mean"]) * (value - mean)
    return {"mean": mean, "variance": accumulate(moments["variance"], square, count)}


def is_one_of(done: Array, total: Array, *divisors: int) -> Array:
    """Whether warm-up has just reached one of these fractions of its length."""
    return (total >= MIN_WARMUP) & jnp.any(done == total // jnp.array(divisors, total.dtype))
