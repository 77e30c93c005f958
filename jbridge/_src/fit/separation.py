"""Whether a posterior exists, and has a mean, given how far X separates the classes."""

import math
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.distributions import Normal
from jbridge._src.core.prior import Prior, blocks_of
from jbridge._src.errors.messages import warn
from jbridge._src.runs.problem import Problem

_MAX_ENTRIES = 200_000  # beyond this, the linear program can take longer than the fit


def check_separation(problem: Problem) -> None:
    if not problem.family.gives("sides"):
        return
    priors, kept = problem.column_priors, problem.scaling.kept
    has_flat_intercept = problem.intercept and not isinstance(priors["intercept_prior"], Normal)
    flat = [
        j for j in problem.unshrunk if kept[j] and not isinstance(priors["unshrunk_prior"], Normal)
    ]
    what = capabilities.separable(problem.family)
    if flat and _separates(problem, flat, has_flat_intercept):
        raise ValueError(
            f"The unshrunk columns separate the {what}, so their flat prior gives an improper "
            "posterior. Pass unshrunk_prior=jbridge.Normal(loc, scale)."
        )
    if not (loose := _loose_priors(problem)):
        return
    is_large = problem.data.X.size > _MAX_ENTRIES
    if is_large or _separates(problem, np.flatnonzero(kept), has_flat_intercept):
        cause = (
            f"If the {what} are separable, then" if is_large else f"The {what} are separable, so"
        )
        remedy = "nu=jbridge.R2(1, 2)" if any(map(capabilities.has_zeros, loose)) else "slab=2.5"
        warn(f"{cause} with no slab the posterior mean of beta may not exist. Pass {remedy}, say.")


def _loose_priors(problem: Problem) -> list[Prior]:
    """Those of the blocks whose tails may be too heavy, and that no slab holds in."""
    slab = np.broadcast_to(problem.column_priors["slab"], problem.width)
    is_open = np.isin(problem.placement.owners, np.flatnonzero(slab == math.inf))
    blocks = (x for x in blocks_of(problem.placed_prior) if is_open[x.index].any())
    return [x.prior for x in blocks if capabilities.may_have_no_mean(x.prior)]


def _separates(problem: Problem, columns: Any, with_intercept: bool) -> bool:
    """Whether some direction makes no row's likelihood worse, and some row's better."""
    import scipy.optimize
    import scipy.sparse

    data = problem.data.present
    X = data.X[:, columns]
    # Far from its centre, a column's variation would be lost in the solver's tolerance.
    X = scipy.sparse.csr_array(
        X - problem.scaling.x_centre[columns] if isinstance(X, np.ndarray) else X
    )
    X = X.multiply(1 / abs(X).max(axis=0).toarray().clip(min=np.finfo(float).tiny))
    X = scipy.sparse.hstack([X, np.ones((X.shape[0], int(with_intercept)))]).tocsr()
    successes, failures = capabilities.sides(problem.family, data.y, data.per_row)
    signed = scipy.sparse.vstack([X[np.flatnonzero(successes)], -X[np.flatnonzero(failures)]])
    result = scipy.optimize.linprog(
        -signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(signed.shape[0]), bounds=(-1, 1)
    )
    return bool(result.success and result.fun < -1e-6)
