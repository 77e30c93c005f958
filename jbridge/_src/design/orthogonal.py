"""A design with orthogonal columns, for least squares."""

from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.design.dense import whole
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.pytree import pytree


@pytree
class Orthogonal(Design):
    """diag(norms), which is X in the basis of its own columns."""

    is_orthogonal = works_in_numpy = True

    norms: Array

    @classmethod
    def build(cls, X: Any, has_intercept: bool, row_scale: Any, stamp: Any) -> tuple[Self, Array]:
        """The design, and that basis."""
        matrix = whole(X, has_intercept, row_scale)
        xp = namespace(matrix)[0]
        norms = xp.linalg.norm(matrix, axis=0)
        return cls(norms, stamp=stamp), matrix / xp.where(norms > 0, norms, 1)[None, :]

    @property
    def shape(self) -> tuple[int, int]:
        return self.norms.shape[-1], self.norms.shape[-1]

    @property
    def size(self) -> int:
        return self.shape[1]

    def predict(self, coefficients: Array) -> Array:
        return self.norms * coefficients

    def correlate(self, rows: Array) -> Array:
        return self.norms * rows

    def information(self, weights: Array) -> Array:
        return weights * self.norms**2


def is_orthogonal(X: Any, has_intercept: bool, row_scale: Any) -> Any:
    """Whether the weighted columns of a NumPy or JAX matrix are orthogonal, to eps^(2/3).

    It multiplies fixed random vectors by X′WX, which costs O(np) and copies nothing.
    """
    xp, weights, width = namespace(X, row_scale)[0], row_scale**2, X.shape[1]
    with jax.default_matmul_precision("highest"):  # a GPU's default errs by 25 tolerances
        squares = xp.einsum("i,ij,ij->j", weights, X, X)
    size = width + has_intercept
    norms = xp.sqrt(xp.append(squares, weights.sum()))[:size, None]
    divisor = xp.where(norms > 0, norms, 1)
    probes = np.random.default_rng(0).standard_normal((size, 3)).astype(X.dtype)
    scaled = probes / divisor
    rows = weights[:, None] * (matmul(X, scaled[:width]) + scaled[width:].sum(0, keepdims=True))
    image = xp.vstack([matmul(X.T, rows), rows.sum(axis=0)])[:size] / divisor
    error = abs(image - xp.where(norms > 0, probes, 0)).max()
    return error <= np.finfo(X.dtype).eps ** (2 / 3)
