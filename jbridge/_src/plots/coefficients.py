"""Figures of a posterior's parameters."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jbridge._src import capabilities
from jbridge._src.plots import canvas
from jbridge._src.plots.canvas import BLUE, GREY, ORANGE
from jbridge._src.posterior import interactions, marginal, probing
from jbridge._src.posterior.description import modelled_class
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.tables.data import Data, read_prob
from jbridge._src.tables.scaling import column_sd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_TRACE_POINTS = 2000
_MAX_INTERVALS = 30
_HIDDEN_TAIL = 2e-4


class _Effect(NamedTuple):
    label: str
    draws: np.ndarray
    sd: float | None  # of its column, unless that is an indicator


def intervals(
    posterior: Posterior,
    columns: Any = None,
    *,
    prob: float = 0.9,
    per_sd: bool = True,
    ax: "Axes | None" = None,
) -> "Figure":
    """Each coefficient's mean, with its central 50% and `prob` intervals.

    Args:
        posterior: From `fit` or `load`.
        columns: Names or numbers, which may be those of the summary's rows for interactions. By
            default all, or the 30 largest, with such rows in place of undetermined coefficients.
            Random effects and the heights of curves are left out, unless there is nothing else.
        prob: The probability of the thin interval.
        per_sd: Whether to show the effect of one sd of each column, so that one axis suits all. An
            indicator's is always that of 1 against 0.
        ax: Where to draw. By default on a new figure.
    """
    prob = read_prob(prob)
    effects = _by_default(posterior) if columns is None else _by_name(posterior, columns)
    is_scaled = per_sd & np.array([x.sd is not None for x in effects])
    units = np.where(is_scaled, [x.sd or 0 for x in effects], 1)
    draws = np.column_stack([x.draws.ravel() for x in effects]) * units
    axes, heights = canvas.single(ax), np.arange(len(effects))
    axes.axvline(0, color=GREY, linewidth=0.8)
    for mass, thickness in ((prob, 1.2), (0.5, 3.5)):
        ends = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
        axes.hlines(heights, *ends, color=BLUE, linewidth=thickness)
    axes.plot(draws.mean(axis=0), heights, "o", color=BLUE, markerfacecolor="white")
    quantity = "Effect of one sd" if is_scaled.any() else "Coefficient"
    quantity += ", or of an indicator" * bool(is_scaled.any() and not is_scaled.all())
    key = f"mean, 50% and {100 * prob:g}% intervals"
    canvas.label_x(axes, f"{quantity},", f"in {_units(posterior)}:", key)
    canvas.name_rows(axes, [x.label for x in effects], ax is None)
    return canvas.figure_of(axes)


def marginals(
    posterior: Posterior, columns: Any = None, *, classical: Any = None, ax: Any = None
) -> "Figure":
    """Each coefficient's Rao-Blackwellised density, with its mean marked.

    Args:
        posterior: From `fit` or `load`.
        columns: Names or numbers. By default all, or the 12 largest.
        classical: An estimate from `jbridge.classical` on the same columns, to mark as well.
        ax: An Axes for each panel. By default they are on a new figure.
    """
    marginal.require_density(posterior._record)
    places = _choose(posterior, columns, 12)
    if classical is not None and np.shape(getattr(classical, "beta", 0)) != (len(posterior.names),):
        raise ValueError(
            f"classical must be from jbridge.classical, on the same {len(posterior.names)} columns."
        )
    names = _labels(posterior)
    labels: Any = posterior._problem.predictor_labels or [None]
    estimates = None if classical is None else _in_order(classical, posterior)
    panels = canvas.panels([names[j] for j in places], ax, across=4, size=(2.5, 1.9))
    for axes, j in zip(panels, places, strict=True):
        grid, density = posterior.marginal(j // len(labels), label=labels[j % len(labels)])
        mass = np.cumsum(density * np.gradient(grid))
        visible = slice(*np.searchsorted(mass, [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL]))
        grid, density = grid[visible], density[visible]
        axes.fill_between(grid, density, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(grid, density, color=BLUE, linewidth=1.2)
        axes.axvline(
            posterior._record.coefficients[..., j].mean(), color=BLUE, label="Posterior mean"
        )
        if estimates is not None:
            axes.axvline(estimates[j], color=ORANGE, ls="--", label="Classical estimate")
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
    lines, labels = panels[0].get_legend_handles_labels()
    figure = canvas.figure_of(panels[0])
    canvas.caption(panels, f"Coefficient, in {_units(posterior)}", ax is None)
    if ax is None:
        figure.legend(lines, labels, loc="outside upper center", ncols=len(lines), frameon=False)
    else:
        panels[0].legend(frameon=False, fontsize="small")
    return figure


def traces(posterior: Posterior, parameters: Any = None, *, ax: Any = None) -> "Figure":
    """Each chain's draws in order. Of a long chain, 2,000 evenly spaced ones are drawn.

    Args:
        posterior: From `fit` or `load`.
        parameters: Names, as in the summary; a vector's stands for its elements. By default the
            6 largest coefficients, and the first 6 elements of each other sampled parameter.
        ax: An Axes for each panel. By default they are on a new figure.
    """
    record = posterior._record
    draws = record.by_name()
    if parameters is None:
        labels = list(draws)
        parameters = [labels[j] for j in _choose(posterior, None, 6)]
        parameters += [name for each in record.varying for name in each.element_names()[:6]]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    vectors = {each.name: each.element_names() for each in record.varying}
    names = [element for name in names for element in vectors.get(name, [name])]
    for name in names:
        if name not in draws:
            raise ValueError(
                f"No parameter {name!r} was sampled. The summary lists those that were."
            )
    steps = np.arange(0, record.shape[1], -(-record.shape[1] // _MAX_TRACE_POINTS))
    titles = dict(zip(record.problem.coefficient_names, _labels(posterior), strict=True))
    panels = canvas.panels([titles.get(name, name) for name in names], ax, across=2, size=(5, 1.5))
    for axes, name in zip(panels, names, strict=True):
        axes.plot(steps, draws[name][:, steps].T, linewidth=0.5, alpha=0.7)
        axes.margins(x=0)
    modelled = modelled_class(record.problem)
    text = "Draw" + f" of the model for class {modelled}" * bool(modelled)
    if modelled or ax is None:
        canvas.caption(panels, text + ", with one colour for each chain" * (ax is None), ax is None)
    return canvas.figure_of(panels[0])


def _by_default(posterior: Posterior) -> list[_Effect]:
    problem, found = posterior._problem, interactions.find(posterior._problem)
    rows = {name: row for name, row in found.rows.items() if row.replaces}
    hidden = set(problem.entries(list(found.replaced)).tolist())
    if len(crowding := np.concatenate([*problem.crowding.values()])) < problem.scaling.kept.sum():
        hidden |= set(problem.entries(crowding.tolist()).tolist())
    places = [j for j in _choose(posterior, None, _MAX_INTERVALS + len(hidden)) if j not in hidden]
    effects = [*_coefficients(posterior, places), *_sums(posterior, rows)]
    if len(effects) <= _MAX_INTERVALS:
        return effects
    sizes = np.array([abs(x.draws.mean()) * (x.sd or 1) for x in effects])
    sizes[: len(places)][np.isin(places, problem.entries(problem.unshrunk))] = np.inf
    return [effects[i] for i in np.argsort(-sizes, kind="stable")[:_MAX_INTERVALS]]


def _by_name(posterior: Posterior, columns: Any) -> list[_Effect]:
    problem, rows = posterior._problem, interactions.find(posterior._problem).rows
    is_single = isinstance(columns, str) or not np.iterable(columns)
    asked = (
        [columns] if is_single else sorted(columns) if isinstance(columns, set) else list(columns)
    )
    if not any(isinstance(x, str) and x in rows for x in asked):
        return _coefficients(posterior, _choose(posterior, asked, 0))
    effects: list[_Effect] = []
    for each in asked:
        if isinstance(each, str) and each in rows:
            effects += _sums(posterior, {each: rows[each]})
        else:
            effects += _coefficients(posterior, problem.entries(problem.data.encoding.places(each)))
    return effects


def _coefficients(posterior: Posterior, places: Any) -> list[_Effect]:
    problem, names = posterior._problem, _labels(posterior)
    owners = np.array(places, int) // (len(names) // problem.width)
    sds = column_sd(problem.data)[owners].astype(object)
    sds[_is_indicator(problem.data, owners) | np.isin(owners, problem.coupled_columns)] = None
    draws = posterior._reported.coefficients
    return [_Effect(names[j], draws[..., j], sd) for j, sd in zip(places, sds, strict=True)]


def _sums(posterior: Posterior, rows: dict[str, interactions.Row]) -> list[_Effect]:
    problem = posterior._problem
    draws = interactions.draws_of(problem, rows, posterior._reported.draws["beta"])
    units = interactions.units_of(problem, rows)
    return [_Effect(name, x, units[name]) for name, x in draws.items()]


def _units(posterior: Posterior) -> str:
    problem, family = posterior._problem, posterior._problem.family
    if problem.predictor_labels and problem.predictor_labels != problem.data.classes:
        return "the units of its own predictor"
    units = capabilities.eta_units(family)
    if not units:
        is_linear = probing.is_linear(problem, posterior._record.draws)
        units = "units of y" if is_linear else "units of the linear predictor"
    if modelled := modelled_class(problem):
        return f"{units} of class {modelled}"
    if problem.predictor_labels:
        return f"{units}, up to a constant for each column"
    return units + " of a higher class" * (capabilities.class_kind(family) == "ordered")


def _labels(posterior: Posterior) -> list[str]:
    """For the flattened `beta`. Each says what it is compared with, or that it is undetermined."""
    problem, encoding = posterior._problem, posterior._problem.data.encoding
    labels = list(problem.coefficient_names)
    for name, span in encoding.references().items():
        for entry in problem.entries(span):
            labels[entry] += f" vs {encoding.levels[name][0]}"
    for entry in problem.entries(list(interactions.find(problem).undetermined)):
        labels[entry] += interactions.MARK
    return labels


def _is_indicator(data: Data, columns: np.ndarray) -> Any:
    values = data.present.X[:, columns]
    values = values if isinstance(values, np.ndarray) else values.toarray()
    return np.isin(values, (0, 1)).all(axis=0)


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
