"""`jbridge.posterior_mode`: a search over the local modes of the joint posterior."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jbridge._src import capabilities
from jbridge._src.core.inputs import Inputs
from jbridge._src.errors import checks
from jbridge._src.model.model import Model, require_whole_X
from jbridge._src.optimize.climb import climb, log_density, slopes
from jbridge._src.optimize.ridge import solve_factored
from jbridge._src.random import bits
from jbridge._src.xla import lapack, loops, programs

# The first starts use every column, under ridges of these fractions of a column's information.
_RIDGES = (1e-6, 1e-3, 1e-1, 1.0)


class Mode(NamedTuple):
    """The result of `jbridge.posterior_mode`.

    Attributes:
        beta: Shape (p,), or (p, classes). For α ≤ 1 its zeros are exact.
        intercept: Zero if the model has none.
        logdensity: The log of likelihood × prior, with ν and the noise scale integrated out.
        logdensity_at_zero: The same with every shrunk coefficient zero, and the others at their
            best. If it is the greater, `beta` is not the global mode.
        converged: Whether both were found to the optimiser's tolerance. False if there is no
            mode, as when columns with flat priors separate the classes.
    """

    beta: Array
    intercept: Array
    logdensity: Array
    logdensity_at_zero: Array
    converged: Array


class _Candidate(NamedTuple):
    theta: Array
    logdensity: Array
    converged: Array


def posterior_mode(model: Model, init: ArrayLike | None = None, *, num_starts: int = 64) -> Mode:
    """The best local mode of β that a search finds. It works under `jit` and `vmap`.

    τ and a conjugate noise scale are integrated out if they have priors. A built-in family's other
    parameters, such as `df` or `cutpoints`, are set to their best for each β. If all are fixed,
    this is a penalised-likelihood estimate.

    For α < 1 the point β = 0 is always a mode, and often the
    highest, so it is reported separately, and is returned only if no other mode is found.

    Args:
        model: Of any family, with a fixed `alpha`, and with `nu` a number or a `Gamma`.
        init: A β to climb from, in place of the search. For α < 1 its zeros stay zero.
        num_starts: How many starts the search tries. The first four are ridge fits. Each of the
            rest adds and drops a few columns of the best mode so far. No search of this size
            can promise the highest mode, but a model always gives the same answer.

    Example:
        >>> model = jbridge.linear_model([[1.0]], [3.0], alpha=0.5, tau=1.0, sigma2=1.0)
        >>> mode = jbridge.posterior_mode(model)
        >>> print(f"{mode.beta[0]:.3f}", mode.logdensity > mode.logdensity_at_zero)
        2.695 True
    """
    require_whole_X(model, "posterior_mode")
    capabilities.power_form(model.prior, model.columns.num_shrunk)  # raises if there is none
    checks.require_count("num_starts", num_starts, 1)
    if init is not None:
        init = Inputs(model.dtype).array("init", init, model.columns.beta_shape).ravel()
    return _search(model, init, num_starts if init is None else 1)


@programs.jit
def _search(model: Model, init: Array | None, num_starts: Array) -> Mode:
    columns = model.columns
    is_shrunk = columns.spread(jnp.ones(columns.num_shrunk, bool), False)

    def rank(candidate: _Candidate) -> Array:
        is_nonzero = (candidate.theta[columns.shrunk] != 0).any()
        return jnp.where(jnp.isfinite(candidate.logdensity), 1 + jnp.int32(is_nonzero), 0)

    # Trial −1 finds the best point with β = 0. It shares the loop so that `climb` compiles once.
    def try_start(trial: Array, state: tuple[_Candidate, _Candidate]) -> tuple[_Candidate, ...]:
        zero, best = state
        is_free = (trial >= 0) | ~is_shrunk
        is_dense = trial < len(_RIDGES)
        support = is_free & (is_dense | ~is_shrunk | _nearby_support(model, best.theta, trial))
        ridge = jnp.asarray(_RIDGES, model.dtype)[jnp.where(is_dense, jnp.maximum(trial, 0), 0)]
        start = _ridge_fit(model, support, ridge)
        if init is not None:
            start = jnp.where(trial < 0, start, zero.theta.at[: len(init)].set(init))

        theta, converged = climb(model, start, is_free)
        new = _Candidate(theta, log_density(model, theta), converged)
        # Between two visits to one mode, rounding must not favour the one that did not converge.
        margin = 1e-3 * (best.converged.astype(model.dtype) - converged.astype(model.dtype))
        is_higher = (rank(new) == rank(best)) & (new.logdensity > best.logdensity + margin)
        is_better = (trial <= 0) | (rank(new) > rank(best)) | is_higher
        return _choose(trial < 0, new, zero), _choose(is_better, new, best)

    nothing = _Candidate(jnp.zeros_like(columns.mean), jnp.zeros((), model.dtype), jnp.bool_(False))
    zero, best = loops.fori_loop(
        jnp.int32(-1), jnp.int32(num_starts), try_start, (nothing, nothing)
    )
    theta, at_best, at_zero = (
        jnp.where(model.valid, x, jnp.nan) for x in (best.theta, best.logdensity, zero.logdensity)
    )
    position = columns.split(theta)
    intercept = position.get("intercept", jnp.zeros(columns.predictor_shape, model.dtype))
    converged = model.valid & best.converged & zero.converged & jnp.isfinite(at_best)
    if model.family.gives("sides") and columns.flat:
        converged &= _has_stopped(model, theta)
    return Mode(position["beta"], intercept, at_best, at_zero, converged)


def _has_stopped(model: Model, theta: Array) -> Array:
    """If flat columns separate the classes, the gradient vanishes but Newton's step does not."""
    flat = jnp.array(model.columns.flat)

    def logits(step: Array) -> Array:
        return model.design.predict(theta.at[flat].add(step))

    def loss(step: Array) -> Array:
        return -model.likelihood.log_marginal(logits(step))

    origin = jnp.zeros(len(flat), theta.dtype)
    step = solve_factored(lapack.cholesky(jax.hessian(loss)(origin)), jax.grad(loss)(origin))
    return abs(logits(step) - logits(origin)).max() < 0.1


