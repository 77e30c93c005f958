"""Calibrated intervals for quantile regression (Yang, Wang and He, 2016), and for surveys."""

import dataclasses
import math

import numpy as np

from jbridge._src import capabilities
from jbridge._src.families.rough_fit import centred_gram
from jbridge._src.posterior import survey
from jbridge._src.runs.problem import Draws
from jbridge._src.runs.record import Record


def is_tempered(record: Record) -> bool:
    """Whether a learning rate has calibrated the draws for errors of one density in every row."""
    return record.problem.family.gives("score_variance") and "learning_rate" in record.draws


def is_default(record: Record) -> bool:
    """Whether reports are adjusted unasked. To give a scale is to ask for the plain posterior."""
    return (is_tempered(record) or _is_survey(record)) and _shortage(record) is None


def for_scoring(record: Record) -> Record:
    """With the draws narrowed to the spread that they would have at a learning rate of 1.

    A log score takes the working likelihood at its word. Draws that are wider than it implies
    would smooth its corner, and so give a better score to a model with useless columns.
    """
    if not is_tempered(record):
        return record
    draws, factor = dict(record.draws), math.sqrt(record.draws["learning_rate"].mean())
    for name in ("beta", "intercept"):
        mean = draws[name].mean(axis=(0, 1))
        draws[name] = mean + factor * (draws[name] - mean)
    return dataclasses.replace(record, draws=draws)


def adjust(record: Record) -> Draws:
    """The draws, mapped linearly to have the sandwich covariance. The means are unchanged.

    If theirs is Σ, that is q(1 − q) Σ X′WX Σ / s², where s is the scale over any learning rate. It
    leaves out the error that shrinkage makes, so tempered draws are only ever widened.
    """
    problem, draws = record.problem, record.draws
    family, data, kept = (
        problem.present_family(),
        problem.data.present.widened(),
        problem.scaling.kept,
    )
    if not (family.gives("score_variance") or _is_survey(record)):
        raise ValueError(
            f'The sandwich adjustment is for family="quantile", not "{family.name}"; or for '
            'weighting="survey" in any family that does not compare rows.'
        )
    if shortage := _shortage(record):
        raise ValueError(shortage)
    if not family.gives("score_variance"):
        return survey.adjust(record)
    if problem.predictor_labels:
        raise ValueError("score_variance() is for a family with one predictor.")
    X, beta = data.X[:, np.flatnonzero(kept)], draws["beta"][..., kept]
    # The level at the columns' means keeps its digits where the intercept would not.
    centre = problem.intercept * (data.weights @ X) / data.weights.sum()
    theta = np.dstack([beta, draws["intercept"] + beta @ centre]).reshape(-1, len(centre) + 1)
    centred = theta - theta.mean(axis=0)
    sd = np.where(centred.any(axis=0), centred.std(axis=0), 1)

    # centred = white @ root, where white's columns are orthonormal, so Σ = root′ root / count.
    white, sizes, turn = np.linalg.svd(centred / sd, full_matrices=False)
    root = sizes[:, None] * turn * sd
    typical = {each.name: draws[each.name].mean(axis=(0, 1)) for each in family.parameters()}
    weights = data.weights**2 if _is_survey(record) else data.weights
    filling = capabilities.score_variance(family, typical) * centred_gram(X, centre, weights)
    ratios, axes = np.linalg.eigh(root @ filling @ root.T / (len(theta) - 1))
    change = (
        white @ (axes * (np.sqrt(np.maximum(ratios, is_tempered(record))) - 1)) @ (axes.T @ root)
    )
    change = change.reshape(*record.shape, -1)

    beta = draws["beta"].copy()
    beta[..., kept] += change[..., :-1]
    shift = problem.intercept * (change[..., -1] - change[..., :-1] @ centre)
    return draws | {"beta": beta, "intercept": draws["intercept"] + shift}


def widen_density(
    grid: np.ndarray, density: np.ndarray, plain: np.ndarray, adjusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A coefficient's density, with the same mean, and its sd raised as that of its draws was.

    If the draws reach the prior's cusp, it is stretched about zero so that the cusp stays there,
    and then tilted back to its mean. For a Gaussian likelihood that is the same as widening it.
    """
    from scipy.optimize import least_squares

    def moments(grid: np.ndarray, density: np.ndarray) -> np.ndarray:
        mean = np.trapezoid(grid * density, grid)
        return np.array([mean, np.sqrt(np.trapezoid((grid - mean) ** 2 * density, grid))])

    (mean, sd), ratio = moments(grid, density), adjusted.std() / plain.std()
    pivot = 0 if plain.min() < 0 < plain.max() else mean

    def moved(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, tilt = pivot + np.exp(x[0]) * (grid - pivot), x[1] * (grid - mean) / sd
        heights = density * np.exp(tilt - tilt[density > 0].max(), where=density > 0, out=0 * grid)
        return points, heights / np.trapezoid(heights, points)

    def misses(x: np.ndarray) -> np.ndarray:
        return (moments(*moved(x)) - [mean, ratio * sd]) / sd

    return moved(least_squares(misses, [math.log(ratio), 0]).x)


def _is_survey(record: Record) -> bool:
    """Where rows are compared, no term of the likelihood is one row's own."""
    problem = record.problem
    return problem.data.origin.is_survey and not capabilities.compares_rows(problem.family)


def _shortage(record: Record) -> str | None:
    if record.has_zeros:
        return (
            "The sandwich adjustment stretches the draws, and so would move a prior's exact zeros "
            "off 0. For adjusted intervals, fit again without inclusion."
        )
    if record.problem.by_level or record.problem.data.gaps is not None:
        return "The sandwich adjustment is not for a fit with random effects or imputed values."
    problem, num_draws = record.problem, math.prod(record.shape)
    size = (problem.scaling.kept.sum() + problem.intercept) * record.draws["intercept"][0, 0].size
    num_rows = np.count_nonzero(problem.data.counts)
    if min(num_rows, num_draws // 10) > size:
        return None
    return (
        f"The sandwich adjustment needs more rows than the {size} coefficients, and ten times as "
        f"many draws, but there are {num_rows} rows and {num_draws} draws."
    )
