"""Random-walk Metropolis for the hyperparameters.

blackjax's `random_walk` does the same, but makes several `jax.random` calls a step, each a loop
of its own on CPU. Here all the steps share one call: see `benchmarks/variates.py`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.errors import failures
from jbridge._src.errors.failures import Failure
from jbridge._src.random import bits
from jbridge._src.xla import elementary, loops

NUM_STEPS = 4
# In rough sds. Too wide costs only its logarithm, and too narrow makes a random walk.
SLICE_WIDTH = 20
_MAX_SHRINKS = 200


def walk_with_aux(
    key: Array, log_density: Callable[[Array], tuple[Array, Any]], start: Array, scales: Array
) -> tuple[Array, Any, Array]:
    """Take one step for each row of `scales`, by that row times a standard normal.

    Returns the end point, what else `log_density` returned there, and each step's acceptance
    probability. A proposal whose density is NaN is rejected.
    """
    uniforms = bits.uniform(key, (2, len(scales)), start.dtype)

    def step(current: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        scale, normal, uniform = inputs
        x, (height, _) = current
        proposed = x + scale * normal
        candidate = (proposed, log_density(proposed))
        chance = acceptance_chance(candidate[1][0] - height)
        chosen = jax.tree.map(lambda a, b: jnp.where(uniform < chance, a, b), candidate, current)
        return chosen, chance

    steps = (scales, elementary.normal_quantile(uniforms[0]), uniforms[1])
    (end, (_, aux)), chances = loops.scan(step, (start, log_density(start)), steps)
    return end, aux, chances


def walk(
    key: Array, log_density: Callable[[Array], Array], start: Array, step_size: Array | float
) -> tuple[Array, Array]:
    """A few steps in one dimension: the end point and the mean acceptance probability."""
    scales = jnp.full(NUM_STEPS, step_size, start.dtype)
    end, _, chances = walk_with_aux(key, lambda x: (log_density(x), None), start, scales)
    return end, chances.mean()


def walk_log(
    key: Array, log_density: Callable[[Array], Array], start: Array, step_size: Array | float
) -> tuple[Array, Array, Array]:
    """`walk` on the logarithm of a number whose prior is a user's function; and any failure."""
    shift, acceptance = walk(
        key, lambda x: log_density(start * jnp.exp(x)) + x, jnp.zeros_like(start), step_size
    )
    end = start * jnp.exp(shift)
    height = log_density(end)
    outside = failures.flag(~jnp.isfinite(height), Failure.OUTSIDE_PRIOR)
    failure = failures.first(failures.range_failure(end), outside, failures.density_failure(height))
    return end, acceptance, failure


def slice_step(
    key: Array,
    log_ratio: Callable[[Array], Array],
    width: Array,
    room: Any = (jnp.inf, jnp.inf),
) -> tuple[Array, Array]:
    """A distance, by shrinking a window about 0 (Neal, 2003); and whether one was found.

    `room` is how far it may go backward and forward.
    """
    share, level = bits.uniform(key, (2,), width.dtype)
    ends = -jnp.minimum(room[0], share * width), jnp.minimum(room[1], (1 - share) * width)

    def shrink(state: Any) -> Any:
        count, low, high, *_ = state
        t = low + (high - low) * bits.uniform(key, (), width.dtype, stream=count)
        is_inside = log_ratio(t) > jnp.log(level)
        return count + 1, jnp.where(t < 0, t, low), jnp.where(t < 0, high, t), t, is_inside

    first = jnp.int32(1), *ends, jnp.zeros((), width.dtype), jnp.bool_(False)
    return loops.while_loop(lambda x: ~x[4] & (x[0] < _MAX_SHRINKS), shrink, first)[3:]


def best_on_grid(log_density: Callable[[Array], Array], centre: Array) -> Array:
    """A start for `walk_log`. It searches far, since a prior may have no mass near `centre`."""
    grid = centre * jnp.exp(jnp.linspace(-25, 25, 1001, dtype=centre.dtype))
    heights = lax.map(lambda x: log_density(x) + jnp.log(x), grid)
    return grid[jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))]


def acceptance_chance(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
