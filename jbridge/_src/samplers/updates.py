"""The moves as checked functions of a position. Each does nothing if its parameter is fixed."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.distributions import Gamma
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import blocks_of
from jbridge._src.core.state import Info, State, merge
from jbridge._src.errors import checks, failures
from jbridge._src.model.model import Model, require_whole_X
from jbridge._src.moves import box, normal_mixture
from jbridge._src.moves.hyperparameters import moves_of, prior_moves
from jbridge._src.random import bits
from jbridge._src.samplers.blanking import blanked, blanked_on_failure

Update = tuple[dict[str, Array], Info]


def update_alpha(
    key: Array, model: Model, position: Position, step_size: Array | float | None = None
) -> Update:
    """Move α by four random-walk Metropolis steps on its logit, given β.

    Under a gamma prior ν is integrated out, and then drawn afresh. Under any other prior ν moves
    with α, along the ridge on which β's likelihood is highest.

    Returns:
        The new position, and an `Info` with `acceptance_rate["alpha"]`. Tune `step_size` for 0.44.
    """
    walk_key, nu_key = bits.split(bits.spend(key))
    position, info = _run(prior_moves(model, "alpha"), walk_key, model, position, step_size)
    priors = [block.prior for block in blocks_of(model.prior) if "alpha" in block.prior.sampled]
    if any(isinstance(getattr(prior, "nu", None), Gamma) for prior in priors):
        position, nu_info = update_nu(nu_key, model, position)
        info = merge(info, nu_info)
    return position, info


def update_nu(
    key: Array, model: Model, position: Position, step_size: Array | float | None = None
) -> Update:
    """Draw ν, and so τ = ν^(−1/α), given β and α.

    Under a Gamma(c, d) prior the conditional is Gamma(c + p/α, d + Σ|β|^α). Under any other, ν is
    proposed from its gamma-shaped likelihood and accepted by the prior's ratio. A random walk on
    log ν follows, with `step_size`, in case the prior is the more informative of the two.

    Returns:
        The new position, and an `Info`.
    """
    return _run(prior_moves(model, "nu"), key, model, position, step_size)


def update_tau(
    key: Array, model: Model, position: Position, step_size: Array | float | None = None
) -> Update:
    """Move the τ of a horseshoe or a `penalty` by four random-walk steps on its log, given β.

    Returns:
        The new position, and an `Info` with `acceptance_rate["tau"]`. Tune `step_size` for 0.44.
    """
    return _run(prior_moves(model, "tau"), key, model, position, step_size)


def update_noise(key: Array, model: Model, position: Position) -> Update:
    """Draw σ², or another family's scale, from its inverse gamma conditional given β.

    For the linear model that is InverseGamma(a + n/2, b + RSS/2), with a = b = 0 for Jeffreys.

    Returns:
        The new position, and an `Info`.
    """
    return _run(moves_of(model.family), key, model, position)


def draw_local_precision(key: Array, model: Model, position: Position) -> Array:
    """Draw the local scales given β and the prior's parameters, as each shrunk one's precision.

    For the bridge that is 2Sⱼ/τ², where Sⱼ is positive stable of index α/2, tilted by (βⱼ/τ)². It
    is good for one `update_beta`, and only until a parameter of the prior changes. It is NaN if the
    model failed its checks.
    """
    require_whole_X(model, "jbridge.updates")
    return blanked(
        normal_mixture.draw_local_precision(bits.spend(key), model, position), model.valid
    )


def update_beta(key: Array, model: Model, position: Position, local_precision: Array) -> Update:
    """Draw β and the intercept from their Gaussian conditional, given the local scales.

    Any latent variables of the likelihood are drawn afresh first. `local_precision` has a value for
    each shrunk coefficient, and may come from a prior of your own.

    Returns:
        The new position, and an `Info`.
    """
    rule = checks.is_nonnegative, "non-negative and finite"
    precision, is_valid = _read(model, "local_precision", local_precision, *rule)
    position, info = normal_mixture.update_beta(bits.spend(key), model, position, precision)
    # The wide solver needs every variance to be finite.
    overflow = failures.flag(~jnp.isfinite(position["beta"]).all(), failures.Failure.NOT_FINITE)
    return blanked_on_failure(position, merge(info, Info(overflow)), is_valid, ["beta"])


def draw_bound(key: Array, model: Model, position: Position) -> tuple[Array, Info]:
    """Draw the triangle sampler's latents given β, as each shrunk coefficient's bound bⱼ ≥ |βⱼ|.

    The bound is good for one `update_beta_in_box`, and only until α, ν or τ changes.

    Returns:
        The bounds, and an `Info` whose `latents` hold ω and its mixture component.
    """
    box.Box().require_supported(model)
    bound, info = box.draw_bound(bits.spend(key), model, position, {})
    drawn, info = blanked_on_failure({"bound": bound}, info, model.valid, ["bound"])
    return drawn["bound"], info


def update_beta_in_box(key: Array, model: Model, position: Position, bound: Array) -> Update:
    """Update β and the intercept under the likelihood, truncated to |βⱼ| ≤ bound.

    Any latent variables of the likelihood are drawn afresh first.

    Returns:
        The new position, and an `Info`.
    """
    bound, is_valid = _read(model, "bound", bound, lambda x: x >= 0, "non-negative")
    box.Box().require_supported(model)
    return blanked_on_failure(
        *box.update_beta_in_box(bits.spend(key), model, position, bound), is_valid, ["beta"]
    )


def _run(
    moves: tuple[Move, ...],
    key: Array,
    model: Model,
    position: Position,
    step_size: Array | float | None = None,
) -> Update:
    key, before = bits.spend(key), dict(position)
    position, infos = before, [Info(jnp.int32(0))]
    for i, move in enumerate(moves):
        sizes = {
            x: size if step_size is None else step_size
            for x, size in move.step_sizes(model).items()
        }
        state = State(position, sizes, jnp.int32(0), move.init(position, model))  # type: ignore[arg-type]
        state, info = move.step(key if len(moves) == 1 else bits.fold_in(key, i), state, model)
        position, infos = state.position, [*infos, info]
    moved = [name for name, x in position.items() if x is not before.get(name)]
    return blanked_on_failure(position, merge(*infos), model.valid, moved)


def _read(
    model: Model, name: str, given: Any, holds: Callable[[Any], Any], allowed: str
) -> tuple[Array, Array]:
    """A value for each shrunk coefficient, and whether it and the model passed their checks."""
    require_whole_X(model, "jbridge.updates")
    inputs = Inputs(model.dtype)
    values = inputs.array(name, given, (model.columns.num_shrunk,), holds, allowed)
    return jnp.asarray(values), model.valid & inputs.valid
