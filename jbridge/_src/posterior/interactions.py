"""The rows that the data determine, where a formula's terms overlap.

An interaction has a coefficient for every cell, beside the main effects, so only some sums of
coefficients are determined. These are the ones that R's treatment coding reports, and each slope.
"""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.posterior import cells, ratios
from jbridge._src.posterior.cells import Term
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.tables.formulas.terms import spelling

MARK = " (undetermined)"
_MAX_NAMED = 3  # of the other factors that a row holds at their first levels

Levels = dict[str, str]
Corners = list[tuple[int, Levels]]  # signs, and where the terms are summed


class Row(NamedTuple):
    weights: dict[int, int]  # by column
    number: tuple[int, ...]  # the columns that add up to what it is a slope of, if it is one
    replaces: bool  # whether it stands for coefficients that are not determined


class Interactions(NamedTuple):
    rows: dict[str, Row]
    undetermined: set[int]  # columns
    replaced: set[int]  # those of the terms that the rows stand for


def find(problem: Problem, sign: str = "-") -> Interactions:
    """`sign` is how a difference of slopes is written."""
    found, kept = Interactions({}, set(), set()), problem.scaling.kept
    levels = problem.data.origin.formula.levels if problem.data.origin.formula else {}
    firsts = {name: str(labels[0]) for name, labels in levels.items()}
    for terms in cells.terms_by_number(problem):
        group = _Group(_overlapping(terms), firsts, sign)
        rows: dict[frozenset[tuple[int, int]], str] = {}
        for name, weights in group.rows():
            rows.setdefault(frozenset((j, x) for j, x in weights.items() if x and kept[j]), name)
        alone = {j for row in rows if len(row) == 1 for j, x in row if x == 1}
        columns = {j for x in group.terms for j in x.columns.values() if j is not None and kept[j]}
        undetermined = columns - alone
        # Beside undetermined coefficients the rows are the whole answer, so none is left to those.
        repeats = set() if undetermined else {frozenset({(j, 1)}) for j in alone}
        rows = {x: name for x, name in rows.items() if x and x not in repeats}
        number = tuple(j for j in terms[0].columns.values() if terms[0].number and j is not None)
        found.rows.update(
            {name: Row(dict(x), number, bool(undetermined)) for x, name in rows.items()}
        )
        found.undetermined.update(undetermined)
        found.replaced.update(columns if undetermined and rows else ())
    return found


def draws_of(
    problem: Problem, rows: dict[str, Row], beta: np.ndarray, left_out: Collection[Any] = ()
) -> Draws:
    draws: Draws = {}
    for name, row in rows.items():
        total = np.sum([x * beta[:, :, j] for j, x in sorted(row.weights.items())], axis=0)
        draws |= ratios.by_label(name, total, problem.predictor_labels, left_out)
    return draws


def units_of(problem: Problem, rows: dict[str, Row]) -> dict[str, float | None]:
    """For each row of `draws_of`, the sd of what it is a slope of. An indicator's is None."""
    data, sds = problem.data.present, dict[tuple[int, ...], float | None]({(): None})
    for number in {row.number for row in rows.values()} - {()}:
        values = data.X[:, list(number)].sum(axis=1)
        sd = float(np.sqrt(np.cov(values, aweights=data.emphasis, ddof=0)))
        sds[number] = None if np.isin(values, (0, 1)).all() else sd
    return {
        x: sds[row.number] for name, row in rows.items() for x in problem.for_predictors((name,))
    }


def _overlapping(terms: list[Term]) -> list[Term]:
    """A factor's reference takes the intercept out of it, but every slope holds the shared one."""
    uses = collections.Counter(name for term in terms for name in term.factors)
    return [x for x in terms if x.number or any(uses[name] > 1 for name in x.factors)]


