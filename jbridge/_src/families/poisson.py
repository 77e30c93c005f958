"""The Poisson likelihood."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.family import Values
from jbridge._src.families.counts import CountFamily
from jbridge._src.xla import special
from jbridge._src.xla.namespaces import namespace


class Poisson(CountFamily):
    """y ~ Poisson(e^eta). For an exposure, pass its logarithm as `offset`.

    A sweep's cost does not depend on the size of the counts. `fit` warns if they vary clearly more
    than this allows.
    """

    name = "poisson"

    @classmethod
    def example(cls) -> Self:
        return cls()

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        xp, functions = namespace(eta, y)
        return y * eta - xp.exp(eta) - functions.gammaln(y + 1)

    def log_kernel(self, eta: Array, y: Array, values: Values) -> Array:
        # Measured from its peak, so that large counts do not swamp the differences that matter.
        centre = jnp.maximum(y, 1)
        away = eta - special.log(centre)
        return y * away - centre * jnp.expm1(away)

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return rng.poisson(np.exp(eta))

    def information(self, mean: np.ndarray, values: Values) -> Any:
        return mean

    def caution(self, eta: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: Any) -> str | None:
        mean, count = np.exp(eta), weights.sum()
        pearson = weights @ ((y - mean) ** 2 / mean)
        if pearson < max(1.5 * count, count + 6 * np.sqrt(weights @ (2 + 1 / mean))):
            return None
        return (
            f"The counts are overdispersed: they vary {pearson / count:.3g} times as much as "
            'Poisson counts would, so the intervals are too narrow. Use family="negative_binomial".'
        )
