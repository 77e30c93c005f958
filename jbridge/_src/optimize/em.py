"""The classical bridge estimator, by the EM algorithm of Polson and Scott."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jbridge._src.core.inputs import Inputs, as_numbers, common_dtype, require_number
from jbridge._src.design import matrices
from jbridge._src.errors import checks
from jbridge._src.model.matrix import as_matrix, read_matrix
from jbridge._src.optimize.lasso import lasso
from jbridge._src.optimize.ridge import Ridge
from jbridge._src.xla import loops, programs
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul

MAX_ITERATIONS = 10_000
_MIN_COLUMNS = 12  # below this, a smaller system saves less than it costs to compile


class EMResult(NamedTuple):
    """The result of `jbridge.classical_em`.

    Attributes:
        beta: Shape (p,). For α ≤ 1 its zeros are exact.
        objective: ½RSS + νΣ|β|^α.
        df: The degrees of freedom, tr X(X′X + D)⁻¹X′.
        gcv: The generalised cross validation score, RSS / (1 − df/n)².
        converged: False if the iterations ran out, the arithmetic broke down, or a traced
            argument was invalid.
    """

    beta: Array
    objective: Array
    df: Array
    gcv: Array
    converged: Array


class _Settings(NamedTuple):
    nu: Array
    alpha: Array
    max_iterations: Any


class _Progress(NamedTuple):
    beta: Array
    change: Array  # the largest relative change in the last step; NaN after a breakdown
    iteration: Array


def classical_em(
    X: Any,
    y: Any,
    nu: ArrayLike,
    alpha: ArrayLike = 0.5,
    *,
    init: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> EMResult:
    """A local minimum of ½‖y − Xβ‖² + νΣ|βⱼ|^α. It works under `jit` and `vmap`.

    It repeats β ← (X′X + D)⁻¹X′y, with D = diag(αν|β|^(α−2)), until no coefficient changes by
    more than 5·10⁻⁷ of itself (2·10⁻³ in float32). X and y are taken as given. For an intercept,
    several starts and a choice of ν, see `classical`.

    Args:
        X: A dense array of shape (n, p). p may exceed n.
        y: Shape (n,).
        nu: Positive. It corresponds to σ² times the Bayesian model's ν.
        alpha: In (0, 2]. At 2 this is ridge regression. At 1 it is the lasso, which an
            active-set method solves, since EM would never reach its zeros.
        init: Where to start; by default least squares, under a faint ridge that makes it unique.
            It changes the answer only for α < 1, where there are many local minima and a
            coefficient that starts at zero stays there.
        max_iterations: When to give up, with `converged` false.

    Example:
        >>> X, y = jnp.eye(2), jnp.array([3.0, 0.5])
        >>> path = jax.vmap(lambda nu: jbridge.classical_em(X, y, nu))(jnp.array([0.1, 1.0]))
        >>> print(np.round(path.beta, 2))
        [[2.97 0.42]
         [2.7  0.  ]]
    """
    if matrices.is_sparse(X):
        raise TypeError("X must be dense for classical_em. jbridge.classical takes a sparse X.")
    X, y = as_matrix(X), as_numbers("y", y)
    inputs = Inputs(common_dtype(X, y))
    weights = np.ones(X.shape[0])
    X, y = read_matrix(inputs, X, weights), inputs.response(y, weights)
    require_number("nu", nu, "a positive number")
    require_number("alpha", alpha, "a number in (0, 2]")
    settings = _Settings(
        inputs.array("nu", nu, (), checks.is_positive, "positive and finite"),
        inputs.array("alpha", alpha, (), lambda x: (x > 0) & (x <= 2), "in (0, 2]"),
        np.int32(min(checks.require_count("max_iterations", max_iterations, 1), 2**31 - 1)),
    )
    start = None if init is None else inputs.array("init", init, X.shape[1:])
    return _minimize(X, y, settings, start, inputs.valid)


@programs.jit
def _minimize(X: Array, y: Array, settings: _Settings, start: Array | None, valid: Any) -> EMResult:
    nu, alpha, max_iterations = settings
    ridge, tolerance, norms = Ridge.build(X), _tolerance(X.dtype), jnp.linalg.norm(X, axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    lasso_start = jnp.zeros_like(norms) if start is None else start
    if start is None:
        start = ridge.fit(jnp.finfo(X.dtype).eps ** -0.25 / norms, y)
    # EM cannot leave zero, which for α > 1 is no minimum. There, any other start will do.
    start = jnp.where((alpha > 1) & (start == 0), jnp.linalg.norm(y) / norms, start)

    # The method that is not wanted gets no iterations, which unlike `cond` holds under vmap.
    is_lasso = alpha == 1
    em_budget, lasso_budget = jnp.where(valid & jnp.stack([~is_lasso, is_lasso]), max_iterations, 0)
    progress = _Progress(start, jnp.full((), jnp.inf, X.dtype), jnp.int32(0))
    beta, change, _ = _iterate(X, y, _Settings(nu, alpha, em_budget), progress)
    lasso_beta, lasso_converged = lasso(X, y, nu, lasso_start, tolerance, lasso_budget)
    beta = jnp.where(valid, jnp.where(is_lasso, lasso_beta, beta), jnp.nan)
    converged = jnp.where(is_lasso, lasso_converged, change <= tolerance)

    rss = ((y - matmul(X, beta)) ** 2).sum()
    objective = rss / 2 + nu * (abs(beta) ** alpha).sum()
    df = ridge.degrees_of_freedom(_prior_sd(beta, settings))
    gcv = rss / (1 - df / len(y)) ** 2
    return EMResult(beta, objective, df, gcv, converged & jnp.isfinite(objective + df))


def _iterate(X: Array, y: Array, settings: _Settings, progress: _Progress) -> _Progress:
    """Take steps until about half the coefficients are zero; then drop those, and recurse.

    Every shape stays static, so this vmaps, yet a sparse solution costs only what its size does.
    """
    nu, alpha, max_iterations = settings
    num_rows, num_columns = X.shape
    next_size = (num_columns + 1) // 2 if num_columns >= 2 * _MIN_COLUMNS else -1
    if 0 < next_size < num_rows < num_columns:
        next_size = num_rows  # no minimum uses more, and from there on X′X can be kept
    ridge, greatest_pull = Ridge.build(X), jnp.linalg.norm(X, axis=0) * jnp.linalg.norm(y)

    def is_unfinished(progress: _Progress) -> Array:
        is_moving = progress.change > _tolerance(X.dtype)
        is_too_dense = jnp.count_nonzero(progress.beta) > next_size
        return is_moving & is_too_dense & (progress.iteration < max_iterations)

    def step(progress: _Progress) -> _Progress:
        beta = ridge.fit(_prior_sd(progress.beta, settings), y)
        # A step multiplies |βⱼ| by |xⱼ′r| ≤ ‖xⱼ‖‖y‖, over the penalty's slope. For α < 1 that
        # slope grows as βⱼ shrinks, so once it is past the bound, βⱼ is certain to end at zero.
        is_doomed = (alpha < 1) & (alpha * nu * abs(beta) ** (alpha - 1) > greatest_pull)
        beta = jnp.where(is_doomed, 0, beta)
        change = jnp.where(beta == progress.beta, 0, abs(beta - progress.beta) / abs(beta))
        return _Progress(beta, change.max(), progress.iteration + 1)

    progress = loops.while_loop(is_unfinished, step, progress)
    if next_size < 0:
        return progress
    # If the loop ended for another reason, the smaller ones take no step and change nothing.
    kept = jnp.argsort(progress.beta == 0)[:next_size]
    smaller = _iterate(X[:, kept], y, settings, progress._replace(beta=progress.beta[kept]))
    return smaller._replace(beta=progress.beta.at[kept].set(smaller.beta))


def _tolerance(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** 0.4


def _prior_sd(beta: Array, settings: _Settings) -> Array:
    """D^−½."""
    return once(abs(beta) ** (1 - settings.alpha / 2) / jnp.sqrt(settings.alpha * settings.nu))
