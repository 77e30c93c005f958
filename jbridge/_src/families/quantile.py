"""The asymmetric Laplace likelihood, whose mode is the quantile regression estimate."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.families import outliers
from jbridge._src.families.scaled import ScaleFamily
from jbridge._src.namespaces import namespace
from jbridge._src.protocols.distributions import InverseGamma
from jbridge._src.protocols.family import Values
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.random.mixture import ClosedForm, draw_precision


class Quantile(ScaleFamily):
    """eta is a quantile of y, with likelihood ∝ exp(−ρ(y − eta) / s) / s.

    Here ρ(r) = r (quantile − [r < 0]). This is a working likelihood: unless the errors really
    follow it, its intervals are not calibrated, and are usually too narrow.

    Args:
        quantile: In (0, 1).
        scale: s: a number, or an `InverseGamma`. By default Jeffreys' prior. The paper's
            objective has s = ½.
    """

    name, noise = "quantile", "scale"

    quantile: Any
    scale: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(0.8, InverseGamma(4.0, 3.0))

    def checked(self, inputs: Inputs) -> Self:
        level = inputs.scalar("quantile", self.quantile, lambda q: (q > 0) & (q < 1), "in (0, 1)")
        return super().checked(inputs).replace(quantile=level)

    def loss(self, residual: Any, width: Any = None) -> Any:
        if width is not None:
            return jnp.sqrt(residual**2 + width**2) / 2 + (self.quantile - 0.5) * residual
        xp, _ = namespace(residual, self.quantile)
        return residual * xp.where(residual < 0, self.quantile - 1, self.quantile)

    def log_height(self) -> Any:
        return namespace(self.quantile)[0].log(self.quantile * (1 - self.quantile))

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        # The loss is |r|/2 + (q − ½) r: a Laplace kernel, and a linear term that shifts y.
        rate = (1 / self.dispersion(values)) * weights
        precision = draw_precision(key, y - eta, ClosedForm(1.0), rate / 2)
        return precision, y + rate * (self.quantile - 0.5) / jnp.where(precision > 0, precision, 1)

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        up, down = rng.exponential(size=(2, *eta.shape))
        return eta + values["scale"] * (up / self.quantile - down / (1 - self.quantile))

    def noise_variance(self, values: Values) -> Any:
        return values["scale"] ** 2 * (self.quantile**-2 + (1 - self.quantile) ** -2)

    def caution(self, eta: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: Any) -> str | None:
        return outliers.caution(self.loss, y - eta, weights, rows) if self.sampled else None

    def score_variance(self, values: Values) -> float:
        return self.quantile * (1 - self.quantile) / values["scale"] ** 2
