"""A formula's terms as tables, which give the coefficient of each combination of levels."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jbridge._src.runs.problem import Problem
from jbridge._src.tables.labels import Label
from jbridge._src.tables.scaling import column_sd
from jbridge._src.tables.terms import spelling

Cell = tuple[str, ...]


class Term(NamedTuple):
    number: str  # the numeric column that it multiplies, or ""
    factors: tuple[str, ...]
    columns: dict[Cell, int | None]  # for each cell with data, in order. A reference has none


def terms_by_number(problem: Problem) -> list[list[Term]]:
    """Those that add up to the level, or to one slope, with the fewest factors first.

    Random effects are left out: they centre on 0, so a shared row beside them is their average.
    """
    encoding, formula = problem.data.encoding, problem.data.origin.formula
    if formula is None or not formula.levels:
        return []
    # With no intercept, the last one listed has every level's column without being random.
    random = set(encoding.random if problem.has_level else encoding.random[:-1])
    groups: dict[tuple[str, ...], list[Term]] = {}
    for term in (*_of_factors(problem, formula.levels), *_of_slopes(problem, formula.levels)):
        if not random & {*term.factors, ":".join(term.factors)}:
            groups.setdefault(_key(term.number), []).append(term)
    for source, span in encoding.spans():
        if source not in encoding.levels and _key(source) in groups:
            groups[_key(source)].append(Term(source, (), {(): span.start}))
    return [sorted(terms, key=lambda x: len(x.factors)) for terms in groups.values()]


def _key(number: str) -> tuple[str, ...]:
    return tuple(sorted(number.split(":")))


def _of_factors(problem: Problem, levels: Mapping[str, Sequence[Label]]) -> Iterator[Term]:
    encoding = problem.data.encoding
    for source, span in encoding.spans():
        if source in encoding.levels:
            places, labels = {encoding.names[j]: j for j in span}, encoding.levels[source]
            factors, cells = _cells(source, labels, levels)
            columns = [places.get(f"{source}[{label}]") for label in labels]
            if all(x in levels for x in factors):
                yield Term("", factors, dict(zip(cells, columns, strict=True)))


def _of_slopes(problem: Problem, levels: Mapping[str, Sequence[Label]]) -> Iterator[Term]:
    data, is_empty = problem.data, ~problem.scaling.kept
    slopes = list(data.slopes())
    if slopes and is_empty.any():  # a level whose number is always 0 says nothing of its slope
        is_empty = is_empty & (column_sd(data) == 0)
    for group, places in slopes:
        number = data.encoding.names[places[0]].removesuffix(f":{group}[{levels[group][0]}]")
        factors, cells = _cells(group, levels[group], levels)
        pairs = zip(cells, places, strict=True)
        yield Term(number, factors, {cell: j for cell, j in pairs if not is_empty[j]})


def _cells(
    name: str, labels: Sequence[Label], levels: Mapping[str, Sequence[Label]]
) -> tuple[tuple[str, ...], list[Cell]]:
    """The factors that were crossed to make this one, and each of its labels as theirs."""
    for count in range(name.count(":") + 1, 1, -1):
        if factors := _split(name, [levels] * count):
            spelled = [{spelling(str(x)): str(x) for x in levels[each]} for each in factors]
            found = [_split(str(label), spelled) for label in labels]
            if all(found):
                return factors, [tuple(map(dict.__getitem__, spelled, x)) for x in found]
    return (name,), [(str(label),) for label in labels]


def _split(text: str, choices: Sequence[Collection[str]]) -> tuple[str, ...]:
    """At colons, into one of each of the choices, which may hold colons too. Or else ()."""
    if len(choices) == 1:
        return (text,) * (text in choices[0])
    for i in np.flatnonzero([x == ":" for x in text]):
        if text[:i] in choices[0] and (rest := _split(text[i + 1 :], choices[1:])):
            return (text[:i], *rest)
    return ()
