"""Moving each of the largest coefficients to another column that could take its effect."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks
from jbridge._src.model.model import Model
from jbridge._src.moves.following import rough_information
from jbridge._src.random import bits, metropolis
from jbridge._src.random.categorical import categorical
from jbridge._src.xla import loops
from jbridge._src.xla.fusion import once


class Exchange(Move):
    """For sparse fits, where one of several correlated columns takes an effect.

    Each coefficient that stands out changes places with another, perhaps with both signs turned.
    The other is chosen by the likelihood's gradient. It works in every family and design, under the
    bridge or the horseshoe, and costs two to four passes over X for each.

    Args:
        count: The most that are moved in a sweep.
        prominence: One stands out if its square is this many times log p times the mean square.
    """

    reports_failures = True
    name = "exchange"

    count: int = 10
    prominence: float = 5.0

    def __post_init__(self) -> None:
        checks.require_count("count", self.count, 1)
        checks.require("prominence", self.prominence, checks.is_nonnegative, "non-negative")

    def require_supported(self, model: Model) -> None:
        if not can_exchange(model):
            raise ValueError("Exchange needs the bridge prior or the horseshoe.")

    def prepare(self, model: Model) -> Model:
        design = model.design
        return model.with_design(design.explicit.with_squares()) if design.is_explicit else model

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, columns, likelihood = state.position, model.columns, model.likelihood
        theta, pilot = columns.join(position), likelihood.pilot().weights
        kinds = jnp.asarray(capabilities.kinds(model.prior, columns.num_shrunk), model.dtype)
        kinds = columns.spread(kinds, jnp.nan)
        information = rough_information(model, pilot) / pilot.mean()
        every = jnp.arange(columns.size, dtype=jnp.int32)
        # How many are moved depends only on their sizes, which no exchange alters.
        sizes = jnp.where(jnp.isnan(kinds), 0, theta**2)
        leaders = once(lax.top_k(sizes.astype(jnp.float32), min(self.count, columns.size))[1])
        least = self.prominence * math.log(columns.num_shrunk) * sizes.sum() / columns.num_shrunk
        count = (sizes[leaders] > least).sum(dtype=jnp.int32)

        def offers(here: Array, value: Array, without: Array) -> Array:
            """Log weights for each place and sign. A step is no longer than Newton's would be."""
            slope, bend = likelihood.slope_and_curvature(without, position)
            slope = model.design.correlate(once(model.tempered(slope)))
            bend = information * abs(model.tempered(bend)).mean()
            is_alike = (kinds == kinds[here]) & (columns.precision == columns.precision[here])
            is_open = is_alike & (every != here) & (bend > 0)
            longest = jnp.where(is_open | (every == here), abs(slope) / bend, 0)
            step = jnp.sign(value) * jnp.minimum(abs(value), jnp.nan_to_num(longest).max())
            gains = jnp.stack([step * slope, -step * slope]) - (step**2 * bend / 2)[None, :]
            return once(jnp.where(is_open[None, :], gains, -jnp.inf))

        def log_likelihood(predictor: Array) -> Array:
            return model.tempered(likelihood.row_log_densities(predictor, position))

        def visit(turn: Array, carry: Any) -> Any:
            (theta, predictor, leaders), uniforms = (
                carry,
                bits.uniform(key, (3,), model.dtype, turn),
            )
            here = leaders[turn]
            column = _column(model, here)
            forward = offers(here, theta[here], predictor - theta[here] * column)
            choice, total = categorical(uniforms, forward.ravel())
            is_turned, there = jnp.divmod(choice, columns.size)
            pair, other = jnp.stack([here, there]), _column(model, there)
            old, new = theta[pair], (1 - 2 * is_turned) * theta[pair[::-1]]
            moved = predictor + (new[0] - old[0]) * column + (new[1] - old[1]) * other
            back = offers(there, new[1], moved - new[1] * other)
            gain = (log_likelihood(moved) - log_likelihood(predictor)).sum()
            gain += back[is_turned, here] - jax.nn.logsumexp(back)
            gain -= forward[is_turned, there] - total
            places = jnp.where(leaders == here, there, jnp.where(leaders == there, here, leaders))
            after = theta.at[pair].set(new), moved, places
            is_accepted = uniforms[2] < metropolis.acceptance_chance(gain)
            return jax.tree.map(lambda *two: jnp.where(is_accepted, *two), after, carry)

        start = theta, model.predictor(position), leaders
        theta, predictor, _ = loops.fori_loop(jnp.int32(0), count, visit, start)
        position = position | columns.split(theta)
        if not columns.is_softmax:  # whose `split` may shift the predictors
            model.remember(position, predictor)
        return state._replace(position=position), Info()


def can_exchange(model: Model) -> bool:
    return capabilities.kinds(model.prior, model.columns.num_shrunk) is not None


def _column(model: Model, place: Array) -> Array:
    if model.design.is_explicit:
        return model.design.explicit.by_column.columns_at(place[None])[:, 0]
    return model.design.predict(once(jnp.zeros(model.columns.size, model.dtype).at[place].set(1)))
