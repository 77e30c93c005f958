"""Survival curves from a Cox posterior.

Given β, each jump of the cumulative baseline hazard is drawn from its gamma posterior under a vague
gamma process (Kalbfleisch, 1978), whose mean is Breslow's or Efron's estimate.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jbridge._src import programs
from jbridge._src.memory import require_room
from jbridge._src.messages import warn
from jbridge._src.model.likelihood import Likelihood
from jbridge._src.posterior.stand_ins import StandIns
from jbridge._src.protocols.family import Family
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.sampling import runner
from jbridge._src.tables.data import Data, Rows

_BLOCK_VALUES = 2**21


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


def curves(
    problem: Problem,
    draws: Draws,
    rows: Rows,
    times: np.ndarray | None,
    prob: float,
    seed: int,
    stand_ins: StandIns | None = None,
) -> Survival:
    data, rng = problem.data.present, np.random.default_rng(seed)
    is_event, is_chosen = data.per_row["event"] > 0, times is not None
    times = np.unique(data.y[is_event]) if times is None else times
    strata, wanted = (x.per_row.get("strata", np.zeros(len(x.offset))) for x in (data, rows))
    events = {}
    for stratum in np.unique(wanted[~np.isnan(wanted)]):
        own = np.flatnonzero(is_event & (strata == stratum))
        events[stratum] = own[np.argsort(data.y[own])]
        if is_chosen and times.max() > (last := data.y[strata == stratum].max()):
            warn(f"No such row was followed beyond time {last:g}, so its curve is flat from there.")
    count = draws["intercept"].size
    size = 8 * len(times) * (count * (len(events) + 2) + 3 * len(wanted))
    require_room(f"Survival curves at {len(times):,} times", size, "Pass fewer times.")

    parts: dict[Any, list[np.ndarray]] = {stratum: [] for stratum in events}
    for eta, terms in partial_terms(problem.family, draws, data):
        for stratum, own in events.items():
            # A row's term is its eta less the log of the hazard at risk, times its weight.
            rates = np.exp(terms[:, own] / data.weights[own] - eta[:, own])
            totals = np.pad(rng.gamma(data.weights[own], rates), ((0, 0), (1, 0))).cumsum(axis=1)
            parts[stratum].append(totals[:, np.searchsorted(data.y[own], times, "right")])
    baselines = {stratum: np.concatenate(each) for stratum, each in parts.items()}

    beta, result = draws["beta"].reshape(count, -1), np.full((3, len(wanted), len(times)), np.nan)
    for i in np.flatnonzero(~np.isnan(wanted)):
        row, level = rows.X[[i]], draws["intercept"].ravel() + rows.offset[i]
        each = _chances((row @ beta.T)[0] + level, baselines[wanted[i]])
        result[:, i] = (
            each.mean(axis=0),
            *np.quantile(each, [(1 - prob) / 2, (1 + prob) / 2], axis=0),
        )
        if stand_ins and stand_ins.values[i].any():
            eta = (row[:, : problem.width] @ beta[:, : problem.width].T)[0] + level
            turns = (eta + x[0] for x in stand_ins.shifts(np.array([i])))
            result[0, i] = np.mean([_chances(x, baselines[wanted[i]]).mean(0) for x in turns], 0)
    return Survival(times, *result)


def _chances(eta: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(eta)[:, None] * baseline)


def partial_terms(
    family: Family, draws: Draws, data: Data
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each block of draws, the rows' predictors and their terms, of shape (draw, row)."""
    beta, level = draws["beta"].reshape(draws["intercept"].size, -1), draws["intercept"].ravel()
    length = max(1, _BLOCK_VALUES // len(data.y))
    for start in range(0, len(beta), length):
        block = slice(start, start + length)
        eta = (data.X @ beta[block, : data.X.shape[1]].T + level[block]).T + data.offset
        with runner.numerics():
            terms = np.asarray(_terms(family, eta, data.y, data.weights, data.per_row))
        yield eta, terms


@programs.jit
def _terms(family: Family, eta: Any, y: Any, weights: Any, per_row: Any) -> Any:
    likelihood: Any = Likelihood(family, y, weights, 0 * y, per_row)
    likelihood = likelihood.with_response(y, None)
    return jax.lax.map(lambda each: likelihood.row_heights(each, {}), eta)
