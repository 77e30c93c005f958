"""Rows in bins of their predictions, and each bin's mean outcome with its 95% interval."""

import numpy as np

from jbridge._src.core import rounding
from jbridge._src.tables.data import Data

_LEVEL, _Z = 0.975, 1.959963984540054

Estimate = tuple[np.ndarray, np.ndarray]  # the means, and the ends, of shape (2, bin)


def assign(x: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Bins of about equal weight. Equal rows share one, though a product may round them apart."""
    x = rounding.tied({"x": x}, rounding.epsilon_of())["x"]
    values, places = np.unique(x, return_inverse=True)
    below = np.cumsum(np.bincount(places, weights))
    wanted = below[-1] * np.arange(1, count) / count * (1 - 1e-12)  # sums round apart too
    edges = values[np.searchsorted(below, wanted)]
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


def means(bins: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount(bins, weights * y) / np.bincount(bins, weights)


def shares(bins: np.ndarray, y: np.ndarray, data: Data) -> Estimate:
    """Wilson's interval."""
    mean, step = means(bins, y, data.emphasis), _Z**2 / _sizes(bins, data)
    reach = np.sqrt(step * mean * (1 - mean) + step**2 / 4)
    return mean, ((mean + step / 2 + [-reach, reach]) / (1 + step)).clip(0, 1)


def rates(bins: np.ndarray, y: np.ndarray, data: Data) -> Estimate:
    """The score interval for a variance in proportion to the mean: for counts, at least Poisson."""
    mean, sizes = means(bins, y, data.emphasis), _sizes(bins, data)
    dispersion = _variances(bins, y, data) / np.where(mean > 0, mean, 1)
    step = _Z**2 / sizes * (dispersion if (data.y % 1).any() else np.fmax(dispersion, 1))
    reach = np.sqrt(step * mean + step**2 / 4)
    return mean, (mean + step / 2 + [-reach, reach]).clip(min=0)


def averages(bins: np.ndarray, y: np.ndarray, data: Data) -> Estimate:
    """Student's interval. A bin of one row has none."""
    from scipy.special import stdtrit

    mean, sizes = means(bins, y, data.emphasis), _sizes(bins, data)
    reach = stdtrit(sizes - 1, _LEVEL) * np.sqrt(_variances(bins, y, data) / sizes)
    return mean, mean + np.array([-reach, reach])


def _sizes(bins: np.ndarray, data: Data) -> np.ndarray:
    """How many observations each bin has. For a survey, Kish's effective number."""
    totals = np.bincount(bins, data.counts)
    if not data.origin.is_survey:
        return totals
    return totals**2 / np.bincount(bins, data.counts * data.weights)


def _variances(bins: np.ndarray, y: np.ndarray, data: Data) -> np.ndarray:
    squares = means(bins, (y - means(bins, y, data.emphasis)[bins]) ** 2, data.emphasis)
    sizes = _sizes(bins, data)
    return squares * sizes / np.where(sizes > 1 + 1e-9, sizes - 1, np.nan)
