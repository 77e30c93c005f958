"""The softmax likelihood, in which every class has coefficients and none is a reference."""

from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jbridge._src.core.family import Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.families.classes import ClassFamily
from jbridge._src.xla.namespaces import namespace


class Multinomial(ClassFamily):
    """P(y = k) ∝ exp(eta[k]). `beta` has shape (p, classes), and the intercept (classes,).

    Only differences between classes reach the data. The prior settles the rest for shrunk
    coefficients, and those with flat priors sum to zero over the classes.

    Args:
        num_classes: By default, as many as y has. It is needed if y is traced.
    """

    name, class_kind = "multinomial", "unordered"
    ratio_of = "odds"

    @classmethod
    def example(cls) -> Self:
        return cls(3)

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.num_classes or 2)))

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        xp, special = namespace(eta, y)
        return xp.where(self.indicators(y), special.log_softmax(eta, axis=-1), 0).sum(axis=-1)

    def mean(self, eta: Any, values: Values) -> Any:
        return namespace(eta)[1].softmax(eta, axis=-1)

    def curvature(self, eta: Array, slope: Array, weights: Array, values: Values) -> Array:
        chances = jax.nn.softmax(eta)
        return weights[:, None] * chances * (1 - chances)

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        count = self.num_classes
        return weights[:, None] / count, count * self.indicators(y).astype(y.dtype) - 1

    def noise_variance(self, values: Values) -> Any:
        return self.num_classes * np.pi**2 / 6  # each class's utility has Gumbel noise

    def information(self, mean: np.ndarray, values: Values) -> Any:
        return 1 - (mean**2).sum(axis=-1)

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        if has_flat_intercept:
            self.require_rows(inputs, y, weights, range(self.num_classes), "intercept_prior")
