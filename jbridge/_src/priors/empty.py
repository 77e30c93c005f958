"""The prior of a model in which no coefficient is shrunk."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.parameter import Position
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Prior
from jbridge._src.priors.blockwise import Blockwise


class Empty(Prior):
    """It has no parameters, since a scale that governs nothing would only follow its own prior."""

    def log_density(self, beta: Array, position: Position) -> Array:
        return jnp.zeros_like(beta)

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        return jnp.ones_like(beta)

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        return jnp.ones_like(beta)

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        return jnp.zeros(size)

    @property
    def may_have_no_mean(self) -> bool:
        return False

    def power_form(self, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
        raise ValueError("posterior_mode needs a column that is shrunk, but unshrunk lists all.")


def in_force(prior: Prior, placement: Placement) -> Prior:
    """That prior, if it has a coefficient to shrink."""
    if placement.owners.size:
        return prior
    if isinstance(prior, Blockwise):
        capabilities.placed(
            prior, placement
        )  # which refuses a block of unshrunk or unknown columns
    return Empty()