def _choose(condition: Array, first: _Candidate, second: _Candidate) -> _Candidate:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def _nearby_support(model: Model, theta: Array, trial: Array) -> Array:
    """Drop about one column at random. Add up to three, favouring those the data then pull on."""
    key = jax.random.fold_in(jax.random.key(0), trial)
    to_drop, to_add = bits.uniform(key, (2, theta.size), theta.dtype)
    is_used = theta != 0
    is_dropped = to_drop * (1 + is_used.sum(dtype=theta.dtype)) < 1
    is_shrunk = model.columns.spread(jnp.ones(model.columns.num_shrunk, bool), False)
    smaller = jnp.where(is_dropped & is_shrunk, 0, theta)
    near = slopes(model, smaller, jnp.sqrt(model.likelihood.response_variance()) / 100)
    priority = jnp.where(is_used, -1, near.pull**2 / near.information / -jnp.log(to_add))
    place = jnp.argsort(jnp.argsort(-priority)).astype(trial.dtype)
    return (smaller != 0) | (place < trial % 4)


def _ridge_fit(model: Model, support: Array, ridge: Array) -> Array:
    """A rough fit of some columns, with the likelihood replaced by a Gaussian."""
    pilot, origin = model.likelihood.pilot(), jnp.zeros_like(model.columns.mean)
    information = model.design.information(pilot.weights)
    ridge = jnp.maximum(ridge, jnp.finfo(model.dtype).eps ** 0.5)
    precision = jnp.where(support, ridge, 1e6) * jnp.where(information > 0, information, 1)
    prior = model.columns.gaussian_prior(precision[model.columns.shrunk])
    no_noise = jnp.zeros(model.num_normals, model.dtype)
    return jnp.where(support, model.solve(pilot, prior, no_noise, origin).coefficients, 0)
