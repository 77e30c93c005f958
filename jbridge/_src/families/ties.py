"""Ties in y, at which a density has no finite height."""

import numpy as np

from jbridge._src.families.rough_fit import RoughFit
from jbridge._src.xla.namespaces import median


def grid_step(y: np.ndarray) -> float:
    """If y is counted or rounded, the step between its values. Otherwise 0."""
    values = np.unique(y)
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-12 * np.minimum(abs(values[1:]), abs(values[:-1]))]
    if not gaps.size:
        return 0.0
    steps = gaps / gaps.min()
    # Most, since outliers need not be rounded. Far apart, any two numbers are whole steps apart.
    is_whole = (abs(steps - steps.round()) < 1e-3) & (steps < 1e6)
    return float(gaps.min()) if is_whole.mean() > 0.75 else 0.0


def commonest(fit: RoughFit) -> np.ndarray:
    """The rows with the value that has the most weight, among those that several rows share."""
    _, places, counts = np.unique(fit.y, return_inverse=True, return_counts=True)
    totals = np.bincount(places, fit.weights) * (counts > 1)
    return (places == totals.argmax()) & totals.any()


def breadth(fit: RoughFit, residual: np.ndarray, is_tied: np.ndarray) -> float:
    """The range that tied rows are taken to stand for: their share of the others' residual."""
    if is_tied.all():
        return 0.0
    typical = min(median(abs(residual[~is_tied]), fit.weights[~is_tied]), fit.spread)
    return float(np.average(is_tied, weights=fit.weights)) * typical


def resolution(fit: RoughFit, residual: np.ndarray) -> float:
    """The least distance over which the residuals can be said to have a density."""
    return max(grid_step(fit.y), breadth(fit, residual, commonest(fit)), fit.precision)
