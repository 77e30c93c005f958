"""The moves of a spiked bridge's parameters. Only included coefficients tell of α and ν."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.errors import failures
from jbridge._src.model.model import Model
from jbridge._src.random import bits, metropolis
from jbridge._src.random.gamma import gamma
from jbridge._src.random.mixture import abs_power, value_of
from jbridge._src.xla.fusion import once


class DrawShare(Move):
    """The share of units that are included, from its beta conditional."""

    reports_failures = True
    name = "share"

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        prior: Any = model.prior
        count = prior.count_included(model.shrunk(state.position))
        shapes = prior.inclusion.a + count, prior.inclusion.b + (prior.num_units - count)
        parts = gamma(key, jnp.stack(shapes))
        share = parts[0] / parts.sum()
        # As a proposal, a draw that rounds to 0 or 1 is outside the support, and is rejected.
        share = jnp.where((share == 0) | (share == 1), state.position["share"], share)
        info = Info(failures.range_failure(share))
        return state._replace(position=state.position | {"share": share}), info


class WalkIncluded(Move):
    """Random-walk steps on α and then on log ν, which narrow as more coefficients are included."""

    reports_failures = True
    name = "included"

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return {
            name: size
            for name, size in {"alpha": 4.0, "nu": 2.0}.items()
            if name in model.prior.sampled
        }

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        prior: Any = model.prior
        position, beta = state.position, model.shrunk(state.position)
        is_in, (alpha_key, nu_key) = prior.is_included(beta), bits.split(key)
        count = is_in.sum().astype(model.dtype)
        sizes = {name: x / jnp.sqrt(1 + count) for name, x in state.step_size.items()}
        rates, failure = {}, jnp.int32(0)
        if "alpha" in sizes:
            position, rates["alpha"] = _walk_alpha(
                alpha_key, model, position, is_in, sizes["alpha"]
            )
        if "nu" in sizes:
            exponent = prior.bridge.exponent(position)
            total = once(abs_power(prior.bridge.magnitudes(beta), exponent).sum())

            def log_density(nu: Array) -> Array:
                height = count / value_of(exponent) * jnp.log(nu) - nu * total
                return height + prior.bridge.nu_log_density(nu, position)

            nu, rates["nu"], failure = metropolis.walk_log(
                nu_key, log_density, position["nu"], sizes["nu"]
            )
            position = position | {"nu": nu}
        return state._replace(position=position), Info(failure, rates)


def _walk_alpha(
    key: Array, model: Model, position: Position, is_in: Array, step_size: Array
) -> tuple[dict[str, Array], Array]:
    """Any sampled ν moves with α, so that a coefficient's typical size, (αν)^(−1/α), stays."""
    prior: Any = model.prior
    bridge, beta, domain = prior.bridge, model.shrunk(position), model.sampled["alpha"].domain

    def moved(alpha: Array) -> dict[str, Array]:
        if "nu" not in bridge.sampled:
            return {**position, "alpha": alpha}
        nu = (position["alpha"] * position["nu"]) ** (alpha / position["alpha"]) / alpha
        return {**position, "alpha": alpha, "nu": nu}

    def log_density(free: Array) -> Array:
        new = moved(alpha := domain.constrain(free))
        height = jnp.where(is_in, bridge.log_density(beta, new), 0).sum()
        height += bridge.log_prior(new) + domain.log_jacobian(alpha)
        # With the Jacobian from the log of the typical size to ν.
        height += jnp.log(alpha * new["nu"]) if "nu" in bridge.sampled else 0
        return jnp.where(domain.contains(alpha), height, -jnp.inf)

    start = domain.unconstrain(position["alpha"])
    end, rate = metropolis.walk(key, log_density, start, step_size)
    new = moved(domain.constrain(end))
    return {name: jnp.where(end == start, position[name], x) for name, x in new.items()}, rate
