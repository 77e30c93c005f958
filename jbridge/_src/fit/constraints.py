"""Priors that say more than "near zero", and so must be on the very coefficients that are reported.

`fit` otherwise shrinks combinations of them: a factor's own effects, a main effect at the middle of
its product, and what a guard leaves. A sign or a bound would then hold for those instead.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbridge._src import capabilities
from jbridge._src.capabilities import coupling
from jbridge._src.core.prior import Prior, blocks_of
from jbridge._src.runs.problem import Problem

_SIZES = 0.01, 1.0, 20.0  # of the standardised coefficients that a prior is tried on


def constrained_columns(problem: Problem) -> set[int]:
    """Those whose prior has a bound, or is changed by a coefficient's sign."""
    owners, found = problem.placement.owners, set[int]()
    for block in blocks_of(problem.placed_prior):
        if not _is_plain(block.prior, len(owners[block.index])):
            found.update(owners[block.index].tolist())
    return found


def with_reference_levels(problem: Problem, columns: set[int]) -> Problem:
    """For a factor among those columns, the prior is then on the differences from the first."""
    factors = tuple(x for x in problem.scaling.factors if columns.isdisjoint(range(*x)))
    return dataclasses.replace(
        problem, scaling=dataclasses.replace(problem.scaling, factors=factors)
    )


def _is_plain(prior: Prior, size: int) -> bool:
    if prior.gives("draw_precision") or prior.gives("draw_bound"):  # which both imply it
        return True
    if capabilities.has_zeros(prior):  # beside a scale mixture
        return True
    if coupling.coupled_sets(prior) is not None:  # whose columns are left as they are anyway
        return True
    rng = np.random.default_rng(0)
    sizes = jnp.asarray(rng.uniform(0.5, 1, size))
    position = _any_position(prior, sizes)
    signs = np.ones(size), -np.ones(size), np.resize([1.0, -1.0], size)
    points: Any = [[sizes * x * y for y in signs] for x in _SIZES]
    each: Any = np.array([[prior.log_density(x, position) for x in row] for row in points])
    return bool(np.isfinite(each).all() and np.allclose(each, each[:, :1], rtol=1e-9, atol=1e-9))


def _any_position(prior: Prior, beta: jax.Array) -> dict[str, Any]:
    position = {}
    for each in (x.sized(len(beta)) for x in prior.parameters() if x.kind == "sampled"):
        position[each.name] = each.domain.constrain(jnp.zeros(each.free_shape))
    has_start = position and prior.gives("start")
    return position | (prior.start(jax.random.key(0), beta) if has_start else {})
