"""The checks of a design that stays on its devices, by way of small summaries."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.xla import lapack, programs, sharding


def checked(X: Array, weights: Any, dtype: np.dtype) -> Array:
    """In that dtype, with 0 for whatever is not a number in a row of weight 0."""
    with sharding.beside(X):
        X = X.astype(dtype)
        if jnp.isfinite(X).all():
            return X
        X, row, column, value = _fill(X, weights)
    if not np.isfinite(value):
        raise ValueError(f"X must be finite, but X[row {row}, column {column}] is {value}.")
    return X


@programs.jit
def _fill(X: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    X = jnp.where((weights == 0)[:, None] & ~jnp.isfinite(X), 0, X)
    row = jnp.argmin(jnp.isfinite(X).all(axis=1))
    values = jnp.where((jnp.arange(len(X)) == row)[:, None], X, 0).sum(axis=0)
    column = jnp.argmin(jnp.isfinite(values))
    return X, row, column, values[column]


def condensed(X: Array, places: tuple[int, ...], rows: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """A few rows with the same inner products as the chosen rows of some columns, and of `more`.

    The place after the last is the intercept's.
    """
    with sharding.beside(X):
        return sharding.to_host(_triangle(X, places, rows, *more))


@programs.with_static(1)
def _triangle(X: Array, places: tuple[int, ...], rows: Array, *more: Array) -> Array:
    features = np.array([j for j in places if j < X.shape[1]], int)
    ones = jnp.ones((len(X), len(places) - len(features)), X.dtype)
    return lapack.qr(rows[:, None] * jnp.column_stack([X[:, features], ones, *more]))[1]


def row_gram(X: Array) -> np.ndarray:
    """XX′, with every column scaled to at most 1."""
    with sharding.beside(X):
        sizes = abs(X).max(axis=0, keepdims=True)
        factor = np.asarray(lapack.qr((X / jnp.where(sizes > 0, sizes, 1)).T)[1], float)
    return factor.T @ factor
