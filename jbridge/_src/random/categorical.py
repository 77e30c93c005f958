"""One of many places, by its weight."""

import jax.numpy as jnp
from jax import Array

_STRIP = 64


def categorical(uniforms: Array, log_weights: Array) -> tuple[Array, Array]:
    """A place, and the log of the weights' sum, from two uniforms.

    It draws a strip and then a place in it, which spares a long running sum or a variate for each.
    """
    top = log_weights.max()
    weights = jnp.pad(jnp.exp(log_weights - top), (0, -len(log_weights) % _STRIP))
    strips = weights.reshape(-1, _STRIP)
    totals = strips.sum(axis=1)
    strip = _pick(uniforms[0], totals)
    return strip * _STRIP + _pick(uniforms[1], strips[strip]), top + jnp.log(totals.sum())


def _pick(uniform: Array, weights: Array) -> Array:
    totals = jnp.cumsum(weights)
    return (totals < uniform * totals[-1]).sum(dtype=jnp.int32)
