"""The coefficients under a prior with exact zeros: which are included, and their values.

A sweep picks every included unit, and each excluded one with a chance of its own. Given that pick
the posterior is the same but for those chances, which divide the prior odds. So it is exact for
any chances, and warm-up sets them from the inclusion probabilities, as Griffin, Łatuszyński and
Steel (2021) do. The picked columns are then updated together, in as many windows as they need.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import require_method
from jbridge._src.core.prior import blocks_of
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks, failures
from jbridge._src.model.model import Model
from jbridge._src.moves import subsets
from jbridge._src.random import bits
from jbridge._src.solvers import base
from jbridge._src.solvers.base import Quadratic
from jbridge._src.xla import elementary, lapack, linalg, loops
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.segments import take

_MAX_ALWAYS = 16  # unshrunk columns that are in every window. If there are more, they take turns
_EAGERNESS = 3  # a unit's chance of being picked, over its inclusion probability
_REMOVED = 3  # included units for which each lesson looks for stand-ins
_LESSON_ENTRIES = 150_000  # of X, for each sweep between two lessons of warm-up
_MIN_LESSONS = 50
_STRIP = 8  # columns that a product with X reads at a time


class Inclusion(Move):
    """Add, drop and swap columns with their coefficients integrated out, then draw those.

    It is for a prior with exact zeros, and a family with a Gaussian augmentation. It is exact
    however many columns are included. On wide data it is much faster after warm-up.

    Args:
        size: The columns in a window.
    """

    reports_failures = True
    name = "inclusion"
    needs_all_rows = True

    size: int = 48

    def __post_init__(self) -> None:
        checks.require_count("size", self.size, 2)

    def require_supported(self, model: Model) -> None:
        if not capabilities.has_zeros(model.prior):
            raise ValueError("Inclusion needs a prior with exact zeros: Bridge(inclusion=...).")
        if not model.family.gives("augment") or model.family.predictors:
            raise ValueError(
                f"Inclusion needs a family with one predictor and a Gaussian augmentation, which "
                f'"{model.family.name}" is not. The Gaussian, logistic, Student t, quantile and '
                'exponential-power families are. Use sampler="auto".'
            )
        for block in blocks_of(model.prior):
            if not capabilities.has_zeros(block.prior):
                require_method(block.prior, "draw_precision", "a block beside exact zeros needs")

    def prepare(self, model: Model) -> Model:
        if not model.design.is_explicit:
            return model
        return model.with_design(model.design.explicit.with_transpose())

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        return {"probability": jnp.zeros(model.columns.size, model.dtype)}

    def learns(self, model: Model) -> bool:
        return model.columns.size > self.size

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        """A moving average of rough inclusion probabilities, in which early ones count least."""
        period = jnp.clip(total // _MIN_LESSONS, 1, 1 + model.design.size // _LESSON_ENTRIES)
        old = state.memory["probability"]

        def update() -> Array:
            key = bits.fold_in(jax.random.key(0), done)
            new = _rough_probabilities(key, model, state.position)
            return old + (new - old) * (3 / (3 + (done - 1) // period)).astype(old.dtype)

        new = loops.cond((done - 1) % period == 0, update, lambda: old)
        return state._replace(memory={"probability": new})

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, columns = state.position, model.columns
        pick_key, latent_key, window_key = bits.split(key, 3)
        theta, units = columns.join(position), _Units.of(model, position)
        always = np.array(
            columns.unshrunk if len(columns.unshrunk) <= _MAX_ALWAYS else (), np.int32
        )
        width = min(self.size + capabilities.largest_unit(model.prior) - 1, columns.size)
        width = min(width, columns.size - len(always))

        predictor = _predict_from_included(model, theta)
        model.remember(position, predictor)
        likelihood = model.likelihood.augment(latent_key, predictor, position, model.temperature)

        chances = jnp.ones_like(theta)
        if self.learns(model):
            rare = self.size / 4 / columns.size
            chances = jnp.minimum(1, rare + _EAGERNESS * units.led(state.memory["probability"]))
        uniforms = units.led(bits.uniform(pick_key, (2, columns.size), model.dtype).T).T
        is_picked = (units.is_in(theta) | (uniforms[0] < chances)).at[always].set(False)
        count = is_picked.sum(dtype=jnp.int32)
        # With room to spare, since those that overflow a window wait for another sweep.
        num_windows = jnp.where(count <= width, 1, 1 + count // max(1, self.size * 7 // 8))
        homes = (uniforms[1] * num_windows).astype(jnp.int32)
        units = units._replace(log_odds=units.log_odds - jnp.log(chances))

        def visit(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            places = _first_places(units.fitting(is_picked & (homes == i), width), width)
            theta, residual, failure = _update_window(
                bits.fold_in(window_key, i),
                model,
                position | columns.split(carry[0]),
                likelihood._replace(response=carry[1]),
                units,
                jnp.append(always, places),
            )
            return theta, residual, failures.first(carry[2], failure)

        start = theta, likelihood.response - predictor, jnp.int32(0)
        theta, residual, failure = loops.fori_loop(0, num_windows, visit, start)
        position = position | columns.split(theta)
        model.remember(position, likelihood.response - residual)
        return state._replace(position=position), Info(failure)


class _Units(NamedTuple):
    """The coefficients that go in and out together. Each array has an entry for each in θ."""

    leaders: Array | None  # the place of its unit's first; None if all are alone
    log_odds: Array  # of its unit's inclusion; infinite if that is certain

    @classmethod
    def of(cls, model: Model, position: Position) -> "_Units":
        columns, size = model.columns, model.columns.num_shrunk
        log_odds = jnp.full(
            size, capabilities.log_inclusion_odds(model.prior, position), model.dtype
        )
        leaders = capabilities.unit_leaders(model.prior, size)
        if leaders is not None:
            places = jnp.arange(columns.size, dtype=jnp.int32)
            leaders = places.at[columns.shrunk].set(take(places[columns.shrunk], leaders))
        return cls(leaders, columns.spread(log_odds, jnp.inf))

    def led(self, values: Array) -> Array:
        return values if self.leaders is None else take(values, self.leaders)

    def at_leaders(self, values: Array) -> Array:
        """Each unit's total in its leader's place, and 0 elsewhere."""
        return (
            values if self.leaders is None else jnp.zeros_like(values).at[self.leaders].add(values)
        )

    def is_in(self, theta: Array) -> Array:
        counts = self.led(self.at_leaders((theta != 0).astype(jnp.int32)))
        return (counts > 0) | (self.log_odds == jnp.inf)

    def fitting(self, is_picked: Array, width: int) -> Array:
        """Without any unit that a window would have only part of."""
        if self.leaders is None:
            return is_picked
        ends = jnp.cumsum(self.at_leaders(is_picked.astype(jnp.int32)))
        return is_picked & (self.led(ends) <= width)


class _Window(NamedTuple):
    """Some columns, on the rows of X that they touch."""

    rows: Array
    gram: Array  # weighted
    residual: Array

    @classmethod
    def of(cls, model: Model, left: Quadratic, places: Array) -> "_Window":
        design, (weights, residual, _) = model.design, left
        if design.is_orthogonal:  # and so diagonal
            norms = (
                design.predict(jnp.ones_like(residual)).at[places].get(mode="fill", fill_value=0)
            )
            own = residual.at[places].get(mode="clip")
            return cls(jnp.diag(norms), jnp.diag(weights * norms**2), own)
        rows = _columns_at(model, places)
        if weights.ndim:
            weighted = once(rows * jnp.sqrt(weights)[None, :])
            return cls(rows, matmul(weighted, weighted.T), residual)
        known = design.explicit.bordered_gram if design.is_explicit else None
        gram = matmul(rows, rows.T) if known is None else known[places[:, None], places[None, :]]
        return cls(rows, weights * gram, residual)


def _update_window(
    key: Array, model: Model, position: Position, left: Quadratic, units: _Units, places: Array
) -> tuple[Array, Array, Array]:
    """θ, the residual and any failure. `left` has the residual as its response.

    A place past the end stands for an idle coefficient, with no column and a precision of 1.
    """
    columns, (local_key, subset_key, normal_key) = model.columns, bits.split(key, 3)
    theta, is_real = columns.join(position), places < columns.size
    index = jnp.minimum(places, columns.size - 1)
    old, window = jnp.where(is_real, take(theta, index), 0), _Window.of(model, left, places)
    local = _draw_local(local_key, model, position, index)
    fixed, log_odds = take(columns.precision, index), take(units.log_odds, index)
    ridge, is_free = jnp.where(is_real, fixed + local, 1), is_real & (log_odds < jnp.inf)

    residual = once(window.residual + matmul(old, window.rows))  # with the whole window left out
    linear = matmul(window.rows, left.weights * residual)
    linear += jnp.where(is_real, fixed * take(columns.mean, index), 0)
    precision = window.gram + jnp.diag(ridge)

    leaders = None if units.leaders is None else jnp.where(is_real, take(units.leaders, index), -1)
    has_odds = is_free if leaders is None else is_free & (leaders == places)
    log_factors = jnp.where(is_free, jnp.log(ridge) / 2, 0) + jnp.where(has_odds, log_odds, 0)
    candidates = subsets.Candidates(precision, linear, log_factors, is_free, leaders)
    was_in = is_real & take(units.is_in(theta), index)
    is_in, is_sound = subsets.resample(subset_key, candidates, was_in)

    identity = jnp.eye(len(places), dtype=model.dtype)
    precision = jnp.where(is_in[:, None] & is_in[None, :], precision, identity)
    factor, normals = lapack.cholesky(precision), bits.normal(normal_key, is_in.shape, model.dtype)
    new = lapack.solve(factor, lapack.solve(factor, linear) + normals, transpose=True)
    new = once(jnp.where(is_in, new, 0))
    is_sound &= linalg.is_sound_pivot(factor.diagonal(), precision.diagonal())
    is_sound &= base.is_resolved(new, precision.diagonal())
    in_range = jnp.where(is_real & (is_free | (local != 0)), local, 1)
    failure = failures.first(failures.range_failure(in_range), base.precision_failure(is_sound))
    residual -= matmul(new, window.rows)
    if model.design.is_orthogonal:
        residual = left.response.at[places].set(residual, mode="drop")
    return theta.at[places].set(new, mode="drop"), residual, failure


def _draw_local(key: Array, model: Model, position: Position, index: Array) -> Array:
    """The local precisions at those places in θ, which are 0 for an unshrunk column."""
    columns = model.columns
    numbers = take(columns.spread(jnp.arange(columns.num_shrunk, dtype=jnp.int32), -1), index)
    drawn = capabilities.draw_included_precision(
        model.prior, key, jnp.maximum(numbers, 0), model.shrunk(position), position
    )
    return once(jnp.where(numbers >= 0, drawn.astype(model.dtype), 0))


def _first_places(flags: Array, count: int, skipped: Any = 0) -> Array:
    """Of the flags that are set. If there are too few, the rest are one past the end."""
    ranks = jnp.cumsum(flags, dtype=jnp.int32)
    wanted = skipped + jnp.arange(1, count + 1, dtype=jnp.int32)
    return jnp.searchsorted(ranks, wanted).astype(jnp.int32)


def _columns_at(model: Model, places: Array) -> Array:
    """As rows, with zeros for a place past the end."""
    design, size = model.design, model.columns.size
    if not design.is_explicit:
        return jax.vmap(design.predict)(jax.nn.one_hot(places, size, dtype=model.dtype))
    rows = design.explicit.by_column.columns_at(jnp.minimum(places, size - 1).astype(jnp.uint32)).T
    return jnp.where((places < size)[:, None], rows, 0)


def _predict_from_included(model: Model, theta: Array) -> Array:
    """Xθ, without reading the columns whose coefficients are 0."""
    if not model.design.is_explicit:
        return model.design.predict(theta)

    def add(i: Array, total: Array) -> Array:
        places = _first_places(theta != 0, _STRIP, i * _STRIP)
        return total + matmul(theta.at[places].get(mode="clip"), _columns_at(model, places))

    count = (theta != 0).sum(dtype=jnp.int32)
    start = jnp.zeros(model.design.shape[0], model.dtype)
    return loops.fori_loop(jnp.int32(0), (count + _STRIP - 1) // _STRIP, add, start)


def _rough_probabilities(key: Array, model: Model, position: Position) -> Array:
    """For each unit, its chance given the others, plus that of standing in for an included one.

    They only guide the picks, so no coefficient is integrated out but its own and the intercept.
    """
    columns, design, keys = model.columns, model.design, bits.split(key, 3)
    theta, units = columns.join(position), _Units.of(model, position)
    places = jnp.arange(columns.size, dtype=jnp.int32)
    is_free = (units.log_odds < jnp.inf) & (units.led(places) == places)
    is_in = is_free & units.is_in(theta)
    ranks = (bits.uniform(keys[0], (_REMOVED,), model.dtype) * is_in.sum()).astype(jnp.int32)
    removed = jnp.searchsorted(jnp.cumsum(is_in, dtype=jnp.int32), ranks + 1)
    parts = jnp.where(units.led(places)[None, :] == removed[:, None], theta[None, :], 0)
    intercept = places == columns.size - columns.has_intercept
    thetas = jnp.vstack([intercept, theta, parts])
    vectors = jax.lax.map(functools.partial(_predict_from_included, model), thetas)
    weights, response, _ = model.likelihood.augment(keys[1], vectors[1], position, None)
    local = _draw_local(keys[2], model, position, places)

    # Each column's products with the intercept's column, the residual and the removed effects.
    weighted = jnp.reshape(weights, (1, -1)) * vectors.at[1].set(response - vectors[1])
    scores, shared = jax.vmap(design.correlate)(weighted), matmul(weighted, vectors[0])
    means = scores[0] / jnp.where(shared[0] > 0, shared[0], 1)
    scores = scores - shared[:, None] * means[None, :]
    information = abs(design.information(weights) - shared[0] * means**2)
    spread = elementary.log1p(information / local)

    def log_odds_with(returned: Array) -> Array:
        gains = ((scores[1] + returned) ** 2 / (information + local) - spread) / 2
        return jnp.where(is_free, units.at_leaders(gains) + units.log_odds, -jnp.inf)

    log_odds = jax.vmap(log_odds_with)(jnp.vstack([information * theta, scores[2:]]))
    stand_ins = jax.nn.softmax(jnp.pad(log_odds[1:], ((0, 0), (0, 1))))[:, :-1]  # or none
    own = jax.nn.sigmoid(log_odds[0])
    return jnp.nan_to_num(jnp.maximum(own, is_in.sum() * stand_ins.mean(axis=0)))
