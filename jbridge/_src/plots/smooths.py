"""The curves of a formula's `s(x)` terms."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.errors.messages import listed
from jbridge._src.plots import canvas
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.tables.data import read_prob

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def smooths(
    posterior: Posterior, terms: Any = None, *, prob: float = 0.9, ax: Any = None
) -> "Figure":
    """Each `s(x)` term's part of the linear predictor, less its mean over the fitted rows.

    Args:
        posterior: From `fit_formula`.
        terms: One such as "s(age)", or a list. By default all.
        prob: The probability of the band at each point.
        ax: An Axes for each panel.
    """
    problem, ends = posterior._problem, [(1 - read_prob(prob)) / 2, (1 + prob) / 2]
    encoding, formula = problem.data.encoding, problem.data.origin.formula
    knots = {
        encoding.places(term): (term, x) for term, x in (formula.smooths if formula else {}).items()
    }
    chosen = knots if terms is None else [encoding.places(x) for x in np.atleast_1d(terms).tolist()]
    if not knots or any(places not in knots for places in chosen):
        known = listed([term for term, _ in knots.values()]) or "none"
        raise ValueError(f"smooths plots a formula's s(x) terms, and this fit has {known}.")
    panels = canvas.panels([knots[places][0] for places in chosen], ax, 3, (4.2, 3.2))
    means, labels = problem.data.column_means(), problem.predictor_labels
    for axes, places in zip(panels, chosen, strict=True):
        heights = posterior._reported.draws["beta"][:, :, list(places)]
        heights = heights.reshape(-1, len(places), len(labels) or 1)
        heights = heights - (means[list(places)] @ heights)[:, None]
        lines = []
        for curves in np.moveaxis(heights, -1, 0):
            lines += axes.plot(knots[places][1], curves.mean(axis=0))
            band = np.quantile(curves, ends, axis=0)
            axes.fill_between(knots[places][1], *band, color=lines[-1].get_color(), alpha=0.2, lw=0)
        axes.axhline(0, color=canvas.GREY, lw=0.8, zorder=0)
        axes.set_ylabel(capabilities.eta_units(problem.family) or "linear predictor")
        if labels:
            canvas.legend(axes, lines, list(map(str, labels)))
    return canvas.figure_of(panels[0])
