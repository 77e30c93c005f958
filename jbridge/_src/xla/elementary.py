"""Elementary functions, accurate to a few units of rounding, in a form that vectorises.

In float64 XLA's CPU backend calls the C library for each element of `log`, `log1p`, `pow` and
`sin`, which also stops the code around the call from vectorising. It does so in float32 too, if
the last axis is short. None of these is meant to be differentiated.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import programs
from jbridge._src.xla.fusion import once

_ATANH_SERIES = [2 / (2 * k + 1) for k in range(10)]
_EXP_REMAINDER_SERIES = [1 / math.factorial(k + 2) for k in range(14)]
_SINC_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 15)]

# Wichura's (1988) algorithm AS 241: numerator and denominator, in rising powers.
# fmt: off
_CENTRE = (
    (3.3871328727963666080e+0, 1.3314166789178437745e+2, 1.9715909503065514427e+3,
     1.3731693765509461125e+4, 4.5921953931549871457e+4, 6.7265770927008700853e+4,
     3.3430575583588128105e+4, 2.5090809287301226727e+3),
    (1.0, 4.2313330701600911252e+1, 6.8718700749205790830e+2, 5.3941960214247511077e+3,
     2.1213794301586595867e+4, 3.9307895800092710610e+4, 2.8729085735721942674e+4,
     5.2264952788528545610e+3),
)
_NEAR_TAIL = (
    (1.42343711074968357734e+0, 4.63033784615654529590e+0, 5.76949722146069140550e+0,
     3.64784832476320460504e+0, 1.27045825245236838258e+0, 2.41780725177450611770e-1,
     2.27238449892691845833e-2, 7.74545014278341407640e-4),
    (1.0, 2.05319162663775882187e+0, 1.67638483018380384940e+0, 6.89767334985100004550e-1,
     1.48103976427480074590e-1, 1.51986665636164571966e-2, 5.47593808499534494600e-4,
     1.05075007164441684324e-9),
)
_FAR_TAIL = (
    (6.65790464350110377720e+0, 5.46378491116411436990e+0, 1.78482653991729133580e+0,
     2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
     2.71155556874348757815e-5, 2.01033439929228813265e-7),
    (1.0, 5.99832206555887937690e-1, 1.36929880922735805310e-1, 1.48753612908506148525e-2,
     7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.42151175831644588870e-7,
     2.04426310338993978564e-15),
)
# fmt: on


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _log1p_near_zero(x: Array) -> Array:
    """log(1 + x) for 1 + x in [√½, √2], as 2 atanh(x / (2 + x))."""
    ratio = x / (2 + x)
    return ratio * polynomial(_ATANH_SERIES[: 10 if x.dtype == jnp.float64 else 5], ratio * ratio)


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """(m, e) with x = m 2^e and m in [√½, √2), for a positive x."""
    unsigned, limits = np.dtype(f"u{x.dtype.itemsize}"), jnp.finfo(x.dtype)
    one, root_half = np.array([1, math.sqrt(0.5)], x.dtype).view(unsigned)
    shifted = lax.bitcast_convert_type(x, unsigned) + (one - root_half)
    mantissa = (shifted & unsigned.type(2**limits.nmant - 1)) + root_half
    exponent = (shifted >> limits.nmant).astype(jnp.int32) - (limits.maxexp - 1)
    return lax.bitcast_convert_type(mantissa, x.dtype), exponent.astype(x.dtype)


def _with_limits(x: Array, log_x: Array) -> Array:
    limit = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), log_x, limit)


def _is_worth_vectorising(x: Array) -> bool:
    """For a single number XLA's own call compiles faster."""
    return x.dtype in (jnp.float32, jnp.float64) and x.ndim > 0


@programs.piece
def log(x: Array) -> Array:
    if not _is_worth_vectorising(x):
        return jnp.log(x)
    mantissa, exponent = _split_exponent(x)
    return _with_limits(x, exponent * math.log(2) + _log1p_near_zero(mantissa - 1))


@programs.piece
def log1p(x: Array) -> Array:
    if not _is_worth_vectorising(x):
        return jnp.log1p(x)
    mantissa, exponent = _split_exponent(1 + x)
    offset = jnp.where(exponent == 0, x, mantissa - 1)
    return _with_limits(1 + x, exponent * math.log(2) + _log1p_near_zero(offset))


def inverse_sqrt(x: Array) -> Array:
    """1/√x. Written plainly it becomes XLA's `rsqrt`, which is five times slower in float64."""
    return jnp.sqrt(x) / x


def power(x: Array, exponent: Array | float) -> Array:
    """x^exponent for x ≥ 0 and a non-zero exponent."""
    return jnp.exp(exponent * log(x))


@programs.piece
def exp_remainder(x: Array) -> Array:
    """exp(x) − 1 − x, without cancellation near zero."""
    series = x * x * polynomial(_EXP_REMAINDER_SERIES, x)
    return jnp.where(abs(x) < 0.5, series, jnp.exp(x) - 1 - x)


@programs.piece
def log_sinc(x: Array) -> Array:
    """log(sin(x) / x) for x in [0, π), without cancellation near zero."""
    return once(log1p(once(x * x * polynomial(_SINC_SERIES, x * x))))


@programs.piece
def normal_quantile(p: Array) -> Array:
    """Φ⁻¹(p) for p in (0, 1)."""
    centred = p - 0.5
    depth = once(jnp.sqrt(-log(jnp.minimum(p, 1 - p))))
    is_central, is_near = abs(centred) <= 0.425, depth <= 5
    numerator, denominator = (
        jnp.where(
            is_central,
            polynomial(centre, 0.180625 - centred * centred),
            jnp.where(is_near, polynomial(near, depth - 1.6), polynomial(far, depth - 5)),
        )
        for centre, near, far in zip(_CENTRE, _NEAR_TAIL, _FAR_TAIL, strict=True)
    )
    factor = jnp.where(is_central, centred, jnp.sign(centred))
    quantile = factor * numerator / denominator
    return lax.platform_dependent(quantile, cpu=lax.optimization_barrier, default=lambda x: x)
