"""Unseen levels that have no prior to draw from. In cross validation each acts as a known one."""

from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.posterior import new_levels
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.unseen import Unseen


def refuse(problem: Problem, unseen: tuple[Unseen, ...]) -> None:
    """For a caller who asked for the prior."""
    for each in _one_of_each_term(unseen).values():
        new_levels.source_of(problem, each)


def effects(record: Record, unseen: tuple[Unseen, ...], is_drawn: bool) -> np.ndarray:
    """`new_levels.effects`; or with no prior, each known level's equally often, or their mean."""
    terms = _one_of_each_term(unseen)
    bare = {name for name, each in terms.items() if not _has_prior(record.problem, each)}
    if not bare:
        return new_levels.effects(record, unseen, is_drawn)
    # A level's own effect and its slopes must come from one place, since they offset each other.
    levels = {_level_of(each) for each in unseen if each.source in bare}
    classes, count = (
        capabilities.predictor_shape(record.problem.family),
        record.shape[0] * record.shape[1],
    )
    result = np.empty((*record.shape, len(unseen), *classes))
    if own := [i for i, each in enumerate(unseen) if _level_of(each) not in levels]:
        result[:, :, own] = new_levels.effects(record, tuple(unseen[i] for i in own), is_drawn)
    known = {name: known_effects(record, each) for name, each in terms.items()}
    means = {name: each.mean(axis=1) for name, each in known.items()}
    for i in np.delete(np.arange(len(unseen)), own):
        name, seed = (
            unseen[i].source,
            new_levels.seed_of(record.schedule.seed, *_level_of(unseen[i])),
        )
        turns = np.random.default_rng(seed).permutation(count) % known[name].shape[1]
        effect = known[name][np.arange(count), turns] if is_drawn else means[name]
        result[:, :, i] = effect.reshape(*record.shape, *classes)
    return result


def known_effects(record: Record, unseen: Unseen) -> np.ndarray:
    """What its column would hold if it were each known level: (chain × draw, level, classes)."""
    known = record.draws["beta"][:, :, list(unseen.siblings)]
    known = known.reshape(-1, *known.shape[2:])
    if not unseen.is_level:
        return known
    if unseen.source in record.problem.data.encoding.references():
        return np.concatenate([np.zeros_like(known[:, :1]), known], axis=1)
    return known - known[:, :1]  # since the row was coded as the first level


def _one_of_each_term(unseen: tuple[Unseen, ...]) -> dict[str, Unseen]:
    return {each.source: each for each in reversed(unseen)}


def _has_prior(problem: Problem, unseen: Unseen) -> bool:
    try:
        new_levels.source_of(problem, unseen)
    except ValueError:
        return False
    return True


def _level_of(unseen: Unseen) -> tuple[str, Any]:
    return unseen.source.rpartition(":")[2], unseen.label
