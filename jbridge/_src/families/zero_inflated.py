"""Counts with more zeros than a Poisson or a negative binomial has (Lambert, 1992)."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.distributions import Gamma
from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.part import fields_of
from jbridge._src.families.negative_binomial import NegativeBinomial
from jbridge._src.families.poisson import Poisson
from jbridge._src.xla.fusion import once
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.special import softplus


class ZeroInflated(Family):
    """y is 0 with log odds given by the second predictor, and else a count with the first."""

    counts: ClassVar[Any]
    predictors = ("count", "zero")
    ratio_of = ("rate", "odds")
    default_slab = 2.5
    # The likelihood levels off as the extra zeros vanish, so a flat prior would be improper.
    flat_widths = (math.inf, 5.0)

    @property
    def _counts(self) -> Any:
        return self.counts(**fields_of(self))

    def checked(self, inputs: Inputs) -> Self:
        return self.replace(**fields_of(self._counts.checked(inputs)))

    def parameters(self) -> tuple[Parameter, ...]:
        return self._counts.parameters()

    def values(self, position: Position) -> dict[str, Array]:
        return self._counts.values(position)

    def log_prior(self, position: Position) -> Array | float:
        return self._counts.log_prior(position)

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        return self._counts.draw_parameters(key)

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        return self._counts.start(key, predictor[:, 0], likelihood)

    def statistics(self, y: Any, weights: Any, values: Values) -> dict[str, Any]:
        return capabilities.statistics(self._counts, y, weights, values)

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        return _inflated(self._counts.log_likelihood(eta[..., 0], y, values), eta[..., 1], y)

    def mean(self, eta: Any, values: Values) -> Any:
        return namespace(eta)[0].exp(eta[..., 0] - softplus(eta[..., 1]))

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        counts = self._counts.simulate(rng, eta[..., 0], values)
        return np.where(rng.logistic(size=counts.shape) < eta[..., 1], 0, counts)

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        precision, centre = self._counts.pilot(y, weights, offset, values)
        zeros = weights / 8, jnp.where(y == 0, 0.0, -2.0)
        return jnp.stack([precision, zeros[0]], axis=1), jnp.stack([centre, zeros[1]], axis=1)

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        return self._counts.allows(y, values)

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        self._counts.check_data(inputs, y, weights, values, has_flat_intercept)


class ZeroInflatedPoisson(ZeroInflated):
    """y is 0 with probability logistic(eta[zero]), and otherwise Poisson(e^eta[count]).

    `beta` has the shape (p, 2), and both columns are shrunk. An `offset` is for the count.
    """

    name, counts = "zero_inflated_poisson", Poisson

    @classmethod
    def example(cls) -> Self:
        return cls()

    def log_kernel(self, eta: Array, y: Array, values: Values) -> Array:
        # The Poisson's kernel is measured from its peak, and so is 1 too high at a count of 0.
        return _inflated(self._counts.log_kernel(eta[..., 0], y, values) - 1, eta[..., 1], y)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """`ZeroInflatedPoisson`, with a `NegativeBinomial` count and its `concentration`."""

    name, counts = "zero_inflated_negative_binomial", NegativeBinomial

    concentration: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Gamma(4.0, 2.0))

    def log_kernel(self, eta: Array, y: Array, values: Values) -> Array:
        # Stored, since XLA would repeat it in each term of a gradient, at three times the cost.
        return _inflated(once(self._counts.log_kernel(eta[..., 0], y, values)), eta[..., 1], y)


def _inflated(log_count: Any, log_odds: Any, y: Any) -> Any:
    xp = namespace(log_count, log_odds)[0]
    with_extra = xp.where(y == 0, log_odds + softplus(log_count - log_odds), log_count)
    return with_extra - softplus(log_odds)
