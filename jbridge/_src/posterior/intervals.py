"""Intervals for a row's mean, and for a new observation."""

import numpy as np

from jbridge._src import capabilities
from jbridge._src.posterior import evaluation, prediction
from jbridge._src.protocols.family import Family
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.data import Rows

_TAIL_TOLERANCE = 1e-9  # relative, in the probability beyond an interval's end


def of_mean(
    problem: Problem, draws: Draws, rows: Rows, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    ends, blocks = [(1 - prob) / 2, (1 + prob) / 2], prediction.means(problem, draws, rows)
    lower, upper = np.concatenate([np.quantile(x, ends, axis=1) for _, x in blocks], axis=1)
    return lower, upper


def require_tail(problem: Problem) -> None:
    family = problem.present_family()
    if family.gives("tail"):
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
    """The noise is symmetric about the first predictor."""
    family, own = problem.family, evaluation.parameters(problem.family, draws)
    lower, upper = np.empty((2, rows.X.shape[0]))
    for block, eta in evaluation.predictors(draws, rows):
        centre, per_row = evaluation.first(eta, 2).mean(axis=1), evaluation.keywords(rows, block)
        for sign, ends in ((-1, lower), (1, upper)):
            spread = sign * (evaluation.first(eta, 2) - centre[:, None])
            reach = _upper_end(family, own, per_row | {"eta": eta}, spread, (1 - prob) / 2)
            ends[block] = centre + sign * reach
    return lower, upper


def _upper_end(
    family: Family, own: Draws, per_row: Draws, centres: np.ndarray, tail: float
) -> np.ndarray:
    """Where the mixture over draws leaves `tail` above it: Newton's method, inside a bracket."""
    each = centres + capabilities.inverse_tail(family, tail, per_row | own)
    low, high, point = each.min(axis=1), each.max(axis=1), each.mean(axis=1)
    active = np.arange(len(centres))
    # Each pass moves an end of the bracket strictly inwards, so this finishes.
    while active.size:
        here, values = point[active], {name: x[active] for name, x in per_row.items()} | own
        excess = capabilities.tail(family, here[:, None] - centres[active], values).mean(1) - tail
        eta = per_row["eta"][active]
        evaluation.first(eta, 2)[...] = centres[active]
        density = np.exp(family.log_likelihood(eta, here[:, None], values)).mean(axis=1)
        below = low[active] = np.where(excess > 0, here, low[active])
        above = high[active] = np.where(excess > 0, high[active], here)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = here + excess / density
        step = np.where((below < step) & (step < above), step, (below + above) / 2)
        goes_on = (abs(excess) > _TAIL_TOLERANCE * tail) & (below < step) & (step < above)
        active = active[goes_on]
        point[active] = step[goes_on]
    return point
