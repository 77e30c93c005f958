"""Numbers that are equal but for floating-point rounding, where only their order matters.

A difference, such as exit age less entry age, carries the rounding of its terms, which may be far
larger than it is. So a tolerance alone would have to be loose enough to merge real differences.
Numbers are tied only if they are also far closer to each other than to their neighbours. Every
test is of a ratio, so none depends on the unit.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_EPSILON = float(np.finfo(float).eps)
_ISOLATION = 20  # how many times closer than their neighbours tied numbers must be


def epsilon_of(*arrays: Any) -> float:
    """The relative rounding of the coarsest."""
    floats = [x.dtype for x in arrays if jax.dtypes.issubdtype(x.dtype, np.floating)]
    return max([_EPSILON, *(float(jax.numpy.finfo(dtype).eps) for dtype in floats)])


def tied(
    arrays: Mapping[str, np.ndarray], epsilon: float, used: Any = True
) -> dict[str, np.ndarray]:
    """With the least of each set of tied numbers in place of the others, across all the arrays."""
    counted = {name: np.isfinite(x) & used for name, x in arrays.items()}
    values = np.unique(np.concatenate([x[counted[name]] for name, x in arrays.items()]))
    least, result = _least_of_each(values.astype(float), epsilon), {}
    for name, x in arrays.items():
        result[name] = x.astype(values.dtype)
        result[name][counted[name]] = least[np.searchsorted(values, x[counted[name]])]
    return result


def snapped(wanted: np.ndarray, known: np.ndarray, epsilon: float) -> np.ndarray:
    """Each of `wanted`, or else the one of `known` that it equals but for rounding."""
    values = np.unique(known)
    places = np.searchsorted((values[1:] + values[:-1]) / 2, wanted)
    limit = np.minimum(_tolerances(values, epsilon), _room(values, values) / _ISOLATION)
    return np.where(abs(wanted - values[places]) <= limit[places], values[places], wanted)


def _least_of_each(values: np.ndarray, epsilon: float) -> np.ndarray:
    if len(values) < 2:
        return values
    is_first = np.append(True, np.diff(values) > _tolerances(values, epsilon)[1:])
    lows, highs = values[is_first], values[np.roll(is_first, -1)]
    widths = highs - lows
    blur = _ISOLATION * widths / _room(lows, highs, np.abs(values).max())
    # Continuous numbers fall close together too, but seldom. So the fewer the sets, the sharper
    # they must be, by the rule of Benjamini and Hochberg (1995).
    ranked = np.sort(blur[widths > 0])
    limit = ranked[ranked <= np.arange(1, len(ranked) + 1) / len(lows)].max(initial=0)
    # Those sets show how large the rounding is, which speaks for the rest.
    is_tied = (blur <= 1) & (widths <= 2 * widths[blur <= limit].max(initial=0))
    sets = np.cumsum(is_first) - 1
    return np.where(is_tied[sets], lows[sets], values)


def _tolerances(values: np.ndarray, epsilon: float) -> np.ndarray:
    """For each, its own rounding, or that of terms which were far larger than their spread."""
    spread = np.ptp(np.quantile(values, [0.05, 0.95]))
    inherited = min(4096 * epsilon, epsilon ** (2 / 3)) * spread
    return np.maximum(4 * epsilon * abs(values), np.minimum(inherited, abs(values) / 100))


def _room(lows: np.ndarray, highs: np.ndarray, if_alone: float = np.inf) -> np.ndarray:
    """The distance from each range to the nearer of its neighbours."""
    gaps = lows[1:] - highs[:-1]
    return np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]) if gaps.size else np.r_[if_alone]
