"""A sparse design, laid out so that XLA multiplies it by vectors as fast as SciPy does."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jbridge._src.design import stamps
from jbridge._src.design.base import Design
from jbridge._src.design.matrices import ScaledSparse, as_csr
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.pytree import pytree, static
from jbridge._src.xla.segments import sum_by_segment

_MAX_CHUNK_WIDTH = 16


@pytree
class ChunkedRows:
    """A sparse matrix whose rows are cut into chunks of equal width.

    The sum over a chunk is unrolled, and only one scatter is needed for each chunk. JAX's BCOO
    needs one for each entry, and takes twice as long on CPU.
    """

    columns: Array  # (chunk, width); padding points one past the last column
    values: Array | None  # (chunk, width); None when all are 1, which saves reading them
    rows: Array  # (chunk,), sorted
    num_rows: int = static()

    @classmethod
    def from_scipy(cls, matrix: Any, dtype: DTypeLike) -> "ChunkedRows":
        matrix = matrix.tocsr()
        lengths = np.diff(matrix.indptr)
        width = int(2 ** np.floor(np.log2(np.clip(lengths.mean() / 2, 1, _MAX_CHUNK_WIDTH))))
        chunks_per_row = -(-lengths // width)
        rows = np.repeat(np.arange(len(lengths), dtype=np.uint32), chunks_per_row)
        spare = _rounded_up(len(rows)) - len(rows)
        rows = np.pad(rows, (0, spare), constant_values=len(lengths) - 1)
        row_starts = (np.cumsum(chunks_per_row) - chunks_per_row) * width
        places = np.arange(matrix.nnz) + np.repeat(row_starts - matrix.indptr[:-1], lengths)

        def packed(entries: np.ndarray, padding: int, dtype: DTypeLike) -> Array:
            flat = np.full(len(rows) * width, padding, dtype)
            flat[places] = entries
            return jnp.asarray(flat.reshape(-1, width))

        values = None if (matrix.data == 1).all() else packed(matrix.data, 0, dtype)
        columns = packed(matrix.indices, matrix.shape[1], np.uint32)
        return cls(columns, values, jnp.asarray(rows), len(lengths))

    @classmethod
    def from_entries(
        cls, rows: Array, columns: Array, values: Array, shape: tuple[int, int]
    ) -> "ChunkedRows":
        """Chunks of one entry, which can be built from traced indices."""
        is_padding = (rows >= shape[0]) | (columns >= shape[1])
        columns = jnp.where(is_padding, shape[1], columns).astype(jnp.uint32)
        rows = jnp.where(is_padding, 0, rows).astype(jnp.uint32)
        rows, columns, values = lax.sort((rows, columns, values), num_keys=1)
        return cls(columns[:, None], values[:, None], rows, shape[0])

    @property
    def size(self) -> int:
        return self.columns.shape[-2] * self.columns.shape[-1]

    def multiply(self, vector: Array, squared: bool = False) -> Array:
        """The matrix, or its elementwise square, times a vector."""
        padded = jnp.pad(vector, (0, 1))
        sums = jnp.zeros(len(self.rows), vector.dtype)
        for i in range(self.columns.shape[1]):
            term = padded.at[self.columns[:, i]].get(mode="promise_in_bounds")
            if self.values is not None:
                term *= self.values[:, i] ** (2 if squared else 1)
            sums += term
        return sum_by_segment(sums, self.rows, self.num_rows)


def _rounded_up(count: int) -> int:
    """`count` raised by at most 1/16, so that similar matrices usually share compiled code."""
    step = 2 ** max(count.bit_length() - 5, 0)
    return max(-(-count // step) * step, 1)


@pytree
class Sparse(Design):
    """diag(row_scale) [(X − centre) / scale, 1], with X left sparse."""

    matrix: ChunkedRows
    transpose: ChunkedRows
    row_scale: Array
    centre: Array
    scale: Array
    has_intercept: bool = static()

    @classmethod
    def build(
        cls, X: Any, has_intercept: bool, row_scale: Any, dtype: DTypeLike
    ) -> tuple["Sparse", Array]:
        """From a `ScaledSparse` or a dense array. Also the stamp of X alone."""
        X = X if isinstance(X, ScaledSparse) else ScaledSparse(_sparse_form(X))
        if hasattr(X.matrix, "indptr"):
            matrix, transpose = (ChunkedRows.from_scipy(m, dtype) for m in (X.matrix, X.matrix.T))
            row = np.repeat(np.arange(X.shape[0], dtype=np.uint32), np.diff(X.matrix.indptr))
            column, values = X.matrix.indices, X.matrix.data.astype(dtype, copy=False)
        else:
            (row, column), values = X.matrix.indices.T, X.matrix.data.astype(dtype)
            matrix = ChunkedRows.from_entries(row, column, values, X.shape)
            transpose = ChunkedRows.from_entries(column, row, values, X.shape[::-1])
        centre, scale = (np.full(X.shape[1], v, dtype) for v in (X.centre, X.scale))
        own = stamps.of(centre=centre, scale=scale) + stamps.of_entries(
            row, column, values, X.shape
        )
        stamp = own + stamps.of(row_scale=row_scale)
        row_scale = np.ones(X.shape[0], dtype) if row_scale is None else row_scale
        row_scale, centre, scale, stamp = jax.device_put((row_scale, centre, scale, stamp))
        return cls(matrix, transpose, row_scale, centre, scale, has_intercept, stamp=stamp), own

    def with_row_scale(self, row_scale: Any, stamp_of_X: Array) -> "Sparse":
        stamp = jnp.add(stamp_of_X, stamps.of(row_scale=row_scale))
        return dataclasses.replace(self, row_scale=jax.device_put(row_scale), stamp=stamp, cache={})

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.num_rows, self.transpose.num_rows + self.has_intercept

    @property
    def size(self) -> int:
        return self.matrix.size

    @property
    def scratch(self) -> int:
        return 4 * (len(self.matrix.rows) + len(self.transpose.rows))

    def predict(self, coefficients: Array) -> Array:
        slopes = coefficients[: len(self.scale)] / self.scale
        level = (coefficients[-1] if self.has_intercept else 0) - matmul(self.centre, slopes)
        return self.row_scale * (self.matrix.multiply(slopes) + level)

    def correlate(self, rows: Array) -> Array:
        rows = self.row_scale * rows
        total = rows.sum()
        return self._append(
            (self.transpose.multiply(rows) - self.centre * total) / self.scale, total
        )

    def information(self, weights: Array) -> Array:
        weights = weights * self.row_scale**2
        total, first = weights.sum(), self.transpose.multiply(weights)
        second = self.transpose.multiply(weights, squared=True)
        about_centre = second - self.centre * (2 * first - self.centre * total)
        return self._append(abs(about_centre) / self.scale**2, total)

    def _append(self, features: Array, intercept: Array) -> Array:
        return jnp.append(features, intercept) if self.has_intercept else features


def _sparse_form(X: Any) -> Any:
    if not isinstance(X, Array):
        return as_csr(X)
    from jax.experimental.sparse import BCOO

    return BCOO.fromdense(X, nse=X.size)
