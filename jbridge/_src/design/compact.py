"""A dense design of one byte an entry, for columns that take few values, as genotypes do.

A pass over a large X is bound by memory. This reads an eighth as much, and widens a strip of
columns at a time, which stays in the processor's cache.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.design import coding
from jbridge._src.design.base import Explicit
from jbridge._src.design.coding import Coded
from jbridge._src.xla import linalg, loops
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.pytree import pytree

_STRIP, _GRAM_STRIP = 16, 512  # columns
_ACCELERATOR_STRIP = 2**23  # entries: there each strip is a few launches


@pytree
class Compact(Explicit):
    coded: Coded
    row_scale: Array | None

    @classmethod
    def build(cls, coded: Coded, row_scale: Any, stamp: Any) -> Self:
        return cls(*jax.device_put((coded, row_scale)), stamp=jax.device_put(stamp))

    @property
    def is_row_scaled(self) -> bool:  # type: ignore[override]
        return self.row_scale is not None

    @property
    def shape(self) -> tuple[int, int]:
        columns, rows = self.coded.codes.shape[-2:]
        return rows, columns

    @property
    def dtype(self) -> np.dtype:
        return self.coded.step.dtype

    def predict(self, coefficients: Array) -> Array:
        def add(total: Array, first: Any, strip: Array) -> Array:
            return total + matmul(lax.dynamic_slice_in_dim(coefficients, first, len(strip)), strip)

        return self._fold(add, jnp.zeros(self.shape[0], self.dtype))

    def correlate(self, rows: Array) -> Array:
        return self._for_each_column(lambda strip: matmul(strip, rows))

    def information(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, self.shape[:1])
        return self._for_each_column(lambda strip: matmul(strip**2, weights))

    def predict_part(self, coefficients: Array, places: tuple[int, ...]) -> Array | float:
        if not 0 < len(places) <= _GRAM_STRIP:
            return super().predict_part(coefficients, places)
        index = np.array(places)
        return matmul(coefficients[index], self.columns_at(index).T)

    def to_array(self) -> Array:
        return self._widened(lambda x: x).T

    def columns_at(self, index: np.ndarray | Array) -> Array:
        return self._widened(lambda x: x[index]).T

    def block(self, first: Any, size: int) -> Array:
        return self._widened(lambda x: lax.dynamic_slice_in_dim(x, first, size))

    def gram(self, weights: Array, order: Array | None = None) -> Array:
        return linalg.upper_gram(self._widened(lambda x: x if order is None else x[order]), weights)

    def outer_gram(self, variance: Array) -> Array:
        def add(total: Array, first: Any, strip: Array) -> Array:
            own = lax.dynamic_slice_in_dim(variance, first, len(strip))
            return total + linalg.upper_gram(strip, own, is_transposed=True)

        return self._fold(add, jnp.zeros(self.shape[:1] * 2, self.dtype), _GRAM_STRIP)

    def _widened(self, pick: Callable[[Array], Array]) -> Array:
        columns = coding.decoded(self.coded, pick)
        columns = columns if self.row_scale is None else columns * self.row_scale[None, :]
        # Stored, since XLA does not vectorise a product that it has fused with this.
        return lax.optimization_barrier(columns)

    def _for_each_column(self, measure: Callable[[Array], Array]) -> Array:
        def put(results: Array, first: Any, strip: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(results, measure(strip), first, 0)

        return self._fold(put, jnp.zeros(self.shape[1], self.dtype))

    def _fold(self, add: Callable[..., Array], start: Array, on_cpu: int = _STRIP) -> Array:
        """`add(total, first column, strip)` for each strip."""

        def in_strips(width: int) -> Array:
            def step(i: Array, total: Array) -> Array:
                first = (i * width).astype(jnp.uint32)
                return add(total, first, self.block(first, width))

            count, rest = divmod(self.shape[1], width)
            total = loops.fori_loop(np.int32(0), np.int32(count), step, start) if count else start
            return add(total, count * width, self.block(count * width, rest)) if rest else total

        elsewhere = max(on_cpu, _ACCELERATOR_STRIP // self.shape[0])
        return lax.platform_dependent(
            cpu=lambda: in_strips(on_cpu), default=lambda: in_strips(elsewhere)
        )
