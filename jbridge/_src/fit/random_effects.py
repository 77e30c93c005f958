"""Gaussian blocks, which on a factor or on its slopes are the random effects of a mixed model."""

import numbers
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.core.prior import Block, Prior, blocks_of
from jbridge._src.fit.coupled_columns import may_couple
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.priors.bridge import Bridge
from jbridge._src.runs.problem import Problem
from jbridge._src.tables import subsets


def random_factors(prior: Prior, unshrunk: Any) -> Callable[[str], bool]:
    """Whether the factor of that name has a column for every level. X is not yet coded."""
    blocks = _blocks(prior) or tuple(filter(may_couple, blocks_of(prior)))
    elsewhere = [x for each in (unshrunk, *(x.columns for x in blocks)) for x in _names(each)]

    def is_whole(block: Block) -> bool:
        return _is_gaussian(block) or may_couple(block)

    def holds(block: Block, name: str) -> bool:
        if block.columns is not None:
            return name in _names(block.columns)
        return not any(x == name or x.startswith(f"{name}[") for x in elsewhere)

    return lambda name: any(holds(block, name) for block in blocks if is_whole(block))


def refuse_group_numbers(problem: Problem) -> None:
    """Group numbers would be one slope, and the spread of one coefficient means nothing."""
    data, encoding = problem.data, problem.data.encoding
    for posed, placed in zip(_blocks(problem.prior), _blocks(problem.placed_prior), strict=True):
        if not (_is_gaussian(posed) and placed.prior.sampled and posed.columns is not None):
            continue
        owners = np.unique(problem.placement.owners[placed.index])
        if len(owners) != 1 or (name := encoding.names[owners[0]]) not in encoding.sources:
            continue
        # It may be all that is left, as in a fold, of several columns or of a factor's slopes.
        is_left = len(problem.placement.columns(posed.columns)) > 1
        if is_left or any(owners[0] in columns for _, columns in data.slopes()):
            continue
        values = (data.X[:, owners] @ np.ones(1))[data.counts > 0]  # dense, whether or not X is
        is_slope = data.origin.formula is not None and ":" in name
        if is_slope or (not (values % 1).any() and len(np.unique(values)) < len(values)):
            group = name.rpartition(":")[2] if is_slope else name
            raise ValueError(
                f"The block {posed.name!r} has only {name!r}, which holds numbers, so it would be "
                "one slope and no random effect. If they number the groups, make them a factor: "
                f'frame[{group!r}].astype("category"), or C({group}) in a formula and in the '
                "block. If one slope is meant, list it in unshrunk instead."
            )


class Roles(NamedTuple):
    """Places in the scaled design."""

    slopes: list[list[int]]  # each set that is one number times the levels of a factor
    random: list[int]  # random intercepts and slopes, and all others whose prior links them
    pooled: list[int]  # all that share their scale with others: slopes, and the levels of factors


def roles(problem: Problem) -> Roles:
    scaling, encoding = problem.scaling, problem.data.encoding
    places, blocks = np.cumsum(scaling.kept) - 1, _gaussian_blocks(problem)
    slopes, is_pooled = _slopes(problem, blocks), np.zeros(problem.width, bool)
    factors = [span for x, span in encoding.factors().items() if x in encoding.random]
    for columns in (*slopes, *factors, *(range(*span) for span in scaling.factors)):
        is_pooled[columns] = True
    is_random = is_pooled & np.isin(range(problem.width), [j for x in blocks for j in x])
    is_random[problem.coupled_columns] = is_pooled[problem.coupled_columns] = True
    random, pooled = (np.flatnonzero(scaling.by_place(x)).tolist() for x in (is_random, is_pooled))
    return Roles([places[each].tolist() for each in slopes], random, pooled)


def _gaussian_blocks(problem: Problem) -> list[np.ndarray]:
    """The columns of each."""
    pairs = zip(_blocks(problem.prior), _blocks(problem.placed_prior), strict=True)
    owners = [problem.placement.owners[x.index] for posed, x in pairs if _is_gaussian(posed)]
    return [np.unique(each[each < problem.width]) for each in owners]


def _slopes(problem: Problem, gaussian_blocks: list[np.ndarray]) -> list[list[int]]:
    data, encoding = subsets.present(problem.data), problem.data.encoding
    found = [columns for _, columns in data.slopes()]
    # In an array they show as a Gaussian block whose columns share no row.
    known = [j for each in (*found, *encoding.factors().values()) for j in each]
    for block in gaussian_blocks:
        own = np.setdiff1d(block, known)
        if len(own) > 1 and (data.X[:, own] != 0).sum(axis=1).max() == 1:
            found.append(own.tolist())
    is_shrunk = problem.scaling.kept & ~np.isin(np.arange(problem.width), problem.unshrunk)
    found = [[j for j in each if is_shrunk[j]] for each in found]
    return [x for x in found if len(x) > 1 and not np.isin(x, problem.coupled_columns).any()]


def _blocks(prior: Prior) -> tuple[Block, ...]:
    return blocks_of(prior) if isinstance(prior, Blockwise) else ()


def _is_gaussian(block: Block) -> bool:
    alpha = block.prior.alpha if isinstance(block.prior, Bridge) else None
    return isinstance(alpha, numbers.Real) and float(alpha) == 2


def _names(columns: Any) -> list[str]:
    if isinstance(columns, str):
        return [columns]
    is_listed = isinstance(columns, Collection) and np.iterable(columns)
    return [x for x in columns if isinstance(x, str)] if is_listed else []
