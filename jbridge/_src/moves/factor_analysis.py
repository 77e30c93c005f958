"""Gibbs draws of the scores and the parameters of X's model, which `model/gaps.py` describes."""

import jax.numpy as jnp
from jax import Array

from jbridge._src.random import bits
from jbridge._src.random.gamma import gamma
from jbridge._src.xla import lanes
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul

# A number's noise is InverseGamma(1, 0.05). Over that noise, a mean has precision 0.1, and a
# loading has its score's relevance, which is Gamma(1, 0.3). So a score that is not needed fades.
_NOISE_SHAPE, _NOISE_SCALE, _MEAN_PRECISION, _RELEVANCE_RATE = 1.0, 0.05, 0.1, 0.3

Parameters = dict[str, Array]  # "loadings", whose first row is the means; "noise"; "relevance"


def draw_scores(key: Array, variables: Array, given: Parameters) -> Array:
    """With a first column of ones, for the means."""
    means, loadings = given["loadings"][0], given["loadings"][1:]
    weighted = loadings / _with_ones(given["noise"], variables)[None]
    precision = jnp.eye(len(loadings), dtype=means.dtype) + matmul(weighted, loadings.T)
    inverse = lanes.inverse_factor(precision)[1]
    white = matmul(variables - means[None], matmul(inverse, weighted).T)
    scores = matmul(white + bits.normal(key, white.shape, white.dtype), inverse)
    return once(jnp.pad(scores, ((0, 0), (1, 0)), constant_values=1))


def draw_parameters(
    key: Array, variables: Array, scores: Array, weights: Array, old: Parameters
) -> Parameters:
    (noise_key, relevance_key), count = bits.split(key), len(old["noise"])
    counted, ridge = (scores * weights[:, None]).T, jnp.append(_MEAN_PRECISION, old["relevance"])
    inverse = lanes.inverse_factor(matmul(counted, scores) + jnp.diag(ridge))[1]
    white = matmul(inverse, matmul(counted, variables))
    squares = (matmul(weights, variables**2) - (white**2).sum(axis=0))[:count]
    shape = jnp.full(count, _NOISE_SHAPE + weights.sum() / 2)
    noise = (_NOISE_SCALE + squares / 2) / gamma(noise_key, shape) if count else squares
    sds = jnp.sqrt(_with_ones(noise, variables))[None]
    loadings = matmul(inverse.T, white + sds * bits.normal(key, white.shape, white.dtype, stream=1))
    rates = _RELEVANCE_RATE + ((loadings[1:] / sds) ** 2).sum(axis=1) / 2
    relevance = gamma(relevance_key, jnp.full_like(rates, 1 + white.shape[1] / 2)) / rates
    return {"loadings": once(loadings), "noise": noise, "relevance": relevance}


def _with_ones(noise: Array, variables: Array) -> Array:
    """For the levels' hidden variables."""
    return jnp.pad(noise, (0, variables.shape[1] - len(noise)), constant_values=1)
