"""Each row's mean, predictive draws and log likelihood."""

import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.family import Family, row_rules
from jbridge._src.core.part import require_method
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.errors.memory import require_room
from jbridge._src.posterior import evaluation, level_average, new_levels, probing, tails
from jbridge._src.posterior.evaluation import mean_predictor
from jbridge._src.posterior.level_average import LevelAverage
from jbridge._src.runs.problem import Draws, Problem
from jbridge._src.runs.record import Record
from jbridge._src.sampling import runner
from jbridge._src.tables.data import Data, Rows
from jbridge._src.xla import programs

_IN_PARTS = "Pass the rows in parts, or keep fewer draws by raising thin."
_TURNS = 32  # imputations for each draw


def posterior_mean(record: Record, rows: Rows) -> np.ndarray:
    """What `predict` returns."""
    problem = record.problem
    if not rows.unseen or probing.is_linear(problem, record.draws):
        # A linear mean needs only the prior's centre, which a heavy tail's draws would blur.
        return mean(problem, new_levels.draws_for(record, rows, is_drawn=False), rows)
    known = level_average.without_unseen(problem, rows)
    average = level_average.for_rows(record, rows)
    return mean(problem, new_levels.draws_for(record), known, average)


def mean(
    problem: Problem, draws: Draws, rows: Rows, average: LevelAverage | None = None
) -> np.ndarray:
    """With an `average`, neither the draws nor the rows have columns for the unseen levels."""
    family, own = problem.present_family(), evaluation.parameters(problem.family, draws)
    if probing.is_linear(problem, draws):
        return mean_predictor(draws, rows)
    is_limited, parts = any(probing.log_links(problem, draws)), []
    for block, eta in evaluation.predictors(draws, rows):
        each = evaluation.call(family, "mean", own, evaluation.keywords(rows, block), eta)
        if average and (new := average.rows_in(block)).size:
            each, places = each.copy(), block.start + new
            given = family, "mean", own, evaluation.keywords(rows, places)
            turns = (evaluation.call(*given, eta[new] + x) for x in average.shifts(places))
            each[new] = sum(turns) / len(average.effects)
        slack = average.excess_in(block) if average else 1.0
        parts.append(tails.limited_mean(each, slack) if is_limited else each.mean(axis=1))
    return np.concatenate(parts)


def has_log_link(problem: Problem, draws: Draws) -> bool:
    """Whether the mean grows exponentially in the offset."""
    return probing.log_links(problem, draws)[0]


