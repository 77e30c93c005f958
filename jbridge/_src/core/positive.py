"""A positive parameter, whose field is a number, a prior or a log density function."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jbridge._src.core import distributions
from jbridge._src.core.distributions import Gamma, HalfCauchy
from jbridge._src.core.inputs import Inputs, as_scalar_function, require_number
from jbridge._src.core.parameter import Parameter
from jbridge._src.random import bits
from jbridge._src.random.gamma import gamma

_LOG_DENSITIES: dict[type, Any] = {
    Gamma: distributions.gamma_log_density,
    HalfCauchy: distributions.half_cauchy_log_density,
}


def is_sampled(field: Any) -> bool:
    return field is None or type(field) in _LOG_DENSITIES or callable(field)


def declare(name: str, field: Any) -> Parameter:
    return Parameter(name, (), "positive", kind="sampled" if is_sampled(field) else "fixed")


def checked(inputs: Inputs, name: str, field: Any) -> Any:
    if type(field) in _LOG_DENSITIES:
        return type(field)(*(inputs.positive(f"{name}.{key}", x) for key, x in vars(field).items()))
    if is_sampled(field):
        return field and as_scalar_function(name, field, inputs.dtype)
    allowed = "a number, a jbridge.Gamma or HalfCauchy, or a log density function"
    require_number(name, field, allowed)
    return inputs.positive(name, field)


def log_prior(field: Any, value: Array) -> Array:
    if callable(field):
        return jnp.asarray(field(value), value.dtype)
    return _LOG_DENSITIES[type(field)](field, value)


def log_normal(value: Array, loc: float, scale: float) -> Array:
    """The log density of a number whose logarithm is normal."""
    return norm.logpdf(jnp.log(value), loc, scale) - jnp.log(value)


def draw(key: Array, name: str, field: Any) -> dict[str, Array]:
    if not is_sampled(field):
        return {}
    if isinstance(field, HalfCauchy):
        uniform = bits.uniform(key, (), jnp.result_type(field.scale, float))
        return {name: field.scale * jnp.tan(math.pi / 2 * uniform)}
    if not isinstance(field, Gamma):
        raise ValueError(f"To draw from its prior, {name} must be a number or a jbridge.Gamma.")
    return {name: gamma(key, jnp.asarray(field.shape)) / field.rate}
