"""What the families of counts with mean e^eta share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.xla.namespaces import namespace


class CountFamily(Family):
    ratio_of = "rate"
    default_slab = 2.5  # a group whose counts are all 0 would otherwise fall without limit
    separable = "counts of 0"

    def mean(self, eta: Any, values: Values) -> Any:
        return namespace(eta)[0].exp(eta)

    def allows(self, y: Any, values: Values) -> tuple[Any, str]:
        return (y >= 0) & (y % 1 == 0), "a count: whole and non-negative"

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        return weights * (y + 0.5), jnp.log(y + 0.5)

    def sides(self, y: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return y > 0, np.ones(len(y), bool)

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        if has_flat_intercept:
            inputs.require(
                (weights * y).sum() > 0,
                "Every count is 0, so a flat intercept has an improper posterior. Check y, or pass "
                "intercept_prior=jbridge.Normal(loc, scale).",
            )
