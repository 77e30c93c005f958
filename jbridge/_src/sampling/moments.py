"""Running means and variances, in place of stored draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jbridge._src.moves.windows import track_variance


class Moments(NamedTuple):
    """Each chain's mean and variance (divisor: draws − 1), with shape (chain, ...)."""

    mean: dict[str, Array]
    variance: dict[str, Array]


class Totals(NamedTuple):
    num_draws: Array
    tracked: dict[str, dict[str, Array]]


def init(shapes: dict[str, Any], dtype: DTypeLike) -> Totals:
    zeros = {name: jnp.zeros(x.shape, dtype) for name, x in shapes.items()}
    return Totals(jnp.int32(0), {name: {"mean": x, "variance": x} for name, x in zeros.items()})


def update(totals: Totals, draw: dict[str, Array]) -> Totals:
    count = totals.num_draws + 1
    tracked = {
        name: track_variance(x, draw[name].astype(x["mean"].dtype), count)
        for name, x in totals.tracked.items()
    }
    return Totals(count, tracked)


def final(totals: Totals) -> Moments:
    def unbiased(variance: Array) -> Array:
        return variance + variance / (totals.num_draws - 1).astype(variance.dtype)

    return Moments(
        {name: x["mean"] for name, x in totals.tracked.items()},
        {name: unbiased(x["variance"]) for name, x in totals.tracked.items()},
    )
