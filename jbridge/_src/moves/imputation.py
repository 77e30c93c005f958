"""A Gibbs step for the missing entries of X and for X's model, which `model/gaps.py` describes.

It starts every sweep, and the other moves then see a model whose X is complete. Its state is part
of the chain, but is too large for the draws, so it is in the sweep's memory.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.parameter import Position
from jbridge._src.design import stamps
from jbridge._src.model import design
from jbridge._src.model.gaps import Gaps
from jbridge._src.model.model import Model
from jbridge._src.random import bits
from jbridge._src.random.gamma import gamma
from jbridge._src.random.truncated_normal import truncated_gaussian
from jbridge._src.xla import elementary, lanes
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.segments import sum_by_segment

NAME = "imputation"
HISTORY, SPACING = 16, 16  # draws of X's model that a chain keeps for new rows, and sweeps between
# A number's noise is InverseGamma(1, 0.05). Over that noise, a mean has precision 0.1, and a loading
# has its score's relevance, which is Gamma(1, 0.3). So a score that is not needed fades away.
NOISE_SHAPE, NOISE_SCALE, MEAN_PRECISION, RELEVANCE_RATE = 1.0, 0.05, 0.1, 0.3

Memory = dict[str, Any]


def init(model: Model) -> Memory:
    gaps, dtype = model.gaps, model.dtype
    assert gaps is not None
    rank, count, size = gaps.variables.rank, gaps.numbers.shape[1], gaps.levels.shape[1]
    loadings, noise = jnp.zeros((1 + rank, count + size), dtype), jnp.ones(count, dtype)
    commonest = jnp.nan_to_num(jnp.nanmean(gaps.levels, axis=0)) + 1e-4 * np.arange(size) / (
        size + 1
    )
    return {
        "values": jnp.zeros(len(gaps.rows), dtype),
        "hidden": jnp.where(jnp.isnan(gaps.levels), commonest[None], gaps.levels).astype(dtype),
        "loadings": loadings,
        "noise": noise,
        "relevance": jnp.ones(rank, dtype),
        "past_loadings": jnp.tile(loadings, (HISTORY, 1, 1)),
        "past_noise": jnp.tile(noise, (HISTORY, 1)),
    }


def completed(model: Model, memory: Memory) -> Model:
    """Its stamps stay, since what warm-up learnt suits every X that the chain imputes."""
    gaps, likelihood = model.gaps, model.likelihood
    assert gaps is not None
    X = gaps.completed(memory["values"], _is_largest(gaps, memory["hidden"]))
    columns, stamp = (
        model.columns.of_one_predictor(),
        stamps.of(values=memory["values"], hidden=memory["hidden"]),
    )
    built = design.for_one_sweep(
        model.solver.name, X, columns, _row_scale(model), stamp + model.stamps.X
    )
    built = design.for_predictors(built, model.columns.predictor_shape)
    if capabilities.is_least_squares(model.family):
        likelihood = likelihood.with_response(likelihood.y, built.design)
    return dataclasses.replace(model, design=built.design, likelihood=likelihood, gaps=None)


def step(key: Array, memory: Memory, position: Position, sweep: Array, model: Model) -> Memory:
    gaps, keys = model.gaps, bits.split(key, 5)
    assert gaps is not None
    numbers = jnp.asarray(gaps.numbers)
    if len(gaps.rows):
        numbers = numbers.at[gaps.real_rows, gaps.places].set(memory["values"], mode="drop")
    variables = once(jnp.hstack([numbers, memory["hidden"]]))
    scores = _draw_scores(keys[0], variables, memory)
    memory = memory | _draw_parameters(keys[1], variables, scores, model.likelihood.weights, memory)

    predictor, count = (
        completed(model, memory).design.predict(model.columns.join(position)),
        numbers.shape[1],
    )
    heights = _row_heights(keys[2], model, predictor, position)
    if len(gaps.rows):
        means = (scores[gaps.rows] * memory["loadings"].T[gaps.places]).sum(axis=1)
        given = means, memory["noise"][gaps.places], memory["values"]
        memory["values"], predictor = _numbers(keys[3], model, position, heights, predictor, *given)
    if gaps.variables.factors:
        means = matmul(scores, memory["loadings"][:, count:])
        memory["hidden"] = _levels(
            keys[4], model, position, heights, predictor, means, memory["hidden"]
        )
    slot = sweep // SPACING % HISTORY
    return memory | {
        f"past_{x}": memory[f"past_{x}"].at[slot].set(memory[x]) for x in ("loadings", "noise")
    }


def _noises(memory: Memory) -> Array:
    spare = memory["loadings"].shape[1] - len(memory["noise"])
    return jnp.pad(memory["noise"], (0, spare), constant_values=1)


def _draw_scores(key: Array, variables: Array, memory: Memory) -> Array:
    """With a first column of ones, for the means."""
    means, loadings = memory["loadings"][0], memory["loadings"][1:]
    weighted = loadings / _noises(memory)[None]
    precision = jnp.eye(len(loadings), dtype=means.dtype) + matmul(weighted, loadings.T)
    inverse = lanes.inverse_factor(precision)[1]
    white = matmul(variables - means[None], matmul(inverse, weighted).T)
    scores = matmul(white + bits.normal(key, white.shape, white.dtype), inverse)
    return once(jnp.pad(scores, ((0, 0), (1, 0)), constant_values=1))


def _draw_parameters(
    key: Array, variables: Array, scores: Array, weights: Array, old: Memory
) -> Memory:
    (noise_key, relevance_key), count = bits.split(key), len(old["noise"])
    counted, ridge = (scores * weights[:, None]).T, jnp.append(MEAN_PRECISION, old["relevance"])
    inverse = lanes.inverse_factor(matmul(counted, scores) + jnp.diag(ridge.astype(scores.dtype)))[
        1
    ]
    white = matmul(inverse, matmul(counted, variables))
    squares = (matmul(weights, variables**2) - (white**2).sum(axis=0))[:count]
    shape = jnp.full(count, NOISE_SHAPE + weights.sum() / 2)
    noise = (NOISE_SCALE + squares / 2) / gamma(noise_key, shape) if count else squares
    sds = jnp.sqrt(_noises(old | {"noise": noise}))[None]
    loadings = matmul(inverse.T, white + sds * bits.normal(key, white.shape, white.dtype, stream=1))
    rates = RELEVANCE_RATE + ((loadings[1:] / sds) ** 2).sum(axis=1) / 2
    relevance = gamma(relevance_key, jnp.full_like(rates, 1 + white.shape[1] / 2)) / rates
    return {"loadings": once(loadings), "noise": noise, "relevance": relevance}


def _row_heights(key: Array, model: Model, predictor: Array, position: Position) -> Callable:
    """From the predictor, to log likelihoods of rows that do not depend on each other."""
    rows = model.likelihood
    if not capabilities.compares_rows(model.family):
        return lambda x: model.tempered(rows.row_log_densities(x, position))
    given = rows.eta(predictor), rows.y, model.tempered(rows.weights), rows.values(position)
    separate = capabilities.separated(model.family, key, *given)
    return lambda x: separate(rows.eta(x))


def _numbers(
    key: Array,
    model: Model,
    position: Position,
    heights: Callable,
    predictor: Array,
    means: Array,
    variances: Array,
    old: Array,
) -> tuple[Array, Array]:
    """Each row's missing numbers, by X's model times a Gaussian for y; and the new predictor."""
    gaps, family, dtype = model.gaps, model.family, model.dtype
    assert gaps is not None
    known, key, (latent_key, coin_key) = gaps.variables, *_own_and_two(key)
    columns = jnp.array([*known.numbers, *[0] * known.sums.shape[1]], int)[gaps.places]
    units = jnp.where(gaps.is_real, known.scale[gaps.places], 0) * _at(_row_scale(model), gaps.rows)
    slopes = (position["beta"][columns].T * units).T

    def by_row(values: Array) -> Array:
        def total(each: Array) -> Array:
            return sum_by_segment(each * values, gaps.rows, len(predictor))

        return jax.vmap(total, 1, 1)(slopes) if family.predictors else total(slopes)

    new = means + jnp.sqrt(variances) * bits.normal(key, old.shape, dtype)
    is_exact = family.gives("augment") and not family.gives("augment_cost")
    weights, response = jnp.zeros((), dtype), predictor
    if not model.likelihood.is_coupled:
        if is_exact:
            weights, response, _ = model.likelihood.augment(
                latent_key, predictor, position, model.temperature
            )
        else:  # half the time without the pilot, which in a tail may be far too narrow
            weights, response, _ = model.likelihood.pilot()
            weights = model.tempered(weights) * (bits.uniform(coin_key, (), dtype) < 0.5)
        pull = weights * (response - predictor - by_row(new - old))
        pull += jnp.sqrt(weights) * bits.normal(key, pull.shape, dtype, stream=1)
        new += variances * slopes * (pull / (1 + weights * by_row(slopes * variances)))[gaps.rows]
    moved = predictor + by_row(new - old)
    if is_exact and not model.likelihood.is_coupled:
        return new, moved
    excess = weights * ((response - moved) ** 2 - (response - predictor) ** 2) / 2
    gain = heights(moved) - heights(predictor) + (0 if family.predictors else excess)
    is_accepted = elementary.log(bits.uniform(key, gain.shape, dtype, stream=2)) < gain
    return jnp.where(is_accepted[gaps.rows], new, old), jnp.where(
        is_accepted, moved.T, predictor.T
    ).T


def _levels(
    key: Array,
    model: Model,
    position: Position,
    heights: Callable,
    predictor: Array,
    means: Array,
    old: Array,
) -> Array:
    """The hidden variables: within its order for a known level, and proposed afresh for a gap."""
    gaps = model.gaps
    assert gaps is not None
    known, key, (first_key, second_key) = gaps.variables, *_own_and_two(key)
    is_gap, is_own = jnp.isnan(gaps.levels), gaps.levels == 1
    owners, ones = known.owners, jnp.ones_like(old)

    rival = _largest(gaps, jnp.where(is_own, -jnp.inf, old))
    own = _largest(gaps, jnp.where(is_own | is_gap, means, -jnp.inf))
    top = truncated_gaussian(
        first_key, jnp.ones_like(own), own, rival, jnp.inf * jnp.ones_like(own)
    )
    ceiling = jnp.where(is_gap, jnp.inf, top[:, owners])
    new = jnp.where(
        is_own, ceiling, truncated_gaussian(second_key, ones, means, -jnp.inf * ones, ceiling)
    )

    (levels, columns), steps = known.indicators, (known.ends[1] - known.ends[0])[None]
    change = jnp.where(is_gap, steps * _is_largest(gaps, new) - steps * _is_largest(gaps, old), 0)
    shift = (
        matmul(change[:, levels], position["beta"][columns]).T * _at(_row_scale(model), slice(None))
    ).T
    gain = heights(predictor + shift) - heights(predictor)
    is_accepted = elementary.log(bits.uniform(key, gain.shape, model.dtype)) < gain
    return jnp.where(is_gap & ~is_accepted[:, None], old, new)


def _largest(gaps: Gaps, hidden: Array) -> Array:
    """Of each factor's."""
    starts = np.cumsum(list(map(len, gaps.variables.factors)))[:-1]
    return jnp.stack([part.max(axis=1) for part in jnp.split(hidden, starts, axis=1)], axis=1)


def _is_largest(gaps: Gaps, hidden: Array) -> Array:
    if not gaps.variables.factors:
        return hidden > 0
    drawn = hidden == _largest(gaps, hidden)[:, gaps.variables.owners]
    return jnp.where(jnp.isnan(gaps.levels), drawn, gaps.levels == 1)


def _row_scale(model: Model) -> Any:
    return capabilities.row_scale(model.family, model.likelihood.weights, model.likelihood.per_row)


def _at(row_scale: Any, rows: Any) -> Any:
    return 1 if row_scale is None else row_scale[rows]


def _own_and_two(key: Array) -> tuple[Array, Array]:
    keys = bits.split(key, 3)
    return keys[0], keys[1:]
