"""Figures that set a posterior beside the rows that it was fitted to."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src import capabilities, checks
from jbridge._src.plots import binning, canvas
from jbridge._src.plots.canvas import BLUE, GREY
from jbridge._src.posterior import prediction
from jbridge._src.posterior.description import modelled_class
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.posterior.survival import curves
from jbridge._src.runs.problem import Draws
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

    For classes it is each one's share. For a Cox model it is the Kaplan-Meier curve, beside the
    average of the rows' curves. With `trials`, y is each row's number of successes.
    """
    problem = posterior._problem
    if capabilities.compares_rows(problem.present_family()):
        return _predictive_survival(posterior, canvas.single(ax))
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
    for a right model of any family they are standard normal. A Cox model's are martingale ones.
    A row of weight 2 has two.
    """
    problem, data = posterior._problem, posterior._problem.data.present
    if data.classes:
        raise ValueError("The residuals of classes show little. Use plots.calibration.")
    is_partial, (data, limited) = (
        capabilities.compares_rows(problem.present_family()),
        _unrolled(data),
    )
    fitted = prediction.mean(problem, posterior._draws_for(), data.rows)
    fitted = np.log(fitted) if is_partial else fitted
    values = _martingale(posterior, data) if is_partial else _scores(posterior, data)
    axes = canvas.single(ax)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(fitted, values, ".", color=BLUE, alpha=min(0.6, 12 / len(values) ** 0.5), mew=0)
    bins = binning.assign(fitted, data.weights, 10)
    means = (binning.means(bins, x, data.weights) for x in (fitted, values))
    axes.plot(*means, "k", marker=".", linewidth=1)
    axes.set_xlabel("Log relative hazard" if is_partial else "Prediction")
    axes.set_ylabel(f"{'Martingale' if is_partial else 'Quantile'} residual{limited}")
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
    own = posterior.predict()
    if predictions is not None and np.shape(predictions) != own.shape:
        raise ValueError(f"predictions must have shape {own.shape}, not {np.shape(predictions)}.")
    fitted = np.asarray(own if predictions is None else predictions)[whole.counts > 0]
    checks.require("predictions", fitted, checks.is_finite, "finite")
    observed, labels = data.y / data.per_row.get("trials", 1), [""]
    if capabilities.class_kind(family):
        labels = [canvas.wrapped(str(label), 20) for label in data.classes or ()]
        observed = 1.0 * (data.y[:, None] == np.arange(len(labels)))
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
    if capabilities.is_linear(posterior._problem.family) or observed.min() < 0:
        return binning.averages
    if prediction.has_log_link(posterior._problem, posterior._draws_for()):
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


def _few(posterior: Posterior) -> Draws:
    chains, length = posterior._record.shape
    step = max(1, chains * length // _NUM_DRAWS)
    return {name: x[:, ::step] for name, x in posterior._draws_for().items()}


def _replicates(posterior: Posterior, data: Data) -> np.ndarray:
    draws = prediction.simulate(posterior._problem, _few(posterior), data.rows, True, _SEED)
    return draws.reshape(-1, len(data.y))


def _share_below(values: np.ndarray, shares: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.bincount(np.searchsorted(grid, values), shares, len(grid) + 1).cumsum()[:-1]


def _scores(posterior: Posterior, data: Data) -> np.ndarray:
    from scipy.special import ndtri

    replicates = _replicates(posterior, data)
    jitter = np.random.default_rng(_SEED + 1).random(len(data.y))
    below, tied = (replicates < data.y).sum(axis=0), (replicates == data.y).sum(axis=0)
    return ndtri((below + jitter * (tied + 1)) / (len(replicates) + 1))


def _risk_table(data: Data, risks: Any, rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Among those rows, the times of events, and at each the events over the total at risk."""
    y, weights, events = data.y[rows], data.weights[rows], data.per_row["event"][rows]
    times, places = np.unique(y[events > 0], return_inverse=True)
    entry, masses = data.per_row.get("entry", np.full(len(rows), -np.inf))[rows], weights * risks

    def remaining(ends: np.ndarray) -> np.ndarray:
        totals = np.bincount(np.searchsorted(times, ends, "right"), masses, len(times) + 1)
        return totals[::-1].cumsum()[::-1][1:]

    return times, np.bincount(places, weights[events > 0]) / (remaining(y) - remaining(entry))


def _martingale(posterior: Posterior, data: Data) -> np.ndarray:
    risks = np.exp(prediction.mean_predictor(posterior._draws_for(), data.rows))
    strata, result = data.per_row.get("strata", 0 * risks), data.per_row["event"].copy()
    entry = data.per_row.get("entry", np.full(len(risks), -np.inf))
    for stratum in np.unique(strata):
        rows = strata == stratum
        times, jumps = _risk_table(data, risks[rows], rows)
        total = np.append(0, jumps.cumsum())
        start, end = (total[np.searchsorted(times, x[rows], "right")] for x in (entry, data.y))
        result[rows] -= risks[rows] * (end - start)
    return result


def _predictive_survival(posterior: Posterior, axes: "Axes") -> "Figure":
    data = merge_rows(posterior._problem.data)
    problem = dataclasses.replace(posterior._problem, data=data)
    times, jumps = _risk_table(data, 1, np.ones(len(data.y), bool))
    fitted = curves(problem, _few(posterior), data.rows, None, 0.9, 0)
    mean = data.weights @ fitted.mean / data.weights.sum()
    axes.step(times, mean, where="post", color=BLUE, label="The model, averaged over rows")
    axes.step(times, np.cumprod(1 - jumps), "k", where="post", linewidth=1, label="Kaplan-Meier")
    axes.set(xlabel="Time", ylabel="Chance of no event yet", ylim=(0, 1.02))
    axes.legend(frameon=False)
    return canvas.figure_of(axes)
