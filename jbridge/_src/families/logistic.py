"""The binomial likelihood, by Pólya-Gamma latents (Polson, Scott and Windle, 2013)."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.family import Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.families.binomial import BinomialFamily
from jbridge._src.random.polya_gamma import MAX_SHAPE, is_allowed_shape, polya_gamma
from jbridge._src.xla import elementary
from jbridge._src.xla.namespaces import namespace


class Logistic(BinomialFamily):
    """y ~ Binomial(trials, sigmoid(eta)).

    `trials` is a keyword of the model or of `fit`: whole numbers, by default 1. `trials * weights`
    may be at most 1,000,000, and a Gibbs sweep's time grows with their sum. The Hamiltonian
    move's does not.

    If the classes can be separated, which is nearly always so when p ≥ n, the posterior keeps the
    prior's heavy tail and may have no mean. A `slab` prevents that.
    """

    name = "logistic"
    ratio_of = "odds"

    @classmethod
    def example(cls) -> Self:
        return cls()

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        xp, trials, log_ways = namespace(eta, y)[0], values["trials"], self.log_ways(y, values)
        return log_ways - y * xp.logaddexp(0, -eta) - (trials - y) * xp.logaddexp(0, eta)

    def log_kernel(self, eta: Array, y: Array, values: Values) -> Array:
        return _kernel(eta, y, values["trials"])

    def augment(
        self, key: Array, eta: Array, y: Array, weights: Array, values: Values
    ) -> tuple[Array, Array]:
        return _given(polya_gamma(key, weights * values["trials"], eta), y, weights, values)

    def augment_cost(self, weights: Array, values: Values) -> Array | int:
        xp = namespace(weights)[0]
        return xp.ceil(xp.ceil(weights * values["trials"]).mean())

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        return _given(weights * values["trials"] / 4, y, weights, values)

    def mean(self, eta: Any, values: Values) -> Any:
        return namespace(eta)[1].expit(eta)

    def noise_variance(self, values: Values) -> Any:
        return np.pi**2 / 3  # of the logistic distribution

    def information(self, mean: np.ndarray, values: Values) -> Any:
        return values["trials"] * mean * (1 - mean)

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        trials, limit = values["trials"], f"at most {MAX_SHAPE:,}"
        inputs.check("(trials * weights)", trials * weights, is_allowed_shape, limit)
        super().check_data(inputs, y, weights, values, has_flat_intercept)


@jax.custom_jvp
def _kernel(eta: Array, y: Array, trials: Array) -> Array:
    # Our log1p vectorises, and the slope needs no logarithm at all.
    hinge = jnp.where(eta > 0, (y - trials) * eta, y * eta)
    return hinge - trials * elementary.log1p(jnp.exp(-abs(eta)))


_kernel.defjvps(
    lambda change, _, eta, y, trials: change * (y - trials * jax.nn.sigmoid(eta)), None, None
)


def _given(latent: Array, y: Array, weights: Array, values: Values) -> tuple[Array, Array]:
    return latent, weights * (y - values["trials"] / 2) / jnp.where(latent > 0, latent, 1)
