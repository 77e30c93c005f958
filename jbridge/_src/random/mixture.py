"""The exponential power kernel as a scale mixture of normals (West, 1987)."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.random import bits, rejection
from jbridge._src.random.inverse_gaussian import half_stable
from jbridge._src.random.tilted_stable import log_tilted_stable
from jbridge._src.xla import elementary
from jbridge._src.xla.fusion import once
from jbridge._src.xla.namespaces import namespace

CLOSED_FORMS = (2.0, 1.0, 0.5, 0.25, 0.125)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ClosedForm:
    """An exponent 2^−k, which is compiled in: its normal mixture needs no rejection loop."""

    value: float

    @property
    def halvings(self) -> int:
        """How many times 2 is halved to reach it."""
        return CLOSED_FORMS.index(self.value)


Exponent = Array | ClosedForm


def value_of(exponent: Exponent) -> Array | float:
    return exponent.value if isinstance(exponent, ClosedForm) else exponent


def abs_power(x: Array, exponent: Exponent) -> Array:
    """|x|^exponent, quickly. Not for differentiating."""
    if not isinstance(exponent, ClosedForm):
        return elementary.power(abs(x), exponent)
    if exponent.value == 2:
        return x * x
    result = abs(x)
    for _ in range(exponent.halvings - 1):
        result = jnp.sqrt(result)
    return result


def differentiable_abs_power(x: Any, exponent: Array | float) -> Any:
    """|x|^exponent, with derivative 0 instead of NaN at x = 0."""
    xp, _ = namespace(x, exponent)
    return xp.where(x == 0, 0, abs(xp.where(x == 0, 1, x)) ** exponent)


def draw_precision(key: Array, x: Array, exponent: Exponent, rate: Array) -> Array:
    """Draw the precision of each x, given x, where x has the kernel exp(−rate |x|^exponent).

    It is 2S/τ², with τ = rate^(−1/exponent) and S stable of index exponent/2, tilted by (x/τ)².
    Neither route forms τ, which leaves the floating-point range when the exponent is small.
    """
    if isinstance(exponent, ClosedForm):
        return _closed_form(_variates(key, exponent, x.shape, x.dtype), x, exponent, rate)
    return once(_by_rejection(rejection.pooled, key, x, exponent, rate))


def attempt_noise(key: Array, exponent: Exponent, shape: tuple[int, int], dtype: Any) -> Any:
    """The randomness for `shape[0]` calls of `attempt_precision`. It is cheaper drawn at once."""
    if not isinstance(exponent, ClosedForm):
        return bits.split(key, shape[0])
    return tuple(jnp.moveaxis(x, 1, 0) for x in _variates(key, exponent, shape, dtype))


def attempt_precision(noise: Any, x: Array, exponent: Exponent, rate: Array) -> Array:
    """`draw_precision` with no loop: NaN where its one attempt was rejected."""
    if isinstance(exponent, ClosedForm):
        return _closed_form(noise, x, exponent, rate)
    return _by_rejection(rejection.single, noise, x, exponent, rate)


def _by_rejection(schedule: Any, key: Array, x: Array, exponent: Array, rate: Array) -> Array:
    rate = jnp.broadcast_to(rate, x.shape)
    log_stable = log_tilted_stable(key, exponent / 2, rate * abs_power(x, exponent), schedule)
    return jnp.exp(math.log(2) + log_stable + 2 / exponent * elementary.log(rate))


def _variates(key: Array, exponent: ClosedForm, shape: Any, dtype: Any) -> tuple[Array, Array]:
    uniforms = bits.uniform(key, (2, exponent.halvings, *shape), dtype)
    return elementary.normal_quantile(uniforms[0]), uniforms[1]


def _closed_form(variates: Any, x: Array, exponent: ClosedForm, rate: Array) -> Array:
    """A stable law of index 2^−k is k nested ones of index ½ (Ke and Fan, arXiv:2108.03464)."""
    time, root_tilt = jnp.broadcast_to(rate, x.shape), abs_power(x, exponent)
    for normal, choice in zip(*variates, strict=True):
        time, root_tilt = half_stable(time, root_tilt, normal, choice), root_tilt * root_tilt
    return 2 * time
