"""The effects of unseen levels, drawn from the prior given each draw's hyperparameters."""

import functools
import hashlib
import itertools
from typing import Any

import jax
import numpy as np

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
    Unless `is_drawn`, its own effect is the prior's mean of 0. A level with no prior to share,
    which only cross validation lets through, is one of the known levels at random.
    """
    problem, columns = record.problem, []
    shape = (*record.shape, *problem.family.class_shape)
    # A level's own effect and its slopes must come from one place, since they offset each other.
    borrowing = {_level_of(each) for each in unseen if not _source_of(problem, each)}
    has_prior = [_level_of(each) not in borrowing for each in unseen]
    draw = _drawer(record) if is_drawn and any(has_prior) else None
    for each, is_own in zip(unseen, has_prior, strict=True):
        if not (is_own and (source := _source_of(problem, each))):
            columns.append(_borrowed(record, each, is_drawn).reshape(shape))
            continue
        own, (owner, unit) = np.zeros(shape), source
        if draw:
            places = np.flatnonzero(problem.placement.owners == owner)
            own = unit * np.stack([draw(each, int(j)) for j in places], axis=-1).reshape(shape)
        if each.is_level:
            own = own - problem.first_effect(record.draws, each.source)
        columns.append(own)
    drawn = list(itertools.compress(zip(unseen, columns, strict=True), has_prior))
    for slope, effect in drawn:
        # Where a level's effect is drawn at the middle of a slope's range, the slope turns there.
        for level, own in drawn if not slope.is_level else ():
            if level.is_level and level.label == slope.label:
                own -= _pivot(problem, level, slope) * effect
    return np.stack(columns, axis=2)


def require_priors(problem: Problem, unseen: tuple[Unseen, ...]) -> None:
    for each in unseen:
        if not _source_of(problem, each):
            raise ValueError(
                f"{each.source!r} has the new level {each.label!r}, but no prior that all its "
                "levels share. That needs two levels or more, none of them unshrunk, and an "
                "intercept."
            )


def known_effects(record: Record, unseen: Unseen) -> np.ndarray:
    """What its column would hold if it were each known level: (chain × draw, level, classes)."""
    known = record.draws["beta"][:, :, list(unseen.siblings)]
    known = known.reshape(-1, *known.shape[2:])
    if not unseen.is_level:
        return known
    if unseen.source in record.problem.data.encoding.references():
        return np.concatenate([np.zeros_like(known[:, :1]), known], axis=1)
    return known - known[:, :1]  # since the row was coded as the first level


def _level_of(unseen: Unseen) -> tuple[str, Any]:
    return unseen.source.rpartition(":")[2], unseen.label


def _borrowed(record: Record, unseen: Unseen, is_drawn: bool) -> np.ndarray:
    """Each known level's effect equally often, or else their average."""
    known = known_effects(record, unseen)
    if not is_drawn:
        return known.mean(axis=1)
    rng = np.random.default_rng(seed_of(record.schedule.seed, *_level_of(unseen)))
    return known[np.arange(len(known)), rng.permutation(len(known)) % known.shape[1]]


def _source_of(problem: Problem, unseen: Unseen) -> tuple[int, float] | None:
    """Any column whose prior it shares, and the user's units for one scaled unit."""
    scaling, siblings = problem.scaling, list(unseen.siblings)
    if unseen.is_level and unseen.source in problem.factors:
        first = problem.width + problem.factors.index(unseen.source)
        return first, scaling.beta_scale[siblings[0]]
    kept = [j for j in siblings if scaling.kept[j] and j not in problem.unshrunk]
    if (unseen.is_level and unseen.source not in problem.data.encoding.random) or not kept:
        return None
    return kept[0], scaling.y_scale / np.sqrt((scaling.x_scale[kept] ** 2).mean())


def _pivot(problem: Problem, level: Unseen, slope: Unseen) -> float:
    levels, slopes = ({*map(problem.scaled_place, x.siblings)} for x in (level, slope))
    shears = [x for x in problem.scaling.shears if x.factor in levels and x.product in slopes]
    return float(np.mean([each.amount for each in shears])) if shears else 0.0


def _drawer(record: Record) -> Any:
    problem, count = record.problem, record.shape[0] * record.shape[1]
    require_present(problem.prior, **problem.priors)
    with runner.numerics():
        model, scaled = problem.model(), problem.scale(record.draws)
    prior, shrunk = model.prior, model.columns.shrunk
    slabs = np.asarray(model.columns.precision)[shrunk]
    values = {x: scaled[x].reshape(count, *scaled[x].shape[2:]) for x in prior.sampled}
    beta = scaled["beta"].reshape(count, -1)[:, shrunk]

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


@functools.partial(jax.jit, static_argnums=1)
def _candidates(prior: Prior, place: int, seeds: Any, beta: Any, values: Any) -> Any:
    own, shared = (bits.split(jax.random.key(seed), len(beta)) for seed in seeds)

    def one(inputs: Any) -> Any:
        key, shared_key, beta, position = inputs
        return prior.simulate_beside(key, shared_key, place, _CANDIDATES, beta, position)

    return jax.lax.map(one, (own, shared, beta, values), batch_size=min(len(beta), 250))


def seed_of(*parts: Any) -> int:
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in parts]
    return int.from_bytes(hashlib.sha256(repr(plain).encode()).digest()[:7])
