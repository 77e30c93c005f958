"""Gaussian and Student t noise, where some y are only limits (Tobin, 1958)."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.distributions import Gamma, InverseGamma
from jbridge._src.core.family import Family, RowKeyword, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.part import fields_of
from jbridge._src.families import student_cdf
from jbridge._src.families.gaussian import Gaussian
from jbridge._src.families.student_t import StudentT
from jbridge._src.random import bits
from jbridge._src.xla.namespaces import namespace

_TELLING = 5  # rows
_SIDE = RowKeyword(
    0,
    lambda x: (x == 0) | (abs(x) == 1),
    "-1 if y is an upper limit, 0 if it is exact, or 1 if it is a lower limit",
    is_outcome=True,
)


class Censored(Family):
    """A limit counts by the chance that y lies beyond it. Predictions are of y uncensored."""

    variant_of: ClassVar[Any]
    default_slab = 2.5  # a group that is all censored would otherwise run off without limit
    separable = "censored rows"

    @property
    def _plain(self) -> Any:
        return self.variant_of(**fields_of(self))

    def _log_cdf(self, residual: Any, values: Values) -> Any:
        raise NotImplementedError

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        side, exact = values["censored"], self._plain.log_likelihood(eta, y, values)
        return namespace(exact)[0].where(side == 0, exact, self._log_cdf(side * (eta - y), values))

    def uncensored(self, weights: Any, values: Values) -> tuple[Family, Any]:
        return self._plain, weights * (values["censored"] == 0)

    def sides(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return values["censored"] >= 0, values["censored"] <= 0

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        side, xp = values["censored"], namespace(y, weights, values["censored"])[0]
        for sign, end, way in ((1, "least", "below"), (-1, "greatest", "above")):
            is_limit, is_exact = (weights > 0) & (side == sign), (weights > 0) & (side == 0)
            furthest = xp.where(is_limit, sign * y, -np.inf).max()
            inputs.require(
                (xp.minimum(is_limit.sum(), is_exact.sum()) < _TELLING)
                | (is_exact & (sign * y < furthest)).any(),
                f"censored is {sign} only where y is {end}, so those rows would say next to "
                f"nothing. If their true values are {way} those limits, give them {-sign}.",
            )
        if has_flat_intercept:
            inputs.require(
                ((weights * (side >= 0)).sum() > 0) & ((weights * (side <= 0)).sum() > 0),
                "Every row is censored on the same side, so a flat intercept has an improper "
                "posterior. Check that censored is 0 where y is exact.",
            )

    def checked(self, inputs: Inputs) -> Self:
        return self.replace(**fields_of(self._plain.checked(inputs)))

    def rescaled(self, unit: float) -> Self:
        return self.replace(**fields_of(self._plain.rescaled(unit)))

    def default_priors(self, y_sd: float, may_fit_exactly: bool) -> dict[str, Any]:
        return self._plain.default_priors(y_sd, may_fit_exactly)

    def parameters(self) -> tuple[Parameter, ...]:
        return self._plain.parameters()

    def values(self, position: Position) -> dict[str, Array]:
        return self._plain.values(position)

    def log_prior(self, position: Position) -> Array | float:
        return self._plain.log_prior(position)

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        return self._plain.draw_parameters(key)

    def improper(self) -> str | None:
        return capabilities.improper(self._plain)

    def noise_variance(self, values: Values) -> Any:
        return self._plain.noise_variance(values)

    def mean(self, eta: Any, values: Values) -> Any:
        return eta

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return self._plain.simulate(rng, eta, values)

    def tail(self, residual: np.ndarray, values: Values) -> np.ndarray:
        return self._plain.tail(residual, values)

    def inverse_tail(self, prob: float, values: Values) -> np.ndarray:
        return self._plain.inverse_tail(prob, values)


class CensoredGaussian(Censored):
    """What `Gaussian` becomes when it is given `censored`: the Tobit model.

    Args:
        sigma2: As for `Gaussian`. Jeffreys' prior needs more exact rows than coefficients.
    """

    name, variant_of = "censored_gaussian", Gaussian
    row_keywords = {"censored": _SIDE, **Gaussian.row_keywords}  # noqa: RUF012

    sigma2: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(InverseGamma(4.0, 3.0))

    def _log_cdf(self, residual: Any, values: Values) -> Any:
        scaled = residual * (values.get("precision", 1) / values["sigma2"]) ** 0.5
        return namespace(scaled)[1].log_ndtr(scaled)

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        squares = (likelihood.eta(predictor) - likelihood.y) ** 2
        squares *= likelihood.per_row.get("precision", 1)
        factor = jnp.exp(2 * bits.uniform(key, (3,), predictor.dtype) - 1)[2]
        return {"sigma2": factor * jnp.average(squares, weights=likelihood.weights)}

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        away = y - offset - jnp.average(y - offset, weights=weights)
        variance = jnp.average(away**2, weights=weights)
        return weights / jnp.where(variance > 0, variance, 1), y


class CensoredStudentT(Censored):
    """What `StudentT` becomes when it is given `censored`. It has the same fields."""

    name, variant_of, is_robust = "censored_student_t", StudentT, True
    row_keywords = {"censored": _SIDE}  # noqa: RUF012

    df: Any = None
    scale: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Gamma(6.0, 1.5), InverseGamma(4.0, 3.0))

    def _log_cdf(self, residual: Any, values: Values) -> Any:
        return student_cdf.log_cdf(residual / values["scale"], values["df"])

    def tailored_priors(self, rough: Any) -> dict[str, Any]:
        return self._plain.tailored_priors(rough)

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        return self._plain.start(key, predictor, likelihood)

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        return self._plain.pilot(y, weights, offset, values)
