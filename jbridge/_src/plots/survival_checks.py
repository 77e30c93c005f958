"""`plots.predictive` and `plots.residuals`, for survival times."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.capabilities.survival import is_event
from jbridge._src.core.family import Family
from jbridge._src.plots import canvas
from jbridge._src.plots.canvas import BLUE
from jbridge._src.posterior import evaluation, survival
from jbridge._src.posterior.new_levels import draws_for
from jbridge._src.runs.record import Record
from jbridge._src.sampling import runner
from jbridge._src.tables.data import Data
from jbridge._src.tables.merging import merge_rows
from jbridge._src.xla import programs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def kaplan_meier(record: Record, axes: "Axes") -> "Figure":
    data = merge_rows(record.problem.data)
    record = dataclasses.replace(record, problem=dataclasses.replace(record.problem, data=data))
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


def martingale_residuals(record: Record, data: Data) -> np.ndarray:
    """Each row's event, less its cumulative hazard while it was at risk."""
    family, draws = record.problem.family, draws_for(record)
    own = evaluation.parameters(family, draws)
    if family.gives("draw_baseline"):  # which is profiled out, so that they are the scores
        eta = evaluation.mean_predictor(draws, data.rows)
        typical = {name: x.mean(axis=0) for name, x in own.items()}
        with runner.numerics():
            scores = _scores(family, eta, data.y, data.weights, typical | data.per_row)
        return evaluation.first(np.asarray(scores), 1) / data.weights
    result = 1.0 * is_event(family, data.y, data.per_row)
    for block, eta in evaluation.predictors(draws, data.rows):
        given = family, own, evaluation.keywords(data.rows, block), eta
        result[block] += survival.log_survival(*given, data.y[block]).mean(axis=1)
        if "entry" in data.per_row:
            entry = data.per_row["entry"][block]
            result[block] -= survival.log_survival(*given, entry).mean(axis=1)
    return result


@programs.jit
def _scores(family: Family, eta: Any, y: Any, weights: Any, values: Any) -> Any:
    values = values | capabilities.statistics(family, y, weights, values)
    return jax.grad(lambda x: weights @ family.log_likelihood(x, y, values))(eta)
