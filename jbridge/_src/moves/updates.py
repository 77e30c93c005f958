"""The hyperparameters' moves as functions of a position. Each does nothing if its own is fixed."""

import jax.numpy as jnp
from jax import Array

from jbridge._src.model.model import Model
from jbridge._src.moves.hyperparameters import moves_of, prior_moves
from jbridge._src.protocols.distributions import Gamma
from jbridge._src.protocols.move import Move
from jbridge._src.protocols.parameter import Position
from jbridge._src.protocols.state import Info, State, merge
from jbridge._src.random import bits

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
    walk_key, nu_key = bits.split(key)
    position, info = _run(prior_moves(model, "alpha"), walk_key, model, position, step_size)
    priors = [block.prior for block in model.prior.blocks() if "alpha" in block.prior.sampled]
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


def _run(
    moves: tuple[Move | None, ...],
    key: Array,
    model: Model,
    position: Position,
    step_size: Array | float | None = None,
) -> Update:
    position, infos = dict(position), [Info(jnp.int32(0))]
    for i, move in enumerate(moves):
        if move is not None:
            sizes = {
                x: size if step_size is None else step_size
                for x, size in move.step_sizes(model).items()
            }
            state = State(position, sizes, jnp.int32(0), move.init(position, model))  # type: ignore[arg-type]
            state, info = move.step(key if len(moves) == 1 else bits.fold_in(key, i), state, model)
            position, infos = state.position, [*infos, info]
    return position, merge(*infos)
