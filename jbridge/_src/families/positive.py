"""A family's positive parameter, whose field is a number, a `Gamma` or a log density function."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src.protocols.distributions import Gamma, gamma_log_density
from jbridge._src.protocols.inputs import Inputs, as_scalar_function, require_number
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.random.gamma import gamma


def is_sampled(field: Any) -> bool:
    return field is None or isinstance(field, Gamma) or callable(field)


def declare(name: str, field: Any) -> Parameter:
    return Parameter(name, (), "positive", kind="sampled" if is_sampled(field) else "fixed")


def checked(inputs: Inputs, name: str, field: Any) -> Any:
    if isinstance(field, Gamma):
        return Gamma(*(inputs.positive(f"{name}.{key}", x) for key, x in vars(field).items()))
    if is_sampled(field):
        return field and as_scalar_function(name, field, inputs.dtype)
    require_number(name, field, "a number, a jbridge.Gamma or a log density function")
    return inputs.positive(name, field)


def log_prior(field: Any, value: Array) -> Array:
    is_gamma = isinstance(field, Gamma)
    return gamma_log_density(field, value) if is_gamma else jnp.asarray(field(value), value.dtype)


def draw(key: Array, name: str, field: Any) -> dict[str, Array]:
    if not is_sampled(field):
        return {}
    if not isinstance(field, Gamma):
        raise ValueError(f"To draw from its prior, {name} must be a number or a jbridge.Gamma.")
    return {name: gamma(key, jnp.asarray(field.shape)) / field.rate}
