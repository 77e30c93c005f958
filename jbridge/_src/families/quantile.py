"""The asymmetric Laplace likelihood, whose mode is the quantile regression estimate."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.capabilities.scale_family import ScaleFamily
from jbridge._src.core.distributions import InverseGamma
from jbridge._src.core.family import Values
from jbridge._src.core.inputs import Inputs, require_number
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.families import outliers, ties
from jbridge._src.families.rough_fit import RoughFit, quantile_of
from jbridge._src.random.mixture import ClosedForm, draw_precision
from jbridge._src.xla.namespaces import namespace

_TAIL_ROWS = 10  # the fewest beyond a quantile for its density to be estimated


class Quantile(ScaleFamily):
    """eta is a quantile of y, with likelihood ∝ exp(−ρ(y − eta) / s) / s.

    Here ρ(r) = r (quantile − [r < 0]). This is a working likelihood. Its intervals are calibrated
    if it is raised to the power s f / (quantile (1 − quantile)), where f is the density of the
    errors at their quantile. Unless it is given a `scale`, `fit` fixes both s and that power, at
    estimates that outliers do not move.

    Args:
        quantile: In (0, 1).
        scale: s: a number, or an `InverseGamma`. In a model, by default Jeffreys' prior. The
            paper's objective has s = ½.
        learning_rate: That power, which needs a fixed s. By default 1, if `scale` is given.
    """

    name, noise, is_robust = "quantile", "scale", True

    quantile: Any
    scale: Any = None
    learning_rate: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(0.8, InverseGamma(4.0, 3.0))

    def checked(self, inputs: Inputs) -> Self:
        level = inputs.scalar("quantile", self.quantile, lambda q: (q > 0) & (q < 1), "in (0, 1)")
        whole = super().checked(inputs).replace(quantile=level)
        if self.learning_rate is None:
            return whole
        require_number("learning_rate", self.learning_rate, "a number or None")
        if self.sampled:
            raise ValueError("learning_rate needs a number for scale.")
        return whole.replace(learning_rate=inputs.positive("learning_rate", self.learning_rate))

    def tailored_priors(self, rough: Callable[[], RoughFit]) -> dict[str, Any]:
        if self.scale is not None:
            return {}
        level = float(Quantile(self.quantile).checked(Inputs(np.dtype(float))).quantile)
        fit = rough()
        # In a tail, quantile (1 − quantile) / f changes slowly, so it can be taken further in.
        tail = min(0.25, _TAIL_ROWS / fit.weights.sum())
        inner = min(max(level, tail), 1 - tail)
        residual = fit.residuals(inner)
        grain = ties.resolution(fit, residual)
        calibrated = inner * (1 - inner) / _density(residual, fit.weights, inner, grain)

        weights = fit.weights * ~outliers.are_far(residual, fit.weights, grain)
        residual = residual - quantile_of(residual, fit.weights, level)
        loss = np.average(residual * (level - (residual < 0)), weights=weights)
        scale = max(float(loss), level * (1 - level) * grain / 2)  # at least the loss by rounding
        return {"scale": float(scale), "learning_rate": float(scale / calibrated)}

    def parameters(self) -> tuple[Parameter, ...]:
        rate = Parameter("learning_rate", (), "positive", kind="fixed")
        return super().parameters() + (() if self.learning_rate is None else (rate,))

    def values(self, position: Position) -> dict[str, Array]:
        rate = {} if self.learning_rate is None else {"learning_rate": self.learning_rate}
        return super().values(position) | rate

    def dispersion(self, values: Values) -> Any:
        scale = super().dispersion(values)
        return scale if self.learning_rate is None else scale / self.learning_rate

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        """Without the learning rate, which is no part of the law of a row."""
        return ScaleFamily.log_likelihood(self.replace(learning_rate=None), eta, y, values)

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
        return self.quantile * (1 - self.quantile) / self.dispersion(values) ** 2


def _density(residual: np.ndarray, weights: np.ndarray, quantile: float, grain: float) -> float:
    """At 0, by a triangular kernel that is no narrower than the `grain`."""
    # A distance that holds so many rows, on either side, cannot be set by outliers on one.
    distance, share = abs(residual), 2 * _bandwidth(quantile, len(residual))
    width = max(1.5 * quantile_of(distance, weights, share), grain)
    return float(np.average(np.maximum(width - distance, 0), weights=weights)) / width**2


def _bandwidth(quantile: float, num_rows: int) -> float:
    """The share of rows to take on each side of the quantile (Hall and Sheather, 1988)."""
    normal = NormalDist()
    z = normal.inv_cdf(quantile)
    share = math.cbrt(1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / num_rows)
    return min(max(share, 2 / num_rows), 0.25)
