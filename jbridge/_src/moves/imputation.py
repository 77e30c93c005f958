"""A Gibbs step for the missing entries of X, and for X's model.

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
from jbridge._src.moves import factor_analysis
from jbridge._src.random import bits
from jbridge._src.random.truncated_normal import truncated_gaussian
from jbridge._src.xla.branching import rarely
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.segments import sum_by_segment, take

NAME = "imputation"
HISTORY, SPACING = 16, 16  # draws of X's model that a chain keeps for new rows, and sweeps between
PERIOD = 4  # sweeps between steps on X's model, which cost more than the rest, and matter less

Memory = dict[str, Any]
Heights = Callable[[Array], Array]  # from the predictor, to independent rows' log likelihoods


def init(model: Model) -> Memory:
    gaps, dtype = _gaps(model), model.dtype
    rank, count, size = gaps.variables.rank, gaps.numbers.shape[1], gaps.levels.shape[1]
    loadings, noise = jnp.zeros((1 + rank, count + size), dtype), jnp.ones(count, dtype)
    commonest = jnp.nanmean(gaps.levels, axis=0) + 1e-4 * np.arange(size) / (
        size + 1
    )  # with no tie
    return {
        "values": jnp.zeros(len(gaps.rows), dtype),
        "means": jnp.zeros(len(gaps.rows), dtype),
        "hidden": jnp.where(jnp.isnan(gaps.levels), commonest[None], gaps.levels).astype(dtype),
        "level_means": jnp.zeros_like(gaps.levels),
        "loadings": loadings,
        "noise": noise,
        "relevance": jnp.ones(rank, dtype),
        "past_loadings": jnp.tile(loadings, (HISTORY, 1, 1)),
        "past_noise": jnp.tile(noise, (HISTORY, 1)),
    }


def completed(model: Model, memory: Memory) -> Model:
    """Its stamps stay, since what warm-up learnt suits every X that the chain imputes."""
    gaps, likelihood, dense = _gaps(model), model.likelihood, _with_levels(model, memory["hidden"])
    if len(gaps.rows):
        known = gaps.variables
        values = take(known.centre, gaps.places) + take(known.scale, gaps.places) * memory["values"]
        dense = dense.with_entries(gaps.real_rows, gaps.columns, values * _scales(model, gaps.rows))
    stamp = model.design.stamp + stamps.of(values=memory["values"], hidden=memory["hidden"])
    whole = design.with_dense(model.solver, model.design, dataclasses.replace(dense, stamp=stamp))
    if capabilities.is_least_squares(model.family):
        likelihood = likelihood.with_response(likelihood.y, whole)
    return dataclasses.replace(model, design=whole, likelihood=likelihood, gaps=None)


def step(key: Array, memory: Memory, position: Position, sweep: Array, model: Model) -> Memory:
    gaps, keys = _gaps(model), bits.split(key, 4)
    old = {name: x for name, x in memory.items() if name != "values"}
    memory = memory | rarely(
        sweep % PERIOD == 0, lambda: _model(keys[0], model, memory, sweep), old
    )

    dense = _with_levels(model, memory["hidden"])
    predictor = design.with_dense(model.solver, model.design, dense).predict(
        model.columns.join(position)
    )
    if len(gaps.rows):  # the design has each at 0, as it is standardised
        predictor += _by_row(model, _slopes(model, position), memory["values"])
    heights = _row_heights(keys[1], model, predictor, position)
    if len(gaps.rows):
        memory["values"], predictor = _numbers(keys[2], model, position, heights, predictor, memory)
    if gaps.variables.factors:
        memory["hidden"] = _levels(keys[3], model, position, heights, predictor, memory)
    return memory


def _model(key: Array, model: Model, memory: Memory, sweep: Array) -> Memory:
    """The known levels' hidden variables, the parameters, and the means that those give."""
    gaps, keys, hidden = _gaps(model), bits.split(key, 3), memory["hidden"]
    numbers, count = jnp.asarray(gaps.numbers), len(memory["noise"])
    if len(gaps.rows):
        numbers = numbers.at[gaps.real_rows, gaps.places].set(memory["values"], mode="drop")
    variables, weights = once(jnp.hstack([numbers, hidden])), model.likelihood.weights
    scores = factor_analysis.draw_scores(keys[0], variables, memory)
    new = factor_analysis.draw_parameters(keys[1], variables, scores, weights, memory)
    means = matmul(scores, new["loadings"])
    if gaps.variables.factors:
        hidden = _in_order(keys[2], gaps, means[:, count:], hidden)
    slot = sweep // SPACING % HISTORY
    past = {f"past_{x}": memory[f"past_{x}"].at[slot].set(new[x]) for x in ("loadings", "noise")}
    given = {"means": means[gaps.rows, gaps.places], "level_means": means[:, count:]}
    return new | past | given | {"hidden": hidden}


def _in_order(key: Array, gaps: Gaps, means: Array, old: Array) -> Array:
    """A known level's variable, above its rivals; and then those, below it."""
    (own_key, rival_key), is_gap, is_own = bits.split(key), jnp.isnan(gaps.levels), gaps.levels == 1
    floor = _largest(gaps, jnp.where(is_own, -jnp.inf, old))
    mean = _largest(gaps, jnp.where(is_own | is_gap, means, -jnp.inf))
    top = truncated_gaussian(
        own_key, jnp.ones_like(mean), mean, floor, jnp.full_like(mean, jnp.inf)
    )
    top, lowest = top[:, gaps.variables.owners], jnp.full_like(old, -jnp.inf)
    rivals = truncated_gaussian(rival_key, jnp.ones_like(old), means, lowest, top)
    return jnp.where(is_gap, old, jnp.where(is_own, top, rivals))


