"""Leaving out flat columns that the others determine, where the user has no way to drop them.

A formula's interaction has a column for every level, a spline's basis may sum to the intercept, and
a fold may lose the rows that told two columns apart. Under flat priors no fitted value changes.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.distributions import Flat
from jbridge._src.errors.messages import listed, warn
from jbridge._src.fit import widths
from jbridge._src.runs.problem import Problem
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.tables.labels import Label

_ROUNDING = 1e-10  # of a column's length


def without_aliases(problem: Problem, is_fold: bool) -> Problem:
    """Those of a first level or a first knot go first, and in silence, which gives R's coding."""
    data, kept = subsets.present(problem.data), problem.scaling.kept.copy()
    priors = widths.column_priors(problem, widths.uniform(problem)) | problem.column_priors
    if not isinstance(priors.get("unshrunk_prior"), Flat):
        return problem
    ranks = dict(_interactions(data))
    for j, (degree, is_first) in _bases(data, set(problem.unshrunk)):
        ranks[j] = degree, is_first or ranks.get(j, (0, False))[1]
    places = sorted((j for j in problem.unshrunk if kept[j]), key=lambda j: (ranks.get(j, ()), j))
    if not any(is_fold or j in ranks for j in places):
        return problem
    flat = data.X[:, places]
    flat = flat if isinstance(flat, np.ndarray) else flat.toarray()
    has_ones = priors.get("intercept_prior") == Flat() or capabilities.has_own_intercept(
        problem.family
    )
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


def _bases(data: Data, unshrunk: set[int]) -> Iterator[tuple[int, tuple[int, bool]]]:
    """As `_interactions`, for a basis that sums to a constant, and for the products of any."""
    encoding = data.encoding
    sizes = {columns[0]: len(columns) for _, columns in data.slopes()}
    for term, names in encoding.terms:
        if len(names) < 2 or not unshrunk & {*(places := encoding.places(names))}:
            continue
        size, degree = sizes.get(places[0], 1), term.count(":")
        total = data.X[:, list(places)].sum(axis=1)
        if size < len(places) and (degree or np.ptp(total) <= _ROUNDING * abs(total).max()):
            yield from ((j, (degree, i < size)) for i, j in enumerate(places))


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
