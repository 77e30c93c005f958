"""Figures that set a posterior beside the rows that it was fitted to."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.errors import checks
from jbridge._src.plots import binning, canvas, survival_checks
from jbridge._src.plots.canvas import BLUE, GREY
from jbridge._src.posterior import evaluation, prediction, probing
from jbridge._src.posterior.description import modelled_class
from jbridge._src.posterior.new_levels import draws_for
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.posterior.r_squared import outcomes
from jbridge._src.runs.record import Record
from jbridge._src.tables.data import Data
from jbridge._src.tables.merging import merge_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NUM_DRAWS, _NUM_POINTS = 200, 300
_MAX_COPIES, _MAX_COPIED_VALUES = 100_000, 2**24
_SEED = 0x6A627269  # not one that the user's simulated data are likely to share


def predictive(posterior: Posterior, *, ax: "Axes | None" = None) -> "Figure":
    """The distribution of y, over the 90% band of data sets simulated from the posterior.

    For classes it is each one's share. For survival times it is the Kaplan-Meier curve, beside
    the average of the rows' curves. With `trials`, y is each row's number of successes.
    """
    problem = posterior._problem
    if problem.present_family().gives("log_survival"):
        return survival_checks.kaplan_meier(_few(posterior), canvas.single(ax))
    data, limited = _unrolled(problem.data)
    replicates, label = _replicates(posterior, data), f"Simulated, 90%{limited}"
    axes, shares = canvas.single(ax), data.weights / data.weights.sum()
    if data.classes:
        codes = np.arange(len(data.classes))
        each = np.array([(replicates == code) @ shares for code in codes])
        ends = np.quantile(each, [0.05, 0.95], axis=1)
        axes.hlines(codes, *ends, color=BLUE, alpha=0.4, linewidth=8, label=label)
        axes.plot(shares @ (data.y[:, None] == codes), codes, "ko", label="Observed")
        names = list(map(str, data.classes))
        names[1] += " (modelled)" * bool(modelled_class(problem))
        canvas.name_rows(axes, names, ax is None)
        axes.set(xlabel="Share of the rows", xlim=(0, None))
        axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        return canvas.figure_of(axes)
    levels = np.linspace(0, 1, _NUM_POINTS)
    grid = np.union1d(
        np.quantile(data.y, levels, method="nearest"),
        np.quantile(replicates, levels[1:-1], method="nearest"),
    )
    below = [_share_below(each, shares, grid) for each in replicates]
    ends = np.quantile(below, [0.05, 0.95], axis=0)
    style: Any = {"color": BLUE, "alpha": 0.3, "linewidth": 0, "label": label}
    axes.fill_between(grid, ends[0], ends[1], step="post", **style)
    axes.step(grid, _share_below(data.y, shares, grid), "k", where="post", lw=1, label="Observed")
    axes.set(
        xlabel="Successes" if "trials" in data.per_row else "y", ylabel="Share of rows at or below"
    )
    axes.legend(frameon=False, loc="lower right")
    return canvas.figure_of(axes)


def residuals(posterior: Posterior, *, ax: "Axes | None" = None) -> "Figure":
    """Each row's residual against its prediction, with their mean in each of ten bins.

    A residual is the normal score of y's rank among simulated ones, with ties broken at random, so
    for a right model of any family they are standard normal. Those of survival times are martingale
    residuals. A row of weight 2 has two.
    """
    problem, data = posterior._problem, posterior._problem.data.present
    if data.classes:
        raise ValueError("The residuals of classes show little. Use plots.calibration.")
    family, draws = problem.present_family(), draws_for(posterior._record)
    data, limited = _unrolled(data)
    if family.gives("log_survival"):
        fitted = evaluation.first(evaluation.mean_predictor(draws, data.rows), 1)
        values = survival_checks.martingale_residuals(_few(posterior), data)
        across, kind = "Linear predictor", "Martingale"
    else:
        fitted, values = prediction.mean(problem, draws, data.rows), _scores(posterior, data)
        across, kind = "Prediction", "Quantile"
    axes = canvas.single(ax)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(fitted, values, ".", color=BLUE, alpha=min(0.6, 12 / len(values) ** 0.5), mew=0)
    bins = binning.assign(fitted, data.weights, 10)
    means = (binning.means(bins, x, data.weights) for x in (fitted, values))
    axes.plot(*means, "k", marker=".", linewidth=1)
    axes.set(xlabel=across, ylabel=f"{kind} residual{limited}")
    return canvas.figure_of(axes)


def calibration(
    posterior: Posterior, *, predictions: Any = None, bins: int = 10, ax: "Axes | None" = None
) -> "Figure":
    """The mean outcome against the mean prediction in each bin, with its 95% interval.

    For classes and `trials` that is Wilson's binomial interval, under a log link a quasi-Poisson
    one, and otherwise Student's. A row counts as many times as its weight times its `trials`.

    Args:
        posterior: Of any family that predicts a mean or probabilities.
        predictions: For its rows, such as those of `cross_validate`. By default its own, which
            flatter a wide model.
        bins: How many.
        ax: Where to draw.
    """
    problem, whole = posterior._problem, posterior._problem.data
    family, data = problem.present_family(), whole.present
    if capabilities.compares_rows(family) or family.gives("score_variance"):
        raise ValueError(f'family="{family.name}" predicts no mean. Use plots.predictive.')
    observed, unit = outcomes(problem, posterior._record.draws, "plots.calibration")
    own = posterior.predict()
    if predictions is not None and np.shape(predictions) != own.shape:
        raise ValueError(f"predictions must have shape {own.shape}, not {np.shape(predictions)}.")
    fitted = np.asarray(own if predictions is None else predictions)[whole.counts > 0]
    checks.require("predictions", fitted, checks.is_finite, "finite")
    fitted, labels = (fitted.T / unit).T, [""]
    if capabilities.class_kind(family):
        labels = [canvas.wrapped(str(label), 20) for label in data.classes or ()]
    checks.require_count("bins", bins, 1)
    axes, columns = (
        canvas.single(ax, 4.8, 4.2),
        (x.reshape(len(x), -1).T for x in (fitted, observed)),
    )
    lines, interval = [], _interval_for(posterior, data, observed)
    for x, y in zip(*columns, strict=True):
        places = binning.assign(x, data.emphasis, bins)
        x, (y, ends) = binning.means(places, x, data.emphasis), interval(places, y, data)
        lines.append(axes.errorbar(x, y, abs(ends - y), marker="o", markersize=4, linewidth=1))
    axes.axline((fitted.mean(), fitted.mean()), slope=1, color=GREY, linewidth=0.8)
    kind = "probability" if interval is binning.shares else "mean"
    modelled = "" if capabilities.class_kind(family) else modelled_class(problem)
    canvas.label_x(axes, f"Predicted {kind}" + f" of class {modelled}" * bool(modelled))
    axes.set_ylabel("Observed, with 95% intervals")
    if capabilities.class_kind(family):
        canvas.legend(axes, lines, labels, "upper left")
    return canvas.figure_of(axes)


def _interval_for(posterior: Posterior, data: Data, observed: np.ndarray) -> Any:
    """It goes by the outcomes and the link, so that a user's family need not say."""
    problem, draws = posterior._problem, posterior._record.draws
    if probing.is_linear(problem, draws) or observed.min() < 0:
        return binning.averages
    if any(probing.log_links(problem, draws)):
        return binning.rates
    return binning.shares if observed.max() <= 1 and not (data.y % 1).any() else binning.averages


