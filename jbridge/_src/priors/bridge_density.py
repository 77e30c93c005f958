"""The bridge's density and its latents, which `Bridge` and `GroupedBridge` share."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jbridge._src.capabilities.prior import Redraw
from jbridge._src.core import distributions
from jbridge._src.core.distributions import R2, Beta, Gamma, LogUniform, TypicalR2
from jbridge._src.core.inputs import Inputs, as_scalar_function, require_number
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.core.state import Info
from jbridge._src.errors import checks, failures
from jbridge._src.errors.failures import Failure, range_failure
from jbridge._src.errors.messages import warn
from jbridge._src.priors import exponent as exponents
from jbridge._src.priors import relative
from jbridge._src.priors.bridge_moves import UpdateNu, WalkAlpha
from jbridge._src.priors.explained import TiedR2, log_moment
from jbridge._src.random import bits, metropolis, mixture, triangles, zolotarev
from jbridge._src.random.exponential_power import exponential_power
from jbridge._src.random.gamma import gamma
from jbridge._src.random.mixture import (
    ClosedForm,
    Exponent,
    abs_power,
    differentiable_abs_power,
    value_of,
)
from jbridge._src.xla import elementary


class BridgeDensity(Prior):
    """`Bridge` describes its fields."""

    alpha: Any = None
    nu: Any = None
    tau: Any = None
    relative_scale: Any = None
    groups: Any = dataclasses.field(default=None, metadata={"static": True})

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        alpha, nu, tau = self._alpha, self._nu, self.tau
        if self.nu is not None and tau is not None:
            raise ValueError("Give nu or tau, not both: they are linked by nu = tau ** -alpha.")
        alpha = exponents.checked(inputs, alpha)
        if tau is not None:
            require_number("tau", tau, "a number (for a prior, give nu; or give penalty)")
            tau = inputs.positive("tau", tau)
        elif isinstance(nu, Gamma):
            nu = Gamma(inputs.positive("nu.shape", nu.shape), inputs.positive("nu.rate", nu.rate))
        elif isinstance(nu, R2):
            a, b = inputs.positive("nu.a", nu.a), inputs.positive("nu.b", nu.b)
            unit = inputs.on_device(np.asarray(setting.noise_unit, inputs.dtype))
            nu = TiedR2(a, b, setting.family, unit, setting.size, isinstance(nu, TypicalR2))
        elif callable(nu):
            nu = as_scalar_function("nu", nu, inputs.dtype)
        else:
            require_number("nu", nu, "a number, a jbridge.Gamma or R2, or a log density function")
            nu = inputs.positive("nu", nu)
        scales = relative.checked(inputs, self.relative_scale)
        return self.replace(alpha=alpha, nu=nu, tau=tau, relative_scale=scales)

    def default_priors(self, standardize: bool, is_wide: bool) -> dict[str, Any]:
        if self.tau is not None or not standardize:
            return {"alpha": self._alpha, "nu": self._nu}
        if isinstance(self.alpha, LogUniform):  # with a b of 1, null columns take too much noise
            return {"nu": TypicalR2(1.0, 2.0)}
        # A gamma prior gives each coefficient a size that ignores p, and that grows with α.
        is_dense = isinstance(self.alpha, numbers.Real) and float(self.alpha) >= 1
        nu = R2(1.0, 1.0) if is_wide or is_dense else Gamma(1.0, 0.1)
        return {"alpha": self._alpha, "nu": nu}

    @property
    def noise_repulsion(self) -> Any:
        return 2 * self.nu.b if isinstance(self.nu, R2) else None

    def log_tie(self, position: Position) -> Array | float:
        return self.nu_log_density(position["nu"], position) if isinstance(self.nu, R2) else 0.0

    def check_draws(self, draws: dict[str, Any]) -> None:
        if not checks.is_positive(np.asarray(draws["tau"])).all() and np.all(draws["nu"] > 0):
            warn(
                f"With alpha as small as {np.min(draws['alpha']):.3g}, tau = nu ** (-1 / alpha) is "
                f"beyond the range of {draws['tau'].dtype}, so some of its draws are 0 or "
                "infinite. Read nu instead, or raise alpha."
            )

    def parameters(self) -> tuple[Parameter, ...]:
        alpha = "sampled" if self.learns_alpha else "fixed"
        support = (0, 1) if isinstance(self.alpha, Beta) else (0, 2)
        nu = "sampled" if isinstance(self._nu, Gamma | R2) or callable(self.nu) else "fixed"
        implied = "derived" if "sampled" in (alpha, nu) else "fixed"
        tau, nu = (implied, nu) if self.tau is None else ("fixed", implied)
        return (
            Parameter("tau", (), "positive", kind=tau),
            Parameter("nu", (), "positive", kind=nu),
            Parameter("alpha", (), support if self.learns_alpha else "positive", kind=alpha),
        )

    def values(self, position: Position) -> dict[str, Array]:
        nu = jnp.asarray(self.rate(position))
        alpha = jnp.asarray(value_of(self.exponent(position)), nu.dtype)
        tau = nu ** (-1 / alpha) if self.tau is None else self.tau
        return {"alpha": alpha, "nu": nu, "tau": tau}

    def exponent(self, position: Position) -> Exponent:
        return position["alpha"] if self.learns_alpha else self._alpha

    def rate(self, position: Position) -> Array:
        """ν, whether it is sampled, fixed, or implied by τ."""
        if self.tau is not None:
            return self.tau ** -value_of(self.exponent(position))
        return position["nu"] if "nu" in self.sampled else self.nu

    def magnitudes(self, beta: Array) -> Array:
        """The sizes that the density falls with, as exp(−ν size^α)."""
        return abs(relative.divided(beta, self._scales))

    def dimension(self, size: int) -> int:
        """How many of that many coefficients' directions it shrinks."""
        return size

    def log_volume(self, alpha: Array, size: int) -> Array:
        """The part of the log of the normalising constant that depends on α alone."""
        return size * gammaln(1 + 1 / alpha)

    def log_variance(self, alpha: Array, size: int, is_typical: bool = False) -> Array:
        """The log of the sum of the coefficients' variances, at ν = 1."""
        total = size if self._scales is None else (self._scales**2).sum()
        return jnp.log(total).astype(alpha.dtype) + log_moment(alpha, 1, is_typical * size)

    def log_density(self, beta: Array, position: Position) -> Array:
        values, scales = self.values(position), self._scales
        alpha, nu = values["alpha"], values["nu"]
        log_height = jnp.log(nu) / alpha - jnp.log(2) - gammaln(1 + 1 / alpha)
        height = log_height - nu * differentiable_abs_power(relative.divided(beta, scales), alpha)
        return height if scales is None else height - jnp.log(scales)

    def log_density_at(self, place: Array, values: Array, beta: Array, position: Position) -> Array:
        return relative.alone_at(self, place).log_density(values, position)

    def log_prior(self, position: Position) -> Array | float:
        total = self.nu_log_density(position["nu"], position) if "nu" in self.sampled else 0.0
        if self.learns_alpha:
            total += exponents.log_density(self.alpha, position["alpha"])
        return total

    def nu_log_density(self, nu: Array, position: Position) -> Array:
        if isinstance(self.nu, TiedR2):
            return self.nu.log_density(nu, self, position)
        if isinstance(self.nu, R2):
            raise ValueError("R2 depends on the family and on p, so use model.prior instead.")
        if isinstance(self._nu, Gamma):
            return distributions.gamma_log_density(self._nu, nu)
        return jnp.asarray(self.nu(nu), nu.dtype)

    def moves(self) -> tuple[Move, ...]:
        return tuple(move for move in (WalkAlpha(), UpdateNu()) if move.name in self.sampled)

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        uniforms = bits.uniform(key, (4,), beta.dtype)
        share = 0.2 + 0.7 * uniforms[3]
        position = {"alpha": exponents.at_share(self.alpha, share)} if self.learns_alpha else {}
        exponent, factor = self.exponent(position), jnp.exp(2 * uniforms[:3] - 1)[1]
        shape = self.dimension(beta.size) / value_of(exponent)
        rate = abs_power(self.magnitudes(beta), exponent).sum()
        if isinstance(self.nu, Gamma):
            position["nu"] = factor * (self.nu.shape + shape) / (self.nu.rate + rate)
        elif isinstance(self.nu, R2):
            position["nu"] = factor * shape / rate
        elif callable(self.nu):
            position["nu"] = metropolis.best_on_grid(
                lambda nu: self.log_joint(beta, position | {"nu": nu}), factor * shape / rate
            )
        return position

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        exponent, rate = self.exponent(position), self.rate(position)
        drawn = mixture.draw_precision(key, self.magnitudes(beta), exponent, rate)
        return relative.divided(drawn, self._scales, 2)

    def kinds(self, size: int) -> Array:
        return relative.kinds(self._scales, size)

    def redrawing(
        self, key: Array, count: int, places: Array, beta: Array, position: Position
    ) -> tuple[Any, Redraw]:
        exponent, rate = self.exponent(position), self.rate(position)
        scales = relative.at(self._scales, places)

        def redraw(noise: Any, few: Array, old: Array) -> Array:
            new = mixture.attempt_precision(noise, relative.divided(few, scales), exponent, rate)
            new = relative.divided(new, scales, 2)
            return new if self.has_closed_form else jnp.where(jnp.isnan(new), old, new)

        return mixture.attempt_noise(key, exponent, (count, len(places)), beta.dtype), redraw

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        return self.draw_slice(key, beta, position, {})[0]

    def draw_slice(
        self, key: Array, beta: Array, position: Position, memory: dict[str, Array]
    ) -> tuple[Array, Info]:
        exponent, nu = self.exponent(position), self.rate(position)
        alpha = jnp.asarray(value_of(exponent), beta.dtype)
        energy = nu * abs_power(self.magnitudes(beta), exponent)
        uniforms = bits.uniform(key, (4, *beta.shape), beta.dtype)
        drawn = triangles.slice_given_beta(uniforms, energy, alpha)
        if memory and not self.sampled:
            is_current = jnp.all(self._conditions(beta, position) == memory["omega_given"])
            stepped = triangles.slice_given_omega(uniforms, energy, alpha, memory["omega"])
            drawn = jax.tree.map(lambda *two: jnp.where(is_current, *two), stepped, drawn)
        bound = relative.multiplied(elementary.power(drawn.level / nu, 1 / alpha), self._scales)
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
        allowed = 'in (0, 1] for the triangle sampler (sampler="stable" goes up to 2)'
        if isinstance(self.alpha, LogUniform):
            checks.require("alpha.high", self.alpha.high, lambda x: x <= 1, allowed)
        elif not self.learns_alpha:
            checks.require("alpha", value_of(self._alpha), lambda x: x <= 1, allowed)

    @property
    def has_closed_form(self) -> bool:
        return isinstance(self.alpha, ClosedForm)

    def prefers_box(self) -> bool:
        # A closed form needs no rejection loop. A traced α might exceed 1.
        if self.learns_alpha or self.has_closed_form:
            return isinstance(self.alpha, Beta)
        return not checks.is_traced(self.alpha) and float(self._alpha) <= 1

    @property
    def can_rescale(self) -> bool:
        return "nu" in self.sampled

    def rescale(self, position: Position, factor: Array) -> tuple[dict[str, Array], Array]:
        nu = position["nu"] * factor ** -value_of(self.exponent(position))
        return {"nu": nu}, self.nu_log_density(nu, position) + jnp.log(nu)

    @property
    def can_reshape(self) -> bool:
        return self.learns_alpha

    @property
    def shape_parameter(self) -> str | None:
        return "alpha" if self.learns_alpha else None

    @property
    def has_broad_shape(self) -> bool:
        return isinstance(self.alpha, LogUniform)

    def reshape(
        self, position: Position, shift: Array, log_factor: Array
    ) -> tuple[dict[str, Array], Array]:
        alpha, height = exponents.shifted(self.alpha, position["alpha"], shift)
        if not self.can_rescale:
            return {"alpha": alpha}, height
        moved = {"alpha": alpha, "nu": position["nu"] * jnp.exp(-alpha * log_factor)}
        height += self.nu_log_density(moved["nu"], {**position, **moved})
        return moved, height + jnp.log(alpha * moved["nu"])  # the Jacobian from log τ

    def draw_scores(
        self, key: Array, beta: Array, position: Position
    ) -> tuple[Array, Array, Array]:
        alpha, (own_key, spare_key) = position["alpha"], bits.split(key)
        strength = self.rate(position) * abs_power(self.magnitudes(beta), alpha)
        scores = zolotarev.draw_scores(own_key, alpha / 2, strength, self.latent_sizes(False))
        spares = bits.normal(spare_key, scores.shape, scores.dtype)
        scores, spares = self.for_each_member(scores), self.for_each_member(spares)
        ranks = jnp.stack([zolotarev.rank(scores), zolotarev.rank(spares)])
        return scores, spares, ranks + relative.log_squares(self._scales)

    def variances_at(self, scores: Array, position: Position) -> tuple[Array, Array]:
        alpha, sizes = position["alpha"], self.latent_sizes(True)
        log_stable, weight = zolotarev.log_stable(scores, alpha / 2, sizes)
        level = -2 / alpha * jnp.log(self.rate(position)) - math.log(2)
        members = sizes.spread(jnp.array(sizes.distinct, alpha.dtype))
        return level - log_stable + relative.log_squares(self._scales), weight / members

    def latent_sizes(self, for_each_member: bool) -> zolotarev.Sizes:
        return zolotarev.Sizes()

    def for_each_member(self, values: Array) -> Array:
        """From a value for each latent, along the last axis."""
        return values

    @property
    def may_have_no_mean(self) -> bool:
        return "nu" in self.sampled

    def improper(self) -> str | None:
        remedy = "give nu a number or a jbridge.Gamma, which can be drawn from"
        return remedy if callable(self.nu) else None

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        (alpha_key, nu_key), position = bits.split(key), {}
        if self.learns_alpha:
            position["alpha"] = exponents.draw(alpha_key, self.alpha)
        if isinstance(self._nu, Gamma):
            position["nu"] = gamma(nu_key, self._nu.shape) / self._nu.rate
        return position

    def draw_given(self, key: Array, noise: Position) -> dict[str, Array]:
        position = self.draw_parameters(key)
        if isinstance(self.nu, TiedR2):
            position["nu"] = self.nu.draw(bits.split(key)[1], self, {**noise, **position})
        return position

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        values = self.values(position)
        standard = exponential_power(key, values["alpha"], (size,))
        return relative.multiplied(values["tau"] * standard, self._scales)

    def simulate_beside(
        self, key: Array, shared_key: Array, place: int, count: int, beta: Array, position: Position
    ) -> Array:
        return relative.alone_at(self, place).simulate(key, count, position)

    def power_form(self, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
        if self.groups is not None or self.relative_scale is not None:
            raise ValueError(
                "posterior_mode takes no groups and no relative_scale. For the second, multiply "
                "X's columns by it, and then the mode."
            )
        if self.learns_alpha:
            raise ValueError("posterior_mode needs a fixed alpha, but this model gives it a prior.")
        if self.walks_nu:
            raise ValueError(
                "posterior_mode integrates nu out exactly, so nu must be a number or a "
                "jbridge.Gamma, but this model gives it an R2 or a log density function."
            )
        alpha = value_of(self._alpha)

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
    def learns_alpha(self) -> bool:
        return exponents.is_sampled(self.alpha)

    @property
    def walks_nu(self) -> bool:
        """Whether ν has a prior that is not conjugate."""
        return isinstance(self.nu, R2) or callable(self.nu)

    @property
    def _scales(self) -> Any:
        if isinstance(self.groups, tuple | str):
            raise ValueError(
                "A prior with groups must know its coefficients. Use model.prior, or the functions "
                "for priors in jbridge.updates."
            )
        return self.relative_scale

    @property
    def _alpha(self) -> Any:
        return 0.5 if self.alpha is None else self.alpha

    @property
    def _nu(self) -> Any:
        return Gamma(2.0, 2.0) if self.nu is None and self.tau is None else self.nu

    def _conditions(self, beta: Array, position: Position) -> Array:
        values = self.values(position)
        return jnp.append(
            relative.divided(beta, self._scales), jnp.stack([values["nu"], values["alpha"]])
        )
