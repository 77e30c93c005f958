"""Figures and axes. A figure of ours grows to hold its labels."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src.errors.extras import import_extra
from jbridge._src.errors.messages import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d95f02", "0.6"


def wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(printable(text), width, break_on_hyphens=False))


def single(ax: "Axes | None", width: float = 5.6, height: float = 3.8) -> "Axes":
    if ax is not None and not isinstance(ax, import_extra("matplotlib.axes", "plot").Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but is {ax!r}.")
    axes = _figure(width, height).subplots() if ax is None else ax
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def panels(titles: list[str], ax: Any, across: int, size: tuple[float, float]) -> list["Axes"]:
    if not titles:
        raise ValueError("parameters is empty, so there is nothing to plot.")
    titles = [wrapped(title, int(9 * size[0])) for title in titles]
    if ax is None:
        across, lines = min(across, len(titles)), max(title.count("\n") for title in titles)
        down = -(-len(titles) // across)
        figure = _figure(max(size[0] * across, 4), (size[1] + 0.17 * lines) * down + 0.4)
        ax = [figure.add_subplot(down, across, i + 1) for i in range(len(titles))]
    if np.size(ax) < len(titles):
        raise ValueError(
            f"ax must hold an Axes for each of {len(titles)} panels, not {np.size(ax)}."
        )
    result = [single(each) for each in np.ravel(ax)[: len(titles)]]
    for axes, title in zip(result, titles, strict=True):
        axes.set_title(title, fontsize="medium", parse_math=False)
    return result


def name_rows(axes: "Axes", names: list[str], is_ours: bool) -> None:
    """From the top down."""
    labels = [wrapped(name, 40) for name in names]
    axes.set_yticks(range(len(names)), labels, parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    if is_ours:
        figure, lines = figure_of(axes), max(label.count("\n") for label in labels)
        widest = max(label.get_window_extent().width for label in axes.get_yticklabels())
        margin = 1.3 + 0.17 * axes.get_xlabel().count("\n")
        figure.set_size_inches(5 + widest / figure.dpi, margin + (0.26 + 0.17 * lines) * len(names))


def label_x(axes: "Axes", *lines: str) -> None:
    """For lines that may hold the user's labels."""
    axes.set_xlabel("\n".join(wrapped(line, 52) for line in lines if line), parse_math=False)


def caption(panels: list["Axes"], text: str, is_ours: bool) -> None:
    """Under all the panels of our own figure, or else under each."""
    if not is_ours:
        for axes in panels:
            axes.set_xlabel(wrapped(text, 30), parse_math=False)
        return
    figure = figure_of(panels[0])
    text = wrapped(text, int(11 * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + 0.17 * (1 + text.count("\n")))
    figure.supxlabel(text, fontsize="medium", parse_math=False)


def legend(axes: "Axes", lines: list[Any], labels: list[str], place: Any = "best") -> None:
    """For the user's labels, which are not mathematics."""
    for text in axes.legend(lines, labels, frameon=False, loc=place).get_texts():
        text.set_parse_math(False)


def figure_of(axes: "Axes") -> "Figure":
    parent: Any = axes.figure
    return parent.figure  # which is the whole, if that was a subfigure


def _figure(width: float, height: float) -> "Figure":
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=(width, height), layout="constrained")
