"""Special functions for log likelihoods, in NumPy or JAX, that keep their digits and vectorise."""

from typing import Any

import jax
import numpy as np

from jbridge._src.namespaces import namespace
from jbridge._src.random import elementary

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 8  # from which that series is good to 10⁻¹⁴

_log: Any = jax.custom_jvp(elementary.log)
_log1p: Any = jax.custom_jvp(elementary.log1p)
_log.defjvps(lambda change, _, x: change / x)
_log1p.defjvps(lambda change, _, x: change / (1 + x))


@jax.custom_jvp
def _softplus(x: Any) -> Any:
    return jax.numpy.maximum(x, 0) + elementary.log1p(jax.numpy.exp(-abs(x)))


_softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))


def log(x: Any) -> Any:
    return np.log(x) if namespace(x)[0] is np else _log(x)


def log1p(x: Any) -> Any:
    return np.log1p(x) if namespace(x)[0] is np else _log1p(x)


def softplus(x: Any) -> Any:
    """log(1 + eˣ)."""
    return np.logaddexp(0, x) if namespace(x)[0] is np else _softplus(x)


def log_rising(x: Any, count: Any) -> Any:
    """log Γ(x + count) − log Γ(x), which as a difference would cancel when x is large."""
    low, high = x + _SHIFT, x + count + _SHIFT
    total = (low - 0.5) * log1p(count / low) + count * (log(high) - 1)
    for start in (0, _SHIFT // 2):  # in halves, so that a product of counts stays in range
        product = 1.0
        for i in range(start, start + _SHIFT // 2):
            product = product * (1 + count / (x + i))
        total = total - log(product)
    return total + _stirling_tail(high) - _stirling_tail(low)


def _stirling_tail(x: Any) -> Any:
    total, inverse = 0.0, 1 / x
    for coefficient in reversed(_STIRLING):
        total = total * inverse * inverse + coefficient
    return total * inverse
