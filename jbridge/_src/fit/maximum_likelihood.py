"""What the data say of each coefficient before any shrinkage, for the defaults to make room for."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import assembly
from jbridge._src.design import matrices, row_blocks
from jbridge._src.model import laplace
from jbridge._src.model.model import Model
from jbridge._src.priors.bridge import Bridge
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.data import Data
from jbridge._src.xla import programs

COLLINEAR = 16  # a variance inflation factor
_FAINT = 5  # sds
_MAX_SPARSE_ENTRIES, _SMALL_ENTRIES = 2**24, 2**16


class Estimates(NamedTuple):
    """For each column of the scaled design, by maximum likelihood; or else that it is unknown."""

    size: np.ndarray  # of its coefficient, the largest over its predictors; 0
    error: np.ndarray  # infinite
    inflation: np.ndarray  # of its variance, by the other columns; 1
    is_faint: bool = False  # whether the shrunk columns together explain little more than chance


def estimate(problem: Problem, levels: list[int]) -> Estimates:
    """`levels` are the columns to do without, if all of them together are too many."""
    data, width = problem.sampled_data, problem.scaling.width
    estimates = Estimates(np.zeros(width), np.full(width, np.inf), np.ones(width))
    family = problem.family
    most = min(laplace.MAX_SIZE // (len(family.predictors) or 1), data.counts.sum() / 2)
    if not row_blocks.is_dense(data.X):
        most = min(most, _MAX_SPARSE_ENTRIES / len(data.y))
    places = np.delete(np.arange(width), levels if width >= most else [])
    if not 0 < len(places) < most:
        return estimates
    X = problem.scaling.lazy_design(data.X)
    X = X if row_blocks.is_dense(X) and len(places) == width else matrices.dense_columns(X, places)
    gram = _gram(X, data.emphasis)
    covariance = _inverse(gram)
    inflation = (gram.diagonal() * covariance.diagonal()).clip(min=1)
    # Where no prior depends on it, a rough fit will do.
    is_rough = family.default_slab == math.inf and inflation.max() < COLLINEAR
    if capabilities.is_least_squares(family) or (is_rough and not family.predictors):
        beta, covariance = _least_squares(problem, data, X, covariance)
    else:
        beta, covariance = _by_newton(problem, data, X[:])
    variance = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    estimates.size[places] = abs(beta).reshape(len(places), -1).max(axis=1)
    estimates.error[places] = variance.reshape(len(places), -1).max(axis=1) ** 0.5
    estimates.inflation[places] = inflation

    if not problem.shrinks:
        return estimates
    is_shrunk = np.repeat(~np.isin(places, problem.scaled_unshrunk), len(beta) // len(places))
    beta, covariance = beta[is_shrunk], covariance[is_shrunk][:, is_shrunk]
    excess = beta @ _inverse(covariance) @ beta - len(beta)  # Wald's χ², less its mean by chance
    return estimates._replace(is_faint=bool(excess < _FAINT * math.sqrt(2 * len(beta))))


def _gram(X: Any, weights: np.ndarray) -> np.ndarray:
    def part(rows: slice, block: np.ndarray) -> np.ndarray:
        weighted = block * np.sqrt(weights[rows])[:, None]
        return weighted.T @ weighted

    totals = weights @ X
    return row_blocks.total(X, part) - np.outer(totals, totals) / weights.sum()


def _inverse(gram: np.ndarray) -> np.ndarray:
    """A generalised one, since a factor's levels are dependent."""
    roots = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    units = np.outer(roots, roots)
    return np.linalg.pinv(gram / units, rtol=1e-12, hermitian=True) / units


def _least_squares(problem: Problem, data: Data, X: Any, covariance: np.ndarray) -> Any:
    """In NumPy, so that a Gaussian fit compiles nothing for a new number of rows."""
    weights = data.emphasis
    y = np.where(weights > 0, data.y - data.offset, 0) / problem.scaling.y_scale
    y -= np.average(y, weights=weights)
    beta = covariance @ (weights * y @ X)
    residual = y - X @ beta
    squares = weights @ (residual - np.average(residual, weights=weights)) ** 2
    noise = squares / (data.counts.sum() - len(beta) - 1)
    return beta, noise * covariance


def _by_newton(problem: Problem, data: Data, X: np.ndarray) -> Any:
    scaling = problem.scaling
    model = assembly.assemble(
        X,
        scaling.response(data.y),
        problem.family.rescaled(scaling.y_scale),
        Bridge(),
        data.per_row,
        intercept=problem.intercept,
        unshrunk=(),
        weights=data.weights,
        offset=data.offset / scaling.y_scale,
        solver="cholesky",
    )
    theta, precision = jax.device_get(_peak(X.size < _SMALL_ENTRIES)(model))
    if not (np.isfinite(theta).all() and np.isfinite(precision).all()):
        theta, precision = np.zeros_like(theta), np.zeros_like(precision)
    size = X.shape[1] * (len(problem.family.predictors) or 1)
    return theta[:size], _inverse(precision)[:size, :size]


@functools.cache
def _peak(is_small: bool) -> Any:
    """It runs once, so a small one is not worth optimising."""

    def peak(model: Model) -> laplace.Peak:
        return laplace.peak(model.for_sampling())

    options = {"xla_backend_optimization_level": 0} if is_small else {}
    return programs.jit(peak, compiler_options=options)
