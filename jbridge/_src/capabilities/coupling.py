"""What a prior gives if, given its latents, it is a Gaussian that links coefficients."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jbridge._src.capabilities.hooks import hook
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import lacks
from jbridge._src.core.prior import Block, Prior, blocks_of

# From the prior's parameters, to each set's precision matrix and the log of their normaliser.
Coupling = Callable[[Position], tuple[Array, Array]]


@hook
def coupled_sets(prior: Prior) -> np.ndarray | None:
    """Places among its coefficients, with a row for each set. The sets are independent."""
    return None


@hook
def basis(prior: Prior) -> tuple[Array, Array] | None:
    """A matrix that takes better coordinates to a set's coefficients; and its inverse."""
    return None


@hook
def draw_coupling(prior: Prior, key: Array, beta: Array, position: Position) -> Coupling:
    """Draw any latents, whose law must be free of all its parameters but a `shape_parameter`."""
    raise lacks(prior, "draw_coupling")


@hook
def flat_directions(prior: Prior) -> Any:
    """Columns that span the directions in which a set's density is flat, if any."""
    return None


@hook
def is_by_level(prior: Prior) -> bool:
    """Whether each set is the effects of one level of a factor, so that no two share a row."""
    return False


@hook
def transformed(prior: Prior, draws: Mapping[str, Any], matrix: np.ndarray) -> dict[str, Any]:
    """Draws of its parameters, for each level's effects times that matrix."""
    raise lacks(prior, "transformed")


@hook
def simulate_level(prior: Prior, rng: np.random.Generator, draws: Mapping[str, Any]) -> np.ndarray:
    """A new level's effects for each draw, along a last axis."""
    raise lacks(prior, "simulate_level")


def coupled_blocks(prior: Prior) -> list[Block]:
    return [x for x in blocks_of(prior) if coupled_sets(x.prior) is not None]


def sets_among(block: Block, shrunk: np.ndarray) -> np.ndarray:
    """A block's sets, from a number for each shrunk coefficient, such as its place or column."""
    return shrunk[block.index][coupled_sets(block.prior)]
