"""Figures of a posterior. They need matplotlib: `pip install ".[plot]"`.

Each draws on `ax` or on a new figure, returns the figure, and shows nothing itself.
"""

from jbridge._src.plots.checks import calibration, predictive, residuals
from jbridge._src.plots.coefficients import intervals, marginals, traces
from jbridge._src.plots.inclusion import inclusion
from jbridge._src.plots.results import path, survival
from jbridge._src.plots.smooths import smooths

__all__ = [
    "calibration",
    "inclusion",
    "intervals",
    "marginals",
    "path",
    "predictive",
    "residuals",
    "smooths",
    "survival",
    "traces",
]