def _row_heights(key: Array, model: Model, predictor: Array, position: Position) -> Heights:
    rows = model.likelihood
    if not capabilities.compares_rows(model.family):
        return lambda x: model.tempered(rows.row_log_densities(x, position))
    given = rows.eta(predictor), rows.y, model.tempered(rows.weights), rows.values(position)
    separate = capabilities.separated(model.family, key, *given)
    return lambda x: separate(rows.eta(x))


def _numbers(
    key: Array, model: Model, position: Position, heights: Heights, predictor: Array, memory: Memory
) -> tuple[Array, Array]:
    """Each row's missing numbers, from X's model times a Gaussian for y; and the new predictor."""
    gaps, family, dtype, (key, latent_key) = (
        _gaps(model),
        model.family,
        model.dtype,
        bits.split(key),
    )
    slopes, old = _slopes(model, position), memory["values"]
    variances = take(memory["noise"], gaps.places)
    new = memory["means"] + jnp.sqrt(variances) * bits.normal(key, old.shape, dtype)
    is_exact = (
        family.gives("augment") and not family.gives("augment_cost") and not family.predictors
    )
    weights, response = jnp.zeros((), dtype), predictor
    if is_exact:
        given = latent_key, predictor, position, model.temperature
        weights, response, _ = model.likelihood.augment(*given)
    elif is_guided := not (model.likelihood.is_coupled or family.gives("augment_cost")):
        # Half the time without the pilot, which in a tail may be far too narrow.
        weights, response, _ = model.likelihood.pilot()
        weights = model.tempered(weights) * (bits.uniform(latent_key, (), dtype) < 0.5)
    if is_exact or is_guided:
        pull = weights * (response - predictor - _by_row(model, slopes, new - old))
        pull += jnp.sqrt(weights) * bits.normal(key, pull.shape, dtype, stream=1)
        pull /= 1 + weights * _by_row(model, slopes, slopes * variances)
        new += variances * slopes * take(once(pull), gaps.rows)
    moved = once(predictor + _by_row(model, slopes, new - old))
    if is_exact:
        return new, moved
    gain = heights(moved) - heights(predictor)
    if is_guided:
        gain += weights * ((response - moved) ** 2 - (response - predictor) ** 2) / 2
    is_accepted = _accepts(key, gain)
    new = jnp.where(take(is_accepted, gaps.rows), new, old)
    return new, jnp.where(is_accepted, moved.T, predictor.T).T


def _levels(
    key: Array, model: Model, position: Position, heights: Heights, predictor: Array, memory: Memory
) -> Array:
    """Each row's missing levels are proposed from X's model, and accepted by its y."""
    gaps, old = _gaps(model), memory["hidden"]
    drawn = memory["level_means"] + bits.normal(key, old.shape, model.dtype)
    new, (levels, columns) = (
        jnp.where(jnp.isnan(gaps.levels), drawn, old),
        gaps.variables.indicators,
    )
    change = (_indicators(model, new) - _indicators(model, old))[:, levels]
    gain = heights(predictor + matmul(change, position["beta"][columns])) - heights(predictor)
    return jnp.where(_accepts(key, gain)[:, None], new, old)


def _accepts(key: Array, gain: Array) -> Array:
    return once(bits.exponential(key, gain.shape, gain.dtype, stream=2) + gain) > 0


def _slopes(model: Model, position: Position) -> Array:
    """Of its row's predictors, in each gap's standardised value."""
    gaps = _gaps(model)
    units = jnp.where(gaps.is_real, take(gaps.variables.scale, gaps.places), 0)
    return once((take(position["beta"], gaps.columns).T * units * _scales(model, gaps.rows)).T)


def _by_row(model: Model, slopes: Array, values: Array) -> Array:
    def total(each: Array) -> Array:
        return sum_by_segment(each * values, _gaps(model).rows, model.design.shape[0])

    return jax.vmap(total, 1, 1)(slopes) if model.family.predictors else total(slopes)


def _with_levels(model: Model, hidden: Array) -> Any:
    dense: Any = model.design.of_one_predictor
    levels, columns = _gaps(model).variables.indicators
    if not len(levels):
        return dense
    return dense.with_columns(columns, _indicators(model, hidden)[:, levels])


def _indicators(model: Model, hidden: Array) -> Array:
    """As the design would hold them, for each level."""
    gaps = _gaps(model)
    is_largest = hidden == _largest(gaps, hidden)[:, gaps.variables.owners]
    low, high = gaps.variables.ends[:, None]
    is_chosen = jnp.where(jnp.isnan(gaps.levels), is_largest, gaps.levels == 1)
    return (jnp.where(is_chosen, high, low).T * _scales(model, slice(None))).T


def _largest(gaps: Gaps, hidden: Array) -> Array:
    """Of each factor's."""
    starts = np.cumsum(list(map(len, gaps.variables.factors)))[:-1]
    return jnp.stack([part.max(axis=1) for part in jnp.split(hidden, starts, axis=1)], axis=1)


def _scales(model: Model, rows: Any) -> Any:
    """What least squares has multiplied those rows by."""
    each = capabilities.row_scale(model.family, model.likelihood.weights, model.likelihood.per_row)
    return 1 if each is None else each[rows]


def _gaps(model: Model) -> Gaps:
    assert model.gaps is not None
    return model.gaps
