"""The bridge's ν under `R2`, whose density depends on α, on p and on the family's noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln
from scipy.special import ndtri

from jbridge._src import capabilities
from jbridge._src.core.distributions import R2
from jbridge._src.core.parameter import Position
from jbridge._src.random.gamma import gamma
from jbridge._src.random.mixture import value_of
from jbridge._src.xla.pytree import pytree, static


@pytree
class TiedR2(R2):
    """As a model holds it."""

    family: Any  # or None, for a noise of variance 1
    noise_unit: Any  # what the family's variance is multiplied by
    size: int = static()
    is_typical: bool = static(default=False)

    def log_density(self, nu: Array, prior: Any, position: Position) -> Array:
        alpha = value_of(prior.exponent(position))
        log_odds = self._log_odds_at_one(prior, position) - 2 / alpha * jnp.log(nu)
        height = self.a * jax.nn.log_sigmoid(log_odds) + self.b * jax.nn.log_sigmoid(-log_odds)
        height += jnp.log(2 / (alpha * nu)) - betaln(self.a, self.b)
        return jnp.where(nu > 0, height, -jnp.inf)

    def draw(self, key: Array, prior: Any, position: Position) -> Array:
        alpha = value_of(prior.exponent(position))
        explained, rest = jnp.log(gamma(key, jnp.stack([self.a, self.b])))
        return jnp.exp(alpha / 2 * (self._log_odds_at_one(prior, position) - explained + rest))

    def _log_odds_at_one(self, prior: Any, position: Position) -> Array:
        """log(s / σ²) at ν = 1. It stays in logarithms, since τ leaves the range at a small α."""
        alpha, family = jnp.asarray(value_of(prior.exponent(position)), self.a.dtype), self.family
        noise = (
            1 if family is None else capabilities.noise_variance(family, family.values(position))
        )
        log_noise = jnp.log(self.noise_unit * noise).astype(alpha.dtype)
        return prior.log_variance(alpha, self.size, self.is_typical) - log_noise


def log_moment(alpha: Array, members: Any, among: int) -> Array:
    """log E‖β‖² for a group at ν = 1. It is E G^(2/α), where G is Gamma(members / α).

    Unless `among` is 0, the tail is cut where two of that many draws pass it. The cut is
    Chernoff's bound, which is smooth and needs no loop.
    """
    shape, power = members / alpha, 2 / alpha
    if not among:
        return gammaln(shape + power) - gammaln(shape)
    normal = float(ndtri(1 - 2 / max(among, 20)))
    largest = shape * (1 - 1 / (9 * shape) + normal / jnp.sqrt(9 * shape)) ** 3  # Wilson–Hilferty
    kept = jnp.clip(largest - shape, 0, power)
    return (power - kept) * jnp.log(largest) + gammaln(shape + kept) - gammaln(shape)
