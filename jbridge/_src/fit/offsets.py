"""Catching an exposure that was given as an offset without its log, before a sampler fails."""

import numpy as np

from jbridge._src import capabilities
from jbridge._src.posterior.prediction import has_log_link
from jbridge._src.runs.problem import Problem

_MAX_ROWS = 2000
_ABSURD = 5  # as an sd on the log scale: a typical row is missed 150-fold
_CLEARLY = 3  # how many times nearer to y the offset's log must come


def require_log_scale(problem: Problem) -> None:
    """It goes by whether y follows the offset's spread, since the intercept absorbs its level."""
    data, family = problem.data, problem.family
    used = data.counts > 0
    low, high = data.offset[used].min(), data.offset[used].max()
    if low < 0 or high - low < _ABSURD:
        return
    if capabilities.compares_rows(family) or family.predictors:  # then y is no guide to eta
        return
    rows = np.flatnonzero(used & (data.y > 0) & (data.offset > 0))
    rows = rows[:: 1 + len(rows) // _MAX_ROWS]
    if len(rows) < 4:
        return
    log_y, offset = np.log(data.y[rows]), data.offset[rows]
    limit = max(_ABSURD, _CLEARLY * np.std(log_y - np.log(offset)))
    if np.std(log_y - offset) < limit:
        return
    ones = {x.name: np.ones((1, 1, *x.shape)) for x in family.parameters()}
    if not has_log_link(problem, ones) or _unexplained(problem, rows, log_y - offset) < limit:
        return
    column, formula = dict(data.origin.named).get("offset"), data.origin.formula
    subject, remedy = "The offset", "offset=np.log(exposure)"
    if column is not None:
        subject, remedy = f"The offset {column!r}", f"offset=np.log(frame[{column!r}])"
    elif formula and "offset" in formula.supplies:
        subject, remedy = f"The offset in {formula.text!r}", "offset(log(...))"
    raise ValueError(
        f"{subject} runs from {low:.4g} to {high:.4g}. It is added to the log of the mean, so the "
        f"means would differ by a factor of e^{high - low:.4g}, and y does not. For an exposure, "
        f"give its log: {remedy}."
    )


def _unexplained(problem: Problem, rows: np.ndarray, values: np.ndarray) -> float:
    """Their residual sd, since the columns may make up for an offset. Too many would fit any."""
    columns = range(problem.width) if problem.width < len(rows) / 2 else problem.unshrunk
    X = problem.data.X[rows][:, np.array(columns, int)]
    X = X if isinstance(X, np.ndarray) else X.toarray()
    X, values = X - X.mean(axis=0), values - values.mean()
    X = X / np.linalg.norm(X, axis=0).clip(min=1e-300)
    beta, _, rank, _ = np.linalg.lstsq(X, values)
    return float(np.linalg.norm(values - X @ beta) / np.sqrt(max(1, len(rows) - 1 - rank)))
