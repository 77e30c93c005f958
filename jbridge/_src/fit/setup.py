"""From `fit`'s arguments to a problem: the checks that only this layer can make, and defaults."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders.assembly import require_distinct_names
from jbridge._src.core.distributions import Flat, Normal
from jbridge._src.core.family import Family, check_response
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.prior import Prior
from jbridge._src.design.scaling import Scaling
from jbridge._src.errors import checks
from jbridge._src.errors.messages import listed
from jbridge._src.fit import (
    confounding,
    constraints,
    coupled_columns,
    maximum_likelihood,
    random_effects,
    widths,
)
from jbridge._src.fit.aliasing import without_aliases
from jbridge._src.fit.defaults import with_family_defaults
from jbridge._src.fit.invariance import response_centre
from jbridge._src.fit.offsets import require_log_scale
from jbridge._src.fit.reading import HeldOut, padded
from jbridge._src.model.propriety import require_independent
from jbridge._src.runs.plain_numbers import as_plain, plain
from jbridge._src.runs.problem import Problem
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.tables.merging import merge_rows
from jbridge._src.tables.products import with_products_centred
from jbridge._src.tables.scaling import choose_scaling, rounding_of


def build_problem(
    data: Data,
    family: Family,
    prior: Prior,
    column_priors: dict[str, Any],
    *,
    intercept: bool,
    standardize: bool,
    unshrunk: tuple[int, ...],
    confounded: tuple[int, ...] | None,
    solver: str,
    held_out: HeldOut,
    is_estimator: bool,
    may_learn_shape: bool,
) -> Problem:
    """Call it with float64 enabled.

    scikit-learn expects a weight of 2 and a repeated row to give equal predictions, not just equal
    ones in distribution. So an estimator's equal rows are merged, and its sampler sees equal input.
    """
    checks.require_flag("intercept", intercept)
    checks.require_flag("standardize", standardize)
    family = plain(capabilities.for_classes(family, data.classes) if data.classes else family)
    priors = _by_place(column_priors, [data.encoding.names[j] for j in unshrunk])
    priors = {name: as_plain(value) for name, value in priors.items()}
    _check_column_priors(data, unshrunk, priors)
    _check_response(data, family)

    # Under a flat prior, centring only renames the intercept, and saves precision.
    centre = intercept and (standardize or not isinstance(priors.get("intercept_prior"), Normal))
    if capabilities.has_own_intercept(family):
        intercept, centre = False, standardize or capabilities.compares_rows(family)
    # An indicator for every level is never orthogonal. One that is has two levels, and no first.
    has_level = (intercept or capabilities.has_own_intercept(family)) and solver != "diagonal"
    factors = [x for x in data.encoding.references().values() if not set(x) & set(unshrunk)]
    seen = merge_rows(data) if is_estimator else data
    prior = plain(coupled_columns.with_formula_blocks(prior, data, unshrunk))
    coupled = coupled_columns.find(prior, seen, unshrunk)
    coupled_columns.require_orders(prior, data, coupled)
    linked = [j for each in coupled for j in each.sets.flat]
    if intercept or capabilities.has_own_intercept(family):
        prior = coupled_columns.with_levels_held(prior, seen, coupled)
    if coupled:  # only the moves for independent coefficients can learn a shape
        may_learn_shape &= all(x.block.prior.gives("draw_precision") for x in coupled)
        may_learn_shape &= 2 * (data.X.shape[1] - len(linked)) >= data.counts.sum()
    scaling = choose_scaling(
        seen,
        centre=centre,
        standardize=standardize,
        continuous=family.gives("rescaled"),
        factors=factors if has_level else (),
        robust=capabilities.is_robust(family),
        may_be_empty=held_out.rows is not None,
        needed=linked,
    )
    flags = bool(intercept), bool(standardize)
    problem = Problem(seen, scaling, family, prior, priors, *flags, unshrunk, solver)
    require_log_scale(problem)
    problem = without_aliases(problem, is_fold=held_out.rows is not None)
    problem = dataclasses.replace(problem, prior=problem.posed(problem.prior, may_learn_shape))
    if constrained := constraints.constrained_columns(problem):
        problem = constraints.with_reference_levels(problem, constrained)
    problem = padded(problem, held_out)
    require_distinct_names(family, problem.placed_prior)
    random_effects.refuse_group_numbers(problem)
    guarded = confounding.guarded_columns(problem, confounded, bool(constrained))
    _check_flat_columns(problem)

    roles = random_effects.roles(problem)
    if standardize:
        scaled = _with_terms_scaled(problem, roles, bool(constrained))
        problem = dataclasses.replace(problem, scaling=scaled)
    scaled = coupled_columns.with_shared_scales(problem.scaling, seen, coupled, standardize)
    problem = dataclasses.replace(problem, scaling=scaled)
    guard = confounding.guard(problem, guarded, roles.random)
    problem = with_family_defaults(
        dataclasses.replace(problem, guard=guard), must_be_proper=is_estimator
    )
    y_centre = response_centre(problem.family, seen, scaling.y_centre, scaling.y_scale)
    scaling = dataclasses.replace(problem.scaling, y_centre=y_centre)
    problem = dataclasses.replace(problem, scaling=scaling)
    estimates = maximum_likelihood.estimate(problem, roles.pooled) if standardize else None
    problem = widths.with_widths(problem, roles, estimates)
    is_faint = estimates is not None and estimates.is_faint
    return dataclasses.replace(problem, data=data, merges_rows=is_estimator, is_faint=is_faint)


def _with_terms_scaled(
    problem: Problem, roles: random_effects.Roles, is_constrained: bool
) -> Scaling:
    scaling = problem.scaling
    x_scale, columns = scaling.x_scale.copy(), np.flatnonzero(scaling.kept)
    # Or else a level that was seen over a short range would have a looser prior on its slope.
    for places in roles.slopes:
        x_scale[columns[places]] = np.sqrt((x_scale[columns[places]] ** 2).mean())
    scaling = dataclasses.replace(scaling, x_scale=x_scale)
    if is_constrained or problem.has_fixed_scale:
        return scaling
    has_own_prior = isinstance(problem.column_priors.get("unshrunk_prior"), Normal)
    not_factors = problem.scaled_unshrunk * has_own_prior
    gaps = problem.data.gaps
    gappy = () if gaps is None else np.flatnonzero(scaling.by_place(gaps.any(axis=0))).tolist()
    as_given = [*roles.random, *gappy]
    return with_products_centred(problem.data, scaling, roles.slopes, as_given, not_factors)


def _check_column_priors(data: Data, unshrunk: tuple[int, ...], priors: dict[str, Any]) -> None:
    for j in unshrunk:
        if unshrunk.count(j) > 1:
            raise ValueError(f"unshrunk lists the column {data.encoding.names[j]!r} twice.")
    if not unshrunk and isinstance(priors.get("unshrunk_prior"), Normal):
        raise ValueError("unshrunk_prior has no effect without unshrunk columns.")
    inputs = Inputs(np.dtype(float))
    if np.ndim(priors.get("slab", 1)):
        inputs.array("slab", priors["slab"], data.X.shape[1:], lambda x: x > 0, "positive")
    for name, shape in {"intercept_prior": (), "unshrunk_prior": (len(unshrunk),)}.items():
        if isinstance(prior := priors.get(name), Normal):
            inputs.array(f"{name}.loc", prior.loc, shape)
            inputs.array(
                f"{name}.scale", prior.scale, shape, checks.is_positive, "positive and finite"
            )


def _by_place(priors: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """With a `loc` or `scale` that is a dict or a series put in the order of the `names`."""

    def ordered(values: Any) -> Any:
        given = {str(key): x for key, x in values.items()} if hasattr(values, "items") else {}
        if given and given.keys() >= set(names):
            return [given[name] for name in names]
        if given.keys() & set(names) or isinstance(values, Mapping):
            absent = [name for name in names if name not in given]
            raise ValueError(f"unshrunk_prior is given by name, but lacks {listed(absent)}.")
        return values

    if isinstance(prior := priors.get("unshrunk_prior"), Normal) and names:
        return priors | {"unshrunk_prior": Normal(ordered(prior.loc), ordered(prior.scale))}
    return priors


def _check_response(data: Data, family: Family) -> None:
    """Here, where rows still have the user's numbers."""
    inputs, is_known = Inputs(np.dtype(float)), ~np.isnan(data.y)
    check_response(family, inputs, data.y, data.weights * is_known, data.per_row)
    y, per_row = jax.tree.map(lambda x: np.where(data.counts > 0, x, 0), (data.y, data.per_row))
    if not data.counts.all():
        capabilities.check_data(family, inputs, y, data.weights, per_row, has_flat_intercept=False)


def _check_flat_columns(problem: Problem) -> None:
    """Here, where the precision that they came in is still known."""
    places = [j for j in problem.unshrunk if problem.scaling.kept[j]]
    priors = widths.column_priors(problem, widths.uniform(problem)) | problem.column_priors
    if places and isinstance(priors["unshrunk_prior"], Flat):
        data, has_ones = subsets.present(problem.data), priors.get("intercept_prior") == Flat()
        flat = data.X[:, places]
        flat = flat if isinstance(flat, np.ndarray) else flat.toarray()
        rounding = rounding_of(flat, np.broadcast_to(data.x_epsilon, problem.width)[places])
        rounding = np.where((flat % 1).any(axis=0), rounding, np.finfo(float).eps)
        sizes = rounding * np.linalg.norm(flat, axis=0)
        require_independent(flat - has_ones * flat.mean(axis=0), sizes)
