"""Figures of a posterior. Each function returns a matplotlib figure, and shows nothing itself."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src.extras import import_extra
from jbridge._src.messages import printable
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.tables.data import read_prob
from jbridge._src.tables.scaling import column_sd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d95f02", "0.6"
_MAX_TRACE_POINTS = 2000
_HIDDEN_TAIL = 2e-4


def intervals(
    posterior: Posterior, columns: Any = None, *, prob: float = 0.9, per_sd: bool = True
) -> "Figure":
    """Each coefficient's mean, with its central 50% and `prob` intervals.

    Args:
        posterior: From `fit` or `load`.
        columns: Names or numbers. By default all, or the 30 largest.
        prob: The probability of the thin interval.
        per_sd: Whether to show the effect of one sd of each column, so that one axis suits all.
    """
    places, prob = _choose(posterior, columns, 30), read_prob(prob)
    problem, names = posterior._problem, posterior._problem.coefficient_names
    draws = posterior._record.coefficients[..., places].reshape(-1, len(places))
    sd = np.repeat(column_sd(problem.data), len(names) // problem.width)
    draws = draws * sd[places] if per_sd else draws
    figure = _figure(6.4, 1.1 + 0.26 * len(places))
    axes, heights = figure.subplots(), np.arange(len(places))
    axes.axvline(0, color=_GREY, linewidth=0.8)
    for mass, thickness in ((prob, 1.2), (0.5, 3.5)):
        ends = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        axes.hlines(heights, *ends, color=_BLUE, linewidth=thickness)
    axes.plot(draws.mean(axis=0), heights, "o", color=_BLUE, markerfacecolor="white")
    axes.set_yticks(heights, [printable(names[j]) for j in places], parse_math=False)
    axes.set_ylim(len(places) - 0.4, -0.6)
    quantity = "Effect of one sd of the column" if per_sd else "Coefficient"
    axes.set_xlabel(f"{quantity}: mean, 50% and {100 * prob:g}% intervals")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def marginals(posterior: Posterior, columns: Any = None, *, classical: Any = None) -> "Figure":
    """Each coefficient's Rao-Blackwellised density, with its mean marked.

    Args:
        posterior: From `fit` or `load`.
        columns: Names or numbers. By default all, or the 12 largest.
        classical: An estimate from `jbridge.classical` on the same columns, to mark as well.
    """
    places = _choose(posterior, columns, 12)
    if classical is not None and np.shape(getattr(classical, "beta", 0)) != (len(posterior.names),):
        raise ValueError(
            f"classical must be from jbridge.classical, on the same {len(posterior.names)} columns."
        )
    names = posterior._problem.coefficient_names
    labels: Any = posterior.classes if posterior._problem.family.class_shape else [None]
    estimates = None if classical is None else _in_order(classical, posterior)
    figure, panels = _panels([names[j] for j in places], across=4, size=(2.5, 1.9))
    for axes, j in zip(panels, places, strict=True):
        grid, density = posterior.marginal(j // len(labels), label=labels[j % len(labels)])
        mass = np.cumsum(density * np.gradient(grid))
        visible = slice(*np.searchsorted(mass, [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL]))
        grid, density = grid[visible], density[visible]
        axes.fill_between(grid, density, color=_BLUE, alpha=0.2, linewidth=0)
        axes.plot(grid, density, color=_BLUE, linewidth=1.2)
        axes.axvline(
            posterior._record.coefficients[..., j].mean(), color=_BLUE, label="Posterior mean"
        )
        if estimates is not None:
            axes.axvline(estimates[j], color=_ORANGE, ls="--", label="Classical estimate")
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
    lines, labels = panels[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside lower center", ncols=len(lines), frameon=False)
    return figure


def traces(posterior: Posterior, parameters: Any = None) -> "Figure":
    """Each chain's draws in order. Of a long chain, 2,000 evenly spaced ones are drawn.

    Args:
        posterior: From `fit` or `load`.
        parameters: Names, as in the summary; a vector's stands for its elements. By default the
            6 largest coefficients, and every other parameter that was sampled.
    """
    record = posterior._record
    draws = record.by_name()
    if parameters is None:
        labels = list(draws)
        parameters = [labels[j] for j in _choose(posterior, None, 6)] + labels[
            len(record.problem.coefficient_names) :
        ]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    vectors = {each.name: each.element_names() for each in record.varying}
    names = [element for name in names for element in vectors.get(name, [name])]
    for name in names:
        if name not in draws:
            raise ValueError(
                f"No parameter {name!r} was sampled. The summary lists those that were."
            )
    steps = np.arange(0, record.shape[1], -(-record.shape[1] // _MAX_TRACE_POINTS))
    figure, panels = _panels(names, across=2, size=(5, 1.5))
    for axes, name in zip(panels, names, strict=True):
        axes.plot(steps, draws[name][:, steps].T, linewidth=0.5, alpha=0.7)
        axes.margins(x=0)
    figure.supxlabel("Draw, with one colour for each chain", fontsize="medium")
    return figure


def _in_order(classical: Any, posterior: Posterior) -> np.ndarray:
    """Its coefficients, by name if both have the user's names."""
    own = getattr(classical, "_encoding", None)
    if not (own and own.is_named and posterior._problem.data.encoding.is_named):
        return classical.beta
    return classical.beta[[own.place(name) for name in posterior.names]]


def _choose(posterior: Posterior, columns: Any, limit: int) -> list[int]:
    """Places in the flattened `beta`."""
    problem = posterior._problem
    if columns is not None:
        if places := problem.data.encoding.places(columns):
            return problem.entries(places).tolist()
        raise ValueError("columns is empty, so there is nothing to plot.")
    kept, count = (
        problem.entries(np.flatnonzero(problem.scaling.kept)),
        len(problem.coefficient_names),
    )
    order = np.arange(count) if count <= limit else posterior._record.largest(limit)
    return order[np.isin(order, kept)].tolist()


def _figure(width: float, height: float) -> "Figure":
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def _panels(titles: list[str], across: int, size: tuple[float, float]) -> tuple["Figure", Any]:
    if not titles:
        raise ValueError("parameters is empty, so there is nothing to plot.")
    across = min(across, len(titles))
    down = -(-len(titles) // across)
    figure = _figure(max(size[0] * across, 4), size[1] * down + 0.4)
    panels = [figure.add_subplot(down, across, i + 1) for i in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(printable(title), fontsize="medium", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels
