"""The Gaussian family."""

import math
from typing import Any, Self

import numpy as np
from jax import Array

from jbridge._src.capabilities.scale_family import ScaleFamily
from jbridge._src.core.distributions import InverseGamma
from jbridge._src.core.family import RowKeyword, Values
from jbridge._src.errors.checks import is_positive
from jbridge._src.xla.namespaces import namespace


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
    is_least_squares = True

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


def _variance(values: Values) -> Any:
    return values["sigma2"] / values["precision"] if "precision" in values else values["sigma2"]
