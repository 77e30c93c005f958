"""How `Whitened` sees a model: its coordinates, and which of them it moves together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.capabilities import coupling
from jbridge._src.core.prior import Block
from jbridge._src.model.model import Model
from jbridge._src.solvers.arrow import Arrow, Pair
from jbridge._src.xla.linalg import matmul

_ALWAYS_CHEAP, _MAX_JOINED = 100, 400  # coefficients in a border
_MAX_WORK = 3 * 10**8  # multiplications in one factorisation, for a factor to join the border


class Stage(NamedTuple):
    """Places among the coordinates. Any that are in neither are held for this stage."""

    leader: Block | None
    levels: np.ndarray  # (level, effect)
    border: np.ndarray

    def pick(self, x: Array) -> Pair:
        return x[self.levels], x[self.border]

    def put(self, x: Array, pair: Pair) -> Array:
        """By a gather, since a scatter is a loop of its own."""
        own = np.append(self.levels, self.border)
        sources = np.arange(len(x)) + len(own)
        sources[own] = range(len(own))
        return jnp.concatenate([pair[0].ravel(), pair[1], *[x] * (len(own) < len(x))])[sources]


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """The coordinates are θ, but in any prior's own basis.

    If the family stands in for an intercept, one more adds a level to every row. Without it the
    mean of a factor's effects, which the family absorbs, could hardly move.
    """

    model: Model

    @property
    def has_level(self) -> bool:
        family = self.model.family
        return capabilities.has_own_intercept(family) and not family.predictors

    @property
    def size(self) -> int:
        return self.model.columns.size + self.has_level

    @functools.cached_property
    def shrunk(self) -> np.ndarray:
        return np.arange(self.size)[self.model.columns.shrunk]

    @functools.cached_property
    def coupled(self) -> list[tuple[Block, np.ndarray]]:
        blocks = coupling.coupled_blocks(self.model.prior)
        return [(x, coupling.sets_among(x, self.shrunk)) for x in blocks]

    @functools.cached_property
    def stages(self) -> list[Stage]:
        """One for the largest factor, and one for each other that is too large for the border."""
        factors = [each for each in self.coupled if coupling.is_by_level(each[0].prior)]
        factors.sort(key=lambda each: -each[1].size)
        width = self.size - sum(sets.size for _, sets in factors)
        while len(factors) > 1:
            width += factors[-1][1].size
            is_cheap = width <= _MAX_JOINED and factors[0][1].size * width**2 <= _MAX_WORK
            if not (width <= _ALWAYS_CHEAP or is_cheap):
                break
            factors.pop()
        border = np.delete(np.arange(self.size), [j for _, sets in factors for j in sets.flat])
        return [Stage(*x, border) for x in factors] or [Stage(None, np.zeros((0, 1), int), border)]

    def coordinates(self, theta: Array, level: Array) -> Array:
        x = self._in_bases(theta, lambda basis, inverse: inverse.T)
        return jnp.append(x, level) if self.has_level else x

    def theta(self, x: Array) -> Array:
        return self._in_bases(x[: self.model.columns.size], lambda basis, inverse: basis.T)

    def pulled_back(self, gradient: Array, by_level: Array | float = 0.0) -> Array:
        """From a gradient in θ, and that in the level."""
        x = self._in_bases(gradient, lambda basis, inverse: basis)
        return jnp.append(x, jnp.asarray(by_level, x.dtype)) if self.has_level else x

    def predict(self, x: Array) -> Array:
        predictor = self.model.design.predict(self.theta(x))
        return predictor + x[-1] if self.has_level else predictor

    def correlate(self, rows: Array) -> Array:
        return self.pulled_back(self.model.design.correlate(rows), rows.sum())

    def probed(self, stage: Stage, multiply: Callable[[Array], Array]) -> Arrow:
        """A matrix, from its products. Levels share no row, so one probe serves them all."""
        effects = stage.levels.shape[1]
        numbers = np.full(self.size, -1)
        numbers[stage.levels] = np.arange(effects)
        numbers[stage.border] = effects + np.arange(len(stage.border))

        def column(number: Array) -> Pair:
            return stage.pick(multiply((numbers == number).astype(self.model.dtype)))

        count, is_dense = effects + len(stage.border), self.model.design.is_explicit
        first, last = lax.map(column, jnp.arange(count), batch_size=count if is_dense else None)
        first = jnp.moveaxis(first, 0, -1)
        blocks, border = ((x + x.mT) / 2 for x in (first[..., :effects], last[effects:]))
        return Arrow(blocks, first[..., effects:], border)

    def _in_bases(self, vector: Array, choose: Callable[[Array, Array], Array]) -> Array:
        for block, sets in self.coupled:
            if (matrices := coupling.basis(block.prior)) is not None:
                changed = matmul(vector[sets], choose(*matrices))
                vector = Stage(None, sets, sets[0, :0]).put(vector, (changed, vector[:0]))
        return vector
