"""Coefficients that follow their prior variances, so that the likelihood hardly sees those change.

A follower holds standard normals in place of one block's coefficients. Under a Gaussian likelihood
that integrates them out. For any other, a Gaussian stands in, and the excess corrects for it.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.core.parameter import Position
from jbridge._src.model.model import Model
from jbridge._src.random import bits
from jbridge._src.xla import elementary, loops
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.segments import take

_WINDOW = 96  # the coefficients that are given most care
_NUM_SWAPS = 64


class Point(NamedTuple):
    height: Array  # the log density, with the Gaussian for the likelihood
    excess: Array  # the true log likelihood less that Gaussian, if it is no augmentation
    theta: Any = None
    predictor: Any = None
    covariance: Any = None  # of the block's part of the predictor, if it was formed


class Follower(abc.ABC):
    """θ as a function of the log variances of the block that `model` is narrowed to."""

    start: Point

    def __init__(self, key: Array, model: Model, position: Position, ranks: Array) -> None:
        """The window has the highest `ranks`, so no move that uses it may change those."""
        self.model, self.position, columns = model, position, model.columns
        if model.family.gives("augment"):
            weights, self.response, _ = model.augment(key, position)
        else:
            weights, self.response, _ = model.likelihood.pilot()
            weights = model.tempered(weights)
        self.roots = jnp.broadcast_to(jnp.sqrt(weights), self.response.shape)
        self.information = rough_information(model, weights)[columns.shrunk]
        self.slab = columns.precision[columns.shrunk]
        self.size = min(_WINDOW, len(ranks)) * model.design.is_explicit
        self.is_inside = self.is_offered = jnp.zeros(len(ranks), bool)
        if self.size:
            sizes = (ranks + elementary.log(self.information)).astype(jnp.float32)  # to sort fast
            self.members = once(lax.top_k(sizes, self.size)[1])
            self.is_offered = self.is_offered.at[self.members[:_NUM_SWAPS]].set(True)
            self.is_inside = self.is_inside.at[self.members].set(True)
            self.places = take(jnp.arange(columns.size)[columns.shrunk], self.members)
            self.matrix = once(model.design.explicit.by_column.columns_at(self.places))

    @abc.abstractmethod
    def at(self, logs: Array) -> Point: ...

    @abc.abstractmethod
    def products(self, count: int) -> Array:
        """X′K⁻¹[X, y] at the start, for the window's first columns. K is y's covariance."""

    def swaps(self, key: Array, old: Array, new: Array, log_odds: Array) -> Array:
        """Which of those that are offered a `new` log variance take it, one after another."""
        if not self.size:
            return self.is_offered
        members = self.members[:_NUM_SWAPS]
        both = jnp.stack([take(old, members), take(new, members)])
        slabbed = 1 / (jnp.exp(-both) + take(self.slab, members)[None, :])
        heights = (elementary.log(slabbed) - both) / 2
        log_odds = take(log_odds, members) + heights[1] - heights[0]
        # The updates lose digits as the square of this, so larger variances are left alone.
        strength = slabbed.max(axis=0) * take(self.information, members)
        log_odds = jnp.where(strength < jnp.finfo(old.dtype).eps ** -0.25, log_odds, -jnp.inf)
        chosen = _accepted(key, self.products(len(members)), slabbed[1] - slabbed[0], log_odds)
        return self.is_offered.at[members].set(chosen)

    def variances(self, logs: Array) -> Array:
        """With any slab."""
        return once(1 / (jnp.exp(-logs) + self.slab))

    def fit(self, predictor: Array) -> Array:
        return -((self.roots * (self.response - predictor)) ** 2).sum() / 2

    def excess(self, predictor: Array) -> Array:
        model = self.model
        if model.family.gives("augment"):
            return jnp.zeros((), model.dtype)
        rows = model.likelihood.row_log_densities(predictor, self.position)
        return model.tempered(rows.sum()) - self.fit(predictor)


def rough_information(model: Model, weights: Array) -> Array:
    """Roughly. Any value is exact, and this one needs no pass over a dense X."""
    if model.design.is_explicit:
        return model.design.explicit.squares * weights.mean()
    return model.design.information(weights)


def _accepted(key: Array, products: Array, changes: Array, log_odds: Array) -> Array:
    """A Metropolis step on each variance in turn, which alters `products` by a term of rank one.

    Either direction is as likely, so the pass is reversible, and can serve as a proposal.
    """
    size = len(changes)
    uniforms = bits.uniform(key, (size + 1,), changes.dtype)
    order = jnp.where(uniforms[-1] < 0.5, np.arange(size), np.arange(size)[::-1])
    levels = once(elementary.log(uniforms[:-1]) - log_odds)

    def visit(turn: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        # The terms are kept apart, since reading them is quicker than updating the products.
        (rows, shares), j = found, order[turn]
        row = once(products[j] - matmul(once(shares * rows[:, j]), rows))
        ratio = 1 + changes[j] * row[j]
        share = changes[j] / ratio
        is_accepted = (share * row[-1] ** 2 - jnp.log(ratio)) / 2 > levels[j]
        return rows.at[j].set(row), shares.at[j].set(jnp.where(is_accepted, share, 0))

    start = jnp.zeros_like(products), jnp.zeros_like(changes)
    return loops.fori_loop(0, size, visit, start)[1] != 0
