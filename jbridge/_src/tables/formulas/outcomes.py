"""A formula's left side, which may be R's `Surv(time, event)` or `cbind(yes, no)`."""

import numpy as np

from jbridge._src.errors import checks
from jbridge._src.tables.columns import Column
from jbridge._src.tables.formulas import grammar
from jbridge._src.tables.formulas.evaluation import Evaluator
from jbridge._src.tables.formulas.expressions import Expression

# For each function, its arguments by place, and the inputs of `fit` that each set of them gives.
_KEYWORDS = {"Surv": ("time", "time2", "event"), "cbind": ("successes", "failures")}
_INPUTS = {
    ("time",): ("y",),
    ("time", "time2"): ("y", "event"),
    ("time", "event"): ("y", "event"),
    ("time", "time2", "event"): ("entry", "y", "event"),
    ("successes", "failures"): ("y", "trials"),
}


def parts(left: Expression) -> dict[str, Expression]:
    """By the input that each gives."""
    if left.function not in _KEYWORDS:
        return {"y": left}
    keywords = _KEYWORDS[left.function]
    places = dict(enumerate(keywords))
    given = {places.get(key, key): x for key, x in left.arguments().items()}  # type: ignore[arg-type]
    names = tuple(x for x in keywords if x in given)
    if names not in _INPUTS or len(names) < len(given):
        raise grammar.left_side_error()
    return {role: given[name] for role, name in zip(_INPUTS[names], names, strict=True)}


def evaluate(left: Expression, evaluator: Evaluator) -> dict[str, Column]:
    inputs = {name: one_column(name, each, evaluator) for name, each in parts(left).items()}
    used = evaluator.used
    if "trials" in inputs:
        failures = inputs["trials"].retitled("failures").numbers(used)
        checks.require("failures", failures, lambda x: ~(x < 0) | ~used, "non-negative")
        inputs["trials"] = Column("trials", inputs["y"].numbers(used) + failures)
    if "event" in inputs:
        if (
            "censored" not in evaluator.state
        ):  # the fit settles whether, as in R, 1 and 2 are censored and dead
            present = set(inputs["event"].present(used))
            evaluator.state["censored"] = int(2 in present and present <= {1, 2})
        if evaluator.state["censored"]:
            inputs["event"] = Column("event less 1", np.subtract(inputs["event"].numbers(used), 1))
    return inputs


def one_column(name: str, expression: Expression, evaluator: Evaluator) -> Column:
    columns = list(evaluator.columns(expression).values())
    if len(columns) != 1:
        raise ValueError(f"{name} must be one column, but {expression.text} gives {len(columns)}.")
    return columns[0].retitled(name)
