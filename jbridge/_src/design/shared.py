"""One design that several predictors share, each with coefficients of its own.

θ is the matrix of shape (columns, predictors), flattened, and Xθ has a column for each predictor.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.xla.pytree import pytree, static


@pytree
class Shared(Design):
    inner: Design
    count: int = static()

    @classmethod
    def build(cls, inner: Design, count: int) -> Self:
        return cls(inner, count, stamp=inner.stamp)

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0], self.inner.shape[1] * self.count

    @property
    def of_one_predictor(self) -> Design:
        return self.inner

    def by_predictor(self, vector: Array) -> Array:
        """With a row for each."""
        return vector.reshape(-1, self.count).T

    def predict(self, coefficients: Array) -> Array:
        return jax.vmap(self.inner.predict, 0, 1)(self.by_predictor(coefficients))

    def correlate(self, rows: Array) -> Array:
        return jax.vmap(self.inner.correlate, 1, 1)(rows).ravel()

    def information(self, weights: Array) -> Array:
        return jax.vmap(self.inner.information, 1, 1)(weights).ravel()

    def with_axes(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_axes())

    @property
    def axes(self) -> Array:
        axes = self.inner.axes
        return jnp.kron(axes, jnp.eye(self.count, dtype=axes.dtype))
