"""Centring and scaling the data, and carrying coefficients between the two sets of units."""

import dataclasses
from typing import Any

import numpy as np

from jbridge._src.matrices import SparseDesign, aligned_empty
from jbridge._src.messages import listed, warn
from jbridge._src.tables.data import Data

_MAX_SD = 1e70


@dataclasses.dataclass(frozen=True)
class Scaling:
    """The scaled problem has columns (X − x_centre) / x_scale, for those that are `kept`."""

    x_centre: np.ndarray
    x_scale: np.ndarray
    y_centre: float
    y_scale: float
    kept: np.ndarray  # False for a constant column that was dropped

    def design(self, X: Any) -> Any:
        X = X if self.kept.all() else X[:, np.flatnonzero(self.kept)]
        centre, scale = self.x_centre[self.kept], self.x_scale[self.kept]
        if not isinstance(X, np.ndarray):
            return SparseDesign(X, centre, scale)
        centred = np.subtract(X, centre, out=aligned_empty(X.shape))
        return np.divide(centred, scale, out=centred)

    def response(self, y: np.ndarray) -> np.ndarray:
        return (y - self.y_centre) / self.y_scale

    @property
    def beta_scale(self) -> np.ndarray:
        """The user's units of each coefficient, for one scaled unit."""
        return self.y_scale / self.x_scale

    def unscale(self, beta: np.ndarray, intercept: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients in the user's units, with 0 for dropped columns. May overwrite `beta`."""
        if not self.kept.all():
            narrow, beta = beta, np.zeros((*beta.shape[:-1], len(self.kept)))
            beta[..., self.kept] = narrow
        beta *= self.beta_scale
        # One dot product for each draw: a matrix product's rounding depends on how many there are.
        return beta, self.y_centre + self.y_scale * intercept - np.vecdot(beta, self.x_centre)

    def scale(self, beta: np.ndarray, intercept: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `unscale`."""
        centred = (intercept + beta @ self.x_centre - self.y_centre) / self.y_scale
        return (beta / self.beta_scale)[..., self.kept], centred


def choose_scaling(data: Data, *, centre: bool, standardize: bool, continuous: bool) -> Scaling:
    """Weighted means and standard deviations, with divisor n. Only a `continuous` y is changed."""
    x_mean, x_sd, is_constant = _moments(data.X, data.weights)
    target = (data.y - data.offset)[:, None]
    (y_mean,), (y_sd,), (is_y_constant,) = _moments(target, data.weights)
    has_one_row = np.count_nonzero(data.weights) == 1
    if continuous and is_y_constant and (centre or standardize or not has_one_row):
        raise ValueError(f"y is constant, at {y_mean:g}, so there is nothing to explain.")

    _require_moderate(data, x_sd, is_constant, y_sd if continuous and not is_y_constant else 1)

    # A constant column adds nothing to an intercept. Without one it acts as a shrunk intercept.
    dropped = is_constant & (centre | (standardize & (x_mean == 0)))
    if dropped.all():
        raise ValueError("Every column of X is constant, so there is nothing to regress on.")
    if is_constant.any() and not has_one_row:
        _warn_of_constants(data, is_constant, dropped)

    x_size = np.where(is_constant, np.where(dropped, 1, abs(x_mean)), x_sd)
    return Scaling(
        x_centre=x_mean if centre else np.zeros_like(x_mean),
        x_scale=x_size if standardize else np.ones_like(x_sd),
        y_centre=float(y_mean) if centre and continuous else 0.0,
        y_scale=float(y_sd) if standardize and continuous else 1.0,
        kept=~dropped,
    )


def column_sd(data: Data) -> np.ndarray:
    return _moments(data.X, data.weights)[1]


def response_sd(data: Data) -> float:
    return float(_moments((data.y - data.offset)[:, None], data.weights)[1][0])


def _require_moderate(data: Data, x_sd: np.ndarray, is_constant: np.ndarray, y_sd: float) -> None:
    """Beyond this range, the squares of data or of coefficients leave float64."""
    sds = np.append(np.where(is_constant, 1, x_sd), y_sd)
    for j in np.flatnonzero(~((sds > 1 / _MAX_SD) & (sds < _MAX_SD)))[:1]:
        title = f"Column {data.encoding.names[j]!r} of X" if j < len(x_sd) else "y"
        raise ValueError(
            f"{title} must have an sd between {1 / _MAX_SD:g} and {_MAX_SD:g}. Change its units."
        )


@np.errstate(over="ignore", invalid="ignore")  # `_require_moderate` reports it
def _moments(X: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and sd, and whether it is constant to rounding, over rows with weight."""
    if not weights.all():
        X, weights = X[np.flatnonzero(weights)], weights[weights > 0]
    shares = weights / weights.sum()
    mean, high, low = shares @ X, X.max(axis=0), X.min(axis=0)
    if isinstance(X, np.ndarray):
        mean += shares @ (X - mean)  # recovers the digits that a large shift cost
        variance = shares @ (X - mean) ** 2
    else:
        high, low, stored = high.toarray().ravel(), low.toarray().ravel(), X.copy()
        stored.data = (X.data - mean[X.indices]) ** 2
        variance = shares @ stored
        stored.data = np.ones_like(X.data)
        has_zeros = np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0]
        variance += np.where(has_zeros, abs(1 - shares @ stored) * mean**2, 0)
    is_constant = high - low <= 4 * np.finfo(float).eps * np.maximum(abs(high), abs(low))
    return mean, np.sqrt(variance), is_constant


def _warn_of_constants(data: Data, is_constant: np.ndarray, dropped: np.ndarray) -> None:
    outcomes = {
        "left out, with a coefficient of 0": dropped,
        "kept and shrunk; intercept=True adds an intercept that is not": is_constant & ~dropped,
    }
    for outcome, columns in outcomes.items():
        if names := [data.encoding.names[j] for j in np.flatnonzero(columns)]:
            warn(f"Constant columns of X ({listed(names)}) are {outcome}.")
