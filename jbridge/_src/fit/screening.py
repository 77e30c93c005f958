"""Under a prior with exact zeros, the columns that are plainly going to be in the model.

A guard that was made of such a column would take its effect, and leave it looking null. Nor does
it need guarding, since what is included is hardly shrunk. Forward least squares finds them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.prior import blocks_of
from jbridge._src.design import matrices
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.data import Data

_MAX_CLEAR, _SHORTLIST = 100, 16
# In χ². A column that left its guard and was then often excluded would bias the treatment.
_MARGIN = 10
_DEPENDENT = 1e-10  # of a column's squared length


def clear_places(
    problem: Problem, data: Data, X: Any, correlate: Callable[[np.ndarray], np.ndarray]
) -> list[int]:
    """In the scaled design X. `correlate` gives X′v."""
    is_open, total = _is_optional(problem), data.counts.sum()
    if not is_open.any():
        return []
    roots = np.sqrt(data.emphasis / data.emphasis.sum())
    always = matrices.dense_columns(X, [*problem.scaled_unshrunk, X.shape[1]])
    always = np.column_stack([always, data.offset]) * roots[:, None]
    vectors, sizes, _ = np.linalg.svd(always, full_matrices=False)
    basis = vectors[:, sizes**2 > _DEPENDENT * sizes[0] ** 2]
    residual = roots * data.y / data.per_row.get("trials", 1)
    inside, found = sum(correlate(roots * each) ** 2 for each in basis.T), list[int]()
    # The extended BIC's price of a column, which is about what the prior asks, and a margin.
    price = math.log(total) + 2 * math.log(is_open.sum()) + _MARGIN
    while is_open.any() and len(found) < min(_MAX_CLEAR, len(roots) / 4):
        residual = residual - basis @ (basis.T @ residual)
        # Columns have a length of about 1, which is near enough for a shortlist.
        scores = correlate(roots * residual) ** 2 / np.maximum(1 - inside, 1e-3)
        places = np.flatnonzero(is_open)[np.argsort(-scores[is_open])[:_SHORTLIST]]
        rest = matrices.dense_columns(X, places) * roots[:, None]
        rest -= basis @ (basis.T @ rest)
        lengths = (rest**2).sum(axis=0)
        gains = (residual @ rest) ** 2 / np.where(lengths > _DEPENDENT, lengths, np.inf)
        best = int(gains.argmax())
        if gains[best] <= -math.expm1(-price / total) * (residual @ residual):
            break
        found.append(int(places[best]))
        is_open[places[best]] = False
        basis = np.column_stack([basis, rest[:, best] / math.sqrt(lengths[best])])
        inside = inside + correlate(roots * basis[:, -1]) ** 2
    return found


def _is_optional(problem: Problem) -> np.ndarray:
    is_optional = np.zeros(problem.scaling.width, bool)
    shrunk = np.delete(np.arange(len(is_optional)), problem.scaled_unshrunk)
    places = np.repeat(shrunk, len(problem.predictor_labels) or 1)
    for block in blocks_of(problem.placed_prior):
        is_optional[places[block.index]] = capabilities.has_zeros(block.prior)
    return is_optional
