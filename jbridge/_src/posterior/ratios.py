"""Which coefficients have a ratio, and how each predictor's or class's row is named."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.errors.messages import listed
from jbridge._src.runs.problem import Draws, Problem


def kinds(problem: Problem) -> dict[Any, str]:
    """What e^β is a ratio of, for each predictor that has one. A lone predictor's label is None."""
    family, labels = problem.present_family(), problem.predictor_labels or (None,)
    given: Any = capabilities.ratio_of(family)
    if not isinstance(given, tuple):
        given = (given,) * (len(labels) if capabilities.is_softmax(family) else 1)
    if found := {label: kind for label, kind in zip(labels, given, strict=False) if kind}:
        return found
    raise ValueError(
        f'In family="{family.name}", exp(beta) is no odds, rate or hazard ratio. For a ratio '
        "of predictions, use contrast(first_rows, second_rows, ratio=True)."
    )


def without_ratio(problem: Problem) -> list[Any]:
    """The labels of the other predictors."""
    found = kinds(problem)
    return [label for label in problem.predictor_labels if label not in found]


def against(problem: Problem, reference: Any, beta: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """A softmax's coefficients, less those of one class; and a list of that class, or of none."""
    classes = problem.data.classes or ()
    if not classes or problem.predictor_labels != classes:
        if reference is not None:
            raise ValueError("reference is for the multinomial family.")
        return beta, []
    reference = classes[0] if reference is None else reference
    if reference not in classes:
        raise ValueError(f"reference must be one of {listed(classes)}, not {reference!r}.")
    return beta - beta[..., [classes.index(reference)]], [reference]


def by_label(
    name: str, draws: np.ndarray, labels: Sequence[Any], left_out: Collection[Any] = ()
) -> Draws:
    """A row of a table for each place on the last axis, if there is one after the draws'."""
    if draws.ndim == 2:
        return {name: draws}
    return {f"{name}[{x}]": draws[..., k] for k, x in enumerate(labels) if x not in left_out}
