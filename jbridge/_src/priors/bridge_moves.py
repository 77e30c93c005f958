"""The moves of the bridge's α and ν, with the local scales integrated out."""

import functools
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jbridge._src.core.distributions import Gamma
from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.errors.failures import Failure, density_failure, first, flag, range_failure
from jbridge._src.model.model import Model
from jbridge._src.priors.exponent import shifted
from jbridge._src.random import bits, metropolis
from jbridge._src.random.gamma import gamma, relax_gamma
from jbridge._src.random.mixture import abs_power, value_of
from jbridge._src.xla import elementary
from jbridge._src.xla.fusion import once


class WalkAlpha(Move):
    """Random-walk steps on α, given β.

    Under a gamma prior ν is integrated out, so `UpdateNu` must follow. Under any other prior ν
    moves with α, along the ridge on which β's likelihood is highest.
    """

    reports_failures = True
    name = "alpha"

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return {"alpha": min(2.5, 8 / math.sqrt(model.columns.num_shrunk))}  # 2.4 conditional sds

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        prior: Any = model.prior
        position, p = state.position, prior.dimension(model.columns.num_shrunk)
        log_sizes = once(elementary.log(prior.magnitudes(model.shrunk(position))))

        def total(alpha: Array) -> Array:
            return jnp.exp(alpha * log_sizes).sum()

        def nu_at(alpha: Array) -> Array:
            if not prior.walks_nu:
                return prior.rate({**position, "alpha": alpha})
            start, tiny = position["alpha"], jnp.finfo(alpha.dtype).tiny
            shape_ratio = (1 + p / alpha) / (1 + p / start)
            return position["nu"] * shape_ratio * ((total(start) + tiny) / (total(alpha) + tiny))

        def log_density(shift: Array) -> Array:
            alpha, height = shifted(prior.alpha, position["alpha"], shift)
            height -= prior.log_volume(alpha, p)
            if isinstance(prior.nu, Gamma):
                shape = prior.nu.shape + p / alpha
                return height + gammaln(shape) - shape * jnp.log(prior.nu.rate + total(alpha))
            nu = nu_at(alpha)
            height += p / alpha * jnp.log(nu) - nu * total(alpha)
            if prior.walks_nu:  # with the Jacobian of rescaling it
                height += prior.nu_log_density(nu, {**position, "alpha": alpha}) + jnp.log(nu)
            return height

        start = jnp.zeros((), model.dtype)
        end, acceptance = metropolis.walk(key, log_density, start, state.step_size["alpha"])
        alpha, height = shifted(prior.alpha, position["alpha"], end)
        moved = {"alpha": alpha, "nu": nu_at(alpha)} if prior.walks_nu else {"alpha": alpha}
        largest_term = p / alpha * jnp.log(p / alpha)
        outside = flag(~jnp.isfinite(height), Failure.OUTSIDE_PRIOR)
        failure = first(range_failure(alpha), outside, density_failure(largest_term))
        info = Info(failure, {"alpha": acceptance})
        return state._replace(position=position | moved), info


class UpdateNu(Move):
    """ν given β and α: a draw under a gamma prior, and else two kinds of Metropolis step."""

    reports_failures = True
    name = "nu"

    rho: float | None = None

    def relaxed(self, rho: float) -> Self:
        return self.replace(rho=rho)

    def step_sizes(self, model: Model) -> dict[str, Any]:
        prior: Any = model.prior
        return {"nu": 1.7 / math.sqrt(model.columns.num_shrunk)} if prior.walks_nu else {}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        prior: Any = model.prior
        position, exponent = state.position, prior.exponent(state.position)
        count = jnp.asarray(
            prior.dimension(model.columns.num_shrunk) / value_of(exponent), model.dtype
        )
        total = abs_power(prior.magnitudes(model.shrunk(position)), exponent).sum()
        if isinstance(prior.nu, Gamma):
            shape, rate = prior.nu.shape + count, prior.nu.rate + total
            if self.rho is None or "alpha" in position:  # whose walk left ν stale
                nu = gamma(key, shape) / rate
            else:
                nu = relax_gamma(key, shape, position["nu"] * rate, self.rho) / rate
            return state._replace(position=position | {"nu": nu}), Info(range_failure(nu))

        proposal_key, accept_key, walk_key = bits.split(key, 3)
        if self.rho is None:
            proposed = gamma(proposal_key, count + 1) / total
        else:  # reversible under the same gamma law, so the same ratio corrects it
            proposed = (
                relax_gamma(proposal_key, count + 1, position["nu"] * total, self.rho) / total
            )
        log_prior = functools.partial(prior.nu_log_density, position=position)
        log_ratio = log_prior(proposed) - log_prior(position["nu"])
        chance = jnp.where(proposed < jnp.inf, metropolis.acceptance_chance(log_ratio), 0)
        nu = jnp.where(bits.uniform(accept_key, (), model.dtype) < chance, proposed, position["nu"])

        def log_density(nu: Array) -> Array:
            return count * jnp.log(nu) - nu * total + log_prior(nu)

        nu, rate, failure = metropolis.walk_log(walk_key, log_density, nu, state.step_size["nu"])
        info = Info(failure, {"nu_proposal": chance, "nu": rate})
        return state._replace(position=position | {"nu": nu}), info
