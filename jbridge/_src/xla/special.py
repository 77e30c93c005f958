"""Special functions for log likelihoods, in NumPy or JAX, that keep their digits and vectorise."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbridge._src.xla import elementary, programs
from jbridge._src.xla.fusion import once
from jbridge._src.xla.namespaces import namespace

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 8  # from which that series is good to 10⁻¹⁴

_EIN_SERIES = [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, 24)]
_EXP1_SPLIT = 2.0  # below it that series loses under two digits

_log: Any = jax.custom_jvp(elementary.log)
_log1p: Any = jax.custom_jvp(elementary.log1p)
_log.defjvps(lambda change, _, x: change / x)
_log1p.defjvps(lambda change, _, x: change / (1 + x))


@jax.custom_jvp
def _softplus(x: Any) -> Any:
    return jnp.maximum(x, 0) + elementary.log1p(jnp.exp(-abs(x)))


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


@jax.custom_jvp
@programs.piece
def log_scaled_exp1(t: Any) -> Any:
    """log(eᵗ E₁(t)) for t > 0. JAX's `exp1` is a loop for each element, and overflows here."""
    is_near = t < _EXP1_SPLIT
    near = t * elementary.polynomial(_EIN_SERIES, t) - np.euler_gamma - elementary.log(t)
    far = elementary.polynomial(_exp1_far_series(), 1 - 16 / (t + 6)) / t
    return jnp.where(is_near, t, 0) + elementary.log(once(jnp.where(is_near, near, far)))


log_scaled_exp1.defjvps(lambda change, height, t: change * (1 - jnp.exp(-height) / t))


@functools.cache
def _exp1_far_series() -> list[float]:
    """t eᵗ E₁(t) in powers of 1 − 16/(t + 6), which takes [2, ∞) to [−1, 1)."""

    def by_continued_fraction(x: Any) -> Any:
        t, tail = 16 / (1 - x) - 6, np.zeros_like(x)
        for k in range(100, 0, -1):
            tail = k * k / (t + 2 * k + 1 - tail)
        return t / (t + 1 - tail)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(by_continued_fraction, 28)).tolist()
