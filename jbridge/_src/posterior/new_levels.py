"""The effects of unseen levels, drawn from the prior given each draw's hyperparameters.

Cross validation also meets levels that have no such prior. Each of those acts as a known one.
"""

import functools
import hashlib
import itertools
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import assembly
from jbridge._src.capabilities import coupling
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.prior import Block, Prior, Setting
from jbridge._src.posterior import evaluation
from jbridge._src.random import bits
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.runs.unsaved_code import require_present
from jbridge._src.sampling import runner
from jbridge._src.tables.data import Rows
from jbridge._src.tables.unseen import Unseen
from jbridge._src.xla import programs

_CANDIDATES, _MAX_ROUNDS = 16, 1000


def draws_for(record: Record, rows: Rows | None = None, is_drawn: bool = True) -> Draws:
    """With a coefficient for each column that the rows have for an unseen level."""
    draws = evaluation.with_level(record.problem, record.draws)
    if rows is None or not rows.unseen:
        return draws
    more = _effects(record, rows.unseen, is_drawn)
    return draws | {"beta": np.concatenate([draws["beta"], more], axis=2)}


def require_prior(problem: Problem, unseen: tuple[Unseen, ...]) -> None:
    for each in _one_of_each_term(unseen).values():
        source_of(problem, each)


def _effects(record: Record, unseen: tuple[Unseen, ...], is_drawn: bool) -> np.ndarray:
    """From the prior; or with none, each known level's equally often, or their mean."""
    terms = _one_of_each_term(unseen)
    bare = {name for name, each in terms.items() if not _has_prior(record.problem, each)}
    if not bare:
        return _from_prior(record, unseen, is_drawn)
    # A level's own effect and its slopes must come from one place, since they offset each other.
    levels = {_level_of(each) for each in unseen if each.source in bare}
    count, shape = evaluation.num_draws(record.draws), record.draws["beta"].shape[3:]
    result = np.empty((*record.shape, len(unseen), *shape))
    if own := [i for i, each in enumerate(unseen) if _level_of(each) not in levels]:
        result[:, :, own] = _from_prior(record, tuple(unseen[i] for i in own), is_drawn)
    known = {name: known_effects(record, each) for name, each in terms.items()}
    means = {name: each.mean(axis=1) for name, each in known.items()}
    for i in np.delete(np.arange(len(unseen)), own):
        name, seed = unseen[i].source, seed_of(record.schedule.seed, *_level_of(unseen[i]))
        turns = np.random.default_rng(seed).permutation(count) % known[name].shape[1]
        effect = known[name][np.arange(count), turns] if is_drawn else means[name]
        result[:, :, i] = effect.reshape(*record.shape, *shape)
    return result


def known_effects(record: Record, unseen: Unseen) -> np.ndarray:
    """What its column would hold if it were each known level: (chain × draw, level, predictors)."""
    known = evaluation.pooled(record.draws["beta"][:, :, list(unseen.siblings)])
    if not unseen.is_level:
        return known
    if unseen.source in record.problem.data.encoding.references():
        return np.concatenate([np.zeros_like(known[:, :1]), known], axis=1)
    return known - known[:, :1]  # since the row was coded as the first level


def _from_prior(record: Record, unseen: tuple[Unseen, ...], is_drawn: bool) -> np.ndarray:
    """What `beta` would hold for each: the shape is (chain, draw, unseen, any predictors).

    A label's draws depend on the run and on the label alone, so separate calls agree about it.
    Unless `is_drawn`, its own effect is the prior's mean of 0.
    """
    problem, terms = record.problem, by_term(unseen)
    sources = [source_of(problem, unseen[term[0]]) for term in terms]
    shape = (*record.shape, *capabilities.predictor_shape(problem.family))
    drawer, columns = functools.cache(lambda: _drawer(record)), np.zeros((len(unseen), *shape))
    for term, (owner, unit) in zip(terms, sources, strict=True):
        if is_drawn and (found := _effects_with(problem, owner)):
            block, is_own = found
            for i in term:  # a level's effects come from one stream, and so keep their correlations
                rng = np.random.default_rng(
                    seed_of(record.schedule.seed, block.name, unseen[i].label)
                )
                effects = coupling.simulate_level(block.prior, rng, block.view(record.draws))
                columns[i] = effects[..., is_own].reshape(shape)
        elif is_drawn:
            places = np.flatnonzero(problem.placement.owners == owner).tolist()
            for i in term:
                own = np.stack([drawer()(unseen[i], j) for j in places], axis=-1)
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


