"""A formula's terms as tables, which give the coefficient of each combination of levels."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jbridge._src.runs.problem import Problem
from jbridge._src.tables.formulas.formula import Formula
from jbridge._src.tables.formulas.terms import spelling
from jbridge._src.tables.labels import Label
from jbridge._src.tables.scaling import column_sd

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
    listed = [x for x in encoding.random if not any(x in bar[1] for bar in formula.bars)]
    random = set(listed if problem.has_level else listed[:-1])
    groups: dict[tuple[str, ...], list[Term]] = {}
    for term in (*_of_factors(problem, formula), *_of_slopes(problem, formula)):
        if not random & {*term.factors, ":".join(term.factors)}:
            groups.setdefault(_key(term.number), []).append(term)
    for source, span in encoding.spans():
        if source not in encoding.levels and _key(source) in groups:
            groups[_key(source)].append(Term(source, (), {(): span.start}))
    return [sorted(terms, key=lambda x: len(x.factors)) for terms in groups.values()]


def _key(number: str) -> tuple[str, ...]:
    return tuple(sorted(number.split(":")))


def _of_factors(problem: Problem, formula: Formula) -> Iterator[Term]:
    encoding, levels = problem.data.encoding, formula.levels
    for source, span in encoding.spans():
        if source in encoding.levels and not any(source in bar[1] for bar in formula.bars):
            places, labels = {encoding.names[j]: j for j in span}, encoding.levels[source]
            factors, cells = _cells(formula, source, labels)
            columns = [places.get(f"{source}[{label}]") for label in labels]
            if all(x in levels for x in factors):
                yield Term("", factors, dict(zip(cells, columns, strict=True)))


def _of_slopes(problem: Problem, formula: Formula) -> Iterator[Term]:
    data, levels, is_empty = problem.data, formula.levels, ~problem.scaling.kept
    slopes = list(data.slopes())
    if slopes and is_empty.any():  # a level whose number is always 0 says nothing of its slope
        is_empty = is_empty & (column_sd(data) == 0)
    for group, places in slopes:
        number = data.encoding.names[places[0]].removesuffix(f":{group}[{levels[group][0]}]")
        factors, cells = _cells(formula, group, levels[group])
        pairs = zip(cells, places, strict=True)
        yield Term(number, factors, {cell: j for cell, j in pairs if not is_empty[j]})


def _cells(
    formula: Formula, name: str, labels: Sequence[Label]
) -> tuple[tuple[str, ...], list[Cell]]:
    """The factors that were crossed to make this one, and each of its labels as theirs.

    A run keeps only the joined texts. Unless each has just one reading, it is a factor by itself.
    """
    counts = () if name in formula.variables else range(name.count(":") + 1, 1, -1)
    for factors in (x for count in counts for x in _readings(name, [formula.levels] * count)):
        spelled = [{spelling(str(x)): str(x) for x in formula.levels[each]} for each in factors]
        found = [list(_readings(str(label), spelled)) for label in labels]
        if all(len(each) == 1 for each in found):
            return factors, [tuple(map(dict.__getitem__, spelled, x)) for (x,) in found]
    return (name,), [(str(label),) for label in labels]


def _readings(text: str, choices: Sequence[Collection[str]]) -> Iterator[tuple[str, ...]]:
    """Every way that it joins one of each of the choices by colons. They may hold colons too."""
    if len(choices) == 1:
        yield from [(text,)] * (text in choices[0])
        return
    for i, character in enumerate(text):
        if character == ":" and text[:i] in choices[0]:
            yield from ((text[:i], *rest) for rest in _readings(text[i + 1 :], choices[1:]))
