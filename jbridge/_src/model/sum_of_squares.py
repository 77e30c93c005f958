"""Least squares from sufficient statistics, so that a sweep never touches the n rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.parameter import Position
from jbridge._src.design.base import Design
from jbridge._src.errors.checks import is_rounding_error
from jbridge._src.model.likelihood import tempered
from jbridge._src.model.scaled_likelihood import ScaledLikelihood
from jbridge._src.solvers.base import Quadratic
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.pytree import pytree


@pytree
class SumOfSquares(ScaledLikelihood):
    """With X = QR, the residual sum of squares is ‖Q′y − Rθ‖² plus what Q cannot reach.

    Both are sums of squares. The usual y′y − 2θ′X′y + θ′X′Xθ cancels when the signal is strong.
    """

    basis: Array | None = None  # Q, or None if the design holds X itself
    # Set by `with_response`.
    projected: Any = None
    remainder: Any = None
    correlation: Any = None
    total_weight: Any = None
    spread: Any = None  # the variance of the scaled y
    log_precisions: Any = None

    @property
    def weight(self) -> Array:
        return self.total_weight

    @property
    def num_rows(self) -> int:
        return len(self.projected) + (self.y is None or self.basis is not None)

    def without_rows(self) -> Self:
        nothing: Any = dict.fromkeys(("y", "weights", "offset", "basis"))
        return dataclasses.replace(self, per_row={}, **nothing)

    @property
    def has_kinks(self) -> bool:
        return False

    def loss(self, predictor: Array, width: Any = None) -> Array:
        return (self.remainder + ((self.projected - predictor) ** 2).sum()) / 2

    def row_log_densities(self, predictor: Array, position: Position) -> Array:
        return -((self.projected - predictor) ** 2) / (
            2 * self.family.dispersion(self.values(position))
        )

    def log_ratio_along(
        self, predictor: Array, direction: Array, position: Position
    ) -> Callable[[Array], Array]:
        slope, bend = ((self.projected - predictor) * direction).sum(), (direction**2).sum()
        return lambda t: t * (slope - t * bend / 2) / self.family.dispersion(self.values(position))

    def augment(
        self, key: Array, predictor: Array, position: Position, temperature: Array | None
    ) -> Quadratic:
        rate = tempered(1 / self.family.dispersion(self.values(position)), temperature)
        return Quadratic(rate, self.projected, rate * self.correlation)

    def pilot(self) -> Quadratic:
        return Quadratic(1 / self.spread, self.projected)

    def with_response(self, y: Array, design: Design) -> Self:
        scaled = self._scaled(y)
        projected = scaled if self.basis is None else matmul(scaled, self.basis)
        reached = scaled if self.basis is None else matmul(self.basis, projected)
        return dataclasses.replace(
            self.standing_for(y, self.weights, self.offset, self.per_row),
            y=y,
            projected=projected,
            remainder=((scaled - reached) ** 2).sum(),
            correlation=design.correlate(projected),
        )

    def standing_for(self, y: Any, weights: Any, offset: Any, per_row: dict[str, Any]) -> Self:
        """With the statistics of those rows that their sums of squares do not determine."""
        xp = namespace(y, weights, offset, *per_row.values())[0]
        spread = dataclasses.replace(self, y=y, weights=weights, offset=offset).response_variance()
        precision = per_row.get("precision", xp.ones_like(y))
        return dataclasses.replace(
            self,
            spread=spread * xp.average(precision, weights=weights),
            log_precisions=(weights * xp.log(precision)).sum(),
            total_weight=weights.sum(),
        )

    def fits_exactly(self) -> Array | bool:
        if self.basis is None:
            return False
        return is_rounding_error(self.remainder, self._scaled(self.y))

    @property
    def can_rescale(self) -> bool:
        return bool(self.family.sampled)

    def rescale(
        self, position: Position, log_factor: Array, given: Quadratic, temperature: Array | None
    ) -> tuple[dict[str, Array], list[Array]]:
        moved = self.family.from_dispersion(self.family.dispersion(position) * jnp.exp(log_factor))
        return moved, [
            self.family.log_prior(moved) + log_factor / self.family.exponent,
            -(tempered(self.count, temperature) * log_factor),
            -(given.weights * self.loss(given.response)),  # the loss that no θ can remove
        ]

    def curvature(self, predictor: Array) -> tuple[Array, Array | float]:
        variance = self.typical_dispersion(predictor)
        return 1 / variance, jnp.sqrt(variance)

    def _scaled(self, y: Array) -> Array:
        return capabilities.row_scale(self.family, self.weights, self.per_row) * (y - self.offset)

    def log_constant(self) -> Array:
        return super().log_constant() + self.log_precisions / 2
