"""Zolotarev's pair behind the bridge's local variances, as scores that are nearly standard normal.

With a = α/2 and k = (1 − a)/a, a stable variate is S = a ((1 − a)/E)^k exp(ζ(U)/a), and a variance
is τ²/2S. Under the prior of a group of m, E is Gamma(1 + mk/2), and U has density ∝ exp(−mζ/2a).
S has no density in closed form, but these two have. So piecewise linear tables, which are only
close to their quantile functions, can be corrected exactly.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py
from scipy import special

from jbridge._src.random.tilted_stable import log_zolotarev, tilted_pair
from jbridge._src.xla import elementary
from jbridge._src.xla.fusion import once
from jbridge._src.xla.segments import take

_CELLS, _REACH = 512, 6.0  # the tables cover scores in ±_REACH
_WIDTH = 2 * _REACH / _CELLS
_KNOTS = np.linspace(-_REACH, _REACH, _CELLS + 1)


class Sizes(NamedTuple):
    """Those of the groups that share a variance."""

    distinct: tuple[int, ...] = (1,)
    kinds: Any = 0  # each group's place in `distinct`

    def spread(self, values: Array) -> Array:
        return values[0] if len(self.distinct) == 1 else take(values, self.kinds)


def draw_scores(key: Array, index: Array, strength: Array, sizes: Sizes) -> Array:
    """The scores of E and of U, as two rows, given `strength` = ν‖β‖^α."""
    log_gamma, angle = tilted_pair(key, index, strength)
    shapes, gammas, angles = _tables(index, sizes)
    centred = log_gamma - sizes.spread(jnp.log(shapes))
    return once(jnp.stack([_score(gammas, sizes, centred), _score(angles, sizes, angle)]))


def log_stable(scores: Array, index: Array, sizes: Sizes) -> tuple[Array, Array]:
    """log S, and the log of the scores' prior density over a standard normal one."""
    shapes, gammas, angles = _tables(index, sizes)
    centred, gamma_slope = _read(gammas, sizes, scores[0])
    angle, angle_slope = _read(angles, sizes, scores[1])
    bend = log_zolotarev(index, angle) / index
    halves, power = np.array(sizes.distinct, index.dtype) / 2, (1 - index) / index
    level = jnp.log(index) + xlog1py(power, -index)
    constant = shapes * (jnp.log(shapes) - 1) - halves * level - gammaln(1 + halves / index)
    constant += special.gammaln(1 + halves).astype(index.dtype) + math.log(2)
    weight = sizes.spread(constant) - sizes.spread(shapes) * elementary.exp_remainder(centred)
    weight += gamma_slope + angle_slope - sizes.spread(jnp.asarray(halves)) * bend
    weight += (scores[0] ** 2 + scores[1] ** 2) / 2
    is_inside = abs(scores[1]) < _REACH
    result = level - power * (sizes.spread(jnp.log(shapes)) + centred) + bend
    return jnp.where(is_inside, result, 0), jnp.where(is_inside, weight, -jnp.inf)


def rank(scores: Array) -> Array:
    """Roughly the log variance at an α of ¼, less a constant."""
    return 4 * scores[0] - jnp.maximum(scores[1] + 1, 0) ** 2 / 2


def _tables(index: Array, sizes: Sizes) -> tuple[Array, Array, Array]:
    """For each size: E's shape, and the knots of log(E / shape) and of U."""
    shapes = 1 + np.array(sizes.distinct, index.dtype) * (1 - index) / (2 * index)
    spreads = 1 / jnp.sqrt(shapes)
    gammas = jax.vmap(lambda x: x * _between(_gamma_knots(), x))(spreads)
    angles = np.stack([_angle_knots(_nearby(m)) for m in sizes.distinct], axis=1)
    return shapes, once(gammas), once(_between(angles, jnp.cbrt(1 - index)))


def _between(rows: np.ndarray, share: Array) -> Array:
    table, place = jnp.asarray(rows, share.dtype), share * (len(rows) - 1)
    row = jnp.clip(place.astype(jnp.int32), 0, len(rows) - 2)
    return table[row] + (place - row) * (table[row + 1] - table[row])


def _read(knots: Array, sizes: Sizes, score: Array) -> tuple[Array, Array]:
    """The value, and the log of its slope. The end cells go on beyond the table."""
    place = (score + _REACH) / _WIDTH
    cell = jnp.clip(jnp.floor(place), 0, _CELLS - 1)
    rises = jnp.diff(knots)
    cells = once(jnp.stack([knots[:, :-1], rises, elementary.log(rises / _WIDTH)]).reshape(3, -1))
    flat = cell.astype(jnp.int32) + _CELLS * sizes.kinds
    start, rise, log_slope = (take(x, flat) for x in cells)
    return once(start + (place - cell) * rise), log_slope


def _score(knots: Array, sizes: Sizes, value: Array) -> Array:
    """The inverse of `_read`, by bisection."""
    knots, first = knots.ravel(), (_CELLS + 1) * sizes.kinds
    cell = jnp.zeros(value.shape, jnp.int32)
    for bit in reversed(range(_CELLS.bit_length() - 1)):
        cell = once(jnp.where(take(knots, first + cell + 2**bit) <= value, cell + 2**bit, cell))
    low, high = take(knots, first + cell), take(knots, first + cell + 1)
    return (cell + (value - low) / (high - low)) * _WIDTH - _REACH


def _nearby(size: int) -> int:
    """Large groups share tables, which keeps the compiled program small."""
    return size if size <= 4 else 2 ** round(math.log2(size))


@functools.cache
def _gamma_knots() -> np.ndarray:
    """log(E / shape) √shape, in rows of evenly spaced 1/√shape."""
    spreads = np.linspace(0, 1, 33)[1:, None]
    tails, shapes = special.ndtr(-abs(_KNOTS)), spreads**-2
    below, above = special.gammaincinv(shapes, tails), special.gammainccinv(shapes, tails)
    return np.vstack([_KNOTS, np.log(np.where(_KNOTS < 0, below, above) / shapes) / spreads])


@functools.cache
def _angle_knots(size: int) -> np.ndarray:
    """U, in rows of evenly spaced ∛(1 − a), since near a = 1 it changes only close to π."""
    edges = np.pi * np.sin(np.linspace(0, np.pi / 2, 2049)) ** 2
    angle, rows = (edges[1:] + edges[:-1]) / 2, []
    for a in np.clip(1 - np.linspace(0, 1, 65) ** 3, 1e-6, 1):
        log_sincs = np.log(np.sinc(np.outer([a, 1 - a, 1], angle) / np.pi))
        masses = np.exp(-size / (2 * a) * (np.array([a, 1 - a, -1]) @ log_sincs)) * np.diff(edges)
        shares = np.append(0, np.cumsum(masses)) / masses.sum()
        rows.append([0, *np.interp(special.ndtr(_KNOTS[1:-1]), shares, edges), np.pi])
    return np.array(rows)
