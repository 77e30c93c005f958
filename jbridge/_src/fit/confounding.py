"""Guarding unshrunk columns against the confounding that shrinkage brings.

A confounder that is shrunk hands its effect to the treatment (Hahn, Carvalho, Puelz and He, 2018).
So the treatment's fit on the shrunk columns joins the model, unshrunk. Each row's fit discounts
that row, or it would follow the treatment itself and cost precision where nothing confounds.
"""

import re
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.design import matrices, row_blocks
from jbridge._src.errors.messages import listed, warn
from jbridge._src.fit import propagation, screening
from jbridge._src.runs.problem import Guard, Problem
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.tables.products import find_factors

_MAX_LEVELS = 20  # an unshrunk factor with more is a set of fixed effects, not a treatment
_MAX_GUARDED = 100
_MAX_SIDE, _MAX_SCREENED = 500, 1000
_LEAST_LEFT = 0.01  # of a treatment's variance, for its effect to be told apart


def guarded_columns(
    problem: Problem, confounded: tuple[int, ...] | None, is_constrained: bool
) -> list[int]:
    encoding = problem.data.encoding
    if is_constrained and confounded:
        raise ValueError(
            "confounded adds to the shrunk coefficients, which would break this prior's signs or "
            "bounds. Make the confounders unshrunk instead."
        )
    if confounded is None and capabilities.has_zeros(problem.prior):
        return []  # a guard gives every column an effect, and takes those of the true confounders
    if confounded is None:
        many = {j for span in encoding.factors().values() if len(span) >= _MAX_LEVELS for j in span}
        confounded = tuple(j for j in problem.unshrunk if j not in many)
        confounded *= problem.standardize and problem.shrinks and not is_constrained
        if len(confounded) > _MAX_GUARDED:
            warn(
                f"Over {_MAX_GUARDED} columns are unshrunk, so none is guarded against "
                "confounding. Name the treatments in confounded=, or pass confounded=()."
            )
            return []
    elif others := [encoding.names[j] for j in confounded if j not in problem.unshrunk]:
        raise ValueError(
            f"confounded is for unshrunk columns, so add {listed(others)} to unshrunk."
        )
    elif confounded and not problem.standardize:
        raise ValueError("confounded needs standardize=True.")
    return [j for j in sorted(set(confounded)) if problem.scaling.kept[j]]


def guard(problem: Problem, columns: list[int], random_effects: list[int]) -> Guard | None:
    """`random_effects` are places in the scaled design, and confound nothing."""
    if not columns:
        return None
    data, scaling = subsets.present(problem.data), problem.scaling
    places = [problem.scaled_place(j) for j in columns]
    factors = find_factors(scaling.lazy_columns(data.X), np.array(places))
    X, fits, determined = scaling.lazy_design(data.X), {}, []
    clear = screening.clear_places(problem, data, X, lambda v: _correlate(X, v))
    for column, place in zip(columns, places, strict=True):
        is_open = ~_is_kin(problem, column)
        is_open[[*random_effects, *(j for j in factors if place in factors[j])]] = False
        if fit := _regress(problem, data, X, place, is_open):
            fits[column] = _without(fit, X, clear)
            determined += [data.encoding.names[column]] * (fit.error < _LEAST_LEFT * fit.null_error)
    if determined:
        warn(
            f"The other columns determine {listed(determined)}, whose effect cannot be told apart "
            "from theirs, and so comes from the priors. If a column is unshrunk only to adjust for "
            "it, leave it out of confounded=."
        )
    if not fits:
        return None
    coefficients, held_out, *_ = zip(*fits.values(), strict=True)
    return Guard(tuple(fits), np.column_stack(held_out), np.array(coefficients))


def _without(fit: propagation.Fit, X: Any, places: list[int]) -> propagation.Fit:
    """With those columns in the model, what is left of the guard spans just what the whole did."""
    if not places:
        return fit
    coefficients = fit.coefficients.copy()
    part = matrices.dense_columns(X, places) @ coefficients[places]
    coefficients[places] = 0
    return fit._replace(coefficients=coefficients, held_out=fit.held_out - part)


def _is_kin(problem: Problem, column: int) -> np.ndarray:
    """For each place: whether it is another level of its factor, or a term of all its variables."""
    encoding, scaling, formula = problem.data.encoding, problem.scaling, problem.data.origin.formula
    own = next(name for name, span in encoding.spans() if column in span)
    variables = [x for x in formula.variables if x in own] if formula else []
    patterns = [re.compile(rf"(?<![\w.\[]){re.escape(x)}(?![\w(])") for x in variables]
    patterns = [each for each in patterns if each.search(own)]
    is_kin = np.zeros(problem.width, bool)
    for name, span in encoding.spans():
        is_kin[span] = name == own or bool(patterns and all(x.search(name) for x in patterns))
    return scaling.by_place(is_kin)


def _regress(
    problem: Problem, data: Data, X: Any, place: int, is_open: np.ndarray
) -> propagation.Fit | None:
    """With a coefficient for every place. None if nothing confounds, as in a balanced trial."""
    counts, has_level = data.counts, problem.has_level
    fixed = [j for j in problem.scaled_unshrunk if j != place and is_open[j]]
    fixed += [X.shape[1]] * has_level
    is_open[problem.scaled_unshrunk] = False
    target = matrices.dense_columns(X, [place])[:, 0]
    unit = np.sqrt(counts @ target**2 / counts.sum())
    scores = _scores(X, target / unit, counts)
    chosen = every = np.flatnonzero(is_open)
    if abs(scores[every]).max(initial=0) < 1e-8:
        return None
    if min(len(counts), len(every)) > _MAX_SIDE:
        chosen = every[_screen(scores[every])]
    if not len(chosen):
        return None
    places = np.append(chosen, fixed).astype(int)
    fit = propagation.regress(
        lambda rows: matrices.dense_columns(matrices.take_rows(X, rows), places),
        target / unit,
        counts,
        np.arange(len(places)) >= len(chosen),
        len(every) - len(chosen),
    )
    coefficients = np.zeros(X.shape[1])
    coefficients[chosen] = fit.coefficients
    # A fit without its own row misses some confounding, and one with it overcorrects. So a row
    # has its say as far as the treatment can be predicted, which under randomisation is not at all.
    correlation = np.sqrt(max(0.0, 1 - fit.error / (fit.null_error or 1)))
    blend = fit.held_out + correlation * (matrices.times(X, coefficients) - fit.held_out)
    return fit._replace(coefficients=coefficients, held_out=blend)


def _scores(X: Any, target: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each column's correlation with it, in standard errors."""
    return _correlate(X, counts * target / np.sqrt(counts.sum()))


def _correlate(X: Any, weighted: np.ndarray) -> np.ndarray:
    if row_blocks.is_dense(X):
        return weighted @ X
    return (weighted @ X.matrix - weighted.sum() * X.centre) / X.scale


def _screen(scores: np.ndarray) -> np.ndarray:
    """Those that stand out at a false discovery rate of ½. Chance winners would overfit."""
    from scipy.special import ndtr

    order = np.argsort(-abs(scores), kind="stable")[:_MAX_SCREENED]
    passes = 2 * ndtr(-abs(scores[order])) * len(scores) < np.arange(1, len(order) + 1) / 2
    return np.sort(order[: np.flatnonzero(passes).max(initial=-1) + 1])
