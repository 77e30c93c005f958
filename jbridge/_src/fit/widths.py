"""The slab, and the priors of the intercept and unshrunk columns, where `fit` is given none.

Separable classes have no posterior mean unless the widths are finite. So each starts from the
family's `default_slab`, and grows only for an effect that the data determine.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.distributions import Flat, Normal
from jbridge._src.design import row_blocks
from jbridge._src.fit.maximum_likelihood import COLLINEAR, Estimates
from jbridge._src.fit.random_effects import Roles
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.scaling import column_sd

_CLEAR, _LIKELY = 4, 2.5  # in standard errors


def with_widths(problem: Problem, roles: Roles, estimates: Estimates | None) -> Problem:
    """There are no `estimates` unless the problem is standardised."""
    widths = uniform(problem)
    if estimates:
        if not problem.has_fixed_scale:
            problem, estimates = _with_room(problem, estimates, roles)
        if problem.family.default_slab < math.inf:
            widths = _widened(problem, widths * _shares(problem, roles), estimates)
    if capabilities.has_zeros(problem.prior):  # whose odds of inclusion a slab would tilt
        owners = problem.placement.owners
        spiked = owners[capabilities.can_be_zero(problem.placed_prior, len(owners))]
        widths[spiked[spiked < problem.width]] = math.inf
    for _, sets in problem.by_level:  # whose sd says how large they are
        widths[sets] = math.inf
    priors = column_priors(problem, widths) | problem.column_priors
    if not problem.shrinks:
        priors["slab"] = math.inf
    return dataclasses.replace(problem, column_priors=priors)


def uniform(problem: Problem) -> np.ndarray:
    return np.full(problem.width, problem.family.default_slab if problem.standardize else math.inf)


def column_priors(problem: Problem, widths: np.ndarray) -> dict[str, Any]:
    """From a width for each column's scaled coefficient."""
    slab = np.delete(widths, problem.unshrunk)
    defaults: dict[str, Any] = {
        "slab": widths if len(set(slab)) > 1 else float(slab.max(initial=0))
    }
    if problem.unshrunk:
        scale = (widths * problem.scaling.beta_scale)[list(problem.unshrunk)]
        defaults["unshrunk_prior"] = Normal(0.0, scale) if np.isfinite(scale).all() else Flat()
    if problem.intercept:
        defaults["intercept_prior"] = Flat()
    return defaults


def _with_room(problem: Problem, estimates: Estimates, roles: Roles) -> tuple[Problem, Estimates]:
    """With a smaller scale for collinear columns whose cancelling coefficients the data demand.

    For one sd those are so large that any sparse prior would rather have none.
    """
    scaling, guard, size, error = problem.scaling, problem.guard, estimates.size, estimates.error
    is_collinear = estimates.inflation >= COLLINEAR
    is_needed = is_collinear & (size > _LIKELY * error)
    is_needed &= (size > _CLEAR * error)[is_collinear].any()
    is_needed[[*roles.pooled, *problem.scaled_unshrunk]] = False
    factors = np.where(is_needed, _doublings(np.sqrt(estimates.inflation) / 2), 1)
    x_scale = scaling.x_scale.copy()
    x_scale[scaling.kept] /= factors[: scaling.kept.sum()]
    problem = dataclasses.replace(
        problem,
        scaling=dataclasses.replace(scaling, x_scale=x_scale),
        guard=guard and guard._replace(coefficients=guard.coefficients / factors),
    )
    return problem, estimates._replace(size=size / factors, error=error / factors)


def _shares(problem: Problem, roles: Roles) -> np.ndarray:
    """Of the family's width, for each column."""
    scaling, shares = problem.scaling, _typical_steps(problem)
    is_pooled = np.isin(np.cumsum(scaling.kept) - 1, roles.pooled)
    shares[is_pooled] = 1
    for start, stop in scaling.factors:
        # Two levels differ as 1 does from 0. Many get more room, since a slab on each would add
        # up to a strong pull on τ.
        shares[start:stop] = min(1, scaling.x_scale[start] * math.sqrt(stop - start + 1) / 2)
    return shares


def _widened(problem: Problem, widths: np.ndarray, estimates: Estimates) -> np.ndarray:
    scaling, (size, error, inflation, _) = problem.scaling, estimates
    base = scaling.by_place(widths)
    needed = np.where(size > _LIKELY * error, 2 * size / base, 1)
    # Its neighbours may make an estimate vague, but must not make its prior informative.
    is_unshrunk = np.isin(range(scaling.width), problem.scaled_unshrunk)
    is_pinned = is_unshrunk & (error < base * np.sqrt(inflation) / 2)
    factors = _doublings(np.maximum(needed, is_pinned * np.sqrt(inflation)))
    own, firsts = np.split(factors, [scaling.kept.sum()])
    widths[scaling.kept] *= own
    for (start, stop), first in zip(scaling.factors, base[len(own) :] * firsts, strict=True):
        widths[start:stop] = max(first, widths[start:stop].max())
    return widths


def _typical_steps(problem: Problem) -> np.ndarray:
    """One sd, over the typical step from the commonest value, for a column that is mostly that.

    So an indicator's width is for 1 against 0, however rare the 1s are.
    """
    data = problem.data.present
    X, shares, sd = data.X, data.emphasis / data.emphasis.sum(), column_sd(data)
    mean, steps = data.column_means(), np.ones(problem.width)
    for common in (0, X.min(axis=0), X.max(axis=0)) if row_blocks.is_dense(X) else (0,):
        rest = row_blocks.total(X, lambda rows, block, x=common: shares[rows] @ (x != block))  # type: ignore[misc]
        is_mostly = (rest <= 0.5 + 1e-9) & problem.scaling.kept & (sd > 0)
        squares = np.where(is_mostly, sd**2 + (mean - common) ** 2, 1)
        steps = np.where(is_mostly, sd * np.sqrt(rest / squares), steps)
    return steps


def _doublings(factor: np.ndarray) -> np.ndarray:
    """Rounded down to 1, 2, 4, ..., so that the data's last digits do not change the model."""
    return 2 ** np.floor(np.log2(np.fmax(factor, 1)))
