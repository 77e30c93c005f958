"""Rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021).

These are NumPy, because blackjax's take seconds to compile for each new shape of draws.
Everything here has the shape (parameter, chain, draw).
"""

import numpy as np

MIN_DRAWS = 8


def diagnose(draws: np.ndarray) -> dict[str, np.ndarray]:
    """`ess_bulk`, `ess_tail` and `r_hat`. They are NaN for too few draws, or constant ones."""
    result = {name: np.full(len(draws), np.nan) for name in ("ess_bulk", "ess_tail", "r_hat")}
    moves = (draws != draws[:, :1, :1]).any(axis=(1, 2))
    if draws.shape[-1] >= MIN_DRAWS and moves.any():
        for name, values in _of_moving(draws[moves]).items():
            result[name][moves] = values
    return result


def diagnose_indicators(draws: np.ndarray, least_variance: float) -> tuple[np.ndarray, np.ndarray]:
    """ESS and R-hat for draws of 0 and 1, with errors measured against at least that variance."""
    split = _halves(draws.astype(float))
    within, pooled = _variances(split)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = np.where(pooled > 0, _ess(split) * np.maximum(1, least_variance / pooled), np.inf)
    return ess, np.sqrt(1 + (pooled - within) / np.maximum(within, least_variance))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _of_moving(draws: np.ndarray) -> dict[str, np.ndarray]:
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    split = _halves(draws)
    # Ties at the top, as of a negative coefficient that is often 0, would leave no upper tail.
    is_top = high == draws.max(axis=(1, 2), keepdims=True)
    tails = 1.0 * (split <= low), 1.0 * np.where(is_top, split < high, split <= high)
    scores = _normal_scores(split)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "ess_bulk": _ess(scores),
            "ess_tail": np.fmin(*map(_ess, tails)),
            "r_hat": np.maximum(_r_hat(scores), _r_hat(_normal_scores(abs(split - median)))),
        }


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank. Ties, as from a rejected move, share a rank."""
    from scipy.special import ndtri

    scores = np.empty(draws.shape)
    for score, values in zip(scores, draws, strict=True):
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        score[...] = ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[places].reshape(values.shape)
    return scores


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that also counts their disagreement."""
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (1 - 1 / draws.shape[-1]) + draws.mean(axis=-1).var(axis=-1, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    length, count = draws.shape[-1], draws[0].size
    size = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - draws.mean(axis=-1, keepdims=True), size)
    covariance = np.fft.irfft((abs(spectrum) ** 2).mean(axis=1), size)[:, :length] / length
    within, pooled = _variances(draws)
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1

    # Geyer's rule: sum pairs of lags while they are positive, and never let them rise.
    pairs = correlation[:, : length - 1 : 2] + correlation[:, 1::2]
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(min=0).sum(axis=1) - 1
    return count / np.maximum(time, 1 / np.log10(count))
