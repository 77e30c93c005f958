"""A family with its rows, as a function of the predictor Xθ. It applies weights and offsets."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.family import Family
from jbridge._src.core.parameter import Position
from jbridge._src.design.base import Design
from jbridge._src.model.profile import profile
from jbridge._src.solvers.base import Quadratic
from jbridge._src.xla.fusion import once
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.pytree import pytree


def tempered(x: Array, temperature: Array | None) -> Array:
    return x if temperature is None else temperature * x


@pytree
class Likelihood:
    """A `ScaleFamily`'s is a subclass, since it need not sum the rows one by one."""

    family: Family
    y: Array
    weights: Array
    offset: Array
    per_row: dict[str, Array]
    statistics: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def is_coupled(self) -> bool:
        """Whether its Hessian in the predictor is more than a diagonal."""
        return capabilities.compares_rows(self.family) or bool(self.family.predictors)

    @property
    def weight(self) -> Array:
        return self.weights.sum()

    @property
    def num_rows(self) -> int:
        """As many as a sweep could tell apart."""
        return self.y.size

    def without_rows(self) -> Self:
        """For the built-in moves, if they need only its statistics."""
        return self

    def values(self, position: Position) -> dict[str, Array]:
        return self.family.values(position) | self.per_row | self.statistics

    def eta(self, predictor: Array) -> Array:
        """The offset goes to the first predictor. A softmax has none."""
        if not self.family.predictors:
            return predictor + self.offset
        is_softmax = capabilities.is_softmax(self.family)
        return predictor if is_softmax else predictor.at[:, 0].add(self.offset)

    def log_density(self, predictor: Array, position: Position) -> Array:
        rows = self.family.log_likelihood(self.eta(predictor), self.y, self.values(position))
        return (self.weights * jnp.where(self.weights > 0, rows, 0)).sum()

    def cancelled(self) -> Array | float:
        """The size of what cancels within `log_density`, whose rounding error is left behind."""
        if "log_constant" not in self.statistics:
            return 0.0
        return jnp.linalg.norm(self.weights * self.statistics["log_constant"])

    def row_log_densities(self, predictor: Array, position: Position) -> Array:
        """Each row's term of `log_density`, less any part that is free of the predictor."""
        rows = capabilities.log_kernel(
            self.family, self.eta(predictor), self.y, self.values(position)
        )
        return self.weights * jnp.where(self.weights > 0, rows, 0)

    def slope_and_curvature(self, predictor: Array, position: Position) -> tuple[Array, Array]:
        """For each row. If it `is_coupled`, the curvature is a diagonal that stands in."""
        gradient = jax.grad(lambda x: self.row_log_densities(x, position).sum())
        if self.family.gives("curvature"):
            slope, eta, values = gradient(predictor), self.eta(predictor), self.values(position)
            return slope, capabilities.curvature(self.family, eta, slope, self.weights, values)
        if self.family.predictors:
            slope, along = jax.linearize(gradient, predictor)
            units = jnp.eye(predictor.shape[1], dtype=predictor.dtype)
            each = [along(jnp.broadcast_to(x, predictor.shape))[:, k] for k, x in enumerate(units)]
            return slope, -jnp.stack(each, axis=1)
        slope, bend = jax.jvp(gradient, (predictor,), (jnp.ones_like(predictor),))
        if self.has_kinks:  # all the curvature is in them, so it is pooled over a band
            width = 2 * self.curvature(predictor)[1]
            fall = (gradient(predictor + width) - gradient(predictor - width)).sum() / (2 * width)
            least = (slope**2).sum() / 100  # in case no row is in the band
            bend = jnp.minimum(fall, -least) * self.weights / self.weights.sum()
        return slope, -bend

    def log_ratio_along(
        self, predictor: Array, direction: Array, position: Position
    ) -> Callable[[Array], Array]:
        """The change in `log_density` at a distance along a line. Differences keep their digits."""
        start = once(self.row_log_densities(predictor, position))
        return lambda t: once(
            self.row_log_densities(predictor + t * direction, position) - start
        ).sum()

    def augment(
        self, key: Array, predictor: Array, position: Position, temperature: Array | None
    ) -> Quadratic:
        """Draw the latents afresh, and return the likelihood given them."""
        eta, weights = self.eta(predictor), tempered(self.weights, temperature)
        return self._given(*self.family.augment(key, eta, self.y, weights, self.values(position)))

    def pilot(self) -> Quadratic:
        """A rough Gaussian stand-in, to start chains and searches from."""
        return self._given(
            *capabilities.pilot(
                self.family, self.y, self.weights, self.offset, self.per_row | self.statistics
            )
        )

    def with_response(self, y: Array, design: Design) -> Self:
        statistics = capabilities.statistics(self.family, y, self.weights, self.per_row)
        return dataclasses.replace(self, y=y, statistics=statistics)

    def fits_exactly(self) -> Array | bool:
        """Whether some θ reproduces y, if that is cheap to know."""
        return False

    def response_variance(self) -> Array:
        """The variance of y about the offset; its mean square if that is 0; else 1."""
        y = self.y - self.offset
        xp = namespace(y)[0]
        centred = y - xp.average(y, weights=self.weights)
        variance = xp.average(centred**2, weights=self.weights)
        mean_square = xp.average(y**2, weights=self.weights)
        varies = variance > (16 * jnp.finfo(y.dtype).eps) ** 2 * mean_square
        return xp.where(varies, variance, xp.where(mean_square > 0, mean_square, 1))

    # For moves that integrate β out.

    @property
    def can_rescale(self) -> bool:
        """Whether it has a sampled variance that divides its `Quadratic`, and no latents."""
        return False

    def rescale(
        self, position: Position, log_factor: Array, given: Quadratic, temperature: Array | None
    ) -> tuple[dict[str, Array], list[Array]]:
        """That variance times a factor, and the terms of its log density that `given` lacks."""
        raise NotImplementedError

    # For the posterior mode.

    @property
    def has_kinks(self) -> bool:
        return False

    def log_marginal(self, predictor: Array, width: Any = None) -> Array:
        """With the family's parameters taken out, and any kinks rounded off over `width`."""
        return profile(self, predictor) if self.family.sampled else self.log_density(predictor, {})

    def curvature(self, predictor: Array) -> tuple[Array, Array | float]:
        """Roughly the information in each row, and the residual that costs a unit of density."""
        return self.pilot().weights, 1.0

    def _given(self, precision: Array, centre: Array) -> Quadratic:
        shape = self.y.shape + capabilities.predictor_shape(self.family)
        precision, centre = (
            jnp.broadcast_to(x, shape).astype(self.y.dtype) for x in (precision, centre)
        )
        origin = self.eta(jnp.zeros_like(centre)) if self.family.predictors else self.offset
        return Quadratic(precision, jnp.where(precision == 0, 0, centre - origin))
