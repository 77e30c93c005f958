"""Quantities for a report, each as draws: ratios, contrasts and R²."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jbridge._src import capabilities, checks
from jbridge._src.messages import listed
from jbridge._src.posterior import prediction
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Rows, read_number


def require_ratios(problem: Problem) -> str:
    """What e^β is a ratio of."""
    family = problem.present_family()
    if (ratio := capabilities.ratio_of(family)) is None:
        raise ValueError(
            f'In family="{family.name}", exp(beta) is no odds, rate or hazard ratio. For a ratio '
            "of predictions, use contrast(first_rows, second_rows, ratio=True)."
        )
    return ratio


def against(problem: Problem, reference: Any, beta: np.ndarray) -> tuple[np.ndarray, Any]:
    """A multinomial's coefficients, less those of one class; and that class."""
    classes = problem.data.classes or ()
    if not capabilities.predictor_shape(problem.family):
        if reference is not None:
            raise ValueError("reference is for the multinomial family.")
        return beta, None
    reference = classes[0] if reference is None else reference
    if reference not in classes:
        raise ValueError(f"reference must be one of {listed(classes)}, not {reference!r}.")
    return beta - beta[..., [classes.index(reference)]], reference


def by_class(problem: Problem, name: str, draws: np.ndarray, left_out: Any = None) -> Draws:
    if draws.ndim == 2:
        return {name: draws}
    labels = enumerate(problem.data.classes or ())
    return {f"{name}[{label}]": draws[..., k] for k, label in labels if label != left_out}


def combination(record: Record, weights: Any) -> np.ndarray:
    """Σ weight × coefficient. A factor's first level may be named, and its coefficient is 0."""
    if not isinstance(weights, Mapping) or not weights:
        raise TypeError(
            'contrast takes weights by name, such as {"site[b]": 1, "site[c]": -1}, or two sets of '
            f"rows, but was given {weights!r}."
        )
    encoding, draws = record.problem.data.encoding, record.draws
    firsts = {f"{name}[{encoding.levels[name][0]}]" for name in encoding.references()}
    total = np.zeros(draws["intercept"].shape)
    for name, weight in weights.items():
        weight = read_number(f"The weight of {name!r}", weight, checks.is_finite, "finite")
        if name == "intercept" and name not in encoding.names:
            total += weight * draws["intercept"]
        elif name not in firsts:
            total += weight * draws["beta"][:, :, encoding.place(name)]
    return total


def average_mean(problem: Problem, draws: Draws, rows: Rows, counts: np.ndarray) -> np.ndarray:
    """For each draw, the average over rows of what `predict` averages over draws."""
    shares, blocks = counts / counts.sum(), prediction.means(problem, draws, rows)
    counted = ((shares[block], each, shares[block] > 0) for block, each in blocks)  # not NaN
    total = sum(np.tensordot(own[rows], each[rows], 1) for own, each, rows in counted)
    return np.reshape(total, (*draws["beta"].shape[:2], *np.shape(total)[1:]))


def r_squared(problem: Problem, draws: Draws) -> np.ndarray:
    """Gelman, Goodrich, Gabry and Vehtari (2019), with the residuals' own variance."""
    data, family = problem.data.present, problem.present_family()
    shares, observed = data.emphasis / data.emphasis.sum(), data.y / data.per_row.get("trials", 1)
    if capabilities.class_kind(family):
        observed = 1.0 * (data.y[:, None] == np.arange(len(data.classes or ())))
    # Sums about this centre keep their digits.
    centre = 0 if capabilities.compares_rows(family) else shares @ observed
    blocks = (
        prediction.predictors(draws, data.rows)
        if capabilities.compares_rows(family)
        else prediction.means(problem, draws, data.rows)
    )
    sums: Any = 0
    for block, fit in blocks:
        parts = fit - centre, observed[block, None] - fit
        sums += np.array([np.tensordot(shares[block], x**k, 1) for x in parts for k in (1, 2)])
    explained, left = (
        (square - mean**2).reshape(len(mean), -1).sum(axis=1)
        for mean, square in (sums[:2], sums[2:])
    )
    if "trials" in data.per_row:  # as if each trial were a row
        left = left + shares @ (observed * (1 - observed))
    left = capabilities.noise_variance(family, {}) if capabilities.compares_rows(family) else left
    return (explained / (explained + left)).reshape(draws["beta"].shape[:2])
