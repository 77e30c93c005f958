"""Figures of a posterior. They need matplotlib: `pip install ".[plot]"`."""

from jbridge._src.posterior.plots import intervals, marginals, traces

__all__ = ["intervals", "marginals", "traces"]
