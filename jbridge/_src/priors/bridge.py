"""The bridge prior, and the moves of its α and ν with the local scales integrated out."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jbridge._src import checks, failures
from jbridge._src.failures import Failure, range_failure
from jbridge._src.fusion import once
from jbridge._src.protocols import distributions
from jbridge._src.protocols.distributions import Beta, Gamma
from jbridge._src.protocols.inputs import Inputs, as_scalar_function, require_number
from jbridge._src.protocols.move import Move
from jbridge._src.protocols.parameter import Parameter, Position
from jbridge._src.protocols.prior import Prior
from jbridge._src.protocols.state import Info, State
from jbridge._src.random import bits, elementary, metropolis, mixture, triangles
from jbridge._src.random.exponential_power import exponential_power
from jbridge._src.random.gamma import gamma, relax_gamma
from jbridge._src.random.mixture import ClosedForm, Exponent, abs_power, value_of

if TYPE_CHECKING:
    from jbridge._src.model.model import Model


class Bridge(Prior):
    """Each coefficient has density exp(−|β/τ|^α) / (2τ Γ(1 + 1/α)), and ν = τ^−α.

    Args:
        alpha: A number in (0, 2], smaller for sparser; or a `Beta` prior, to estimate it.
        nu: A number, a `Gamma` prior or a log density function. By default `Gamma(2, 2)`, or
            `Gamma(1, 0.1)` when `fit` standardises.
        tau: A number, instead of `nu`.

    Example:
        >>> lasso = jbridge.priors.Bridge(alpha=1, tau=2.0)
        >>> print(f"{lasso.log_density(jnp.array(2.0), {}):.3f}")  # −1 − log 4
        -2.386
    """

    name = "bridge"

    alpha: Any = 0.5
    nu: Any = None
    tau: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Beta(5.0, 3.0), Gamma(4.0, 2.0))

    def checked(self, inputs: Inputs) -> Self:
        alpha, nu, tau = self.alpha, self._nu, self.tau
        if self.nu is not None and tau is not None:
            raise ValueError("Give nu or tau, not both: they are linked by nu = tau ** -alpha.")
        if isinstance(alpha, Beta):
            alpha = Beta(inputs.positive("alpha.a", alpha.a), inputs.positive("alpha.b", alpha.b))
        else:
            require_number("alpha", alpha, "a number in (0, 2] or a jbridge.Beta")
            alpha = inputs.exponent("alpha", alpha)
        if tau is not None:
            require_number("tau", tau, "a number (for a prior, give nu; or give penalty)")
            tau = inputs.positive("tau", tau)
        elif isinstance(nu, Gamma):
            nu = Gamma(inputs.positive("nu.shape", nu.shape), inputs.positive("nu.rate", nu.rate))
        elif callable(nu):
            nu = as_scalar_function("nu", nu, inputs.dtype)
        else:
            require_number("nu", nu, "a number, a jbridge.Gamma or a log density function")
            nu = inputs.positive("nu", nu)
        return self.replace(alpha=alpha, nu=nu, tau=tau)

    def default_priors(self, standardize: bool) -> dict[str, Any]:
        if self.tau is not None:
            return {}
        return {"nu": Gamma(1.0, 0.1) if standardize else self._nu}

    def parameters(self) -> tuple[Parameter, ...]:
        alpha = "sampled" if isinstance(self.alpha, Beta) else "fixed"
        nu = "sampled" if isinstance(self._nu, Gamma) or callable(self.nu) else "fixed"
        implied = "derived" if "sampled" in (alpha, nu) else "fixed"
        tau, nu = (implied, nu) if self.tau is None else ("fixed", implied)
        return (
            Parameter("tau", (), "positive", kind=tau),
            Parameter("nu", (), "positive", kind=nu),
            Parameter("alpha", (), (0, 1) if alpha == "sampled" else "positive", kind=alpha),
        )

    def values(self, position: Position) -> dict[str, Array]:
        nu = jnp.asarray(self.rate(position))
        alpha = jnp.asarray(value_of(self.exponent(position)), nu.dtype)
        tau = nu ** (-1 / alpha) if self.tau is None else self.tau
        return {"alpha": alpha, "nu": nu, "tau": tau}

    def exponent(self, position: Position) -> Exponent:
        return position["alpha"] if isinstance(self.alpha, Beta) else self.alpha

    def rate(self, position: Position) -> Array:
        """ν, whether it is sampled, fixed, or implied by τ."""
        if self.tau is not None:
            return self.tau ** -value_of(self.exponent(position))
        return position["nu"] if "nu" in self.sampled else self.nu

    def log_density(self, beta: Array, position: Position) -> Array:
        values = self.values(position)
        alpha, nu = values["alpha"], values["nu"]
        log_height = jnp.log(nu) / alpha - jnp.log(2) - gammaln(1 + 1 / alpha)
        return log_height - nu * mixture.differentiable_abs_power(beta, alpha)

    def log_prior(self, position: Position) -> Array | float:
        total = self.nu_log_density(position["nu"]) if "nu" in self.sampled else 0.0
        if isinstance(self.alpha, Beta):
            total += distributions.beta_log_density(self.alpha, position["alpha"])
        return total

    def nu_log_density(self, nu: Array) -> Array:
        if isinstance(self._nu, Gamma):
            return distributions.gamma_log_density(self._nu, nu)
        return jnp.asarray(self.nu(nu), nu.dtype)

    def moves(self) -> tuple[Move | None, ...]:
        sampled = self.sampled
        return WalkAlpha() if "alpha" in sampled else None, UpdateNu() if "nu" in sampled else None

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        uniforms = bits.uniform(key, (4,), beta.dtype)
        position = {"alpha": 0.2 + 0.7 * uniforms[3]} if isinstance(self.alpha, Beta) else {}
        exponent, factor = self.exponent(position), jnp.exp(2 * uniforms[:3] - 1)[1]
        shape, rate = beta.size / value_of(exponent), abs_power(beta, exponent).sum()
        if isinstance(self.nu, Gamma):
            position["nu"] = factor * (self.nu.shape + shape) / (self.nu.rate + rate)
        elif callable(self.nu):
            position["nu"] = metropolis.best_on_grid(
                lambda nu: self.log_joint(beta, position | {"nu": nu}), factor * shape / rate
            )
        return position

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        return mixture.draw_precision(key, beta, self.exponent(position), self.rate(position))

    def redraw_noise(self, key: Array, shape: tuple[int, int], position: Position) -> Any:
        return mixture.redraw_noise(key, self.exponent(position), shape, position["beta"].dtype)

    def redraw_precision(self, noise: Any, beta: Array, position: Position, old: Array) -> Array:
        exponent, rate = self.exponent(position), self.rate(position)
        return mixture.redraw_precision(noise, beta, exponent, rate, old)

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        return self.draw_slice(key, beta, position, {})[0]

    def draw_slice(
        self, key: Array, beta: Array, position: Position, memory: dict[str, Array]
    ) -> tuple[Array, Info]:
        exponent, nu = self.exponent(position), self.rate(position)
        alpha, energy = jnp.asarray(value_of(exponent), beta.dtype), nu * abs_power(beta, exponent)
        uniforms = bits.uniform(key, (4, *beta.shape), beta.dtype)
        drawn = triangles.slice_given_beta(uniforms, energy, alpha)
        if memory and not self.sampled:
            is_current = jnp.all(self._conditions(beta, position) == memory["omega_given"])
            stepped = triangles.slice_given_omega(uniforms, energy, alpha, memory["omega"])
            drawn = jax.tree.map(lambda *two: jnp.where(is_current, *two), stepped, drawn)
        bound = elementary.power(drawn.level / nu, 1 / alpha)
        failure = failures.first(
            failures.flag(alpha > 1, Failure.INVALID_INPUT), range_failure(bound)
        )
        return bound, Info(failure, latents={"omega": drawn.omega, "component": drawn.component})

    def carry(self, beta: Array, position: Position, info: Info | None) -> dict[str, Array]:
        """The paper's ω, if τ and α are fixed, with the β, ν and α that it belongs with."""
        if self.sampled:
            return {}
        if info is None:  # no ν or α is negative, so this is stale
            never = jnp.full(beta.size + 2, -1, beta.dtype)
            return {"omega": jnp.zeros_like(beta), "omega_given": never}
        return {"omega": info.latents["omega"], "omega_given": self._conditions(beta, position)}

    def require_box(self) -> None:
        if not isinstance(self.alpha, Beta):
            allowed = 'in (0, 1] for the triangle sampler (sampler="stable" goes up to 2)'
            checks.require("alpha", value_of(self.alpha), lambda x: x <= 1, allowed)

    @property
    def has_closed_form(self) -> bool:
        return isinstance(self.alpha, ClosedForm)

    def prefers_box(self) -> bool:
        # A closed form needs no rejection loop. A traced α might exceed 1.
        if isinstance(self.alpha, Beta | ClosedForm):
            return isinstance(self.alpha, Beta)
        return not checks.is_traced(self.alpha) and float(self.alpha) <= 1

    @property
    def can_rescale(self) -> bool:
        return "nu" in self.sampled

    def rescale(self, position: Position, factor: Array) -> tuple[dict[str, Array], Array]:
        nu = position["nu"] * factor ** -value_of(self.exponent(position))
        return {"nu": nu}, self.nu_log_density(nu) + jnp.log(nu)

    @property
    def may_have_no_mean(self) -> bool:
        return "nu" in self.sampled

    def improper(self) -> str | None:
        remedy = "give nu a number or a jbridge.Gamma, which can be drawn from"
        return remedy if callable(self.nu) else None

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        (alpha_key, nu_key), position = bits.split(key), {}
        if isinstance(self.alpha, Beta):
            parts = gamma(alpha_key, jnp.stack([self.alpha.a, self.alpha.b]))
            position["alpha"] = parts[0] / parts.sum()
        if isinstance(self._nu, Gamma):
            position["nu"] = gamma(nu_key, self._nu.shape) / self._nu.rate
        return position

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        values = self.values(position)
        return values["tau"] * exponential_power(key, values["alpha"], (size,))

    def power_form(self, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
        if isinstance(self.alpha, Beta):
            raise ValueError("posterior_mode needs a fixed alpha, but this model gives it a prior.")
        if callable(self.nu):
            raise ValueError(
                "posterior_mode integrates nu out exactly, so nu must be a number or a "
                "jbridge.Gamma, but this model gives it a log density function."
            )
        alpha = value_of(self.alpha)

        def log_density(total: Array) -> Array:
            count = size / alpha
            height = -size * (math.log(2) + gammaln(jnp.asarray(1 + 1 / alpha, total.dtype)))
            if not isinstance(self.nu, Gamma):
                return height + count * jnp.log(self.rate({})) - self.rate({}) * total
            return height + distributions.log_gamma_integral(
                self.nu.shape, self.nu.rate, count, total
            )

        return alpha, log_density

    @property
    def _nu(self) -> Any:
        return Gamma(2.0, 2.0) if self.nu is None and self.tau is None else self.nu

    def _conditions(self, beta: Array, position: Position) -> Array:
        values = self.values(position)
        return jnp.append(beta, jnp.stack([values["nu"], values["alpha"]]))


class WalkAlpha(Move):
    """Random-walk steps on logit α, given β.

    Under a gamma prior ν is integrated out, so `UpdateNu` must follow. Under any other prior ν
    moves with α, along the ridge on which β's likelihood is highest.
    """

    name = "alpha"

    def step_sizes(self, model: "Model") -> dict[str, Any]:
        return {"alpha": min(2.5, 8 / math.sqrt(model.columns.num_shrunk))}  # 2.4 conditional sds

    def step(self, key: Array, state: State, model: "Model") -> tuple[State, Info]:
        prior: Any = model.prior
        position, p = state.position, model.columns.num_shrunk
        log_sizes = once(elementary.log(abs(model.shrunk(position))))

        def total(alpha: Array) -> Array:
            return jnp.exp(alpha * log_sizes).sum()

        def nu_at(alpha: Array) -> Array:
            if not callable(prior.nu):
                return prior.rate({**position, "alpha": alpha})
            start, tiny = position["alpha"], jnp.finfo(alpha.dtype).tiny
            shape_ratio = (1 + p / alpha) / (1 + p / start)
            return position["nu"] * shape_ratio * ((total(start) + tiny) / (total(alpha) + tiny))

        def log_density(logit: Array) -> Array:
            alpha = jax.nn.sigmoid(logit)
            # The exponents are a and b, not a − 1 and b − 1: α(1 − α) is the logit's Jacobian.
            height = prior.alpha.a * jnp.log(alpha) + prior.alpha.b * jnp.log1p(-alpha)
            height -= p * gammaln(1 + 1 / alpha)
            if isinstance(prior.nu, Gamma):
                shape = prior.nu.shape + p / alpha
                return height + gammaln(shape) - shape * jnp.log(prior.nu.rate + total(alpha))
            nu = nu_at(alpha)
            height += p / alpha * jnp.log(nu) - nu * total(alpha)
            if callable(prior.nu):
                height += prior.nu_log_density(nu) + jnp.log(nu)  # the Jacobian of rescaling ν
            return height

        start = jax.scipy.special.logit(position["alpha"])
        end, acceptance = metropolis.walk(key, log_density, start, state.step_size["alpha"])
        alpha = jnp.where(end == start, position["alpha"], jax.nn.sigmoid(end))
        moved = {"alpha": alpha, "nu": nu_at(alpha)} if callable(prior.nu) else {"alpha": alpha}
        info = Info(range_failure(alpha, 1 - alpha), {"alpha": acceptance})
        return state._replace(position=position | moved), info


class UpdateNu(Move):
    """ν given β and α: a draw under a gamma prior, and else two kinds of Metropolis step."""

    name = "nu"

    rho: float | None = None

    def relaxed(self, rho: float) -> Self:
        return self.replace(rho=rho)

    def step_sizes(self, model: "Model") -> dict[str, Any]:
        prior: Any = model.prior
        return {"nu": 1.7 / math.sqrt(model.columns.num_shrunk)} if callable(prior.nu) else {}

    def step(self, key: Array, state: State, model: "Model") -> tuple[State, Info]:
        prior: Any = model.prior
        position, exponent = state.position, prior.exponent(state.position)
        count = jnp.asarray(model.columns.num_shrunk / value_of(exponent), model.dtype)
        total = abs_power(model.shrunk(position), exponent).sum()
        if isinstance(prior.nu, Gamma):
            shape, rate = prior.nu.shape + count, prior.nu.rate + total
            if self.rho is None or "alpha" in position:  # whose walk left ν stale
                nu = gamma(key, shape) / rate
            else:
                nu = relax_gamma(key, shape, position["nu"] * rate, self.rho) / rate
            return state._replace(position=position | {"nu": nu}), Info(range_failure(nu))

        proposal_key, accept_key, walk_key = bits.split(key, 3)
        proposed = gamma(proposal_key, count + 1) / total
        log_ratio = prior.nu_log_density(proposed) - prior.nu_log_density(position["nu"])
        chance = jnp.where(proposed < jnp.inf, metropolis.acceptance_chance(log_ratio), 0)
        nu = jnp.where(bits.uniform(accept_key, (), model.dtype) < chance, proposed, position["nu"])

        def log_density(nu: Array) -> Array:
            return count * jnp.log(nu) - nu * total + prior.nu_log_density(nu)

        nu, rate, failure = metropolis.walk_log(walk_key, log_density, nu, state.step_size["nu"])
        info = Info(failure, {"nu_proposal": chance, "nu": rate})
        return state._replace(position=position | {"nu": nu}), info
