"""A follower for any design, which costs one pass over X for each change.

Only the window is integrated out. Each other coefficient keeps θ √(precision + information/2),
which holds it still if the data pin it, and scales it if they do not.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.parameter import Position
from jbridge._src.model.model import Model
from jbridge._src.moves.following import Follower, Point
from jbridge._src.xla import elementary, lapack
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.segments import take


class WindowFollower(Follower):
    def __init__(
        self, key: Array, model: Model, position: Position, ranks: Array, logs: Array
    ) -> None:
        super().__init__(key, model, position, ranks)
        theta, predictor = model.columns.join(position), model.predictor(position)
        self.free, self.factor = theta[model.columns.shrunk] / self._spreads(logs), None
        if self.size:
            self.scaled = once(self.matrix.T * self.roots[None, :])
            self.gram, inside = matmul(self.scaled, self.scaled.T), take(theta, self.places)
            self.factor = self._factor(logs)
            self.pull = self._pull(predictor - matmul(self.matrix, inside))
            self.normals = matmul(inside, self.factor) - lapack.solve(self.factor, self.pull)
        self.start = self._point(theta, predictor, logs, self.factor)

    def at(self, logs: Array) -> Point:
        own = jnp.where(self.is_inside, 0, self.free * self._spreads(logs))
        theta = once(self.start.theta.at[self.model.columns.shrunk].set(own))
        rest = self.model.design.predict(theta)
        if not self.size:
            return self._point(theta, rest, logs, None)
        factor = self._factor(logs)
        centre = lapack.solve(factor, self._pull(rest))
        inside = lapack.solve(factor, centre + self.normals, transpose=True)
        theta, predictor = theta.at[self.places].set(inside), rest + matmul(self.matrix, inside)
        return self._point(theta, predictor, logs, factor)

    def products(self, count: int) -> Array:
        right = jnp.column_stack([self.gram[:, :count], self.pull])
        half = once(lapack.solve(self.factor, right).T)
        return right[:count] - matmul(half[:count], half.T)

    def _spreads(self, logs: Array) -> Array:
        return elementary.inverse_sqrt(jnp.exp(-logs) + self.slab + self.information / 2)

    def _factor(self, logs: Array) -> Array:
        precision = jnp.exp(-take(logs, self.members)) + take(self.slab, self.members)
        return lapack.cholesky(self.gram + jnp.diag(precision))

    def _pull(self, rest: Array) -> Array:
        return matmul(self.scaled, self.roots * (self.response - rest))

    def _point(self, theta: Array, predictor: Array, logs: Array, factor: Any) -> Point:
        """The prior's volume and the map's Jacobian are summed first, since they nearly cancel."""
        outside = elementary.log1p(jnp.exp(logs) * (self.slab + self.information / 2))
        energy = (jnp.exp(-logs) + self.slab) * theta[self.model.columns.shrunk] ** 2
        total = once(jnp.where(self.is_inside, 0, outside) + energy).sum()
        if self.size:
            total += (take(logs, self.members) + 2 * elementary.log(jnp.diagonal(factor))).sum()
        return Point(self.fit(predictor) - total / 2, self.excess(predictor), theta, predictor)
