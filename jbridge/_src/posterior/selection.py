"""A sparse summary of the posterior: its mean fit, projected onto a few columns.

This is decoupled shrinkage and selection (Hahn and Carvalho, 2015), with a stepwise search. It
fits the posterior's predictor and not y, so the shrinkage is kept and the noise is not refitted.
"""

from typing import Any, NamedTuple

import numpy as np

from jbridge._src.posterior import prediction
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.scaling import column_sd

_COLLINEAR = 1e-12  # a column with less of its squared length outside the chosen ones adds nothing


class Selection(NamedTuple):
    """The result of `Posterior.select`.

    Attributes:
        names: The columns chosen, in the order they entered.
        beta: A coefficient for every column, in the user's units: 0 for those left out.
        intercept: The intercept that goes with them.
    """

    names: tuple[str, ...]
    beta: np.ndarray
    intercept: float


class _Rows(NamedTuple):
    """Where two fits are compared: the weighted rows of X, stacked on a diagonal matrix.

    The diagonal is worth p more rows, with uncorrelated columns. It hardly counts when n ≫ p. When
    p > n every draw fits X's own rows alike, and they alone would understate the uncertainty.
    """

    X: Any
    diagonal: np.ndarray

    def correlate(self, vector: np.ndarray) -> np.ndarray:
        top, bottom = np.split(vector, [self.X.shape[0]])
        return self.X.T @ top + self.diagonal * bottom

    def columns(self, places: list[int]) -> np.ndarray:
        top = self.X[:, places]
        bottom = np.zeros((len(self.diagonal), len(places)))
        bottom[places, np.arange(len(places))] = self.diagonal[places]
        return np.vstack([top if isinstance(top, np.ndarray) else top.toarray(), bottom])


def select(problem: Problem, draws: Draws, tolerance: float) -> Selection:
    data, scaling, width = problem.data, problem.scaling, problem.width
    weights = _row_weights(problem, draws)
    root = np.sqrt(weights)
    # Taking a dense design's centre out first saves precision. A sparse one must stay sparse.
    centre = scaling.x_centre * isinstance(data.X, np.ndarray)
    X = (data.X - centre if centre.any() else data.X) * root[:, None]
    diagonal = column_sd(data) * np.sqrt(scaling.kept.sum() * weights.sum() / data.weights.sum())
    rows = _Rows(X if isinstance(X, np.ndarray) else X.tocsc(), diagonal)

    mean = prediction.mean_predictor(draws, data.rows) - data.offset
    variance = np.concatenate([x.var(axis=1) for _, x in prediction.predictors(draws, data.rows)])
    uncertainty = weights @ variance + diagonal**2 @ draws["beta"].var(axis=(0, 1))
    target = np.r_[root * mean, diagonal * draws["beta"].mean(axis=(0, 1))]
    has_level = problem.intercept or problem.family.has_own_intercept
    constant = np.r_[root, np.zeros(width)][:, None][:, :has_level]

    forced = [j for j in problem.unshrunk if scaling.kept[j]]
    allowed_loss = tolerance * uncertainty
    chosen = _add_columns(rows, constant, target, forced, scaling.kept, allowed_loss)
    while True:
        matrix = np.hstack([rows.columns(chosen), constant])
        coefficients, loss, costs = _least_squares(matrix, target)
        # A column that entered early may have been standing in for later ones.
        costs = np.where(np.isin(chosen, forced), np.inf, costs[: len(chosen)])
        if not chosen or loss + costs.min() > allowed_loss:
            break
        del chosen[np.argmin(costs)]

    beta = np.zeros(width)
    beta[chosen] = coefficients[: len(chosen)]
    intercept = coefficients[len(chosen) :].sum() - beta @ centre
    return Selection(tuple(data.encoding.names[j] for j in chosen), beta, float(intercept))


def _row_weights(problem: Problem, draws: Draws) -> np.ndarray:
    data = problem.data
    if not problem.present_family().gives("information"):
        return data.weights
    # A change in a logit, say, matters least where y is nearly certain.
    mean = prediction.mean(problem, draws, data.rows)
    return data.weights * problem.family.information(mean, data.per_row)


def _add_columns(
    rows: _Rows,
    constant: np.ndarray,
    target: np.ndarray,
    forced: list[int],
    is_candidate: np.ndarray,
    allowed_loss: float,
) -> list[int]:
    """Forward selection, which keeps an orthonormal basis of the columns so far."""
    basis = constant / np.linalg.norm(constant, axis=0)
    residual = target - basis @ (target @ basis)
    lengths = (rows.X**2).sum(axis=0) + rows.diagonal**2
    outside = lengths - sum(rows.correlate(direction) ** 2 for direction in basis.T)
    chosen: list[int] = []
    while True:
        is_new = is_candidate & (outside > _COLLINEAR * lengths)
        is_new[chosen] = False
        waiting = [j for j in forced if is_new[j]]
        if not waiting and (residual @ residual <= allowed_loss or not is_new.any()):
            return chosen
        gains = np.where(is_new, rows.correlate(residual) ** 2, -1) / np.where(is_new, outside, 1)
        chosen.append(waiting[0] if waiting else int(np.argmax(gains)))
        direction = rows.columns(chosen[-1:])[:, 0]
        for _ in range(2):  # once leaves rounding error along the basis
            direction = direction - basis @ (direction @ basis)
        direction /= np.linalg.norm(direction)
        basis = np.column_stack([basis, direction])
        residual = residual - direction * (direction @ residual)
        outside = outside - rows.correlate(direction) ** 2


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The coefficients, the loss, and how much dropping each column would add to it."""
    basis, triangle = np.linalg.qr(matrix)
    inverse = np.linalg.inv(triangle)
    coefficients = inverse @ (target @ basis)
    loss = ((target - matrix @ coefficients) ** 2).sum()
    return coefficients, loss, coefficients**2 / (inverse**2).sum(axis=1)
