"""The horseshoe prior (Carvalho, Polson and Scott, 2010)."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jbridge._src.capabilities.prior import Redraw
from jbridge._src.core import positive
from jbridge._src.core.distributions import Gamma, HalfCauchy
from jbridge._src.core.inputs import Inputs, require_number
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.priors import relative
from jbridge._src.priors.scale_walk import WalkTau
from jbridge._src.random import bits, metropolis, rejection
from jbridge._src.random.horseshoe import local_precision
from jbridge._src.xla import elementary, special
from jbridge._src.xla.fusion import once


class Horseshoe(Prior):
    """Each coefficient is Normal(0, τ²λ²), with a standard half-Cauchy λ of its own.

    With the model's `slab` it is the regularised horseshoe.

    Args:
        tau: A number, a `HalfCauchy` or `Gamma` prior, or a log density function. By default
            `HalfCauchy(1)`; but when `fit` standardises and p ≥ n, `expected_nonzero` is n / 10.
        expected_nonzero: A guess k at the number of signals, instead. τ is then half-Cauchy with
            scale k σ / ((p − k) √n) (Piironen and Vehtari, 2017). σ is a constant: the noise's
            fixed or nominal sd, or y's sd if the noise is estimated.
        relative_scale: As for `Bridge`.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(50, 20))
        >>> prior = jbridge.priors.Horseshoe(expected_nonzero=2)
        >>> model = jbridge.linear_model(X, 3 * X[:, 0], prior=prior, sigma2=1.0)
        >>> print(f"{jbridge.sample(jax.random.key(0), model).draws['beta'][..., 0].mean():.0f}")
        3
    """

    name = "horseshoe"

    tau: Any = None
    expected_nonzero: Any = None
    relative_scale: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(Gamma(4.0, 4.0))

    def with_fit_defaults(
        self, placement: Placement, standardize: bool, is_wide: bool, count: float
    ) -> Self:
        if self.tau is not None or self.expected_nonzero is not None:
            return self
        if standardize and is_wide:
            return self.replace(expected_nonzero=min(count / 10, len(placement.owners) / 2))
        return self.replace(tau=self._tau)

    def placed(self, placement: Placement) -> Self:
        return self.replace(relative_scale=relative.placed(self.relative_scale, placement))

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        tau, guess, size = self._tau, self.expected_nonzero, setting.size
        if guess is not None:
            if self.tau is not None:
                raise ValueError("Give tau or expected_nonzero, not both: each sets τ's prior.")
            require_number("expected_nonzero", guess, "a number")
            allowed = f"positive, and less than the {size:,} shrunk coefficients"
            guess = inputs.scalar(
                "expected_nonzero", guess, lambda k: (k > 0) & (k < size), allowed
            )
            tau = HalfCauchy(guess / (size - guess) * setting.standard_error())
        scales = relative.checked(inputs, self.relative_scale)
        tau = positive.checked(inputs, "tau", tau)
        return self.replace(tau=tau, expected_nonzero=None, relative_scale=scales)

    def parameters(self) -> tuple[Parameter, ...]:
        return (positive.declare("tau", self.tau),)

    def values(self, position: Position) -> dict[str, Array]:
        return {"tau": position["tau"] if self.sampled else self.tau}

    def log_density(self, beta: Array, position: Position) -> Array:
        scale = relative.multiplied(self.values(position)["tau"], self.relative_scale)
        height = special.log_scaled_exp1(_rate(beta, scale))
        return height - special.log(jnp.asarray(scale)) - math.log(2 * math.pi**3) / 2

    def log_density_at(self, place: Array, values: Array, beta: Array, position: Position) -> Array:
        return relative.alone_at(self, place).log_density(values, position)

    def log_prior(self, position: Position) -> Array | float:
        if self.expected_nonzero is not None:
            raise ValueError("expected_nonzero depends on n and p, so use model.prior instead.")
        return positive.log_prior(self._tau, position["tau"]) if self.sampled else 0.0

    def moves(self) -> tuple[Move, ...]:
        return (WalkTau(spread=2.0),) if self.sampled else ()

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        sizes = abs(relative.divided(beta, self.relative_scale))
        tau = jnp.exp(2 * bits.uniform(key, (3,), beta.dtype) - 2)[1] * sizes.mean()
        if callable(self.tau):  # which may have no mass there
            tau = metropolis.best_on_grid(lambda x: self.log_joint(beta, {"tau": x}), tau)
        return {"tau": tau}

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        scale = relative.multiplied(self.values(position)["tau"], self.relative_scale)
        return local_precision(key, once(_rate(beta, scale))) / scale**2

    def kinds(self, size: int) -> Array:
        return relative.kinds(self.relative_scale, size)

    def redrawing(
        self, key: Array, count: int, places: Array, beta: Array, position: Position
    ) -> tuple[Any, Redraw]:
        scales = relative.at(self.relative_scale, places)
        scale = relative.multiplied(self.values(position)["tau"], scales)

        def redraw(key: Array, few: Array, old: Array) -> Array:
            new = local_precision(key, _rate(few, scale), rejection.single) / scale**2
            return jnp.where(jnp.isnan(new), old, new)

        return bits.split(key, count), redraw

    @property
    def sticks_at_zero(self) -> bool:
        return True

    @property
    def can_rescale(self) -> bool:
        return bool(self.sampled)

    def rescale(self, position: Position, factor: Array) -> tuple[dict[str, Array], Array]:
        moved = {"tau": position["tau"] * factor}
        return moved, self.log_prior(moved) + jnp.log(moved["tau"])

    @property
    def can_reshape(self) -> bool:
        return bool(self.sampled)

    def draw_scores(
        self, key: Array, beta: Array, position: Position
    ) -> tuple[Array, Array, Array]:
        """log λ², whose prior is free of τ."""
        scale, keys = relative.multiplied(position["tau"], self.relative_scale), bits.split(key)
        scores = -elementary.log(local_precision(keys[0], once(_rate(beta, scale))))
        first, second = bits.normal(keys[1], (2, len(beta)), beta.dtype)
        spares = 2 * elementary.log(abs(first / second))
        ranks = jnp.stack([scores, spares]) + relative.log_squares(self.relative_scale)
        return scores, spares, ranks

    def variances_at(self, scores: Array, position: Position) -> tuple[Array, Array]:
        level = 2 * jnp.log(position["tau"]) + relative.log_squares(self.relative_scale)
        return level + scores, jnp.zeros_like(scores)

    def improper(self) -> str | None:
        return "give tau a number or a prior that can be drawn from" if callable(self.tau) else None

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        return positive.draw(key, "tau", self._tau)

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        tau = jnp.asarray(self.values(position)["tau"])
        first, second, third = bits.normal(key, (3, size), jnp.result_type(tau, float))
        return relative.multiplied(tau * first * second / third, self.relative_scale)

    def simulate_beside(
        self, key: Array, shared_key: Array, place: int, count: int, beta: Array, position: Position
    ) -> Array:
        return relative.alone_at(self, place).simulate(key, count, position)

    @property
    def _tau(self) -> Any:
        return HalfCauchy(1.0) if self.tau is None else self.tau


def _rate(beta: Array, scale: Any) -> Array:
    """β²/2τ². The density has a pole at 0, so a start there is read as a β too small to matter."""
    rate = jnp.asarray((beta / scale) ** 2 / 2)
    return rate + float(jnp.finfo(rate.dtype).tiny) ** 0.5
