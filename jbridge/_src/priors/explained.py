"""The bridge's ν under `R2`, whose density depends on α, on p and on the family's noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln

from jbridge._src.protocols.distributions import R2
from jbridge._src.protocols.parameter import Position
from jbridge._src.pytree import pytree, static
from jbridge._src.random.gamma import gamma


@pytree
class TiedR2(R2):
    """As a model holds it."""

    family: Any  # or None, for a noise of variance 1
    noise_unit: Any  # what the family's variance is multiplied by
    size: int = static()

    def log_density(self, nu: Array, alpha: Any, position: Position) -> Array:
        log_odds = self._log_odds_at_one(alpha, position) - 2 / alpha * jnp.log(nu)
        height = self.a * jax.nn.log_sigmoid(log_odds) + self.b * jax.nn.log_sigmoid(-log_odds)
        height += jnp.log(2 / (alpha * nu)) - betaln(self.a, self.b)
        return jnp.where(nu > 0, height, -jnp.inf)

    def draw(self, key: Array, alpha: Any, position: Position) -> Array:
        explained, rest = jnp.log(gamma(key, jnp.stack([self.a, self.b])))
        return jnp.exp(alpha / 2 * (self._log_odds_at_one(alpha, position) - explained + rest))

    def _log_odds_at_one(self, alpha: Any, position: Position) -> Array:
        """log(s / σ²) at ν = 1. It stays in logarithms, since τ leaves the range at a small α."""
        alpha, family = jnp.asarray(alpha, self.a.dtype), self.family
        noise = 1 if family is None else family.noise_variance(family.values(position))
        log_ratio = jnp.log(self.size / (self.noise_unit * noise)).astype(alpha.dtype)
        return log_ratio + gammaln(3 / alpha) - gammaln(1 / alpha)