def _unrolled(data: Data) -> tuple[Data, str]:
    """A row for each that the weights stand for, since each has noise of its own; and any caveat.

    They are in an order of their own, so that the noise does not depend on how they were written.
    """
    if data.origin.is_survey:  # whose rows were each seen once
        return data.present, ""
    most = max(len(data.y), min(_MAX_COPIES, _MAX_COPIED_VALUES * len(data.y) / (data.X.size + 1)))
    data = merge_rows(data)
    share = min(1, most / data.weights.sum())
    copies = np.maximum(1, np.round(share * data.weights)).astype(int)
    rows = np.repeat(np.arange(len(copies)), copies)
    caveat = f", as if of {len(rows):,} rows" * bool(share < 0.99)
    return dataclasses.replace(data.take(rows), weights=(data.weights / copies)[rows]), caveat


def _few(posterior: Posterior) -> Record:
    record = posterior._record
    step = max(1, math.prod(record.shape) // _NUM_DRAWS)
    return dataclasses.replace(record, draws={x: y[:, ::step] for x, y in record.draws.items()})


def _replicates(posterior: Posterior, data: Data) -> np.ndarray:
    draws = draws_for(_few(posterior))
    simulated = prediction.simulate(posterior._problem, draws, data.rows, True, _SEED)
    return simulated.reshape(-1, len(data.y))


def _share_below(values: np.ndarray, shares: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.bincount(np.searchsorted(grid, values), shares, len(grid) + 1).cumsum()[:-1]


def _scores(posterior: Posterior, data: Data) -> np.ndarray:
    from scipy.special import ndtri

    replicates = _replicates(posterior, data)
    jitter = np.random.default_rng(_SEED + 1).random(len(data.y))
    below, tied = (replicates < data.y).sum(axis=0), (replicates == data.y).sum(axis=0)
    return ndtri((below + jitter * (tied + 1)) / (len(replicates) + 1))