def means(problem: Problem, draws: Draws, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block of rows, and what `predict` averages."""
    family, own = problem.present_family(), evaluation.parameters(problem.family, draws)
    for block, eta in evaluation.predictors(draws, rows):
        yield block, evaluation.call(family, "mean", own, evaluation.keywords(rows, block), eta)


def entropy(draws: Draws, rows: Rows, call: int) -> int:
    """A seed that differs between calls, between rows and between posteriors.

    A count of calls alone would not do: copies of a posterior in several processes each start at 0.
    """
    X, digest = rows.X, hashlib.sha256(str(call).encode())
    X = X @ np.ones(X.shape[1]) if isinstance(X, ByteMatrix) else X
    design = [X] if isinstance(X, np.ndarray) else [X.data, X.indices, X.indptr]
    for array in (draws["beta"][0, 0], rows.offset, *rows.per_row.values(), *design):
        digest.update(np.ascontiguousarray(array).data)
    return int.from_bytes(digest.digest())


def simulate(problem: Problem, draws: Draws, rows: Rows, noise: bool, seed: int) -> np.ndarray:
    family, own = problem.present_family(), evaluation.parameters(problem.family, draws)
    if noise and family.gives("log_survival"):
        advice = "Use survival(X) for the curves, or noise=False."
        require_method(family, "simulate", "predictive draws need", advice)
    classes = problem.data.classes if capabilities.class_kind(family) and not noise else None
    result = _allocate(
        "The predictive draws", draws, rows, _IN_PARTS, *[len(classes)] if classes else ()
    )
    # A fitted row of weight 0 may have gaps, and then has no prediction.
    is_blank = ~np.isfinite(evaluation.first(mean_predictor(draws, rows), 1))
    for name, rule in row_rules(family).items():
        if noise and name in rows.per_row:
            is_blank |= ~rule.holds(rows.per_row[name])
            per_row = {name: np.where(is_blank, rule.default, rows.per_row[name])}
            rows = rows._replace(per_row=rows.per_row | per_row)
    rng = np.random.default_rng(seed)
    for block, eta in evaluation.predictors(draws, rows):
        eta[is_blank[block]] = 0
        given = own, evaluation.keywords(rows, block), eta
        values = _new_y(family, rng, *given) if noise else evaluation.call(family, "mean", *given)
        result[:, :, block] = values.swapaxes(0, 1).reshape(result[:, :, block].shape)
    result[:, :, is_blank] = np.nan
    return result


def _new_y(
    family: Family, rng: np.random.Generator, own: Draws, per_row: Draws, eta: np.ndarray
) -> np.ndarray:
    if capabilities.class_kind(family):  # whose mean is the whole distribution
        below = evaluation.call(family, "mean", own, per_row, eta).cumsum(axis=-1)[..., :-1]
        return (rng.random(below.shape[:-1])[..., None] > below).sum(axis=-1)
    if evaluation.are_scalars(own):
        return family.simulate(rng, eta, own | per_row)
    per_row = {name: x[:, 0] for name, x in per_row.items()}
    each = ({name: x[i] for name, x in own.items()} | per_row for i in range(eta.shape[1]))
    return np.column_stack([family.simulate(rng, eta[:, i], x) for i, x in enumerate(each)])


def log_likelihood(
    problem: Problem, draws: Draws, data: Data, advice: str = _IN_PARTS
) -> np.ndarray:
    family, is_present = problem.present_family(), data.counts > 0
    result = _allocate("The log likelihood", draws, data.rows, advice)
    if capabilities.compares_rows(family):
        result[...] = 0
        terms = np.concatenate(list(_compared_terms(family, draws, data.present)))
        result[..., is_present] = terms.reshape(*result.shape[:2], -1)
        return result
    for block, values in row_likelihoods(problem, draws, data):
        values = data.weights[block, None] * np.where(is_present[block, None], values, 0)
        result[..., block] = values.T.reshape(*result.shape[:2], -1)
    return result


def row_likelihoods(problem: Problem, draws: Draws, data: Data) -> Iterator[tuple[slice, Any]]:
    """Each block of rows, and their log likelihoods, with no weight and any gaps averaged out."""
    family, own = problem.present_family(), evaluation.parameters(problem.family, draws)
    for block, filled in evaluation.predictors(draws, data.rows._replace(imputer=None)):
        per_row, y = evaluation.keywords(data.rows, block), np.nan_to_num(data.y[block])
        found = list(evaluation.imputations(data.rows, block))
        etas = (evaluation.imputed(draws, filled, found, i) for i in range(_TURNS if found else 1))
        with np.errstate(invalid="ignore", divide="ignore"):  # in rows that do not count
            each = (evaluation.call(family, "log_likelihood", own, per_row, x, y) for x in etas)
            values = functools.reduce(np.logaddexp, each)
        yield block, values - np.log(_TURNS) if found else values


def _compared_terms(family: Family, draws: Draws, data: Data) -> Iterator[np.ndarray]:
    """For each block of draws, the rows' weighted terms, of shape (draw, row)."""
    for some, eta in evaluation.by_draws(draws, data.rows):
        own = evaluation.parameters(family, some)
        with runner.numerics():
            terms = _terms(family, own, eta.swapaxes(0, 1), data.y, data.weights, data.per_row)
        yield np.asarray(terms)


@programs.jit
def _terms(family: Family, own: Any, eta: Any, y: Any, weights: Any, per_row: Any) -> Any:
    shared = per_row | capabilities.statistics(family, y, weights, per_row)
    terms = jax.lax.map(lambda x: family.log_likelihood(x[0], y, x[1] | shared), (eta, own))
    return weights * terms


def _allocate(what: str, draws: Draws, rows: Rows, advice: str, *classes: int) -> np.ndarray:
    count, num_rows = evaluation.num_draws(draws), rows.X.shape[0]
    size = 8 * count * num_rows * max(classes, default=1)
    require_room(f"{what}, for {count:,} draws of {num_rows:,} rows,", size, advice)
    return np.empty((*draws["intercept"].shape[:2], num_rows, *classes))
