"""From a start to the nearest mode, by optax's L-BFGS.

Writing β = sign(z)|z|^(2/α) turns Σ|β|^α into ‖z‖², so each cusp becomes a smooth bowl. The
optimiser is restarted several times, each time with z rescaled by its curvature, and with any
kinks in the likelihood rounded off less.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.model.model import Model
from jbridge._src.xla import loops

_MAX_STEPS = 2000  # in each round
_MEMORY = 20
_NUM_ROUNDS, _NUM_SMOOTHING_ROUNDS = 8, 5
_LAST_WIDTH = 1e-5  # of a rounded kink, in units of the noise; more in float32


class Slopes(NamedTuple):
    """The log density near a point, with ν and the noise at their conditional values."""

    nu: Array
    noise_scale: Array | float
    pull: Array  # the gradient of everything but the bridge prior
    information: Array  # roughly its curvature, for each coefficient


def alpha_of(model: Model) -> Array:
    return jnp.asarray(
        capabilities.power_form(model.prior, model.columns.num_shrunk)[0], model.dtype
    )


def log_density(model: Model, theta: Array) -> Array:
    """Of the coefficients alone, with the family's and the prior's parameters integrated out."""
    return _log_smooth_part(model, theta, None) + _log_shrinkage(model, _total(model, theta))


def slopes(model: Model, theta: Array, width: Array) -> Slopes:
    rows, noise_scale = model.likelihood.curvature(model.design.predict(theta))
    information = model.design.information(rows) + model.columns.precision
    return Slopes(
        nu=-jax.grad(_log_shrinkage, 1)(model, _total(model, theta)),
        noise_scale=noise_scale,
        pull=jax.grad(_log_smooth_part, 1)(model, theta, width),
        information=jnp.where(information > 0, information, 1),
    )


def climb(model: Model, theta: Array, is_free: Array) -> tuple[Array, Array]:
    """A local mode, and whether it was reached. What is not free must start at zero, and stays."""
    likelihood, alpha, eps = model.likelihood, alpha_of(model), _eps(theta)
    is_shrunk = model.columns.spread(jnp.ones(model.columns.num_shrunk, bool), False)
    power = jnp.where(is_shrunk, 2 / alpha, 1)
    first_width = jnp.sqrt(likelihood.response_variance()) / 10
    last_smoothing = _NUM_SMOOTHING_ROUNDS * likelihood.has_kinks

    def run_round(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        theta, width, _, number = state
        near = slopes(model, theta, width)
        last_width = max(_LAST_WIDTH, eps**0.4) * near.noise_scale
        share = jnp.minimum(number / max(last_smoothing, 1), 1).astype(theta.dtype)
        width = first_width ** (1 - share) * last_width**share

        z = jnp.sign(theta) * abs(theta) ** (1 / power)
        stretch = power * abs(z) ** (power - 1)
        unit = lax.rsqrt(near.information * stretch**2 + jnp.where(is_shrunk, 2 * near.nu, 0))

        def coefficients(step: Array) -> tuple[Array, Array]:
            moved = jnp.where(is_free, z + unit * step, 0)
            curved = jnp.sign(moved) * abs(moved) ** power
            return jnp.where(is_shrunk, curved, moved), jnp.where(is_shrunk, moved**2, 0).sum()

        def cost(step: Array) -> Array:
            theta, total = coefficients(step)
            log_prior = _log_shrinkage(model, total)
            return -_log_smooth_part(model, theta, width) - log_prior

        step, is_stationary = _minimize(cost, jnp.zeros_like(z))
        theta, is_settled = _settle_zeros(model, coefficients(step)[0], width, is_shrunk & is_free)
        # Only a short move shows that the curvature which scaled this round still holds.
        is_done = is_stationary & is_settled & (abs(step).max() < 1) & (number >= last_smoothing)
        return theta, width, is_done, number + 1

    def is_unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        return ~state[2] & (state[3] <= last_smoothing + _NUM_ROUNDS)

    first = (theta, first_width, jnp.bool_(False), jnp.int32(0))
    theta, _, converged, _ = loops.while_loop(is_unfinished, run_round, first)
    return theta, converged


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def _total(model: Model, theta: Array) -> Array:
    return (abs(theta[model.columns.shrunk]) ** alpha_of(model)).sum()


def _log_shrinkage(model: Model, total: Array) -> Array:
    return capabilities.power_form(model.prior, model.columns.num_shrunk)[1](total)


def _log_smooth_part(model: Model, theta: Array, width: Array | None) -> Array:
    fit = model.likelihood.log_marginal(model.design.predict(theta), width)
    return fit + model.columns.log_density(theta)


def _settle_zeros(model: Model, theta: Array, width: Array, may_move: Array) -> tuple[Array, Array]:
    """Make zeros exact, and push off zero any that is no mode. Also whether none was pushed.

    In z every zero is stationary, but for α ≥ 1 the data can pull harder than the prior holds.
    """
    near, alpha = slopes(model, theta, width), alpha_of(model)
    sd = lax.rsqrt(near.information)
    small = _eps(theta) ** 0.25 * sd  # 10⁻⁴ of an sd in float64
    hold = near.nu * alpha * small ** (alpha - 1)
    is_at_zero = may_move & (abs(theta) < small) & (near.nu * abs(theta) ** alpha < small / sd)
    escapes = is_at_zero & (alpha >= 1) & ((abs(near.pull) - hold) * sd > 10 * small / sd)
    theta = jnp.where(is_at_zero & (alpha <= 1), 0, theta)
    return jnp.where(escapes, jnp.sign(near.pull) * sd / 10, theta), ~escapes.any()


def _minimize(cost: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Go on until rounding stops the descent. Also whether the gradient is small by then."""
    import optax

    optimizer, eps = optax.lbfgs(memory_size=_MEMORY), _eps(start)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, value, gradient, memory, stalls, count = state
        update, memory = optimizer.update(
            gradient, memory, x, value=value, grad=gradient, value_fn=cost
        )
        new_value, gradient = (optax.tree.get(memory, name) for name in ("value", "grad"))
        stalls = jnp.where(new_value < value, 0, stalls + 1)
        return x + update, new_value.astype(x.dtype), gradient, memory, stalls, count + 1

    def is_unfinished(state: tuple[Any, ...]) -> Array:
        _, _, gradient, _, stalls, count = state
        return (abs(gradient).max() > eps**0.4) & (stalls < 3) & (count < _MAX_STEPS)

    value, gradient = jax.value_and_grad(cost)(start)
    first = (start, value, gradient, optimizer.init(start), jnp.int32(0), jnp.int32(0))
    x, _, gradient, *_ = loops.while_loop(is_unfinished, step, first)
    return x, abs(gradient).max() < eps**0.2
