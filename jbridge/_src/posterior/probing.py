"""What a family's methods are like. Each is tried on one row, so that the family need not say."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.runs.problem import Draws, Problem


def is_linear(problem: Problem, draws: Draws) -> bool:
    """Whether the mean is the predictor itself."""
    if not problem.family.gives("mean") or keywords_read(problem, draws, "mean"):
        return False
    eta = _eta(problem)
    return _call(problem, "mean", eta, _values(problem, draws)) is eta


def log_links(problem: Problem, draws: Draws) -> list[bool]:
    """For each predictor, whether the mean grows exponentially in it."""
    family, zero = problem.present_family(), _eta(problem)
    if capabilities.class_kind(family) or not family.gives("mean"):
        return [False] * zero.size
    values, result = _values(problem, draws), []
    for unit in np.eye(zero.size).reshape(-1, *zero.shape):
        near, far = (np.max(_call(problem, "mean", x * unit, values)) for x in (30, 60))
        result.append(bool(0 < np.exp(15) * near < far))
    return result


def keywords_read(problem: Problem, draws: Draws, method: str) -> set[str]:
    """The row keywords that `mean`, `simulate` or `log_survival` looks at."""
    keywords, eta = set(problem.present_family().row_keywords), _eta(problem)
    if not (keywords and problem.family.gives(method)):
        return set()
    values = _Recording(_values(problem, draws) | {"baseline": np.ones(1)})
    arguments = {"simulate": (np.random.default_rng(0), eta), "log_survival": (eta, np.ones(1))}
    try:
        _call(problem, method, *arguments.get(method, (eta,)), values)
    except (TypeError, ValueError, AttributeError):  # as from `jit`, which takes only a real dict
        return keywords
    return keywords & values.read


class _Recording(Mapping[str, Any]):
    """`get`, `in` and `**` all go through `__getitem__`."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.all, self.read = values, set[str]()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.all[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.all)

    def __len__(self) -> int:
        return len(self.all)


def _eta(problem: Problem) -> np.ndarray:
    return np.zeros((1, *capabilities.predictor_shape(problem.family)))


def _values(problem: Problem, draws: Draws) -> dict[str, Any]:
    data = problem.data
    first = np.flatnonzero(data.counts)[:1]
    values = {each.name: draws[each.name][0, 0] for each in problem.family.parameters()}
    return values | {name: x[first] for name, x in data.per_row.items()}


def _call(problem: Problem, method: str, *arguments: Any) -> Any:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        result = getattr(problem.family, method)(*arguments)
        return np.asarray(result)  # which outside this block JAX would take for float32
