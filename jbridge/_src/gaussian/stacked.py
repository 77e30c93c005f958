"""One design that serves several classes, each with its own coefficients.

θ is the matrix of shape (columns, classes), flattened, and a predictor has a column for each class.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.gaussian.base import DiagonalPrior, Quadratic, Solution, Solver
from jbridge._src.pytree import pytree, static


@pytree
class Stacked(Solver):
    inner: Solver
    count: int = static()

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0], self.inner.shape[1] * self.count

    @property
    def num_normals(self) -> int:
        return self.inner.num_normals * self.count

    @property
    def work(self) -> int:
        return self.inner.work * self.count

    @property
    def scratch(self) -> int:
        whole = 8 * self.shape[1] ** 2 * (self.name == "cholesky")  # the Hessian of all classes
        return self.inner.scratch * self.count + whole

    @property
    def axes(self) -> Array:
        return jnp.kron(self.inner.axes, jnp.eye(self.count, dtype=self.inner.axes.dtype))  # type: ignore[attr-defined]

    def by_class(self, vector: Array) -> Array:
        return vector.reshape(-1, self.count).T

    def predict(self, coefficients: Array) -> Array:
        return jax.vmap(self.inner.predict, 0, 1)(self.by_class(coefficients))

    def correlate(self, rows: Array) -> Array:
        return jax.vmap(self.inner.correlate, 1, 1)(rows).ravel()

    def information(self, weights: Array) -> Array:
        return jax.vmap(self.inner.information, 1, 1)(weights).ravel()

    def solve(
        self, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        """A `Quadratic` does not link the classes, so each is solved alone."""
        each = jax.tree.map(self.by_class, (likelihood, prior, normals, guess))
        solutions = lax.map(lambda arguments: self.inner.solve(*arguments), each)
        residual = jax.tree.map(jnp.max, solutions.residual)
        return Solution(solutions.coefficients.T.ravel(), solutions.failure.max(), residual)