def _effects_with(problem: Problem, column: int) -> tuple[Block, np.ndarray] | None:
    """Any block of random effects that has the column, and which of a level's effects it is."""
    each = ((block, (sets == column).any(axis=0)) for block, sets in problem.by_level)
    return next((found for found in each if found[1].any()), None)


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
    if siblings[0] in problem.coupled_columns:
        is_random = _effects_with(problem, siblings[0]) is not None
    if (unseen.is_level and not is_random) or not kept:
        raise ValueError(
            f"{unseen.source!r} has the new level {unseen.label!r}, but no prior that all its "
            "levels share. That needs two levels or more, none of them unshrunk, and an intercept."
        )
    return kept[0], scaling.y_scale / np.sqrt((scaling.x_scale[kept] ** 2).mean())


def _one_of_each_term(unseen: tuple[Unseen, ...]) -> dict[str, Unseen]:
    return {each.source: each for each in reversed(unseen)}


def _has_prior(problem: Problem, unseen: Unseen) -> bool:
    try:
        source_of(problem, unseen)
    except ValueError:
        return False
    return True


def _level_of(unseen: Unseen) -> tuple[str, Any]:
    return unseen.source.rpartition(":")[2], unseen.label


def _pivot(problem: Problem, level: Unseen, slope: Unseen) -> float:
    places = np.cumsum(problem.scaling.kept) - problem.scaling.kept
    levels, slopes = (set(places[list(x.siblings)].tolist()) for x in (level, slope))
    shears = [x for x in problem.scaling.shears if x.factor in levels and x.product in slopes]
    return float(np.mean([each.amount for each in shears])) if shears else 0.0


def _drawer(record: Record) -> Any:
    problem, count = record.problem, record.shape[0] * record.shape[1]
    require_present(problem.prior, **problem.priors)
    scaled, (shrunk, slabs) = problem.scale(record.draws), _shrunk_columns(problem)
    beta = scaled["beta"][:, :, shrunk]
    with runner.numerics():  # on the device once, or every level's call would copy all the draws
        prior = _as_sampled(problem, len(slabs))
        values = {name: evaluation.pooled(scaled[name]) for name in prior.sampled}
        beta, values = jax.device_put((beta.reshape(count, -1), values))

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


def _shrunk_columns(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Their places in the scaled design, and the slab's precision for each coefficient."""
    scaling, slab = problem.scaling, problem.column_priors["slab"]
    shrunk = np.delete(np.arange(scaling.width), problem.scaled_unshrunk)
    slab = scaling.by_place(slab) if np.ndim(slab) else np.full(scaling.width, slab, float)
    return shrunk, np.repeat(slab[shrunk] ** -2.0, len(problem.predictor_labels) or 1)


def _as_sampled(problem: Problem, size: int) -> Prior:
    """The prior as the model held it, which takes no pass over X."""
    data, scaling, inputs = problem.data, problem.scaling, Inputs(np.dtype(float))
    family, used = problem.present_family().rescaled(scaling.y_scale), data.counts > 0
    rows = scaling.response(data.y[used]), data.offset[used] / scaling.y_scale, data.weights[used]
    per_row = {name: x[used] for name, x in data.per_row.items()}
    spread, unit = (1.0, 1 / data.mean_precision) if problem.standardize else (None, 1.0)
    error = functools.partial(assembly.standard_error, family, *rows, per_row, spread)
    return problem.placed_prior.checked(inputs, Setting(size, error, family.checked(inputs), unit))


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
