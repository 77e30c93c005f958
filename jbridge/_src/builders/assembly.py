"""`jbridge.model`: checking a family, a prior and a design, and joining them."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.core.distributions import Flat, Normal
from jbridge._src.core.family import Family, RowKeyword, row_rules
from jbridge._src.core.inputs import Inputs, as_numbers, common_dtype, tie_times
from jbridge._src.core.part import require_method
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.design import coding
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.matrices import is_sparse
from jbridge._src.errors import alignment, checks
from jbridge._src.model import design, matrix, propriety, rows
from jbridge._src.model.columns import Columns
from jbridge._src.model.gaps import Gaps, Impute, filled
from jbridge._src.model.model import Model
from jbridge._src.priors.empty import in_force
from jbridge._src.xla import processes, sharding


def model(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    prior: Prior | Mapping[str, tuple[Any, Prior]] | None = None,
    intercept: bool = False,
    intercept_prior: Normal | Flat | None = None,
    unshrunk: Any = None,
    unshrunk_prior: Normal | Flat | None = None,
    slab: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    solver: str = "auto",
    missing: str | Impute = "error",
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
        prior: A `Prior` for the shrunk coefficients. By default `priors.Bridge()`. Or blocks,
            `{name: (columns, prior)}`, each with parameters of its own, such as `tau_name`. The
            columns None are all the others, which by default are a bridge block named "rest".
        intercept: Whether to add one.
        intercept_prior: A `Normal`, or `Flat()`, the default.
        unshrunk: The numbers of the columns that are not shrunk.
        unshrunk_prior: A `Normal`, or `Flat()`, the default.
        slab: A width ζ, which multiplies each shrunk prior by exp(−β²/2ζ²); or one for each column.
        weights: Counts, which each row's log likelihood is multiplied by. Default 1.
        offset: What is added to Xβ. Default 0.
        solver: "auto", "cholesky", "diagonal", "wide" or "cg".
        missing: "error"; or "impute" or an `Impute`, to sample X's NaNs with the rest.
        **keywords: The family's, such as `sigma2`, `precision`, `quantile` or `trials`. And in
            place of `prior`, a `Bridge`'s `alpha`, `nu` and `tau`, or a `penalty` and its `tau`.

    Example:
        >>> family, prior = jbridge.families.Gaussian(sigma2=1.0), jbridge.priors.Bridge(tau=1.0)
        >>> model = jbridge.model([[1.0]], [3.0], family, prior=prior)
        >>> run = jbridge.sample(jax.random.key(0), model, num_samples=20_000)
        >>> print(f"{run.draws['beta'].mean():.1f}")
        2.7
    """
    processes.require_unforked()
    short = {name: keywords.pop(name) for name in shorthand.PRIOR_KEYWORDS if name in keywords}
    prior = shorthand.read_prior(prior, **short)
    family, per_row = shorthand.read_family(family, keywords)
    if not isinstance(missing, Impute):
        checks.require_choice("missing", missing, ("error", "impute"))
    how = missing if isinstance(missing, Impute) else Impute()
    tied = tie_times(capabilities.times(family), per_row | {"y": y})
    result = assemble(
        X,
        tied.pop("y", y),
        family,
        prior,
        per_row | tied,
        intercept=intercept,
        intercept_prior=intercept_prior,
        unshrunk=unshrunk,
        unshrunk_prior=unshrunk_prior,
        slab=slab,
        weights=weights,
        offset=offset,
        solver=solver,
        keeps_design=True,
        imputing=() if missing == "error" else (how,),
    )
    alignment.warn_of_indexes(X=X, y=y, weights=weights, offset=offset, **per_row)
    alignment.warn_of_numbered_columns(X, unshrunk)
    if weights is not None and not checks.is_traced(weights):
        counts = np.broadcast_to(as_numbers("weights", weights), result.likelihood.y.shape)
        propriety.warn_unless_counts(counts)
    return result


