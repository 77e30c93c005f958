"""The priors that `fit` chooses for the family's parameters."""

import dataclasses
import math

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.family import Family
from jbridge._src.core.parametric import with_defaults
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.errors.messages import warn
from jbridge._src.families.rough_fit import RoughFit
from jbridge._src.model.propriety import rank_if_exact
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.merging import merge_rows
from jbridge._src.tables.scaling import column_moments, response_sd


def with_family_defaults(problem: Problem, must_be_proper: bool) -> Problem:
    """With `must_be_proper`, an exact fit never makes the default posterior improper."""
    tailored = capabilities.tailored_priors(problem.family, lambda: _rough_fit(problem))
    problem = dataclasses.replace(problem, family=with_defaults(problem.family, tailored))
    return dataclasses.replace(problem, family=_with_noise_prior(problem, must_be_proper))


def _rough_fit(problem: Problem) -> RoughFit:
    data = merge_rows(problem.data)  # so that a weight of 2 and a repeated row are alike
    is_exact = capabilities.uncensored(problem.family, data.weights, data.per_row)[1] > 0
    if is_exact.any() and not is_exact.all():  # rows that share a limit are no tie
        data = data.take(np.flatnonzero(is_exact))
    is_constant = column_moments(data.X, data.weights, data.x_epsilon)[2]
    if isinstance(data.X, ByteMatrix):
        X = data.X.scaled(~is_constant, 0.0, 1.0, None)
    else:
        X = data.X[:, np.flatnonzero(~is_constant)] if is_constant.any() else data.X
    return RoughFit(X, data.y - data.offset, data.weights, response_sd(data, robust=True))


def _with_noise_prior(problem: Problem, must_be_proper: bool) -> Family:
    data, family = problem.data, problem.family
    sd = response_sd(data, capabilities.is_robust(family)) * math.sqrt(data.mean_precision)
    vague, proper = (with_defaults(family, family.default_priors(sd, x)) for x in (False, True))
    if not family.gives("rescaled"):  # it has no noise for an exact fit to drive to 0
        return proper if problem.standardize and problem.is_wide else vague
    if not capabilities.noise_repulsion(problem.prior) or not capabilities.is_improper_if_exact(
        vague, np.inf, 0
    ):
        return proper if must_be_proper or problem.may_fit_exactly else vague
    if not capabilities.is_improper_if_exact(proper, np.inf, 0) and _is_pinned(problem):
        warn(
            "X fits y exactly, and the rows count for more than X's rank, as they do if a wide "
            "table has weights above 1 or repeated rows. The data then say that there is no noise, "
            "so it has a proper prior in place of Jeffreys', and its size comes from that prior. "
            "If you know it roughly, give sigma2 or scale."
        )
        return proper
    return vague


def _is_pinned(problem: Problem) -> bool:
    """Whether the likelihood rises without limit as the noise vanishes."""
    data, scaling = problem.data.present, problem.scaling
    target, rows = scaling.response(data.y - data.offset), data.weights > 0
    rank = rank_if_exact(scaling.design(data.X), problem.intercept, target, rows)
    return rank is not None and data.weights.sum() > rank + 1e-6
