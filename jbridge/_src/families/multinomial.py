"""The softmax likelihood, in which every class has coefficients and none is a reference."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.families.classes import ClassFamily
from jbridge._src.gaussian.base import Quadratic
from jbridge._src.namespaces import namespace
from jbridge._src.protocols.family import Values
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.protocols.likelihood import Likelihood
from jbridge._src.protocols.parameter import Position
from jbridge._src.pytree import pytree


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
    def class_shape(self) -> tuple[int, ...]:
        return (self.num_classes,)

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        xp, special = namespace(eta, y)
        return xp.where(self.indicators(y), special.log_softmax(eta, axis=-1), 0).sum(axis=-1)

    def mean(self, eta: Any, values: Values) -> Any:
        return namespace(eta)[1].softmax(eta, axis=-1)

    def noise_variance(self, values: Values) -> Any:
        return self.num_classes * np.pi**2 / 6  # each class's utility has Gumbel noise

    def information(self, mean: np.ndarray, values: Values) -> Any:
        return 1 - (mean**2).sum(axis=-1)

    def check_offset(self, inputs: Inputs, offset: Any) -> None:
        inputs.require(
            ~offset.any(),
            'An offset has no meaning for family="multinomial": added to every class, it cancels. '
            "Make it a column of X instead, and pass that as unshrunk=.",
        )

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        if has_flat_intercept:
            self.require_rows(inputs, y, weights, range(self.num_classes), "intercept_prior")

    def bind(self, *rows: Any, basis: Array | None) -> Likelihood:
        return Softmax(self, *rows)


@pytree
class Softmax(Likelihood):
    """Its predictor has a column for each class."""

    family: Multinomial
    is_coupled = True

    def log_density(self, predictor: Array, position: Position) -> Array:
        return self.row_heights(predictor, position).sum()

    def row_heights(self, predictor: Array, position: Position) -> Array:
        return self.weights * self.family.log_likelihood(predictor, self.y, {})

    def slope_and_curvature(self, predictor: Array, position: Position) -> tuple[Array, Array]:
        chances, weights = jax.nn.softmax(predictor), self.weights[:, None]
        return weights * (self.family.indicators(self.y) - chances), weights * chances * (
            1 - chances
        )

    def pilot(self) -> Quadratic:
        count, indicators = self.family.num_classes, self.family.indicators(self.y)
        weights = jnp.broadcast_to(self.weights[:, None] / count, indicators.shape)
        return Quadratic(weights, count * indicators.astype(weights.dtype) - 1)
