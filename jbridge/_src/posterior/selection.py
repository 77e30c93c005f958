"""A sparse summary of the posterior: its mean fit, projected onto a few columns.

This is decoupled shrinkage and selection (Hahn and Carvalho, 2015), with a stepwise search. It
fits the posterior's predictor and not y, so the shrinkage is kept and the noise is not refitted.
"""

from typing import Any, NamedTuple

import numpy as np

from jbridge._src.memory import require_room
from jbridge._src.messages import warn
from jbridge._src.posterior import prediction
from jbridge._src.posterior.novelty import novel_rows
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.data import Data

_COLLINEAR = 1e-12  # a column with less of its squared length outside the chosen ones adds nothing


class Selection(NamedTuple):
    """The result of `Posterior.select`.

    Attributes:
        names: The columns chosen, in the order they entered. A factor's enter together.
        beta: A coefficient for every column, in the user's units: 0 for those left out.
        intercept: The intercept that goes with them.
    """

    names: tuple[str, ...]
    beta: np.ndarray
    intercept: float


class _Rows(NamedTuple):
    """Where two fits are compared: X's weighted rows, stacked on some that stand for new ones."""

    X: Any
    novel: Any  # sparse

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        top, bottom = np.split(vectors, [self.X.shape[0]])
        return self.X.T @ top + self.novel.T @ bottom

    def columns(self, places: Any) -> np.ndarray:
        require_room(
            f"Selecting {len(places):,} columns",
            8 * len(places) * (self.X.shape[0] + self.novel.shape[0]),
            "Raise the tolerance.",
        )
        return np.vstack([_dense(self.X[:, places]), self.novel[:, places].toarray()])

    def gram(self, places: Any) -> np.ndarray:
        return sum(_dense(x[:, places].T @ x[:, places]) for x in self)  # type: ignore[return-value]


def select(problem: Problem, draws: Draws, tolerance: float) -> Selection:
    data, scaling, width = problem.data.present, problem.scaling, problem.width
    weights = _row_weights(problem, data, draws)
    root = np.sqrt(weights)
    # Taking a dense design's centre out first saves precision. A sparse one must stay sparse.
    centre = scaling.x_centre * isinstance(data.X, np.ndarray)
    X = (data.X - centre if centre.any() else data.X) * root[:, None]
    novel = novel_rows(data, scaling) * np.sqrt(weights.sum())
    rows = _Rows(X if isinstance(X, np.ndarray) else X.tocsc(), novel.tocsc())

    mean, beta = prediction.mean_predictor(draws, data.rows) - data.offset, draws["beta"]
    variance = np.concatenate([x.var(axis=1) for _, x in prediction.predictors(draws, data.rows)])
    centre_beta = beta.mean(axis=(0, 1))
    spread = sum(((novel @ (chain - centre_beta).T) ** 2).mean(axis=1).sum() for chain in beta)
    allowed_loss = tolerance * (weights @ variance + spread / len(beta))
    target = np.r_[root * mean, novel @ centre_beta]
    has_level = problem.intercept or problem.family.has_own_intercept
    constant = np.r_[root, np.zeros(novel.shape[0])][:, None][:, :has_level]

    factors = list(data.encoding.factors().values())
    terms = _add_terms(rows, constant, target, factors, problem, allowed_loss)
    while True:
        chosen = [j for term in terms for j in term]
        coefficients, loss, covariance = _least_squares(
            np.hstack([rows.columns(chosen), constant]), target
        )
        # A column that entered early may have been standing in for later ones.
        ends = np.cumsum([0, *map(len, terms)])
        costs = [
            np.inf
            if set(term) & set(problem.unshrunk)
            else _quadratic(covariance[x, x], coefficients[x])
            for term, x in zip(terms, map(slice, ends[:-1], ends[1:]), strict=True)
        ]
        if not terms or loss + min(costs) > allowed_loss:
            break
        del terms[np.argmin(costs)]

    if not set(chosen) - set(problem.unshrunk):
        warn(
            "select chose no shrunk column: what they add to the fit is small beside the "
            "posterior's uncertainty. A lower tolerance would keep some."
        )
    beta = np.zeros(width)
    beta[chosen] = coefficients[: len(chosen)]
    intercept = coefficients[len(chosen) :].sum() - beta @ centre
    return Selection(tuple(data.encoding.names[j] for j in chosen), beta, float(intercept))


def _row_weights(problem: Problem, data: Data, draws: Draws) -> np.ndarray:
    if not problem.present_family().gives("information"):
        return data.emphasis
    # A change in a logit, say, matters least where y is nearly certain.
    mean = prediction.mean(problem, draws, data.rows)
    return data.weights * problem.family.information(mean, data.per_row)


def _add_terms(
    rows: _Rows,
    constant: np.ndarray,
    target: np.ndarray,
    factors: list[range],
    problem: Problem,
    allowed_loss: float,
) -> list[list[int]]:
    """Forward selection of columns and whole factors, by their gain for each coefficient."""
    basis = constant / np.linalg.norm(constant, axis=0)
    residual, along = target - basis @ (target @ basis), rows.correlate(basis)
    lengths = (rows.X**2).sum(axis=0) + (rows.novel**2).sum(axis=0)
    grams = {span: rows.gram(span) for span in factors}
    is_open, terms = problem.scaling.kept.copy(), list[list[int]]()
    while True:
        outside, pulls = lengths - (along**2).sum(axis=1), rows.correlate(residual)
        is_open &= outside > _COLLINEAR * lengths
        waiting = [j for j in problem.unshrunk if is_open[j]]
        if not waiting and (residual @ residual <= allowed_loss or not is_open.any()):
            return terms
        gains = pulls**2 / np.where(is_open, outside, 1)
        for span, gram in grams.items():
            if is_open[span].any():
                gains[span] = _quadratic(gram - along[span] @ along[span].T, pulls[span]) / len(
                    span
                )
        best = waiting[0] if waiting else int(np.argmax(np.where(is_open, gains, -1)))
        terms.append(next((list(span) for span in factors if best in span), [best]))
        is_open[terms[-1]] = False
        directions = rows.columns(terms[-1])
        for _ in range(2):  # once leaves rounding error along the basis
            directions = np.linalg.qr(directions - basis @ (basis.T @ directions))[0]
        basis, along = (
            np.hstack([basis, directions]),
            np.hstack([along, rows.correlate(directions)]),
        )
        residual = residual - directions @ (residual @ directions)


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The coefficients, the loss, and the inverse of the Gram matrix."""
    basis, triangle = np.linalg.qr(matrix)
    inverse = np.linalg.inv(triangle)
    coefficients = inverse @ (target @ basis)
    return coefficients, ((target - matrix @ coefficients) ** 2).sum(), inverse @ inverse.T


def _quadratic(matrix: np.ndarray, vector: np.ndarray) -> float:
    return float(vector @ np.linalg.solve(matrix, vector))


def _dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