@dataclasses.dataclass(frozen=True)
class _Group:
    """Terms that add up to the level, or to one slope, with the fewest factors first."""

    terms: list[Term]
    firsts: Levels
    sign: str

    def rows(self) -> Iterator[tuple[str, dict[int, int]]]:
        is_slope = any(term.number for term in self.terms)
        has_no_reference = any(None not in term.columns.values() for term in self.terms)
        for i, term in enumerate(self.terms):
            if i == 0 and has_no_reference and not is_slope:  # as in R, with no intercept
                yield from self._values(term)
            elif term.factors:
                yield from self._differences(term, self.terms[:i])
        for term in self.terms if is_slope else ():
            if not any(set(term.factors) < set(x.factors) for x in self.terms):
                yield from self._values(term)

    def _values(self, term: Term) -> Iterator[tuple[str, dict[int, int]]]:
        for cell in term.columns:
            own = dict(zip(term.factors, cell, strict=True))
            if weights := self._sum(self.terms, [(1, own)]):
                name, held = (term.number, own) if term.number else (_crossed(own), {})
                yield name + self._at(held, own, self.terms), weights

    def _differences(self, term: Term, earlier: list[Term]) -> Iterator[tuple[str, dict[int, int]]]:
        """R's rule: a factor is differenced if the rest of the term is in the model already."""
        whole = set(term.factors)
        compared = [x for x in term.factors if any(whole - {x} <= {*y.factors} for y in earlier)]
        # Every other term cancels, so its cells need no data.
        involved = [x for x in self.terms if whole & {*x.factors} and {*compared} <= {*x.factors}]
        each = [dict(zip(term.factors, cell, strict=True)) for cell in term.columns]
        for own in each:
            moved = {x: own[x] for x in compared} or own
            base = {x: self.firsts[x] for x in compared} or each[0]
            if own == own | base or any(own[x] == base[x] for x in compared):
                continue
            corners = _corners(own, base) if compared else [(1, own), (-1, base)]
            if weights := self._sum(involved, corners):
                held = {x: label for x, label in own.items() if x not in moved}
                name = self._name(term.number, moved, base, is_interaction=len(compared) > 1)
                yield name + self._at(held, own, involved), weights

    def _sum(self, terms: list[Term], corners: Corners) -> dict[int, int]:
        """With any other factor at its first level. It is empty if a cell has no data."""
        weights: dict[int, int] = collections.defaultdict(int)
        for (sign, levels), term in itertools.product(corners, terms):
            cell = tuple(levels.get(x, self.firsts[x]) for x in term.factors)
            if cell not in term.columns:
                return {}
            if (j := term.columns[cell]) is not None:
                weights[j] += sign
        return weights

    def _name(self, number: str, moved: Levels, base: Levels, is_interaction: bool) -> str:
        if is_interaction:
            return ":".join([number] * bool(number) + _each(moved))
        if number:
            return f"{number}:{_crossed(moved)} {self.sign} {number}:{_crossed(base)}"
        return _crossed(moved)

    def _at(self, held: Levels, own: Levels, terms: list[Term]) -> str:
        others = {x: self.firsts[x] for term in terms for x in term.factors if x not in own}
        if len(others) > _MAX_NAMED:
            return f" at {', '.join([*_each(held), 'first levels'])}"
        named = {x: (held | others).get(x) for term in terms for x in term.factors}
        parts = _each({x: label for x, label in named.items() if label is not None})
        return f" at {', '.join(parts)}" * bool(parts)


def _corners(own: Levels, base: Levels) -> Corners:
    """Of a difference in differences, over the factors in `base`."""
    subsets = (x for k in range(len(base) + 1) for x in itertools.combinations(base, k))
    return [((-1) ** len(subset), own | {x: base[x] for x in subset}) for subset in subsets]


def _each(levels: Levels) -> list[str]:
    return [f"{name}[{label}]" for name, label in levels.items()]


def _crossed(levels: Levels) -> str:
    labels = map(spelling, levels.values()) if len(levels) > 1 else levels.values()
    return f"{':'.join(levels)}[{':'.join(labels)}]"