def assemble(
    X: Any,
    y: Any,
    family: Family,
    prior: Prior,
    per_row: dict[str, Any],
    *,
    intercept: bool,
    unshrunk: Any,
    weights: Any,
    offset: Any,
    solver: str,
    intercept_prior: Any = None,
    unshrunk_prior: Any = None,
    slab: Any = None,
    extra: tuple[tuple[int, ...], Any] = ((), None),
    noise_unit: float = 1.0,
    placement: Placement | None = None,
    spread: Any = None,
    keeps_design: bool = False,
    num_condensed: int = 0,
    mesh: Any = None,
    imputing: tuple[Any, ...] = (),
) -> Model:
    """`model`, with no shorthand and no warnings.

    A prior sees the noise's variance times `noise_unit`, X's columns by their `placement`, and
    `spread` as y's sd if that is given. `with_data` needs it to keep the design. `extra` are
    more unshrunk columns, and their own prior. `num_condensed` counts any rows that X stands for.
    A `mesh` shares out the rows of a `ByteMatrix`. `imputing` has the last arguments of `Gaps.of`.
    """
    inputs, X = Inputs(common_dtype(X, y)), matrix.as_matrix(X)
    weights, rules = rows.read_weights(inputs, weights, X.shape[0]), row_rules(family)
    gaps, is_whole = None, True
    if imputing:
        X = _dense_for_imputing(X, family, solver)
        gaps = Gaps.of(inputs, X, weights, *imputing)
        X, is_whole = filled(X, weights), (X == X).all(axis=1)
    given = {"X": X, "y": y, "offset": offset} | {name: per_row.get(name) for name in rules}
    X = matrix.read_matrix(inputs, X, weights)
    offset = rows.read_rows(inputs, "offset", offset, RowKeyword(0), weights)
    per_row = {
        name: rows.read_rows(inputs, name, per_row.get(name), rule, weights)
        for name, rule in rules.items()
        if name in per_row or not rule.is_optional
    }
    family = capabilities.for_response(family, Inputs(inputs.dtype).response(y, weights), weights)
    rows.check_offset(family, inputs, offset)
    checks.require_flag("intercept", intercept)
    intercept = intercept and not capabilities.has_own_intercept(family)
    columns = Columns.build(
        inputs, X.shape[1], intercept, intercept_prior, unshrunk, unshrunk_prior, slab, extra
    )
    # Its verdict is not kept: `with_response` gives one that a new response can replace.
    y = rows.read_response(Inputs(inputs.dtype), family, y, weights, per_row, columns)
    checked_family = family.checked(inputs)
    widths, is_softmax = capabilities.flat_widths(family), capabilities.is_softmax(family)
    every = columns.for_predictors(widths, is_softmax) if family.predictors else columns
    features = [j for j in columns.unshrunk if j < X.shape[1]]
    placement = placement or dataclasses.replace(
        Placement.numbered(X.shape[1]), predictors=family.predictors
    )
    placement = placement.shrinking(features, math.prod(capabilities.predictor_shape(family)))
    prior = capabilities.placed(in_force(prior, placement), placement)
    require_distinct_names(family, prior)
    if columns.has_slab and capabilities.has_zeros(prior):
        is_spiked = capabilities.can_be_zero(prior, every.num_shrunk)
        inputs.require(
            ~(is_spiked & (every.precision[every.shrunk] > 0)).any(),
            "slab does not go with inclusion: it is not normalised, so it would lower a column's "
            "prior probability of being included. For lighter tails, raise alpha.",
        )
    error = functools.partial(standard_error, family, y, offset, weights, per_row, spread)
    checked_prior = prior.checked(
        inputs, Setting(every.num_shrunk, error, checked_family, noise_unit)
    )

    propriety.require_flat_independent(inputs, family, X, weights, columns, num_condensed)
    propriety.require_differences_pinned(inputs, family, prior, X, weights, every)
    propriety.require_one_level_a_row(prior, X, weights, every)
    row_scale = capabilities.row_scale(family, weights, per_row)
    solver = design.choose_solver(
        inputs, solver, X, columns, row_scale, allow_wide=not capabilities.needs_box(prior)
    )
    has_basis = row_scale is not None and solver != "cg" and not isinstance(X, ByteMatrix)
    has_basis &= gaps is None
    # A row with a gap could be fitted by its missing value, however small the noise.
    plain, exact = capabilities.uncensored(family, weights * is_whole, per_row)
    propriety.require_residual(inputs, plain, prior, X, y - offset, exact, columns, has_basis)
    propriety.require_enough_weight(inputs, family, weights, columns)

    if gaps is None:
        built = design.build(solver, X, columns, row_scale, given["X"], mesh)
    else:
        built = design.for_gaps(solver, X, columns, row_scale)
    built = design.for_predictors(built, every.predictor_shape)
    valid = jax.device_put(inputs.valid if inputs.valid is not True else np.True_)
    arrays = sharding.as_rows_of(X, (y, weights, offset, per_row))
    blanks = {name: rows.blank_rows(each, weights) for name, each in given.items()}
    narrowest = given["X"] if coding.is_narrow(given["X"]) else X
    source = rows.Source(
        matrix.copied(narrowest) if has_basis and keeps_design else None, jax.device_put(blanks)
    )
    stamps = rows.Stamps.of(built.stamp, weights, offset, per_row)
    likelihood = rows.likelihood_of(checked_family, arrays, basis=built.basis)
    result = Model(
        likelihood,
        checked_prior,
        every,
        built.design,
        built.solver,
        stamps,
        valid,
        valid,
        source=source,
        gaps=jax.device_put(gaps),
    )
    return result.with_response_of_same_rows(y)


def _dense_for_imputing(X: Any, family: Family, solver: str) -> Any:
    if is_sparse(X) or solver in ("cg", "diagonal"):
        raise ValueError(
            'missing="impute" needs a dense X, and solver="cholesky", "wide" or "auto".'
        )
    if capabilities.compares_rows(family):
        require_method(family, "separated", 'missing="impute" needs')
    return X if checks.is_traced(X) else np.asarray(X)


def standard_error(
    family: Family, y: Any, offset: Any, weights: Any, per_row: dict[str, Any], spread: Any
) -> Any:
    """σ/√n. If σ is to be estimated, y's sd stands in for it."""
    count, precision = (weights * per_row.get("trials", 1)).sum(), per_row.get("precision", 1)
    if not any(each.units and each.kind == "sampled" for each in family.parameters()):
        fixed = family.values(dict.fromkeys(family.sampled, weights.sum()))  # which go unused
        return (
            capabilities.noise_variance(family, fixed)
            * weights.sum()
            / (weights * precision).sum()
            / count
        ) ** 0.5
    if spread is None:
        shares = weights * precision / (weights * precision).sum()
        residuals = y - offset - (shares * (y - offset)).sum()
        spread = (shares * residuals**2).sum() ** 0.5
    return spread / count**0.5


def require_distinct_names(family: Family, prior: Prior) -> None:
    declared = [each.name for each in (*family.parameters(), *prior.parameters())]
    names = ["beta", "intercept", *family.row_keywords, *declared]
    for name in declared:
        if names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is taken twice among the coefficients and the parameters of "
                f"{type(family).__name__} and {type(prior).__name__}. Rename one."
            )
