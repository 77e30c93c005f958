"""A Gaussian stand-in for the likelihood, Σ pull η − η′Wη / 2 over the rows, that warm-up fits."""

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.parameter import Position
from jbridge._src.model.model import Model
from jbridge._src.xla import lapack

Rows = dict[str, Array]  # "weights", which with several predictors are matrices; and "pull"


def weighed(weights: Array, predictor: Array) -> Array:
    return (weights * predictor[:, None]).sum(axis=2) if weights.ndim == 3 else weights * predictor


def rough(model: Model) -> Rows:
    """Not from the position: a kernel that depended on where it started would not be exact."""
    weights, response, _ = model.likelihood.pilot()
    weights = jnp.broadcast_to(weights, response.shape)
    return {"weights": _as_matrices(weights), "pull": weights * response}


def expanded(model: Model, predictor: Array, position: Position) -> Rows:
    """About that predictor. Its weights may be negative, until they are made `concave`."""
    likelihood = model.likelihood
    if not model.family.predictors or model.family.gives("curvature"):
        slope, curvature = likelihood.slope_and_curvature(predictor, position)
        weights = _as_matrices(curvature)
    else:
        gradient = jax.grad(lambda x: likelihood.row_log_densities(x, position).sum())
        slope, along = jax.linearize(gradient, predictor)
        units = jnp.eye(predictor.shape[1], dtype=predictor.dtype)
        weights = -jnp.stack([along(jnp.broadcast_to(x, slope.shape)) for x in units], axis=1)
    return {"weights": weights, "slope": slope, "centre": predictor}


def concave(model: Model, seen: Rows) -> Rows:
    """From the mean of some expansions. A row that curves upwards adds almost nothing."""
    weights = seen["weights"]
    least = 1e-6 * abs(weights).mean()
    if weights.ndim == 1:
        weights = jnp.maximum(weights, least)
    else:
        values, vectors = jax.vmap(lapack.eigh)(weights)
        scaled = vectors * jnp.maximum(values, least)[:, None]
        weights = (scaled[:, :, None] * vectors[:, None]).sum(axis=3)
    rows = {"weights": weights, "pull": seen["slope"] + weighed(weights, seen["centre"])}
    is_usable = (least > 0) & jnp.isfinite(rows["pull"]).all()
    return jax.tree.map(lambda *two: jnp.where(is_usable, *two), rows, rough(model))


def _as_matrices(weights: Array) -> Array:
    return weights if weights.ndim == 1 else jax.vmap(jnp.diag)(weights)
