"""The exponential-power likelihood: the bridge's own normal mixture, applied to residuals."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from jbridge._src.capabilities.scale_family import ScaleFamily
from jbridge._src.core.distributions import InverseGamma
from jbridge._src.core.family import Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.families import outliers, ties
from jbridge._src.families.rough_fit import RoughFit
from jbridge._src.random.mixture import differentiable_abs_power, draw_precision, value_of
from jbridge._src.xla.namespaces import median, namespace

_RARE = 1e-6  # the chance of a residual so large that it is taken for an outlier
_INFLATION = 1.25  # of the scale, by such rows, beyond which it is estimated without them
_MANY_TIES = 0.1  # of the rows
_ROBUST_BELOW = 1.5  # the power, from which any gross outlier outpulls hundreds of rows


class ExponentialPower(ScaleFamily):
    """The likelihood ∝ exp(−|(y − eta) / s|^power) / s.

    A row's pull grows as its residual to the power − 1, so it is robust up to a little above 1.

    Args:
        power: In (0, 2]. 1 is the Laplace; 2 is the Gaussian, with s² = 2σ².
        scale: A number, which fixes s, or an `InverseGamma` prior on s^power. By default
            Jeffreys' prior. But if outliers would inflate s, and their pull is small, `fit` fixes
            it at what the other rows say. Below a power of 1, it refuses a y whose ties would
            capture the fit.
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

    @property
    def is_robust(self) -> bool:
        return bool(self.checked(Inputs(np.dtype(float))).exponent < _ROBUST_BELOW)

    def tailored_priors(self, rough: Callable[[], RoughFit]) -> dict[str, Any]:
        if self.scale is not None or not self.is_robust:
            return {}
        fit, power, unit = rough(), float(self.exponent), {"scale": 1.0}
        residual = fit.residuals(0.5)
        distance, grain = abs(residual), ties.resolution(fit, residual)
        typical = max(median(distance, fit.weights), grain)
        limit = typical * self.inverse_tail(_RARE / 2, unit) / self.inverse_tail(0.25, unit)
        if power < 1:
            _require_no_capture(fit, distance, distance <= limit, power)

        def moments(order: float) -> list[float]:
            """Of all the rows, and of all but the outliers. Rounding errs by about grain / 4."""
            sizes = np.maximum(distance, grain / 4) ** order
            return [np.average(sizes, weights=fit.weights * x) for x in (1, distance <= limit)]

        whole, rest = ((power * x) ** (1 / power) for x in moments(power))
        # If outliers double the score's variance, a smaller scale would give false confidence.
        pull, usual_pull = moments(2 * max(power - 1, 0))
        return {"scale": float(rest)} if whole > _INFLATION * rest and pull < 2 * usual_pull else {}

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


def _require_no_capture(
    fit: RoughFit, distance: np.ndarray, is_usual: np.ndarray, power: float
) -> None:
    """Below a power of 1 the density has a cusp, by which tied rows can outweigh any trend."""
    is_tied = ties.commonest(fit)
    value, share = fit.y[is_tied.argmax()], np.average(is_tied, weights=fit.weights)
    flat, fitted = ((fit.weights * is_usual) @ x**power for x in (abs(fit.y - value), distance))
    if share >= _MANY_TIES and is_tied.sum() >= 5 and flat <= 1.05 * fitted:
        raise ValueError(
            f"{share:.0%} of the rows have y tied at {value:g}, so a power of {power:g} would fit "
            "those ties alone, and be sure that no column has an effect. Use a power of 1 or more, "
            "or fix scale=."
        )
