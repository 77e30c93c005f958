"""Telling whether a model's data are still those that a move learnt from."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.model.model import Model


def prepare(model: Model) -> Model:
    return model.with_prepared("column_marks", lambda: model.solver.correlate(_probe(model)))


def mark(model: Model) -> Array:
    """A weighted sum of each column of X and of each other input, and the size of each."""
    # A least-squares solver has its weights built in, and takes one factor for all rows.
    shape = () if capabilities.is_least_squares(model.family) else _probe(model).shape
    squares = model.solver.information(jnp.ones(shape, model.dtype))
    squares = jnp.append(squares, jnp.stack([(x**2).sum() for x in _inputs(model)]))
    return jnp.stack([_sums(model), jnp.sqrt(squares)])


def has_changed(model: Model, kept: Array) -> Array:
    """By more than rounding could explain. A change that is missed costs speed alone."""
    slack = math.sqrt(jnp.finfo(model.dtype).eps) * kept[1]
    return (abs(_sums(model) - kept[0]) > slack).any()


def _sums(model: Model) -> Array:
    rows = [(x * _weights(x.shape, model)).sum() for x in _inputs(model)]
    return jnp.append(prepare(model).prepared["column_marks"], jnp.stack(rows))


def _inputs(model: Model) -> list[Array]:
    """Always four, since `with_data` may add one of the family's keywords."""
    likelihood, nothing = model.likelihood, jnp.zeros(1, model.dtype)
    keywords = [likelihood.per_row[name] for name in sorted(likelihood.per_row)]
    return [*(*likelihood.row_data(), nothing, nothing)[:3], jnp.concatenate([nothing, *keywords])]


def _probe(model: Model) -> Array:
    return _weights((model.solver.shape[0], *model.columns.class_shape), model)


def _weights(shape: tuple[int, ...], model: Model) -> Array:
    """Scattered over (−1, 1), by a hash that is far cheaper than random numbers."""
    x = (lax.iota(jnp.uint32, math.prod(shape)) + 1) * jnp.uint32(0x9E3779B1)
    x = (x ^ (x >> 15)) * jnp.uint32(0x85EBCA6B)
    return (lax.bitcast_convert_type(x, jnp.int32).astype(model.dtype) / 2.0**31).reshape(shape)
