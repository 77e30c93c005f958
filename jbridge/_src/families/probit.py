"""The binomial likelihood with a normal link."""

import math
from typing import Any, Self

import numpy as np
from jax import Array

from jbridge._src.core.family import Values
from jbridge._src.families.binomial import BinomialFamily
from jbridge._src.xla.namespaces import namespace


class Probit(BinomialFamily):
    """y ~ Binomial(trials, Φ(eta)). It takes labels, `trials` and a `slab` as `Logistic` does."""

    name = "probit"
    eta_units = "probits"

    @classmethod
    def example(cls) -> Self:
        return cls()

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        return self.log_ways(y, values) + self.log_kernel(eta, y, values)

    def log_kernel(self, eta: Any, y: Any, values: Values) -> Any:
        xp, special = namespace(eta, y)
        # The larger tail follows from the smaller, for a fraction of its cost.
        is_high, failures = eta > 0, values["trials"] - y
        small = special.log_ndtr(xp.where(is_high, -eta, eta))
        large = xp.log1p(-xp.exp(small))
        return xp.where(is_high, y * large + failures * small, y * small + failures * large)

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        trials = values["trials"]
        excess = (y - trials / 2) / trials.clip(min=1)
        return weights * trials * 2 / math.pi, excess * math.sqrt(2 * math.pi)

    def mean(self, eta: Any, values: Values) -> Any:
        return namespace(eta)[1].ndtr(eta)

    def information(self, mean: np.ndarray, values: Values) -> Any:
        special = namespace()[1]
        eta = special.ndtri(mean.clip(1e-300, 1 - 1e-16))
        return values["trials"] * np.exp(-(eta**2) - special.log_ndtr(eta) - special.log_ndtr(-eta))
