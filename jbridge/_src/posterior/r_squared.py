"""The Bayesian R² of Gelman, Goodrich, Gabry and Vehtari (2019), with the residuals' variance."""

from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.capabilities.survival import is_event
from jbridge._src.posterior import evaluation, prediction, probing
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.data import Data


def r_squared(problem: Problem, draws: Draws) -> np.ndarray:
    return np.concatenate([_of_rows(problem, *x) for x in evaluation.fitted_rows(problem, draws)])


def _of_rows(problem: Problem, draws: Draws, data: Data) -> np.ndarray:
    family = problem.present_family()
    shares = data.emphasis / data.emphasis.sum()
    # With no level there is no mean of y, so it is on the scale of the predictor.
    if is_latent := capabilities.compares_rows(family):
        observed = np.zeros((len(shares), *draws["intercept"].shape[2:]))
        unit, blocks = np.ones(len(shares)), evaluation.predictors(draws, data.rows)
    else:
        observed, unit = outcomes(problem, draws, "r_squared")
        blocks = prediction.means(problem, draws, data.rows)
    centre = shares @ observed  # sums about it keep their digits
    sums: Any = 0
    for block, fit in blocks:
        fit = (fit.T / unit[block]).T
        parts = fit - centre, observed[block, None] - fit
        sums += np.array([np.tensordot(shares[block], x**k, 1) for x in parts for k in (1, 2)])
    explained, left = (
        (square - mean**2).reshape(len(mean), -1).sum(axis=1)
        for mean, square in (sums[:2], sums[2:])
    )
    if "trials" in data.per_row:  # as if each trial were a row
        left = left + shares @ (observed * (1 - observed))
    if is_latent:
        left = capabilities.noise_variance(family, evaluation.parameters(family, draws))
    return (explained / (explained + left)).reshape(draws["beta"].shape[:2])


def outcomes(problem: Problem, draws: Draws, user: str) -> tuple[np.ndarray, np.ndarray]:
    """Each fitted row's y for one trial, or its indicators; and what its mean is a multiple of."""
    data, family = problem.data.present, problem.family
    if family.gives("log_survival") and not is_event(family, data.y, data.per_row).all():
        raise ValueError(
            f"{user} compares y with its mean, but some times are censored. Use plots.predictive."
        )
    if not capabilities.uncensored(family, data.weights, data.per_row)[1].all():
        raise ValueError(f"{user} compares y with its mean, but some y are only limits.")
    ones = np.ones(len(data.y))
    if capabilities.class_kind(family):
        return 1.0 * (data.y[:, None] == np.arange(len(data.classes or ()))), ones
    trials = data.per_row.get("trials", ones)
    is_total = "trials" in probing.keywords_read(problem, draws, "mean")
    return data.y / trials, trials if is_total else ones
