"""The likelihood of a `ScaleFamily`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.capabilities.scale_family import ScaleFamily
from jbridge._src.core import distributions
from jbridge._src.core.parameter import Position
from jbridge._src.model.likelihood import Likelihood, tempered
from jbridge._src.solvers.base import Quadratic
from jbridge._src.xla.pytree import pytree


@pytree
class ScaledLikelihood(Likelihood):
    """It depends on the predictor through the total loss alone."""

    family: ScaleFamily

    @property
    def count(self) -> Array:
        return self.family.count(self.weight)

    @property
    def has_kinks(self) -> bool:
        return True

    def loss(self, predictor: Array, width: Any = None) -> Array:
        return (self.weights * self.family.loss(self.y - self.offset - predictor, width)).sum()

    def log_density(self, predictor: Array, position: Position) -> Array:
        return self._at(self.loss(predictor), self.family.dispersion(self.values(position)))

    def row_log_densities(self, predictor: Array, position: Position) -> Array:
        rate = self.weights / self.family.dispersion(self.values(position))
        return -rate * self.family.loss(self.y - self.offset - predictor)

    def augment(
        self, key: Array, predictor: Array, position: Position, temperature: Array | None
    ) -> Quadratic:
        target, weights = self.y - self.offset, tempered(self.weights, temperature)
        return Quadratic(
            *self.family.augment(key, predictor, target, weights, self.values(position))
        )

    def pilot(self) -> Quadratic:
        return Quadratic(self.weights / self.response_variance(), self.y - self.offset)

    def log_marginal(self, predictor: Array, width: Any = None) -> Array:
        loss, prior = self.loss(predictor, width), self.family.prior
        if not self.family.sampled:
            return self._at(loss, self.typical_dispersion(predictor))
        integral = distributions.log_gamma_integral(prior.shape, prior.scale, self.count, loss)
        return self.log_constant() + integral

    def typical_dispersion(self, predictor: Array) -> Array:
        """Its harmonic mean given the predictor."""
        prior = self.family.prior
        if not self.family.sampled:
            return self.family.dispersion(self.values({}))
        return (prior.scale + self.loss(predictor)) / (prior.shape + self.count)

    def curvature(self, predictor: Array) -> tuple[Array, Array | float]:
        scale = self.family.from_dispersion(self.typical_dispersion(predictor))[self.family.noise]
        return self.weights / scale**2, scale

    def log_constant(self) -> Array:
        return self.weight * self.family.log_height()

    def _at(self, loss: Array, dispersion: Array) -> Array:
        return self.log_constant() - self.count * jnp.log(dispersion) - loss / dispersion
