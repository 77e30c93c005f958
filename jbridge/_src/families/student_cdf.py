"""The log of Student's distribution function, in NumPy or JAX, with derivatives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.special import log1p, log_rising


def log_cdf(t: Any, df: Any) -> Any:
    return (_differentiable if namespace(t, df)[0] is jnp else _value)(t, df)


def _log_pdf(t: Any, df: Any) -> Any:
    height = log_rising(df / 2, 0.5) - namespace(df)[0].log(math.pi * df) / 2
    return height - (df + 1) / 2 * log1p(t**2 / df)


def _value(t: Any, df: Any) -> Any:
    xp, special = namespace(t, df)
    is_near, half = abs(t) < 1, xp.full_like(t, 0.5)  # each form keeps its digits on its own side
    shapes = xp.where(is_near, half, df / 2), xp.where(is_near, df / 2, half)
    share = special.betainc(*shapes, xp.where(is_near, t**2, df) / (df + t**2))
    tail, tiny = xp.where(is_near, 1 - share, share) / 2, xp.finfo(share.dtype).tiny
    # Where the tail underflows, it is its first asymptotic term.
    far = _log_pdf(t, df) + xp.log((df + t**2) / (df * xp.maximum(abs(t), 1)))
    lower = xp.where(tail > tiny, xp.log(xp.maximum(tail, tiny)), far)
    return xp.where(t < 0, lower, xp.log1p(-tail))


_differentiable: Any = jax.custom_jvp(_value)


def _tangent(point: Any, changes: Any) -> tuple[Any, Any]:
    (t, df), value = point, _differentiable(*point)
    terms = []
    if not isinstance(changes[0], SymbolicZero):
        terms.append(changes[0] * jnp.exp(_log_pdf(t, df) - value))
    if not isinstance(changes[1], SymbolicZero):  # JAX has no derivative of betainc in its shapes
        step = df * jnp.finfo(value.dtype).eps ** (1 / 3)
        rise = _differentiable(t, df + step) - _differentiable(t, df - step)
        terms.append(changes[1] * (rise / (2 * step)))
    return value, sum(terms[1:], terms[0])


_differentiable.defjvp(_tangent, symbolic_zeros=True)
