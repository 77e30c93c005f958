"""Linear algebra with X′X + D, for a diagonal D given as sd = D^−½, in which zero is harmless.

With Z = X diag(sd), it factorises the smaller of I + Z′Z and I + ZZ′.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbridge._src.xla import lapack
from jbridge._src.xla.linalg import matmul


class Ridge(NamedTuple):
    X: Array
    gram: Array | None  # X′X, unless there are more columns than rows

    @classmethod
    def build(cls, X: Array) -> "Ridge":
        return cls(X, matmul(X.T, X) if X.shape[1] <= X.shape[0] else None)

    def solve(self, sd: Array, vector: Array) -> Array:
        """(X′X + D)⁻¹ vector."""
        factor = self._factor(sd)
        if self.gram is not None:
            return sd * solve_factored(factor, sd * vector)
        rows = solve_factored(factor, matmul(self.X, sd * sd * vector))
        return sd * sd * (vector - matmul(rows, self.X))

    def fit(self, sd: Array, y: Array) -> Array:
        """(X′X + D)⁻¹X′y, refined once against X itself, since X′X squares its condition."""
        X, factor = self.X, self._factor(sd)
        if self.gram is not None:
            scaled = solve_factored(factor, sd * matmul(y, X))
            error = sd * matmul(y - matmul(X, sd * scaled), X) - scaled
            return sd * (scaled + solve_factored(factor, error))
        residual = solve_factored(factor, y)
        beta = sd * sd * matmul(residual, X)
        return beta + sd * sd * matmul(solve_factored(factor, y - matmul(X, beta) - residual), X)

    def degrees_of_freedom(self, sd: Array) -> Array:
        """tr X(X′X + D)⁻¹X′."""
        factor = self._factor(sd)
        inverse = lapack.solve(factor, jnp.eye(len(factor), dtype=sd.dtype))
        return len(factor) - (inverse * inverse).sum()

    def _factor(self, sd: Array) -> Array:
        if self.gram is None:
            Z = self.X * sd[None, :]
            product = matmul(Z, Z.T)
        else:
            product = sd[:, None] * self.gram * sd[None, :]
        # LAPACK is column-major, so this transpose saves a copy instead of making one.
        return lapack.cholesky((product + jnp.eye(len(product), dtype=sd.dtype)).T)


def solve_factored(factor: Array, vector: Array) -> Array:
    """(LL′)⁻¹ vector, for the Cholesky factor L."""
    return lapack.solve(factor, lapack.solve(factor, vector), transpose=True)
