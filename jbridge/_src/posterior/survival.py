"""Survival curves, for any family that gives `log_survival`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import capabilities
from jbridge._src.capabilities.survival import draw_baseline, is_event, stratum_keywords
from jbridge._src.core import rounding
from jbridge._src.core.family import Family
from jbridge._src.core.part import require_method
from jbridge._src.errors import checks
from jbridge._src.errors.memory import require_room
from jbridge._src.errors.messages import warn
from jbridge._src.posterior import evaluation, level_average, new_levels
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.tables import frames
from jbridge._src.tables.data import Rows, read_rows


class Survival(NamedTuple):
    """The result of `Posterior.survival`.

    Attributes:
        times: Shape (time,).
        mean: Shape (row, time): the posterior mean of the chance of no event up to and at each.
        lower, upper: The same shape: the ends of its central interval.
    """

    times: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def require_curves(problem: Problem) -> None:
    advice = 'Use predict, or a family of survival times, such as "cox".'
    require_method(problem.present_family(), "log_survival", "survival curves need", advice)


def curves(record: Record, rows: Rows, times: Any, prob: float) -> Survival:
    problem, draws = record.problem, new_levels.draws_for(record, rows)
    family, own = problem.family, evaluation.parameters(problem.family, draws)
    asked, matched = _read_times(problem, times)
    size = 8 * len(asked) * (3 * evaluation.num_draws(draws) + 3 * len(rows.offset))
    require_room(f"Survival curves at {len(asked):,} times", size, "Pass fewer times.")

    def chances(eta: np.ndarray, values: Draws) -> np.ndarray:
        eta = np.broadcast_to(eta, (len(matched), *eta.shape))
        return np.exp(log_survival(family, own, values, eta, matched))

    average = level_average.for_rows(record, rows)
    result = np.full((3, len(rows.offset), len(asked)), np.nan)
    rng, ends = np.random.default_rng(record.schedule.seed), [(1 - prob) / 2, (1 + prob) / 2]
    for places, fitted in _strata(problem, rows):
        last = np.inf if fitted is None else problem.data.present.y[fitted].max()
        if times is not None and matched.max() > last:
            warn(f"No such row was followed beyond time {last:g}, so its curve is flat from there.")
        shared = _baseline(problem, draws, fitted, matched, rng)
        for i, eta in _each_row(draws, rows, places):
            each = chances(eta, evaluation.keywords(rows, [i]) | shared)
            result[:, i] = each.mean(axis=1), *np.quantile(each, ends, axis=1)
        if average:
            known = new_levels.draws_for(record), level_average.without_unseen(problem, rows)
            for i, eta in _each_row(*known, places[average.rows_in(places)]):
                values = evaluation.keywords(rows, [i]) | shared
                turns = (chances(eta + x[0], values) for x in average.shifts(np.array([i])))
                result[0, i] = np.mean([each.mean(axis=1) for each in turns], axis=0)
    return Survival(asked, *result)


def log_survival(
    family: Family, own: Draws, values: Draws, eta: np.ndarray, times: np.ndarray
) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):  # the log of time 0, and certain events
        return evaluation.call(family, "log_survival", own, values, eta, times)


def _strata(problem: Problem, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The places of the rows that share a baseline, and of the fitted ones that it comes from."""
    data, places = problem.data.present, np.arange(len(rows.offset))
    names = [name for name in stratum_keywords(problem.family) if name in data.per_row]
    if not names:
        yield places, np.arange(len(data.y)) if problem.family.gives("draw_baseline") else None
        return
    wanted, fitted = (np.column_stack([x.per_row[name] for name in names]) for x in (rows, data))
    for labels in np.unique(wanted[~np.isnan(wanted).any(axis=1)], axis=0):
        if (own := np.flatnonzero((fitted == labels).all(axis=1))).size:
            yield places[(wanted == labels).all(axis=1)], own


def _baseline(
    problem: Problem,
    draws: Draws,
    places: np.ndarray | None,
    times: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """What `log_survival` gets besides the parameters and the row keywords."""
    if places is None:
        return {}
    family, parts = problem.family, []
    draws = draws | {"beta": draws["beta"][:, :, : problem.width]}
    for own, data in evaluation.fitted_rows(problem, draws):
        fitted = data if len(places) == len(data.y) else data.take(places)
        per_row = evaluation.keywords(fitted.rows, slice(None))
        for some, eta in evaluation.by_draws(own, fitted.rows):
            values = evaluation.parameters(family, some) | per_row
            parts.append(draw_baseline(family, rng, eta, fitted.y, fitted.weights, values, times))
    return {"baseline": np.concatenate(parts, axis=1)}


def _each_row(draws: Draws, rows: Rows, places: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    some = Rows(rows.X[places], rows.offset[places], {})
    if rows.gaps is not None:
        some = some._replace(
            gaps=rows.gaps[places], ignored=rows.ignored[places], imputer=rows.imputer
        )
    for block, eta in evaluation.predictors(draws, some):
        yield from zip(places[block], eta, strict=True)


def _read_times(problem: Problem, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """As they were asked for; and matched to the fitted ones, if the family ties its times."""
    family, data = problem.family, problem.data.present
    if times is None:
        events = np.unique(data.y[is_event(family, data.y, data.per_row)])
        return events, events
    count = checks.require_count("len(times)", np.size(times), 1)
    asked = read_rows("times", times, count, 0)
    if "y" not in capabilities.times(family):
        return asked, asked
    epsilon = rounding.epsilon_of(frames.each_row("times", times, count).values)
    return asked, rounding.snapped(asked, data.y, max(epsilon, data.y_epsilon))
