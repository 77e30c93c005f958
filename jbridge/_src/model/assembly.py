"""`jbridge.model`: checking a family, a prior and a design, and joining them."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jbridge._src import checks, matrices
from jbridge._src.model import design, shorthand
from jbridge._src.model.columns import Columns
from jbridge._src.model.model import Model, read_response
from jbridge._src.protocols.distributions import Flat, Normal
from jbridge._src.protocols.family import Family
from jbridge._src.protocols.inputs import Inputs, common_dtype
from jbridge._src.protocols.prior import Prior


def model(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    prior: Prior | None = None,
    intercept: bool = False,
    intercept_prior: Normal | Flat | None = None,
    unshrunk: Any = None,
    unshrunk_prior: Normal | Flat | None = None,
    slab: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: str = "auto",
    **keywords: Any,
) -> Model:
    """The posterior of a regression of y on X, for `sample` or a kernel.

    X and y are taken as given, with no centring or scaling, and their dtype is the model's.
    Every number may be traced. Concrete arguments are checked at once; a bad traced one makes
    every sweep report `Failure.INVALID_INPUT`.

    Args:
        X: Shape (n, p): dense, SciPy sparse or JAX BCOO.
        y: Shape (n,).
        family: A `Family`, or the name of one in `jbridge.families`.
        prior: A `Prior` for the shrunk coefficients. By default `priors.Bridge()`.
        intercept: Whether to add one.
        intercept_prior: A `Normal`, or `Flat()`, the default.
        unshrunk: The numbers of the columns that are not shrunk.
        unshrunk_prior: A `Normal`, or `Flat()`, the default.
        slab: A width ζ, which multiplies each shrunk prior by exp(−β²/2ζ²).
        weights: What each row's log likelihood is multiplied by. Default 1.
        offset: What is added to Xβ. Default 0.
        solver: "auto", "cholesky", "diagonal", "wide" or "cg".
        **keywords: The family's, such as `sigma2`, `quantile` or `trials`. And in place of
            `prior`, the `alpha`, `nu` and `tau` of a `Bridge`, or a `penalty` and its `tau`.

    Example:
        >>> family, prior = jbridge.families.Gaussian(sigma2=1.0), jbridge.priors.Bridge(tau=1.0)
        >>> model = jbridge.model([[1.0]], [3.0], family, prior=prior)
        >>> run = jbridge.sample(jax.random.key(0), model, num_samples=20_000)
        >>> print(f"{run.draws['beta'].mean():.1f}")
        2.7
    """
    short = {name: keywords.pop(name) for name in shorthand.PRIOR_KEYWORDS if name in keywords}
    prior = shorthand.read_prior(prior, **short)
    family, per_row = shorthand.read_family(family, keywords)
    require_distinct_names(family, prior)

    inputs = Inputs(common_dtype(X, y))
    X = design.read_design(inputs, X)
    rows = X.shape[:1]
    offset = inputs.array("offset", 0 if offset is None else offset, rows)
    weights = 1 if weights is None else weights
    weights = inputs.array(
        "weights", weights, rows, checks.is_nonnegative, "non-negative and finite"
    )
    inputs.check("The sum of weights", weights.sum(), checks.is_positive, "positive")
    per_row = {
        name: inputs.array(name, per_row.get(name, default), rows, holds, allowed)
        for name, (default, holds, allowed) in family.per_row().items()
    }
    checks.require_flag("intercept", intercept)
    intercept = intercept and not family.has_own_intercept
    columns = Columns.build(
        inputs, X.shape[1], intercept, intercept_prior, unshrunk, unshrunk_prior, slab
    )
    # Its verdict is not kept: `with_response` gives one that a new response can replace.
    y = read_response(Inputs(inputs.dtype), family, y, weights, per_row, columns)
    checked_family, prior = family.checked(inputs), prior.checked(inputs)

    is_concrete = not checks.is_traced(X, weights)
    if is_concrete:
        _require_identified_flat_columns(X, weights, columns)
    row_scale = weights**0.5 if family.is_least_squares else None
    solver = design.choose_solver(
        inputs, solver, X, columns, row_scale, allow_wide=prior.gives("draw_precision")
    )
    # A sum of squares finds out for nothing whether the fit is exact, from its basis.
    must_search = is_concrete and (row_scale is None or solver == "cg")
    _require_residual(inputs, family, X if must_search else None, y - offset, weights, columns)

    stored, basis = design.build_solver(solver, X, columns, row_scale)
    valid = jax.device_put(inputs.valid if inputs.valid is not True else np.True_)
    likelihood = checked_family.bind(*jax.device_put((y, weights, offset, per_row)), basis=basis)
    return Model(likelihood, prior, columns, stored, valid, valid).with_response(y)


def require_distinct_names(family: Family, prior: Prior) -> None:
    declared = [each.name for each in (*family.parameters(), *prior.parameters())]
    names = ["beta", "intercept", *family.row_keywords, *declared]
    for name in declared:
        if names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken twice among the coefficients and the parameters of "
                f"{type(family).__name__} and {type(prior).__name__}. Rename one."
            )


def _require_identified_flat_columns(X: Any, weights: np.ndarray, columns: Columns) -> None:
    if not columns.flat:
        return
    flat = matrices.dense_columns(X, columns.flat)[weights > 0]
    norms = np.linalg.norm(flat, axis=0)
    if not norms.all() or np.linalg.matrix_rank(flat / norms) < flat.shape[1]:
        raise ValueError(
            "The unshrunk columns and the intercept are linearly dependent, so their flat "
            "priors give an improper posterior. Drop one, or pass "
            "unshrunk_prior=jbridge.Normal(loc, scale)."
        )


def _require_residual(
    inputs: Inputs, family: Family, X: Any, target: Any, weights: Any, columns: Columns
) -> None:
    """Some priors do not keep the noise away from zero, and then the data must."""
    is_at_risk, num_rows = family.is_improper_if_exact(), (weights > 0).sum()
    reason = f"With {columns.size} coefficients and {num_rows} rows, X can fit y exactly"
    inputs.require((num_rows > columns.size) | (is_at_risk == 0), family.exact_fit_message(reason))
    if X is not None and not checks.is_traced(target, is_at_risk) and is_at_risk:
        is_exact = design.fits_exactly(X, columns, target, weights > 0)
        inputs.require(not is_exact, family.exact_fit_message("X fits y exactly"))
