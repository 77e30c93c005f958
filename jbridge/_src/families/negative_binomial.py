"""The negative binomial likelihood, for counts that vary more than Poisson ones."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core import positive
from jbridge._src.core.distributions import Gamma
from jbridge._src.core.family import Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.families.counts import CountFamily
from jbridge._src.random import metropolis
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.special import log_rising, softplus

_LOG_CENTRE, _LOG_SD = 1.0, 3.0


class NegativeBinomial(CountFamily):
    """y has mean μ = e^eta and variance μ + μ²/r. For an exposure, pass its logarithm as `offset`.

    Args:
        concentration: r: a number, a `Gamma` prior or a log density function. By default log r is
            Normal(1, 3), which reaches from wild counts to nearly Poisson ones.
    """

    name = "negative_binomial"

    concentration: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Gamma(4.0, 2.0))

    def checked(self, inputs: Inputs) -> Self:
        return self.replace(
            concentration=positive.checked(inputs, "concentration", self.concentration)
        )

    def parameters(self) -> tuple[Parameter, ...]:
        return (positive.declare("concentration", self.concentration),)

    def values(self, position: Position) -> dict[str, Array]:
        return {"concentration": position["concentration"] if self.sampled else self.concentration}

    def log_prior(self, position: Position) -> Array | float:
        if not self.sampled:
            return 0.0
        if self.concentration is not None:
            return positive.log_prior(self.concentration, position["concentration"])
        return positive.log_normal(position["concentration"], _LOG_CENTRE, _LOG_SD)

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        return positive.draw(key, "concentration", self.concentration)

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        centre = jnp.exp(jax.random.uniform(key, (), predictor.dtype, -1, 1))
        if callable(self.concentration):  # which may have no mass there
            centre = metropolis.best_on_grid(self.concentration, centre)
        return {"concentration": centre}

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        known = values if "log_constant" in values else self.statistics(y, None, values)
        varying = log_rising(values["concentration"], y) + self.log_kernel(eta, y, values)
        return varying + known["log_constant"]

    def statistics(self, y: Any, weights: Any, values: Values) -> dict[str, Any]:
        # The factorials would cost as much as all the rest of a step on r.
        return {"log_constant": -namespace(y)[1].gammaln(abs(y) + 1)}

    def log_kernel(self, eta: Any, y: Any, values: Values) -> Any:
        size = values["concentration"]
        xp = namespace(eta, size)[0]
        logit = eta - xp.log(size)
        # One softplus serves both terms, taken on the side where nothing cancels.
        is_high = logit > 0
        hinge = xp.where(is_high, -size * logit, y * logit)
        return hinge - (y + size) * softplus(xp.where(is_high, -logit, logit))

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        return weights * (y + 0.5) / (y + 1.5), jnp.log(y + 0.5)  # as if r were 1

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        size = np.broadcast_to(values["concentration"], eta.shape)
        return rng.poisson(rng.gamma(size) / size * np.exp(eta))

    def information(self, mean: np.ndarray, values: Values) -> Any:
        return mean / (1 + mean / values["concentration"])
