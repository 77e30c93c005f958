"""The prior exp(−φ(|β|/τ)) for a user's increasing function φ."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.core.inputs import Inputs, as_scalar_function, require_number
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.errors import checks
from jbridge._src.priors.scale_walk import WalkTau
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import loops

# Zero, then ten points a decade from 10⁻¹² to 10¹⁸, whose square float32 can still hold.
GRID = np.r_[0, np.logspace(-12, 18, 301)]


class Penalty(Prior):
    """Each coefficient has density ∝ exp(−φ(|β|/τ)). It needs the triangle sampler.

    Args:
        function: φ, written in JAX for one number. It must be finite at 0, never fall, and grow
            faster than a logarithm.
        tau: A number, or a log density function.
    """

    name = "penalty"

    function: Any
    tau: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(lambda t: 4 * jnp.log1p(t), lambda tau: -3 * jnp.log(tau) ** 2)

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        function, tau = self.function, self.tau
        if not callable(function):
            raise TypeError(f"penalty must be a function of |beta| / tau, but is {function!r}.")
        if callable(tau):
            tau = as_scalar_function("tau", tau, inputs.dtype)
        else:
            require_number("With a penalty, tau", tau, "a number or a log density function")
            tau = inputs.positive("tau", tau)
        result = self.replace(
            function=as_scalar_function("penalty", function, inputs.dtype), tau=tau
        )
        _check_on_grid(inputs, result)
        return result

    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("tau", (), "positive", kind="sampled" if callable(self.tau) else "fixed"),
        )

    def values(self, position: Position) -> dict[str, Array]:
        return {"tau": position["tau"] if self.sampled else self.tau}

    def phi(self, t: Array) -> Array:
        """φ, elementwise, so that the user's function need only handle one number."""
        return jax.vmap(self.function)(t.ravel()).reshape(t.shape).astype(t.dtype)

    def energy(self, beta: Array, position: Position) -> Array:
        return self.phi(abs(beta) / self.values(position)["tau"])

    def log_density(self, beta: Array, position: Position) -> Array:
        """Less the constant that normalises exp(−φ)."""
        return -jnp.log(self.values(position)["tau"]) - self.energy(beta, position)

    def log_density_at(self, place: Array, values: Array, beta: Array, position: Position) -> Array:
        return self.log_density(values, position)

    def log_prior(self, position: Position) -> Array | float:
        return (
            jnp.asarray(self.tau(position["tau"]), position["tau"].dtype) if self.sampled else 0.0
        )

    def log_joint(self, beta: Array, position: Position) -> Array:
        # One logarithm, instead of one for each coefficient.
        height = -beta.size * jnp.log(self.values(position)["tau"])
        return height - self.energy(beta, position).sum() + self.log_prior(position)

    def moves(self) -> tuple[Move, ...]:
        return (WalkTau(),) if self.sampled else ()

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        centre = jnp.exp(2 * bits.uniform(key, (3,), beta.dtype) - 1)[1] * abs(beta).mean()
        return {"tau": metropolis.best_on_grid(lambda x: self.log_joint(beta, {"tau": x}), centre)}

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        level = self.energy(beta, position) + bits.exponential(key, beta.shape, beta.dtype)
        return jnp.where(
            jnp.isnan(level), level, self.values(position)["tau"] * self.inverse(level)
        )

    def improper(self) -> str | None:
        return "use the bridge prior, since a penalty is not normalised"

    def inverse(self, level: Array) -> Array:
        """The largest t with φ(t) ≤ level, to the last bit.

        Positive floats are ordered like their bit patterns, so bisecting those needs no bracket
        and takes a fixed number of steps.
        """
        integer = jnp.dtype(f"int{8 * level.dtype.itemsize}")

        def set_bit(i: Array, pattern: Array) -> Array:
            trial = pattern | (jnp.ones((), integer) << (jnp.iinfo(integer).bits - 2 - i))
            t = lax.bitcast_convert_type(trial, level.dtype)
            return jnp.where(jnp.isfinite(t) & (self.phi(t) <= level), trial, pattern)

        first, last = np.array([0, jnp.iinfo(integer).bits - 1], integer)
        pattern = loops.fori_loop(first, last, set_bit, jnp.zeros(level.shape, integer))
        return lax.bitcast_convert_type(pattern, level.dtype)


def _check_on_grid(inputs: Inputs, penalty: Penalty) -> None:
    with jax.ensure_compile_time_eval():
        values: Any = penalty.phi(jnp.asarray(GRID, inputs.dtype))
    values = values if checks.is_traced(values) else np.asarray(values)
    slack = 8 * np.finfo(inputs.dtype).eps * abs(values[0] + values[:-1]).clip(max=1e30)
    # exp(−φ) is integrable if it falls faster than 1/t, here by 1% over the last decade.
    is_decaying = values[-1] >= values[-11] + 1.01 * float(np.log(10))
    conditions = {
        "be finite at 0, so that the prior is bounded": checks.is_finite(values[:1]),
        "be a number, but it is NaN at t = {t:.3g}": values == values,
        "be increasing, but it falls after t = {t:.3g}": values[1:] >= values[:-1] - slack,
        "grow faster than log(t), or the prior's tail does not decay enough to be proper": (
            is_decaying[None]
        ),
    }
    for requirement, holds in conditions.items():
        t = 0 if checks.is_traced(holds) else GRID[np.argmin(holds)]
        inputs.require(holds.all(), f"penalty must {requirement.format(t=t)}.")
