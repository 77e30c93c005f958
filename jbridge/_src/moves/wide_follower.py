"""A follower for few rows, which integrates the whole block out, as the wide solver does.

A change costs O(n²p). So a walk is taken on a sketch, and only its end is judged exactly.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.parameter import Position
from jbridge._src.model.model import Model
from jbridge._src.moves.following import Follower, Point
from jbridge._src.random import bits
from jbridge._src.xla import elementary, lapack, linalg
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.segments import take

_MAX_ROWS = 360  # beyond which the other moves avoid that cost too


def has_few_rows(model: Model) -> bool:
    rows, columns = model.design.shape
    return model.design.is_explicit and rows <= min(_MAX_ROWS, columns / 1.5)


class WideFollower(Follower):
    def __init__(
        self, key: Array, model: Model, position: Position, ranks: Array, logs: Array
    ) -> None:
        keys, columns = bits.split(key), model.columns
        super().__init__(keys[0], model, position, ranks)
        self.design = design = model.design.explicit
        theta, predictor = columns.join(position), model.predictor(position)
        others = np.delete(np.arange(columns.size), columns.shrunk)
        self.held = theta.at[columns.shrunk].set(0)
        self.offset = design.predict_part(theta, tuple(others.tolist()))
        self.target = self.roots * (self.response - self.offset)
        self.first = variances = self.variances(logs)
        covariance = design.outer_gram(columns.spread(variances, 0))
        self.factor, height = self._evidence(logs, covariance)
        self.start = Point(height, self.excess(predictor), theta, predictor, covariance)
        # The solver's normals imply a target of their own, which is independent of its draw.
        implied = matmul(self.factor, bits.normal(keys[1], self.target.shape, model.dtype))
        draw = theta[columns.shrunk] - self._mean(self.factor, variances, self.target - implied)
        self.normals = draw * elementary.inverse_sqrt(variances), implied - self._image(draw)

    def at(self, logs: Array) -> Point:
        spread = self.model.columns.spread(self.variances(logs), 0)
        return self._point(logs, self.design.outer_gram(spread))

    def near(self, logs: Array) -> Point:
        """`at`, if only the window differs from the start."""
        changes = take(self.variances(logs) - self.first, self.members)
        return self._point(logs, self.start.covariance + self._in_window(changes))

    def sketch(self, logs: Array) -> Point:
        """Roughly `at`, with one variance for all that are outside the window."""
        variances, information = self.variances(logs), self.information
        mean = jnp.where(self.is_inside, 0, variances * information).sum() / information.sum()
        covariance = self._in_window(take(variances, self.members)) + mean * self.design.row_gram
        height = self._evidence(logs, covariance)[1]
        return Point(height, jnp.zeros_like(height))

    def products(self, count: int) -> Array:
        right = jnp.column_stack([self.roots[:, None] * self.matrix[:, :count], self.target])
        half = once(lapack.solve(self.factor, right).T)
        return matmul(half[:count], half.T)

    def _in_window(self, variances: Array) -> Array:
        return linalg.matmul(self.matrix * variances[None, :], self.matrix.T)

    def _evidence(self, logs: Array, covariance: Array) -> tuple[Array, Array]:
        identity = jnp.eye(len(covariance), dtype=covariance.dtype)
        factor = lapack.cholesky(covariance.T * jnp.outer(self.roots, self.roots) + identity)
        total = (lapack.solve(factor, self.target) ** 2).sum()
        if self.model.columns.has_slab:
            total += elementary.log1p(jnp.exp(logs) * self.slab).sum()
        return factor, -total / 2 - elementary.log(jnp.diagonal(factor)).sum()

    def _point(self, logs: Array, covariance: Array) -> Point:
        (factor, height), variances = self._evidence(logs, covariance), self.variances(logs)
        draw = jnp.sqrt(variances) * self.normals[0]
        draw += self._mean(factor, variances, self.target - self._image(draw) - self.normals[1])
        theta = once(self.held.at[self.model.columns.shrunk].set(draw))
        predictor = self.design.predict(theta)
        return Point(height, self.excess(predictor), theta, predictor, covariance)

    def _image(self, own: Array) -> Array:
        return self.roots * self.design.predict(once(self.model.columns.spread(own, 0)))

    def _mean(self, factor: Array, variances: Array, target: Array) -> Array:
        solved = lapack.solve(factor, lapack.solve(factor, target), transpose=True)
        return variances * self.design.correlate(self.roots * solved)[self.model.columns.shrunk]
