"""The exponential-power likelihood: the bridge's own normal mixture, applied to residuals."""

import math
from typing import Any, Self

import numpy as np
from jax import Array

from jbridge._src.families import outliers
from jbridge._src.families.scaled import ScaleFamily
from jbridge._src.namespaces import namespace
from jbridge._src.protocols.distributions import InverseGamma
from jbridge._src.protocols.family import Values
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.random.mixture import differentiable_abs_power, draw_precision, value_of


class ExponentialPower(ScaleFamily):
    """Robust regression, with likelihood ∝ exp(−|(y − eta) / s|^power) / s.

    Args:
        power: In (0, 2]. 1 is the Laplace; 2 is the Gaussian, with s² = 2σ².
        scale: A number, which fixes s, or an `InverseGamma` prior on s^power. By default
            Jeffreys' prior.
    """

    name, noise = "exponential_power", "scale"

    power: Any
    scale: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(1.3, InverseGamma(4.0, 3.0))

    def checked(self, inputs: Inputs) -> Self:
        return super().checked(inputs).replace(power=inputs.exponent("power", self.power))

    @property
    def exponent(self) -> Any:
        return value_of(self.power)

    def subject(self, name: str) -> str:
        return f"{name}^{self.exponent:g}"

    def loss(self, residual: Any, width: Any = None) -> Any:
        if width is not None:
            return (residual**2 + width**2) ** (self.exponent / 2)
        return differentiable_abs_power(residual, self.exponent)

    def log_height(self) -> Any:
        return -math.log(2) - self._log_gamma(1 + 1 / self.exponent)

    def noise_variance(self, values: Values) -> Any:
        log_ratio = self._log_gamma(3 / self.exponent) - self._log_gamma(1 / self.exponent)
        return values["scale"] ** 2 * math.e**log_ratio

    def caution(self, eta: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: Any) -> str | None:
        return outliers.caution(self.loss, y - eta, weights, rows) if self.sampled else None

    def _log_gamma(self, x: Any) -> Any:
        return math.lgamma(x) if isinstance(x, float) else namespace(x)[1].gammaln(x)

    def count(self, total_weight: Any) -> Any:
        return total_weight / self.exponent

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        return draw_precision(key, y - eta, self.power, (1 / self.dispersion(values)) * weights), y

    # |residual / scale|^power is a gamma variate of shape 1 / power.

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        size = rng.gamma(1 / self.exponent, size=eta.shape) ** (1 / self.exponent)
        return eta + values["scale"] * size * rng.choice([-1, 1], eta.shape)

    def tail(self, residual: np.ndarray, values: Values) -> np.ndarray:
        beyond = namespace()[1].gammaincc(1 / self.exponent, self.loss(residual / values["scale"]))
        return np.where(residual > 0, beyond / 2, 1 - beyond / 2)

    def inverse_tail(self, prob: float, values: Values) -> np.ndarray:
        gamma_quantile = namespace()[1].gammainccinv(1 / self.exponent, 2 * prob)
        return values["scale"] * gamma_quantile ** (1 / self.exponent)
