"""Columns whose prior links them: a formula's random effects and smooths, and differences.

Such a prior is on the coefficients as a set, so they share a scale and none is left out.
"""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import capabilities
from jbridge._src.capabilities import coupling
from jbridge._src.core.prior import Block, Prior, blocks_of
from jbridge._src.design.scaling import Scaling, Shear
from jbridge._src.errors.messages import listed
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.priors.bridge import Bridge
from jbridge._src.priors.random_effects import RandomEffects
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.tables.formulas import smooths
from jbridge._src.tables.placement import placement_of
from jbridge._src.tables.scaling import column_moments

_HELD_LEVEL = 1e-3


class Coupled(NamedTuple):
    block: Block  # placed
    sets: np.ndarray  # of X's columns


def with_formula_blocks(prior: Prior, data: Data, unshrunk: tuple[int, ...]) -> Prior:
    """With a block for each bar and smooth, unless the user has put its columns in one."""
    formula, encoding = data.origin.formula, data.encoding
    if formula is None or not (formula.bars or formula.smooths):
        return prior
    members = list(blocks_of(prior) if isinstance(prior, Blockwise) else [Block(prior, "rest")])
    numbered = placement_of(encoding, _as_given(data))
    named = [numbered.keys(x.columns) for x in members if x.columns is not None]
    taken = {*unshrunk, *(j for keys in named for j in numbered.columns(keys))}
    wanted: list[tuple[str, list[str], Prior]] = [
        (name, sources, RandomEffects(tuple(effects), is_correlated))
        for name, sources, effects, is_correlated in formula.bars
    ]
    for term, knots in formula.smooths.items():
        wanted.append((term.partition(",")[0], [term], Bridge(differences=smooths.bends(knots))))
    for text, sources, own in wanted:
        places = set(encoding.places(sources))
        if not places & taken:
            members.append(Block(own, _free_name(text, members), sources))
        elif places - taken:
            raise ValueError(
                f"Only some columns of the formula's {text} are unshrunk or in a block of prior=. "
                f"Name all of {sources}, or none."
            )
    return Blockwise(tuple(members))


def find(prior: Prior, data: Data, unshrunk: tuple[int, ...]) -> list[Coupled]:
    if not any(map(may_couple, blocks_of(prior))):
        return []
    placement = placement_of(data.encoding, _as_given(data)).shrinking(unshrunk, 1)
    blocks = coupling.coupled_blocks(capabilities.placed(prior, placement))
    return [Coupled(x, coupling.sets_among(x, placement.owners)) for x in blocks]


def may_couple(block: Block) -> bool:
    """Whether it will once it is placed."""
    prior = block.prior
    return (
        getattr(prior, "differences", None) is not None
        or coupling.is_by_level(prior)
        or prior.gives("draw_coupling")
    )


def require_orders(prior: Prior, data: Data, found: list[Coupled]) -> None:
    """Differences of some order are between neighbouring levels."""
    in_turn = {
        x.name for x in blocks_of(prior) if isinstance(getattr(x.prior, "differences", None), int)
    }
    linked = {j for block, sets in found if block.name in in_turn for j in sets.flat}
    for name, span in data.encoding.factors().items():
        if name in data.encoding.alphabetical and len(linked.intersection(span)) > 2:
            raise ValueError(
                f"Differences need an order for the levels of {name!r}, which have only the "
                f"alphabet's ({listed(data.encoding.levels[name])}). Pass pandas.Categorical(x, "
                "categories=[...], ordered=True), or a Polars Enum."
            )


def with_levels_held(prior: Prior, data: Data, found: list[Coupled]) -> Prior:
    """Where columns sum to a constant, their mean and the intercept could trade without limit."""

    def held(own: Any, name: str) -> Prior:
        each = next((x for x in found if x.block.name == name), None)
        if each is None or not isinstance(own, Bridge) or own.level is not None:
            return own
        total = (data.X[:, each.sets[0]] @ np.ones(each.sets.size))[data.counts > 0]
        is_free = np.allclose(each.block.prior.magnitudes(np.ones(each.sets.size)), 0)
        is_constant = np.ptp(total) <= 1e-6 * abs(total).max()
        return own.replace(level=_HELD_LEVEL) if is_free and is_constant else own

    if not isinstance(prior, Blockwise):
        return held(prior, "")
    return Blockwise(tuple(Block(held(x.prior, x.name), x.name, x.columns) for x in prior.members))


def with_shared_scales(
    scaling: Scaling, data: Data, found: list[Coupled], standardize: bool
) -> Scaling:
    if not found:
        return scaling
    data, places = subsets.present(data), np.cumsum(scaling.kept) - 1
    means, sds, _ = column_moments(data.X, data.emphasis)
    centres, scales, shears = scaling.x_centre.copy(), scaling.x_scale.copy(), list(scaling.shears)
    for block, sets in found:
        if not coupling.is_by_level(block.prior):
            scales[sets] = np.sqrt((sds[sets] ** 2).mean()) or 1 if standardize else 1
            continue
        centres[sets] = 0  # or else every level would meet every other in every row
        if not standardize:
            continue
        # A row has one level, so these are the moments of each effect's variable.
        mean, square = means[sets].sum(axis=0), (means[sets] ** 2 + sds[sets] ** 2).sum(axis=0)
        # A correlated slope turns about the middle of the data, so its origin changes nothing.
        if np.allclose([mean[0], square[0]], 1) and not block.prior.gives("draw_precision"):
            values = data.X @ np.stack([np.isin(range(len(means)), x) for x in sets.T], axis=1)
            square[1:] = column_moments(values, data.emphasis)[1][1:] ** 2
            for own in places[sets].tolist():
                shears += map(Shear, own[:1] * len(own), own[1:], mean[1:].tolist())
        scales[sets] = np.where(square > 0, np.sqrt(square), 1)
    return dataclasses.replace(scaling, x_centre=centres, x_scale=scales, shears=tuple(shears))


def _as_given(data: Data) -> Scaling:
    width = data.X.shape[1]
    return Scaling(np.zeros(width), np.ones(width), 0.0, 1.0, np.ones(width, bool))


def _free_name(text: str, members: list[Block]) -> str:
    name = re.sub(r"\W+", "_", text).strip("_") or "term"
    while any(x.name == name for x in members):
        name += "_"
    return name
