"""The effects of unseen levels, drawn from the prior given each draw's hyperparameters."""

import hashlib
import itertools
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities, programs
from jbridge._src.protocols.prior import Prior
from jbridge._src.random import bits
from jbridge._src.runs.absent import require_present
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.sampling import runner
from jbridge._src.tables.unseen import Unseen

_CANDIDATES, _MAX_ROUNDS = 16, 1000


def effects(record: Record, unseen: tuple[Unseen, ...], is_drawn: bool = True) -> np.ndarray:
    """What `beta` would hold for each: the shape is (chain, draw, unseen, any classes).

    A label's draws depend on the run and on the label alone, so separate calls agree about it.
    Unless `is_drawn`, its own effect is the prior's mean of 0.
    """
    problem, terms = record.problem, by_term(unseen)
    sources = [source_of(problem, unseen[term[0]]) for term in terms]
    shape = (*record.shape, *capabilities.predictor_shape(problem.family))
    draw, columns = _drawer(record) if is_drawn else None, np.zeros((len(unseen), *shape))
    for term, (owner, unit) in zip(terms, sources, strict=True):
        if draw:
            places = np.flatnonzero(problem.placement.owners == owner).tolist()
            for i in term:
                own = np.stack([draw(unseen[i], j) for j in places], axis=-1)
                columns[i] = unit * own.reshape(shape)
        if unseen[term[0]].is_level:
            columns[term] -= problem.first_effect(record.draws, unseen[term[0]].source)
    # Where a level's effect is drawn at the middle of a slope's range, the slope turns there.
    for slopes, levels in itertools.product(terms, terms):
        if unseen[levels[0]].is_level and not unseen[slopes[0]].is_level:
            pivot = _pivot(problem, unseen[levels[0]], unseen[slopes[0]])
            by_label = {unseen[i].label: i for i in levels}
            for i in (i for i in slopes if unseen[i].label in by_label):
                columns[by_label[unseen[i].label]] -= pivot * columns[i]
    return np.moveaxis(columns, 0, 2)


def by_term(unseen: tuple[Unseen, ...]) -> list[list[int]]:
    """The places of each set that have the same siblings, and so differ only in their labels."""
    terms: dict[tuple[str, int], list[int]] = {}
    for i, each in enumerate(unseen):
        terms.setdefault((each.source, each.siblings[0]), []).append(i)
    return list(terms.values())


def source_of(problem: Problem, unseen: Unseen) -> tuple[int, float]:
    """The column whose prior it shares, and the user's units for one scaled unit."""
    scaling, siblings = problem.scaling, list(unseen.siblings)
    if unseen.is_level and unseen.source in problem.factors:
        first = problem.width + problem.factors.index(unseen.source)
        return first, scaling.beta_scale[siblings[0]]
    kept = [j for j in siblings if scaling.kept[j] and j not in problem.unshrunk]
    is_random = problem.has_level and unseen.source in problem.data.encoding.random
    if (unseen.is_level and not is_random) or not kept:
        raise ValueError(
            f"{unseen.source!r} has the new level {unseen.label!r}, but no prior that all its "
            "levels share. That needs two levels or more, none of them unshrunk, and an intercept."
        )
    return kept[0], scaling.y_scale / np.sqrt((scaling.x_scale[kept] ** 2).mean())


def _pivot(problem: Problem, level: Unseen, slope: Unseen) -> float:
    places = np.cumsum(problem.scaling.kept) - problem.scaling.kept
    levels, slopes = (set(places[list(x.siblings)].tolist()) for x in (level, slope))
    shears = [x for x in problem.scaling.shears if x.factor in levels and x.product in slopes]
    return float(np.mean([each.amount for each in shears])) if shears else 0.0


def _drawer(record: Record) -> Any:
    problem, count = record.problem, record.shape[0] * record.shape[1]
    require_present(problem.prior, **problem.priors)
    with runner.numerics():
        model, scaled = problem.model(needs_rows=False), problem.scale(record.draws)
    prior, shrunk = model.prior, model.columns.shrunk
    slabs = np.asarray(model.columns.precision)[shrunk]
    values = {x: scaled[x].reshape(count, *scaled[x].shape[2:]) for x in prior.sampled}
    with runner.numerics():  # once, or every level's call would copy all the draws
        beta, values = jax.device_put((scaled["beta"].reshape(count, -1)[:, shrunk], values))

    def draw(unseen: Unseen, place: int) -> np.ndarray:
        shared = seed_of(record.schedule.seed, unseen.source, place)
        rng = np.random.default_rng(seed_of(shared, unseen.label))
        result = np.full(count, np.nan)
        for _ in range(_MAX_ROUNDS):
            seeds = np.array([rng.integers(2**62), shared])
            with runner.numerics():
                candidates = np.asarray(_candidates(prior, place, seeds, beta, values))
            is_kept = rng.random(candidates.shape) < np.exp(-slabs[place] * candidates**2 / 2)
            first = candidates[np.arange(count), is_kept.argmax(axis=1)]
            result = np.where(np.isnan(result) & is_kept.any(axis=1), first, result)
            if not np.isnan(result).any():
                return result
        raise ValueError(f"The prior of {unseen.source!r} is too wide for its slab to draw from.")

    return draw


@programs.with_static(1)
def _candidates(prior: Prior, place: int, seeds: Any, beta: Any, values: Any) -> Any:
    own, shared = (bits.split(jax.random.key(seed), len(beta)) for seed in seeds)

    def one(inputs: Any) -> Any:
        key, shared_key, beta, position = inputs
        return capabilities.simulate_beside(
            prior, key, shared_key, place, _CANDIDATES, beta, position
        )

    return jax.lax.map(one, (own, shared, beta, values), batch_size=min(len(beta), 250))


def seed_of(*parts: Any) -> int:
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in parts]
    return int.from_bytes(hashlib.sha256(repr(plain).encode()).digest()[:7])
