"""`s(x)`: a broken line, whose coefficients are its heights at many knots."""

import ast
from typing import Any

import numpy as np

from jbridge._src.errors import checks
from jbridge._src.tables.columns import Column, title
from jbridge._src.tables.formulas import outcomes
from jbridge._src.tables.formulas.evaluation import Evaluator
from jbridge._src.tables.formulas.expressions import Expression

_KNOTS = 60


def is_smooth(expression: Expression, context: Any) -> bool:
    return expression.function == "s" and not callable(context.get("s"))


def evaluate(expression: Expression, evaluator: Evaluator) -> dict[str, Column]:
    """Beyond the outer knots the line stays level."""
    text, arguments = expression.text, expression.arguments()
    if arguments.keys() - {0, "k"} or 0 not in arguments:
        raise ValueError(f"The formula's {text} must be s(x), or s(x, k=20) for that many knots.")
    column = outcomes.one_column(f"The variable in {text}", arguments[0], evaluator)
    if column.is_categorical:
        column.refuse_numbers_as_text(evaluator.used)
        raise ValueError(
            f"The formula's {text} needs numbers, but {arguments[0].text} is a factor."
        )
    x, known = column.numbers(evaluator.used), evaluator.state.setdefault("smooths", {})
    if text not in known:
        count = _count(arguments["k"], evaluator.context) if "k" in arguments else _KNOTS
        known[text] = _knots(text, np.unique(x[evaluator.used & ~np.isnan(x)]), count).tolist()
    names = (f"{text}[{i}]" for i in range(len(known[text])))
    heights = np.eye(len(known[text]))
    return {
        name: Column(title(name), np.interp(x, known[text], each))
        for name, each in zip(names, heights, strict=True)
    }


def bends(knots: Any) -> np.ndarray:
    """The changes of slope, as second differences would be if the knots were evenly spaced.

    Each is divided by the root of its share of the range, so that all stretches are as stiff.
    """
    gaps = np.diff(knots) / np.diff(knots).mean()
    slopes = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
    return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]


def _count(given: Expression, context: Any) -> int:
    value = context.get(given.text) if isinstance(given.tree, ast.Name) else given.tree
    return checks.require_count("k, the knots of s(),", getattr(value, "value", value), 3)


def _knots(text: str, distinct: np.ndarray, count: int) -> np.ndarray:
    """Half as the values are spread and half evenly, so that a crowd and a tail both have some."""
    if len(distinct) < 3:
        raise ValueError(
            f"The formula's {text} needs three distinct values. Write the column itself."
        )
    if len(distinct) <= count // 2:
        return distinct
    shares = np.linspace(0, 0.5, len(distinct)) + (distinct - distinct[0]) / np.ptp(distinct) / 2
    return np.interp(np.linspace(0, 1, count), shares, distinct)
