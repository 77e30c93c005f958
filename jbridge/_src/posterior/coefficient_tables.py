"""The summary, and the table of ratios: which rows each has, and which of them it prints."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jbridge._src.errors import checks
from jbridge._src.posterior import description, inclusion, interactions, moments, ratios
from jbridge._src.posterior.summary import Summary
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record


def of_parameters(record: Record, prob: float, max_rows: int, is_adjusted: bool) -> Summary:
    problem, draws = record.problem, record.by_name()
    notes = description.describe(record) + description.describe_intervals(record, is_adjusted)
    names, count = list(draws), len(problem.coefficient_names)
    ranks, hidden_note = _worth_showing(problem, record.largest(count))
    shown, note = _largest(names[:count], ranks, max_rows)
    note += hidden_note
    sums, more, marks, sum_notes = _determined(problem, record.draws["beta"], names, max_rows)
    others, vector_note = _first_elements(record, max_rows)
    notes += note + vector_note + sum_notes + description.describe_inclusion(record)
    chances = _inclusion(record, names[:count])
    shown += more + others
    known = moments.statistics(record.tally.totals["beta"].estimates()) if record.tally else None
    return Summary(draws | sums, prob, notes, shown, _marks=marks, _inclusion=chances, _known=known)


def of_ratios(record: Record, prob: float, max_rows: int, reference: Any) -> Summary:
    problem, kinds = record.problem, ratios.kinds(record.problem)
    beta, compared = ratios.against(problem, reference, record.draws["beta"])
    left_out, names = compared + ratios.without_ratio(problem), problem.coefficient_names
    draws: Draws = {}
    for j, name in enumerate(problem.data.encoding.names):
        draws |= ratios.by_label(name, beta[:, :, j], problem.predictor_labels, left_out)
    # A multinomial's are ranked as they are shown, against the reference.
    ranks = dataclasses.replace(record, draws={"beta": beta}).largest(beta[0, 0].size)
    ranks, hidden_note = _worth_showing(problem, ranks)
    shown, note = _largest(names, ranks, max_rows, draws)
    note += hidden_note
    title = " and ".join(f"{kind} ratios in [{label}]" for label, kind in kinds.items())
    if compared or not problem.predictor_labels:
        title = f"{next(iter(kinds.values()))} ratios"
    versus = "".join(f", against class {x!r}" for x in compared)
    notes = [f"{title[0].upper()}{title[1:]}, for one unit of each column{versus}"]
    notes += description.describe_classes(problem) + description.describe_references(problem)
    sums, more, marks, sum_notes = _determined(problem, beta, names, max_rows, "/", left_out)
    with np.errstate(over="ignore"):  # for a column whose unit is far beyond its range
        draws = {name: np.exp(x) for name, x in (draws | sums).items()}
    notes += note + sum_notes + description.describe_inclusion(record)
    chances = _inclusion(record, names)
    return Summary(draws, prob, notes, shown + more, True, _marks=marks, _inclusion=chances)


def _worth_showing(problem: Problem, ranks: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Without the random effects and the heights of curves, which would crowd out the rest."""
    parts = {name: problem.entries(x.tolist()) for name, x in problem.crowding.items()}
    hidden = np.concatenate([*parts.values()])
    counts = [f"{len(x):,} {name}" for name, x in parts.items() if len(x)]
    note = f"Not shown: {' and '.join(counts)}. to_frame() has them."
    return ranks[~np.isin(ranks, hidden)], [note] * bool(counts)


def _inclusion(record: Record, names: Sequence[str]) -> dict[str, float]:
    """`names` are those of the flattened `beta`."""
    if not record.has_zeros:
        return {}
    each = np.repeat(inclusion.probabilities(record), len(names) // record.problem.width)
    return dict(zip(names, each.tolist(), strict=True))


def _largest(
    names: Sequence[str], ranks: np.ndarray, max_rows: int, among: Draws | None = None
) -> tuple[list[str], list[str]]:
    places = [j for j in ranks if among is None or names[j] in among]
    if len(places) <= checks.require_count("max_rows", max_rows, 1):
        return [names[j] for j in sorted(places)], []
    note = (
        f"Shown: the {max_rows} largest of {len(places):,} coefficients, for one sd of their "
        "columns. to_frame() has them all."
    )
    return [names[j] for j in places[:max_rows]], [note]


def _first_elements(record: Record, max_rows: int) -> tuple[list[str], list[str]]:
    """Of each parameter besides the coefficients."""
    vectors = {each.name: each.element_names() for each in record.varying}
    cut = [f"{len(x):,} in {name}" for name, x in vectors.items() if len(x) > max_rows]
    note = f"Shown: the first {max_rows} elements of {', and of '.join(cut)}."
    return [name for x in vectors.values() for name in x[:max_rows]], [note] * bool(cut)


def _determined(
    problem: Problem,
    beta: np.ndarray,
    names: Sequence[str],
    max_rows: int,
    sign: str = "-",
    left_out: Collection[Any] = (),
) -> tuple[Draws, list[str], dict[str, str], list[str]]:
    """The interactions' rows, those to show, the marks of the undetermined `names`, and notes."""
    found = interactions.find(problem, sign)
    draws = interactions.draws_of(problem, found.rows, beta, left_out)
    marks = {names[j]: interactions.MARK for j in problem.entries(list(found.undetermined))}
    shown, notes = list(draws), description.describe_interactions(bool(draws), bool(marks))
    if len(draws) > max_rows:
        units = interactions.units_of(problem, found.rows)
        largest = sorted(draws, key=lambda x: -abs(draws[x].mean()) * (units[x] or 1))[:max_rows]
        shown = list(filter(set(largest).__contains__, draws))
        notes[-1] += f" The {max_rows} largest of {len(draws):,} are shown."
    return draws, shown, marks, notes
