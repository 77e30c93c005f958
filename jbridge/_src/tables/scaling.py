"""Choosing how to centre and scale a table."""

from typing import Any

import numpy as np

from jbridge._src.design import row_blocks
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.scaling import Scaling
from jbridge._src.errors.messages import listed, warn
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.xla.namespaces import median

_MAX_SD = 1e70


def choose_scaling(
    data: Data,
    *,
    centre: bool,
    standardize: bool,
    continuous: bool,
    factors: Any = (),
    robust: bool = False,
    may_be_empty: bool = False,
    needed: Any = (),
) -> Scaling:
    """Weighted means and standard deviations, with divisor n. Only a `continuous` y is changed.

    The `factors` are ranges of columns, which get an indicator for their first level too. The
    columns that are `needed` are kept, and taken to vary, even if they are constant.
    """
    data = subsets.present(data)
    x_mean, x_sd, is_constant = column_moments(data.X, data.emphasis, data.x_epsilon)
    x_sd[list(needed)] += is_constant[list(needed)]
    is_constant[list(needed)] = False
    target = (data.y - data.offset)[:, None]
    (y_mean,), (y_sd,), (is_y_constant,) = column_moments(target, data.emphasis, data.y_epsilon)
    has_one_row = len(data.y) == 1
    if continuous and is_y_constant and (centre or standardize or not has_one_row):
        raise ValueError(f"y is constant, at {y_mean:g}, so there is nothing to explain.")

    _require_moderate(data, x_sd, is_constant, y_sd if continuous and not is_y_constant else 1)

    if robust:
        y_mean, y_sd = _robust_moments(target[:, 0], data.emphasis)

    # A constant column adds nothing to an intercept. Without one it acts as a shrunk intercept.
    dropped = is_constant & (centre | (standardize & (x_mean == 0)))
    if dropped.all() and not may_be_empty:
        raise ValueError("Every column of X is constant, so there is nothing to regress on.")
    if is_constant.any() and not has_one_row:
        _warn_of_constants(data, is_constant, dropped)

    x_size = np.where(is_constant, np.where(dropped, 1, abs(x_mean)), x_sd)
    # A factor has one scale, under which its indicators have a variance of 1 on average.
    for span in map(data.encoding.factors().get, data.encoding.random):
        x_size[span] = np.sqrt((x_sd[span] ** 2).mean())
    for span in factors:
        others = x_mean[span].sum()
        x_size[span] = np.sqrt(np.append(x_sd[span] ** 2, abs(others * (1 - others))).mean())
    return Scaling(
        x_centre=x_mean if centre else np.zeros_like(x_mean),
        x_scale=x_size if standardize else np.ones_like(x_sd),
        y_centre=float(y_mean) if centre and continuous else 0.0,
        y_scale=float(y_sd) if standardize and continuous else 1.0,
        kept=~dropped,
        factors=tuple((span.start, span.stop) for span in factors),
    )


def column_sd(data: Data) -> np.ndarray:
    data = subsets.present(data)
    return column_moments(data.X, data.emphasis)[1]


def response_sd(data: Data, robust: bool) -> float:
    used = data.counts > 0
    if robust:
        return _robust_moments((data.y - data.offset)[used], data.emphasis[used])[1]
    return float(column_moments((data.y - data.offset)[used, None], data.emphasis[used])[1][0])


def rounding_of(values: np.ndarray, epsilon: Any) -> np.ndarray:
    """Each column's relative rounding. One that float32 holds exactly was probably made in it."""
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all(axis=0)
    return np.maximum(epsilon, is_single * float(np.finfo(np.float32).eps))


def _robust_moments(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The median, and the median deviation of the rows that are not at it, as a normal's sd."""
    centre = median(y, weights)
    is_off = y != centre
    return centre, 1.4826 * median(abs(y - centre)[is_off], weights[is_off]) if is_off.any() else 1


def _require_moderate(data: Data, x_sd: np.ndarray, is_constant: np.ndarray, y_sd: float) -> None:
    """Beyond this range, the squares of data or of coefficients leave float64."""
    sds = np.append(np.where(is_constant, 1, x_sd), y_sd)
    for j in np.flatnonzero(~((sds > 1 / _MAX_SD) & (sds < _MAX_SD)))[:1]:
        title = f"Column {data.encoding.names[j]!r} of X" if j < len(x_sd) else "y"
        raise ValueError(
            f"{title} must have an sd between {1 / _MAX_SD:g} and {_MAX_SD:g}. Change its units."
        )


@np.errstate(over="ignore", invalid="ignore")  # `_require_moderate` reports it
def column_moments(
    X: Any, weights: np.ndarray, epsilon: Any = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and sd, and whether it is constant but for rounding."""
    if isinstance(X, ByteMatrix):
        mean, sd, low, high = X.moments(weights)
        return mean.copy(), sd.copy(), high - low < 1e-9  # a mean that fills a gap is rounded
    shares = weights / weights.sum()
    mean, high, low = shares @ X, X.max(axis=0), X.min(axis=0)
    if row_blocks.is_dense(X):
        # This recovers the digits that a large shift cost.
        mean += row_blocks.total(X, lambda rows, block: shares[rows] @ (block - mean))
        variance = row_blocks.total(X, lambda rows, block: shares[rows] @ (block - mean) ** 2)
    else:
        high, low, stored = high.toarray().ravel(), low.toarray().ravel(), X.copy()
        stored.data = (X.data - mean[X.indices]) ** 2
        variance = shares @ stored
        stored.data = np.ones_like(X.data)
        has_zeros = np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0]
        variance += np.where(has_zeros, abs(1 - shares @ stored) * mean**2, 0)
    return mean, np.sqrt(variance), _is_constant(X, high, low, epsilon)


def _is_constant(X: Any, high: np.ndarray, low: np.ndarray, epsilon: Any) -> np.ndarray:
    size, epsilon = np.maximum(abs(high), abs(low)), np.broadcast_to(epsilon, high.shape)
    is_constant = high == low
    for j in np.flatnonzero(~is_constant & (high - low <= size / 16)):
        values = X[:, j] if row_blocks.is_dense(X) else X[:, [j]].toarray()[:, 0]
        step = rounding_of(values, epsilon[j]) * size[j]
        # Whole numbers that the precision tells apart were counted, not rounded.
        is_exact = step <= 1 and not (values % 1).any()
        # A sum gathers several roundings. In half precision that many would be a real spread.
        is_constant[j] = not is_exact and high[j] - low[j] <= (8 if epsilon[j] < 1e-6 else 2) * step
    return is_constant


def _warn_of_constants(data: Data, is_constant: np.ndarray, dropped: np.ndarray) -> None:
    outcomes = {
        "left out, with a coefficient of 0": dropped,
        "kept and shrunk; intercept=True adds an intercept that is not": is_constant & ~dropped,
    }
    for outcome, columns in outcomes.items():
        if names := [data.encoding.names[j] for j in np.flatnonzero(columns)]:
            warn(f"Constant columns of X ({listed(names)}) are {outcome}.")
