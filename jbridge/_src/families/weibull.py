"""Weibull survival times, as an accelerated failure time model."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core import positive
from jbridge._src.core.distributions import Gamma
from jbridge._src.core.family import EVENT, Family, RowKeyword, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.errors.checks import is_nonnegative
from jbridge._src.random import bits, metropolis
from jbridge._src.xla.namespaces import namespace

_LOG_SD = 1.5


class Weibull(Family):
    """The chance of no event by time t is exp(−(t / e^eta)^shape), so e^β is a ratio of times.

    `event` is 0 for a censored time. With `entry`, a row is at risk only after that time. R's
    `survreg` has the same coefficients, and its scale is 1 / `shape`.

    Args:
        shape: A number, a `Gamma` prior or a log density function. By default its logarithm is
            Normal(0, 1.5). At 1 the times are exponential, and above 1 the hazard rises.
    """

    name = "weibull"
    row_keywords = {  # noqa: RUF012
        "event": EVENT,
        "entry": RowKeyword(0, is_nonnegative, "a time, and not negative", is_optional=True),
    }
    ratio_of = "time"
    default_slab = 2.5  # a group with no events would otherwise live for ever
    separable = "censored times"

    shape: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Gamma(8.0, 6.0))

    def checked(self, inputs: Inputs) -> Self:
        return self.replace(shape=positive.checked(inputs, "shape", self.shape))

    def parameters(self) -> tuple[Parameter, ...]:
        return (positive.declare("shape", self.shape),)

    def values(self, position: Position) -> dict[str, Array]:
        return {"shape": position["shape"] if self.sampled else self.shape}

    def log_prior(self, position: Position) -> Array | float:
        if not self.sampled:
            return 0.0
        if self.shape is None:
            return positive.log_normal(position["shape"], 0.0, _LOG_SD)
        return positive.log_prior(self.shape, position["shape"])

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        return positive.draw(key, "shape", self.shape)

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        shape = jnp.exp(bits.uniform(key, (3,), predictor.dtype)[2] - 1)  # low, so none overflows
        return {
            "shape": metropolis.best_on_grid(self.shape, shape) if callable(self.shape) else shape
        }

    def statistics(self, y: Any, weights: Any, values: Values) -> dict[str, Any]:
        xp = namespace(y, *values.values())[0]
        logs = {"log_time": xp.log(xp.where(y > 0, y, 1))}
        if "entry" in values:
            logs["log_entry"] = xp.log(xp.where(values["entry"] > 0, values["entry"], 1))
        return logs

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        logs = values if "log_time" in values else self.statistics(y, None, values)
        shape, xp = values["shape"], namespace(eta, y, values["shape"])[0]
        scaled = shape * (logs["log_time"] - eta)
        total = values["event"] * (xp.log(shape) + scaled - logs["log_time"]) - xp.exp(scaled)
        if "entry" in values:
            total += xp.exp(
                xp.where(values["entry"] > 0, shape * (logs["log_entry"] - eta), -xp.inf)
            )
        return total

    def log_survival(self, eta: Any, times: Any, values: Values) -> Any:
        xp = namespace(eta, times)[0]
        return -xp.exp(values["shape"] * (xp.log(xp.maximum(times, 0)) - eta))

    def mean(self, eta: Any, values: Values) -> Any:
        xp, special = namespace(eta)
        return xp.exp(eta + special.gammaln(1 + 1 / values["shape"]))

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return np.exp(eta) * rng.standard_exponential(eta.shape) ** (1 / values["shape"])

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        return weights, self.statistics(y, weights, values)["log_time"] + 1 - values["event"] / 2

    def noise_variance(self, values: Values) -> Any:
        return math.pi**2 / 6 / values["shape"] ** 2

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        if "entry" in values:
            return y > values["entry"], "a time after its row's entry"
        return y > 0, "a positive time"

    def sides(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(y), bool), values["event"] > 0

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        if has_flat_intercept:
            inputs.require(
                (weights * values["event"]).sum() > 0,
                "There are no events, so a flat intercept has an improper posterior. Check that "
                "event is 1 where a time is not censored.",
            )
