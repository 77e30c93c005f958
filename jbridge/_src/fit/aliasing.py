"""Leaving out flat columns that the others determine, where the user has no way to drop them.

A formula's interaction has a column for every level, and a fold may lose the rows that told two
columns apart. Under flat priors that changes no fitted value.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jbridge._src.fit import widths
from jbridge._src.messages import listed, warn
from jbridge._src.protocols.distributions import Flat
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.data import Data
from jbridge._src.tables.labels import Label

_ROUNDING = 1e-10  # of a column's length


def without_aliases(problem: Problem, is_fold: bool) -> Problem:
    """Those of an interaction's first levels go first, and in silence, which gives R's coding."""
    data, kept = problem.data.present, problem.scaling.kept.copy()
    priors = widths.column_priors(problem, widths.uniform(problem)) | problem.column_priors
    if not isinstance(priors.get("unshrunk_prior"), Flat):
        return problem
    ranks = dict(_interactions(data))
    places = sorted((j for j in problem.unshrunk if kept[j]), key=lambda j: (ranks.get(j, ()), j))
    if not any(is_fold or j in ranks for j in places):
        return problem
    flat = data.X[:, places] if isinstance(data.X, np.ndarray) else data.X[:, places].toarray()
    has_ones = priors.get("intercept_prior") == Flat() or problem.family.has_own_intercept
    found = _dependent(flat - has_ones * flat.mean(axis=0), np.linalg.norm(flat, axis=0))
    aliases = [places[i] for i in found if is_fold or places[i] in ranks]
    if names := [data.encoding.names[j] for j in aliases if not ranks.get(j, (0, False))[1]]:
        warn(
            f"{'In one fold, the' if is_fold else 'The'} other unshrunk columns determine "
            f"{listed(names)}, so each of those is left out, with a coefficient of 0."
        )
    kept[aliases] = False
    return dataclasses.replace(problem, scaling=dataclasses.replace(problem.scaling, kept=kept))


def _dependent(columns: np.ndarray, lengths: np.ndarray) -> Iterator[int]:
    """Those that the earlier ones determine."""
    rest = np.linalg.qr(columns, mode="r")
    for i, length in enumerate(lengths):
        if (size := np.linalg.norm(rest[:, i])) <= _ROUNDING * length:
            yield i
        else:
            direction = rest[:, i] / size
            rest[:, i:] -= np.outer(direction, direction @ rest[:, i:])


def _interactions(data: Data) -> Iterator[tuple[int, tuple[int, bool]]]:
    """Each column of a product with a factor: its degree, and whether it has a first level."""
    encoding, formula = data.encoding, data.origin.formula
    if formula is None:
        return

    def has_first(group: str, label: Label, first: Label) -> bool:
        parts = zip(group.split(":"), str(label).split(":"), str(first).split(":"), strict=False)
        return any(own == str(formula.levels.get(name, [x])[0]) for name, own, x in parts)

    crossed = [(x, span, encoding.levels[x]) for x, span in encoding.factors().items() if ":" in x]
    slopes = [(x, columns, formula.levels[x]) for x, columns in data.slopes()]
    for group, columns, labels in (*crossed, *slopes):
        for j, label in zip(columns, labels[-len(columns) :], strict=True):
            degree = encoding.names[j].removesuffix(f"[{label}]").count(":")
            yield j, (degree, has_first(group, label, labels[0]))
