"""Figures of what a posterior's methods return."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src.plots import canvas
from jbridge._src.plots.canvas import BLUE, ORANGE
from jbridge._src.posterior.description import modelled_class
from jbridge._src.posterior.selection import Selection
from jbridge._src.posterior.survival import Survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CURVES, _MAX_NAMED_STEPS = 10, 40


def survival(
    curves: Survival, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """The curves that `Posterior.survival` returned, each with its interval and its label."""
    if not isinstance(curves, Survival):
        raise TypeError(f"curves must be what posterior.survival(X) returns, not {curves!r}.")
    count = len(curves.mean)
    if count > _MAX_CURVES:
        raise ValueError(
            f"{count:,} curves are too many. Ask survival for {_MAX_CURVES} rows or fewer."
        )
    labels = [f"Row {i}" for i in range(count)] if labels is None else labels
    if len(labels) != count:
        raise ValueError(f"labels has {len(labels)} entries, but there are {count} curves.")
    axes, order, lines = canvas.single(ax, 6.4), np.argsort(curves.times), []
    times = curves.times[order]
    for mean, lower, upper in zip(*(x[:, order] for x in curves[1:]), strict=True):
        lines += axes.step(times, mean, where="post")
        color = lines[-1].get_color()
        axes.fill_between(times, lower, upper, step="post", color=color, alpha=0.2, linewidth=0)
    axes.set(xlabel="Time", ylabel="Chance of no event yet", ylim=(0, 1.02))
    canvas.legend(axes, lines, [canvas.wrapped(str(label), 24) for label in labels])
    return canvas.figure_of(axes)


def path(selection: Selection, *, ax: "Axes | None" = None) -> "Figure":
    """The loss after each step of the search in `Posterior.select`, with the selection marked."""
    if not isinstance(selection, Selection) or selection._posterior is None:
        raise TypeError("selection must be what posterior.select() returns.")
    steps: Any = selection.path
    axes, modelled = canvas.single(ax), modelled_class(selection._posterior._problem)
    subject = f"in the model for class {modelled}" * bool(modelled)
    canvas.label_x(axes, "Loss, as a share of", "an average draw's", subject)
    axes.plot(steps["loss"], steps["size"], "o-", color=BLUE, markersize=3, linewidth=1)
    chosen = axes.plot(selection.loss, selection.size, "o", color=ORANGE, mfc="none", ms=10)
    if len(steps["size"]) <= _MAX_NAMED_STEPS:
        names = [f"{size}: {x}" if size else "0" for size, x in enumerate(steps["entered"])]
        canvas.name_rows(axes, names, ax is None)
    else:
        axes.invert_yaxis()
    # With every column in, the loss is 0 but for rounding.
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.5)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(ylabel="Size", xlim=(0, None))
    axes.legend(chosen, ["Selected"], frameon=False, loc="lower right")
    return canvas.figure_of(axes)
