"""A quick sparse regression that gives each row's leave-one-out fit, by expectation propagation.

The coefficients' prior is a mixture of centred normals, whose weights are learnt, so it suits few
signals or many. Each is replaced by the Gaussian that matches its posterior's moments, and the
leave-one-out fits are those of the resulting ridge regression. It draws nothing and compiles
nothing, and takes a few dozen factorisations of the smaller Gram matrix.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_FIXED_VARIANCE, _MOST_VARIANCE, _LEAST_NOISE = 100.0, 4.0, 1e-6
_NUM_VARIANCES, _MAX_ROUNDS, _TOLERANCE = 12, 40, 2e-3
_DAMPING, _NULL_COUNT = 0.5, 2.0
_BLOCK_VALUES, _BLOCK_ROWS = 2**21, 1024

Rows = Callable[[slice], np.ndarray]


class Fit(NamedTuple):
    coefficients: np.ndarray  # of the shrunk columns
    held_out: np.ndarray  # their part of each row's fit, with one observation of that row left out
    error: float  # the mean square of the whole leave-one-out residual
    null_error: float  # that of the residual from the fixed columns alone


class _Ridge(NamedTuple):
    """The regression under independent normal priors."""

    mean: np.ndarray
    cavity_mean: np.ndarray  # each coefficient's, with its own prior taken away
    cavity_variance: np.ndarray
    noise: float  # what its residuals suggest
    influence: Callable[[np.ndarray], np.ndarray]  # of each of some rows' y on the coefficients


def regress(
    rows: Rows, y: np.ndarray, counts: np.ndarray, is_fixed: np.ndarray, num_omitted: int
) -> Fit:
    """y and the columns have about unit variance. `rows` gives some rows of X, as a dense array.

    Columns that are fixed are hardly shrunk. `num_omitted` more were left out as plainly null.
    """
    width, total = len(is_fixed), counts.sum()
    ridge_given = (_by_rows if width > len(y) else _by_columns)(rows, y, counts, width)
    variances = np.geomspace(1e-3 / (total + width), _MOST_VARIANCE, _NUM_VARIANCES)
    shares = np.full(_NUM_VARIANCES, 1 / _NUM_VARIANCES)
    precision, linear = np.where(is_fixed, 1 / _FIXED_VARIANCE, 2.0 * width), np.zeros(width)
    ridge = ridge_given(precision, linear, 0.5)
    for _ in range(_MAX_ROUNDS):
        cavity = ridge.cavity_mean[~is_fixed], ridge.cavity_variance[~is_fixed]
        shares, mean, variance = _mixture_moments(*cavity, variances, shares, num_omitted)
        # A posterior that is wider than its cavity would need a negative precision.
        own = np.maximum(1 / variance - 1 / cavity[1], 1 / _MOST_VARIANCE)
        own = (own * precision[~is_fixed]) ** _DAMPING
        mean = _DAMPING * mean + (1 - _DAMPING) * ridge.mean[~is_fixed]
        precision[~is_fixed] = own
        linear[~is_fixed] = mean * own + (mean - cavity[0]) / cavity[1]
        last, ridge = ridge, ridge_given(precision, linear, max(ridge.noise, _LEAST_NOISE))
        if np.linalg.norm(ridge.mean - last.mean) < _TOLERANCE * ridge.noise**0.5:
            break

    held_out, errors = np.empty((2, len(y)))
    fixed = []
    for block in _blocks(len(y), width):
        X = rows(block)
        fixed.append(X[:, is_fixed])
        leverages = X * ridge.influence(X) * np.minimum(counts[block], 1)[:, None]
        errors[block] = (y[block] - X @ ridge.mean) / (1 - leverages.sum(axis=1))
        held_out[block] = X @ (ridge.mean * ~is_fixed) - leverages @ ~is_fixed * errors[block]
    basis, roots = np.vstack(fixed), np.sqrt(counts)
    left = y - basis @ np.linalg.lstsq(basis * roots[:, None], y * roots)[0]
    return Fit(
        ridge.mean[~is_fixed], held_out, *(float(counts @ x**2 / total) for x in (errors, left))
    )


def _mixture_moments(
    centre: np.ndarray, spread: np.ndarray, variances: np.ndarray, shares: np.ndarray, nulls: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """New shares, by EM; and each coefficient's mean and variance, given a normal likelihood."""
    totals = spread[:, None] + variances
    heights = -(np.log(totals) + centre[:, None] ** 2 / totals) / 2
    heights = np.exp(heights - heights.max(axis=1, keepdims=True))
    for _ in range(10):
        shares = shares * ((1 / (heights @ shares)) @ heights) + 1e-3
        shares[0] += _NULL_COUNT + nulls
        shares /= shares.sum()
    chances, kept = heights * shares / (heights @ shares)[:, None], variances / totals
    first, second = (chances * kept).sum(axis=1), (chances * kept**2).sum(axis=1)
    return shares, centre * first, spread * first + centre**2 * (second - first**2)


def _by_columns(rows: Rows, y: np.ndarray, counts: np.ndarray, width: int) -> Any:
    gram = np.zeros((width + 1, width + 1))
    for block in _blocks(len(y), width):
        both = np.column_stack([rows(block), y[block]]) * np.sqrt(counts[block])[:, None]
        gram += both.T @ both

    def ridge(precision: np.ndarray, linear: np.ndarray, noise: float) -> _Ridge:
        half = _inverse_factor(gram[:-1, :-1] / noise + np.diag(precision))
        mean, variance = half @ (gram[-1, :-1] / noise + linear) @ half, (half**2).sum(axis=0)
        used = np.maximum(1 - precision * variance, 1e-12)
        squares = np.append(mean, -1) @ gram @ np.append(mean, -1)
        return _Ridge(
            mean,
            (mean - variance * linear) / used,
            variance / used,
            squares / max(counts.sum() - used.sum(), 1),
            lambda X: X @ half.T @ half / noise,
        )

    return ridge


def _by_rows(rows: Rows, y: np.ndarray, counts: np.ndarray, width: int) -> Any:
    X = rows(slice(None))

    def ridge(precision: np.ndarray, linear: np.ndarray, noise: float) -> _Ridge:
        scaled, centre = X / np.sqrt(precision), linear / precision
        half = _inverse_factor(scaled @ scaled.T + np.diag(noise / counts))
        white, misfit = half @ X, half @ (y - X @ centre)
        information, slope = np.maximum((white**2).sum(axis=0), 1e-12), misfit @ white
        used, mean = information / precision, centre + slope / precision
        return _Ridge(
            mean,
            centre + slope / information,
            np.maximum(1 - used, 1e-12) / information,
            counts @ (y - X @ mean) ** 2 / max(counts.sum() - used.sum(), 1),
            lambda rows: (rows - rows / precision @ white.T @ white) / (precision * noise),
        )

    return ridge


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    from scipy.linalg.lapack import dtrtri

    return dtrtri(np.linalg.cholesky(matrix), lower=1)[0]


def _blocks(num_rows: int, width: int) -> Iterator[slice]:
    length = max(1, min(_BLOCK_VALUES // width, _BLOCK_ROWS))
    return (slice(start, start + length) for start in range(0, num_rows, length))
