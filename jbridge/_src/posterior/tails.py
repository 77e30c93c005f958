"""Keeping a few draws from deciding a mean.

The exponential of a coefficient or a predictor may have no posterior mean, or one that is set by a
tail of the prior which no run could explore. The draws' average then changes with the seed.
"""

import numpy as np

_BULK, _REACH = 0.9, 10
_FEW = 100  # one draw in this many


def limited_mean(draws: np.ndarray, slack: np.ndarray | float = 1.0) -> np.ndarray:
    """The limited expected value E min(x, c), along axis 1, where c is ten times x's 90% quantile.

    It always exists, and is the plain mean unless x is uncertain by orders of magnitude. A switch
    to the median would instead jump, at a place that depends on the seed. `slack` multiplies c.
    """
    result = draws.mean(axis=1)
    # Finding quantiles is slow, and a row cannot reach its limit unless it spans that much.
    least = draws.min(axis=1)
    is_wide = (least >= 0) & (draws.max(axis=1) > _REACH * least)
    wide = np.moveaxis(draws, 1, -1)[is_wide]
    reach = _REACH * np.broadcast_to(slack, is_wide.T.shape).T[is_wide][:, None]
    limit = reach * np.quantile(wide, _BULK, axis=1, keepdims=True, method="higher")
    result[is_wide] = np.minimum(wide, limit).mean(axis=1)
    return result


def is_dominated(draws: np.ndarray) -> np.ndarray:
    """For each row, whether leaving out its largest 1% would halve its root mean square.

    Their sd would not do: a few draws decide that of any ratio that is shrunk close to 1.
    """
    with np.errstate(over="ignore"):
        squares = np.sort(draws**2, axis=1)
        bulk = squares[:, : draws.shape[1] - draws.shape[1] // _FEW].mean(axis=1)
        return np.isinf(bulk) | (squares.mean(axis=1) > 4 * bulk)
