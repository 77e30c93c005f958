"""The figure of which columns are in the model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src.plots import canvas
from jbridge._src.plots.canvas import BLUE, GREY, ORANGE
from jbridge._src.posterior.credible_sets import CredibleSet
from jbridge._src.posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_NAMED = 30
_COLOURS = BLUE, ORANGE, "#1b9e77", "#7570b3", "#e7298a", "#a6761d"


def inclusion(
    posterior: Posterior, sets: list[CredibleSet] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """Each column's probability of being in the model, with a colour for each credible set.

    Up to 30 columns are named. More are laid along an axis, in the order of `posterior.names`.

    Args:
        posterior: From `fit` or `load`, under a prior with exact zeros.
        sets: From its `credible_sets`. By default those at 95%; `[]` for none.
        ax: Where to draw. By default on a new figure.
    """
    chances, names = posterior.inclusion, posterior.names
    sets = posterior.credible_sets() if sets is None else sets
    if not isinstance(sets, list | tuple) or not all(_is_of(x, names) for x in sets):
        raise TypeError("sets must be a list from this posterior's credible_sets().")
    is_named, places = len(names) <= _MAX_NAMED, np.arange(len(names))
    axes = canvas.single(ax, 5.6 if is_named else 8.0)

    def mark(columns: Any, **style: Any) -> Any:
        points = (chances[columns], columns) if is_named else (columns, chances[columns])
        return axes.plot(*points, "o", clip_on=False, **style)[0]

    mark(places, color=GREY, markersize=5 if is_named else 2.5, rasterized=len(names) > 2000)
    # Colours go round, so they follow the axis, which keeps those of neighbours apart.
    ordered = sorted(sets, key=lambda x: x.columns[0])
    lines = [
        mark(list(x.columns), color=_COLOURS[i % len(_COLOURS)], markersize=5)
        for i, x in enumerate(ordered)
    ]
    title, has_legend = "Probability of inclusion", 0 < len(sets) <= len(_COLOURS)
    key = "with a colour for each credible set" * bool(sets)
    if is_named:
        axes.hlines(places, 0, chances, color=GREY, linewidth=0.8, zorder=1)
        axes.set_xlim(0, 1)
        canvas.label_x(axes, title + "," * bool(key), key)
        canvas.name_rows(axes, list(names), ax is None)
        return canvas.figure_of(axes)
    axes.set(ylabel=title, ylim=(-0.02, 1.02))
    canvas.label_x(axes, "Column" + f", {key}" * bool(key))
    if has_legend:
        labels = [
            canvas.wrapped(x.names[0] + f" and {len(x) - 1:,} more" * (len(x) > 1), 24)
            for x in ordered
        ]
        canvas.legend(axes, lines, labels, (1.01, 0.3) if ax is None else "best")
    return canvas.figure_of(axes)


def _is_of(found: Any, names: tuple[str, ...]) -> bool:
    return isinstance(found, CredibleSet) and found.names == tuple(
        names[j] for j in found.columns if j < len(names)
    )
