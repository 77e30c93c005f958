"""Sparse matrices, laid out so that XLA multiplies them by vectors as fast as SciPy does."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jbridge._src.pytree import pytree, static
from jbridge._src.segments import sum_by_segment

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
