"""The classical bridge along a path of ν, from several starts, with GCV scores."""

import jax
import numpy as np
from jax.typing import ArrayLike

from jbridge._src.optimize.em import EMResult, classical_em

_NUM_CANDIDATES = 50


def solve_path(
    X: np.ndarray,
    y: np.ndarray,
    candidates: np.ndarray | None,
    alpha: float,
    *,
    is_centred: bool,
    num_starts: int,
    max_iterations: int,
) -> dict[str, np.ndarray]:
    """The best minimum found for each of the increasing `candidates`, or for a default grid."""
    num_rows = len(y)
    if num_rows > X.shape[1] + 1:
        # Rotating the rows changes no residual sum of squares, and leaves only p + 1 of them.
        triangle = np.asarray(np.linalg.qr(np.column_stack([X, y]), mode="r"))
        X, y = np.ascontiguousarray(triangle[:, :-1]), triangle[:, -1]
    least_squares, _, rank, _ = np.linalg.lstsq(X, y)
    if candidates is None:
        candidates = _default_grid(X, y, alpha, least_squares, num_rows - is_centred - int(rank))

    def descend(nu: float, start: ArrayLike) -> EMResult:
        result = classical_em(X, y, nu, alpha, init=start, max_iterations=max_iterations)
        return jax.device_get(result)

    has_many_minima = alpha < 1 and num_starts > 1
    path: list[EMResult] = []
    random = np.random.default_rng(0)
    for nu in candidates[::-1]:
        starts = [least_squares]
        if alpha == 1:  # one minimum, and it is quickest to reach from a sparser one
            starts = [path[0].beta if path else 0 * least_squares]
        if has_many_minima:
            starts += [0 * least_squares, *_random_starts(random, X, y, num_starts - 1)]
        path.insert(0, min((descend(nu, start) for start in starts), key=_badness))
    if has_many_minima:
        # A support that wins at one ν often wins at the next, so pass each up and down the path.
        steps = [(i, i + 1) for i in range(len(path) - 1)]
        for source, target in steps + [(j, i) for i, j in reversed(steps)]:
            if path[source].converged:
                rival = descend(candidates[target], path[source].beta)
                path[target] = min(path[target], rival, key=_badness)

    result = {name: np.array([getattr(x, name) for x in path]) for name in EMResult._fields}
    rss = ((y - result["beta"] @ X.T) ** 2).sum(axis=1)
    result["df"] += is_centred
    with np.errstate(divide="ignore", invalid="ignore"):
        room = 1 - result["df"] / num_rows
        result["gcv"] = np.where(room > 0, rss / room**2, np.inf)
    return {"nu": candidates, **result}


def _badness(result: EMResult) -> float:
    """The objective. Between two runs to one minimum, the one that converged wins."""
    if np.isnan(float(result.objective)):
        return np.inf
    return float(result.objective) * (1 if result.converged else 1 + 1e-9)


def _random_starts(
    random: np.random.Generator, X: np.ndarray, y: np.ndarray, count: int
) -> np.ndarray:
    """EM reads only the sizes of a start. Each gives a random share of the columns a chance."""
    norms = np.linalg.norm(X, axis=0)
    explains_y = np.linalg.norm(y) / np.where(norms > 0, norms, np.inf)
    is_favoured = random.random((count, len(norms))) < random.uniform(0.3, 1, (count, 1))
    return explains_y * np.where(is_favoured, np.exp(random.normal(size=is_favoured.shape)), 1e-4)


def _default_grid(
    X: np.ndarray, y: np.ndarray, alpha: float, least_squares: np.ndarray, residual_df: int
) -> np.ndarray:
    """From far below the ν that the noise calls for, up to one that leaves almost nothing."""
    squared_norms = (X * X).sum(axis=0)
    is_used = squared_norms > 0
    if not is_used.any():
        raise ValueError("Every column of X is zero, so there is nothing to regress on.")
    squared_norms, pull = squared_norms[is_used], abs(y @ X[:, is_used])
    # The floor, a pull that noise alone would beat, matters only if y is orthogonal to X.
    pull = np.maximum(pull, 1e-3 * np.sqrt(squared_norms * (y @ y) / len(y)))
    knee = (squared_norms * (pull / squared_norms) ** (2 - alpha)).max()
    # Past the knee a lasso is zero, but a ridge has only begun to shrink.
    top, bottom = knee * 1000 ** max(alpha - 1, 0), 1e-6 * knee
    rss, total = ((y - X @ least_squares) ** 2).sum(), (abs(least_squares) ** alpha).mean()
    if residual_df > 0 and rss > 1e-20 * (y @ y) and total > 0:
        bottom = np.clip(1e-2 * rss / residual_df / total, 1e-12 * knee, 1e-3 * knee)
    return np.geomspace(bottom, top, _NUM_CANDIDATES)
