"""A dense design, stored by rows or by columns. Its rows may be split over devices."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.design import stamps
from jbridge._src.design.base import Explicit
from jbridge._src.design.matrices import aligned_empty
from jbridge._src.xla import lanes, lapack, linalg, loops
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.pytree import pytree, static

_STRIP = 16  # columns, whose copy stays in the processor's cache


@pytree
class Dense(Explicit):
    works_in_numpy = True

    stored: Array
    is_row_scaled: bool = static()
    is_by_column: bool = static(default=False)  # whether `stored` is X′

    @classmethod
    def build(cls, X: Any, has_intercept: bool, row_scale: Any, stamp: Any) -> Self:
        return cls(whole(X, has_intercept, row_scale), row_scale is not None, stamp=stamp)

    def rotated(self) -> tuple[Self, Array]:
        """R and Q, where X = QR. Least squares needs R alone, and so never touches the n rows."""
        basis, triangle = lapack.qr(self.to_array())
        # Equal matrices can have other factors, and so other predictors, on other devices.
        stamp = self.stamp + stamps.of(triangle=triangle)
        return type(self)(triangle, self.is_row_scaled, stamp=stamp), basis

    def stored_by_column(self) -> Self:
        return self._reading(self.to_array().T)

    def with_entries(self, rows: Array, columns: Array, values: Array) -> Self:
        """A row past the end is ignored. The stamp is the caller's to change."""
        transpose = jnp.asarray(self.to_array().T)
        return self._reading(transpose.at[columns, rows].set(values, mode="drop"))

    def with_columns(self, columns: np.ndarray, values: Array) -> Self:
        return self._reading(jnp.asarray(self.to_array().T).at[columns].set(values.T))

    @property
    def shape(self) -> tuple[int, int]:
        first, second = self.stored.shape[-2:]
        return (second, first) if self.is_by_column else (first, second)

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype

    def predict(self, coefficients: Array) -> Array:
        if self.is_by_column:
            return matmul(coefficients, self.stored)
        return (lanes.product if self.is_row_scaled else matmul)(self.stored, coefficients)

    def correlate(self, rows: Array) -> Array:
        return matmul(self.stored, rows) if self.is_by_column else matmul(rows, self.stored)

    def information(self, weights: Array) -> Array:
        if self.bordered_gram is not None:
            return weights * jnp.diagonal(self.bordered_gram)[:-1]
        weights = jnp.broadcast_to(weights, self.shape[:1])
        if not (self.is_by_column or linalg.is_large(self.stored)):
            return matmul(weights, self.stored**2)

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return total + row[0] * row[1] ** 2, None

        def in_turn() -> Array:
            if self.is_by_column:
                return lax.map(lambda column: (weights * column**2).sum(), self.stored)
            return loops.scan(add, jnp.zeros_like(self.stored[0]), (weights, self.stored))[0]

        # A CPU would store all the squares first. An accelerator adds them as it goes.
        return lax.platform_dependent(
            cpu=in_turn, default=lambda: (weights[:, None] * self.to_array() ** 2).sum(axis=0)
        )

    def predict_part(self, coefficients: Array, places: tuple[int, ...]) -> Array | float:
        if len(places) > _STRIP and self.by_column.is_by_column:
            return lax.platform_dependent(
                cpu=lambda: _sum_of_rows(self.by_column.stored, coefficients, places),
                default=lambda: Explicit.predict_part(self, coefficients, places),
            )
        if not places or len(places) > max(_STRIP, self.shape[1] // 8):  # a copy would cost more
            return super().predict_part(coefficients, places)
        index = np.array(places)
        return matmul(self.by_column.columns_at(index), coefficients[index])

    def to_array(self) -> Array:
        return self.stored.mT if self.is_by_column else self.stored

    def columns_at(self, index: np.ndarray | Array) -> Array:
        return self.stored[index].T if self.is_by_column else self.stored[:, index]

    def block(self, first: Array, size: int) -> Array:
        return lax.dynamic_slice_in_dim(self.with_transpose().by_column.stored, first, size)

    def gram(self, weights: Array, order: Array | None = None) -> Array:
        rows = self.to_array().T
        return linalg.upper_gram(rows if order is None else rows[order], weights)

    def outer_gram(self, variance: Array) -> Array:
        return linalg.upper_gram(self.stored, variance, is_transposed=self.is_by_column)

    def with_transpose(self) -> Self:
        return self if self.is_by_column else self._cached("transpose", lambda: self.stored.T)

    def with_float32(self) -> Self:
        ready = self.with_transpose()
        return ready._cached("float32", lambda: ready.by_column.stored.astype("float32"))

    @property
    def by_column(self) -> Self:
        return self._reading(self.cache["transpose"]) if "transpose" in self.cache else self

    @property
    def float32(self) -> Self | None:
        return self._reading(self.cache["float32"]) if "float32" in self.cache else None

    def _reading(self, transpose: Array) -> Self:
        return dataclasses.replace(self, stored=transpose, is_by_column=True, cache={})


def whole(X: Any, has_intercept: bool, row_scale: Any) -> Any:
    """X with the intercept's column, and its rows scaled. In NumPy that is exactly one copy."""
    if isinstance(X, np.ndarray) and not isinstance(row_scale, Array):
        matrix = aligned_empty((len(X), X.shape[1] + has_intercept), X.dtype)
        matrix[:, : X.shape[1]], matrix[:, X.shape[1] :] = X, 1
        return matrix if row_scale is None else np.multiply(matrix, row_scale[:, None], out=matrix)
    if has_intercept:
        X = jnp.column_stack([X, jnp.ones(len(X), X.dtype)])
    return X if row_scale is None else row_scale[:, None] * X


def _sum_of_rows(transpose: Array, coefficients: Array, places: tuple[int, ...]) -> Array:
    """A strip at a time, so that it reads no other rows and makes no large copy."""
    spare = 0, -len(places) % _STRIP
    index = np.pad(np.array(places, np.uint32), spare, "edge").reshape(-1, _STRIP)
    values = jnp.pad(coefficients[np.array(places)], spare).reshape(-1, _STRIP)

    def add(total: Array, strip: tuple[Array, Array]) -> tuple[Array, None]:
        return total + matmul(strip[1], jnp.take(transpose, strip[0], 0, mode="clip")), None

    return loops.scan(add, jnp.zeros_like(transpose[0]), (jnp.asarray(index), values))[0]
