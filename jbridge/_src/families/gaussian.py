"""The Gaussian family. It works on sufficient statistics, so a sweep never touches n."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.checks import is_positive, is_rounding_error
from jbridge._src.families.scaled import ScaledLikelihood, ScaleFamily
from jbridge._src.gaussian.base import Quadratic, Solver, matmul
from jbridge._src.namespaces import namespace
from jbridge._src.protocols.distributions import InverseGamma
from jbridge._src.protocols.family import RowKeyword, Values
from jbridge._src.protocols.likelihood import Likelihood, tempered
from jbridge._src.protocols.parameter import Position
from jbridge._src.pytree import pytree


class Gaussian(ScaleFamily):
    """y ~ Normal(eta, σ² / precision).

    `precision` is a keyword of the model or of `fit`: a positive number for each row, by default 1.
    These are the weights of R's `lm`. Unlike `weights`, they do not say how many rows there are.

    Args:
        sigma2: A number, or an `InverseGamma`. By default Jeffreys' prior, which needs X to be
            unable to fit y exactly; `fit` uses a proper one where it can.
    """

    name, noise, noise_units = "gaussian", "sigma2", 2
    row_keywords = {  # noqa: RUF012
        "precision": RowKeyword(
            1, is_positive, "positive and finite (weights=0 leaves a row out)", is_optional=True
        )
    }
    is_least_squares = mean_is_per_unit = True

    sigma2: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(InverseGamma(4.0, 3.0))

    def loss(self, residual: Any, width: Any = None) -> Any:
        return residual**2 / 2

    def log_height(self) -> float:
        return -math.log(2 * math.pi) / 2

    def count(self, total_weight: Any) -> Any:
        return total_weight / 2

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        return super().log_likelihood(eta, y, {"sigma2": _variance(values)})

    def noise_variance(self, values: Values) -> Any:
        return values["sigma2"]

    def row_scale(self, weights: Any, values: Values) -> Any:
        return (weights * values["precision"] if "precision" in values else weights) ** 0.5

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        return weights * (1 / _variance(values)), y

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return rng.normal(eta, np.sqrt(_variance(values)))

    def tail(self, residual: np.ndarray, values: Values) -> np.ndarray:
        return namespace()[1].ndtr(-residual / np.sqrt(_variance(values)))

    def inverse_tail(self, prob: float, values: Values) -> np.ndarray:
        return -namespace()[1].ndtri(prob) * np.sqrt(_variance(values))

    def bind(self, *rows: Any, basis: Array | None) -> Likelihood:
        return SumOfSquares(self, *rows, basis=basis)  # type: ignore[misc]


def _variance(values: Values) -> Any:
    return values["sigma2"] / values["precision"] if "precision" in values else values["sigma2"]


@pytree
class SumOfSquares(ScaledLikelihood):
    """With X = QR, the residual sum of squares is ‖Q′y − Rθ‖² plus what Q cannot reach.

    Both are sums of squares. The usual y′y − 2θ′X′y + θ′X′Xθ cancels when the signal is strong.
    """

    basis: Array | None  # Q, or None if the solver holds X itself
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

    def row_data(self) -> tuple[Array, ...]:
        return (self.projected,)

    def without_rows(self) -> Self:
        nothing: Any = dict.fromkeys(("y", "weights", "offset", "basis"))
        return dataclasses.replace(self, per_row={}, **nothing)

    @property
    def has_kinks(self) -> bool:
        return False

    def loss(self, predictor: Array, width: Any = None) -> Array:
        return (self.remainder + ((self.projected - predictor) ** 2).sum()) / 2

    def row_heights(self, predictor: Array, position: Position) -> Array:
        return -((self.projected - predictor) ** 2) / (2 * self.values(position)["sigma2"])

    def log_ratio_along(
        self, predictor: Array, direction: Array, position: Position
    ) -> Callable[[Array], Array]:
        slope, bend = ((self.projected - predictor) * direction).sum(), (direction**2).sum()
        return lambda t: t * (slope - t * bend / 2) / self.values(position)["sigma2"]

    def augment(
        self, key: Array, predictor: Array, position: Position, temperature: Array | None
    ) -> Quadratic:
        rate = tempered(1 / self.family.dispersion(self.values(position)), temperature)
        return Quadratic(rate, self.projected, rate * self.correlation)

    def pilot(self) -> Quadratic:
        return Quadratic(1 / self.spread, self.projected)

    def with_response(self, y: Array, solver: Solver) -> Self:
        scaled = self._scaled(y)
        projected = scaled if self.basis is None else matmul(scaled, self.basis)
        reached = scaled if self.basis is None else matmul(self.basis, projected)
        return dataclasses.replace(
            self.standing_for(y, self.weights, self.offset, self.per_row),
            y=y,
            projected=projected,
            remainder=((scaled - reached) ** 2).sum(),
            correlation=solver.correlate(projected),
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
            self.family.log_prior(moved) + log_factor,
            -(tempered(self.count, temperature) * log_factor),
            -(given.weights * self.loss(given.response)),  # the loss that no θ can remove
        ]

    def curvature(self, predictor: Array) -> tuple[Array, Array | float]:
        variance = self.typical_dispersion(predictor)
        return 1 / variance, jnp.sqrt(variance)

    def _scaled(self, y: Array) -> Array:
        return self.family.row_scale(self.weights, self.per_row) * (y - self.offset)

    def log_constant(self) -> Array:
        return super().log_constant() + self.log_precisions / 2
