"""What a family of survival times gives, so that its posterior has curves."""

from typing import Any

import numpy as np

from jbridge._src.capabilities.hooks import hook
from jbridge._src.core.family import Family, Values, row_rules
from jbridge._src.core.part import lacks


@hook
def log_survival(family: Family, eta: Any, times: Any, values: Values) -> Any:
    """The log of the chance of no event up to and at each time. It is elementwise."""
    raise lacks(family, "log_survival", "survival curves need")


@hook
def draw_baseline(
    family: Family,
    rng: np.random.Generator,
    eta: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    values: Values,
    times: np.ndarray,
) -> np.ndarray:
    """If the likelihood leaves a baseline free, a draw of it at each time, given the fitted rows.

    The rows are those of one stratum. `eta` has shape (row, draw), as do `values` once broadcast.
    The result has shape (time, draw), and `log_survival` gets it as `values["baseline"]`.
    """
    raise lacks(family, "draw_baseline")


def stratum_keywords(family: Family) -> list[str]:
    """Rows share a baseline if they agree in these: the row keywords that are labels."""
    labels = [name for name, rule in row_rules(family).items() if rule.is_label]
    return labels if family.gives("draw_baseline") else []


def is_event(family: Family, y: np.ndarray, values: Values) -> np.ndarray:
    """Whether each time is not censored."""
    names = (name for name, rule in row_rules(family).items() if rule.is_event)
    return np.broadcast_to(values.get(next(names, "event"), 1), y.shape) > 0
