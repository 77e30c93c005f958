"""Intervals for a row's mean, and for a new observation."""

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.family import Family
from jbridge._src.posterior import evaluation, prediction, survival
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.data import Rows

_TAIL_TOLERANCE = 2e-10  # in the normal quantile of the probability beyond an interval's end


def of_mean(
    problem: Problem, draws: Draws, rows: Rows, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    ends, blocks = [(1 - prob) / 2, (1 + prob) / 2], prediction.means(problem, draws, rows)
    lower, upper = np.concatenate([np.quantile(x, ends, axis=1) for _, x in blocks], axis=1)
    return lower, upper


def require_tail(problem: Problem) -> None:
    family = problem.present_family()
    if family.gives("tail") or _has_own_curve(family):
        return
    advice = (
        "Use survival(X), or noise=False."
        if family.gives("log_survival")
        else "Take quantiles of predict_draws(X), or for one on what predict returns, pass "
        "noise=False."
    )
    raise ValueError(
        f'family="{family.name}" has no interval for a new observation, since it has no tail(). '
        + advice
    )


def of_observation(
    problem: Problem, draws: Draws, rows: Rows, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """It is a survival time, or else its noise is symmetric about the first predictor."""
    family, own = problem.family, evaluation.parameters(problem.family, draws)
    lower, upper = np.empty((2, rows.X.shape[0]))
    for block, eta in evaluation.predictors(draws, rows):
        centre, per_row = evaluation.first(eta, 2).mean(axis=1), evaluation.keywords(rows, block)
        if not family.gives("tail"):
            lower[block], upper[block] = (
                _time_survived(family, own, per_row, eta, (1 + x) / 2) for x in (prob, -prob)
            )
            continue
        for sign, ends in ((-1, lower), (1, upper)):
            spread = sign * (evaluation.first(eta, 2) - centre[:, None])
            reach = _upper_end(family, own, per_row | {"eta": eta}, spread, (1 - prob) / 2)
            ends[block] = centre + sign * reach
    return lower, upper


def _has_own_curve(family: Family) -> bool:
    return family.gives("log_survival") and not family.gives("draw_baseline")


def _time_survived(
    family: Family, own: Draws, per_row: Draws, eta: np.ndarray, chance: float
) -> np.ndarray:
    """Where each row's mean curve falls to that chance. It is infinite if the curve never does."""
    from scipy.optimize.elementwise import bracket_root, find_root

    def excess(log_times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(int)
        values, times = {name: x[rows] for name, x in per_row.items()}, np.exp(log_times)
        return np.exp(survival.log_survival(family, own, values, eta[rows], times)).mean(1) - chance

    rows = np.arange(len(eta))
    with np.errstate(over="ignore", invalid="ignore"):
        bracket = bracket_root(excess, np.zeros(len(eta)), args=(rows,), maxiter=12)
        found = find_root(excess, bracket.bracket, args=(rows,), tolerances={"xatol": 1e-9})
    return np.where(bracket.success | np.isnan(bracket.f_bracket[0]), np.exp(found.x), np.inf)


def _upper_end(
    family: Family, own: Draws, per_row: Draws, centres: np.ndarray, tail: float
) -> np.ndarray:
    """Where the mixture over draws leaves `tail` above it."""
    from scipy.optimize.elementwise import find_root  # here, so that importing jbridge stays fast
    from scipy.special import ndtri

    def excess(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(int)
        values = {name: x[rows] for name, x in per_row.items()} | own
        above = capabilities.tail(family, points[:, None] - centres[rows], values).mean(axis=1)
        return ndtri(above.clip(1e-300, 1 - 1e-16)) - ndtri(tail)  # nearly straight, so few steps

    # It lies among the draws' own ends. The margin is for when those are all equal.
    reach = capabilities.inverse_tail(family, tail, per_row | own)
    bracket = (centres + 0.999 * reach).min(axis=1), (centres + 1.001 * reach).max(axis=1)
    rows, tolerances = np.arange(len(centres)), {"fatol": _TAIL_TOLERANCE}
    found = find_root(excess, bracket, args=(rows,), tolerances=tolerances)
    if not (found.success | ~np.isfinite(centres).all(axis=1)).all():
        raise ValueError(f"inverse_tail() of {type(family).__name__} does not invert its tail().")
    return found.x
