"""`plots.predictive` and `plots.residuals`, for survival times."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jbridge._src.capabilities.survival import is_event
from jbridge._src.plots import canvas
from jbridge._src.plots.canvas import BLUE
from jbridge._src.posterior import evaluation, survival
from jbridge._src.posterior.new_levels import draws_for
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Data
from jbridge._src.tables.merging import merge_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def kaplan_meier(record: Record, axes: "Axes") -> "Figure":
    data = merge_rows(record.problem.data)
    record = _fitted_to(record, data)
    events = is_event(record.problem.family, data.y, data.per_row)
    times, places = np.unique(data.y[events], return_inverse=True)

    def remaining(ends: np.ndarray) -> np.ndarray:
        totals = np.bincount(np.searchsorted(times, ends, "right"), data.weights, len(times) + 1)
        return totals[::-1].cumsum()[::-1][1:]

    at_risk, fitted = remaining(data.y), survival.curves(record, data.rows, None, 0.9).mean
    if "entry" in data.per_row:  # then both curves are given no event before the first entry
        at_risk = at_risk - remaining(data.per_row["entry"])
        if not record.problem.family.gives("draw_baseline"):
            fitted /= survival.curves(record, data.rows, data.per_row["entry"].min(), 0.9).mean
    observed = np.cumprod(1 - np.bincount(places, data.weights[events]) / at_risk)
    mean = data.weights @ fitted / data.weights.sum()
    axes.step(times, mean, where="post", color=BLUE, label="The model, averaged over rows")
    axes.step(times, observed, "k", where="post", linewidth=1, label="Kaplan-Meier")
    axes.set(xlabel="Time", ylabel="Chance of no event yet", ylim=(0, 1.02))
    axes.legend(frameon=False)
    return canvas.figure_of(axes)


def martingale_residuals(record: Record, data: Data, seed: int) -> np.ndarray:
    """Each row's event, less the posterior mean of its cumulative hazard while it was at risk."""
    problem, draws = _fitted_to(record, data).problem, draws_for(record)
    family, rng = problem.family, np.random.default_rng(seed)
    result, own = 1.0 * is_event(family, data.y, data.per_row), evaluation.parameters(family, draws)
    for places, fitted in survival.strata(problem, data.rows):
        some = data.take(places)
        ends = np.array([some.y, *[some.per_row.get("entry")] * ("entry" in some.per_row)])
        times, numbers = np.unique(ends, return_inverse=True)
        shared = survival.baseline(problem, draws, fitted, times, rng)
        for block, eta in evaluation.predictors(draws, some.rows):
            for sign, at in zip((1, -1), numbers.reshape(ends.shape)[:, block], strict=False):
                values = evaluation.keywords(some.rows, block) | {x: shared[x][at] for x in shared}
                heights = survival.log_survival(family, own, values, eta, times[at])
                result[places[block]] += sign * heights.mean(axis=1)
    return result


def _fitted_to(record: Record, data: Data) -> Record:
    return dataclasses.replace(record, problem=dataclasses.replace(record.problem, data=data))
