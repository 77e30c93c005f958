"""The paper's Theorem 2.1: a k-monotone density is a scale mixture of beta kernels.

The printed theorem has two slips. The kernel needs a factor ½ to be a density on the whole line,
and the printed sum for g telescopes, with its sign reversed, to the single term used here.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jbridge._src.core.inputs import as_scalar_function
from jbridge._src.errors import checks

# Integrals use the trapezoid rule in log s, which converges geometrically for smooth functions.
_LOG_RANGE = {"float64": 200.0, "float32": 40.0}
_NUM_POINTS = 40_001
_TOLERANCE = 1e-3


class BetaMixture(NamedTuple):
    """`constant * f(|x|)` is the integral over s > 0 of `kernel(x, s) * mixing_density(s)`.

    Attributes:
        kernel: (k / 2s) (1 − |x|/s)₊^(k − 1), a density in x. At k = 2 it is a triangle.
        mixing_density: g(s) = 2 constant (−s)^k f⁽ᵏ⁾(s) / k!, a density in s.
        constant: What makes f(|x|) a density on the whole line.
    """

    kernel: Callable[[ArrayLike, ArrayLike], Array]
    mixing_density: Callable[[ArrayLike], Array]
    constant: float


def beta_mixture(f: Callable[[Array], ArrayLike], k: int) -> BetaMixture:
    """Write f(|x|) as a scale mixture of beta kernels, by automatic differentiation.

    Args:
        f: A JAX function of one positive number. It must be integrable, k times differentiable,
            and monotone through order k: (−1)^j f⁽ʲ⁾ ≥ 0 for j = 0, …, k. That is checked on a
            logarithmic grid from e⁻²⁰⁰ to e²⁰⁰ (e⁻⁴⁰ to e⁴⁰ in float32).
        k: The order. 1 gives uniform kernels, and 2 gives Bartlett–Fejer kernels.

    Example:
        >>> mixture = jbridge.beta_mixture(lambda x: jnp.exp(-x), k=2)
        >>> print(f"{mixture.mixing_density(2.0):.4f}")  # Gamma(3, 1), so 2 exp(−2)
        0.2707
    """
    checks.require_count("k", k, 1)
    dtype = np.dtype(jnp.result_type(float))
    function = as_scalar_function("f", f, dtype)

    def signed_derivative(order: int, s: ArrayLike) -> Array:
        """(−s)ʲ f⁽ʲ⁾(s), as a derivative in a factor on s, so that sʲ cannot overflow."""

        def at(s: Array) -> Array:
            derivative: Any = lambda shrink: function((1 - shrink) * s)  # noqa: E731
            for _ in range(order):
                derivative = jax.jacfwd(derivative)
            return jnp.where(function(s) == 0, 0, derivative(jnp.zeros_like(s)))

        return jnp.vectorize(at)(jnp.asarray(s, dtype))

    limit = _LOG_RANGE[dtype.name]
    grid, step = np.exp(np.linspace(-limit, limit, _NUM_POINTS)), 2 * limit / (_NUM_POINTS - 1)
    table = np.asarray(jax.jit(lambda s: [signed_derivative(j, s) for j in range(k + 1)])(grid))
    for order, values in enumerate(table):
        is_bad = ~(values >= -100 * np.finfo(dtype).eps * table[0].max())
        if is_bad.any():
            raise ValueError(
                f"f must be monotone through order {k}, but its derivative of order {order} has "
                f"the wrong sign, or is NaN, at x = {grid[is_bad.argmax()]:.3g}."
            )
    half_mass = float(step * grid @ table[0])
    if not 0 < half_mass < math.inf or grid[-1] * table[0, -1] > 1e-6 * half_mass:
        raise ValueError("f must be integrable, but its tail does not decay fast enough.")
    normaliser = half_mass * math.factorial(k)
    if abs(step * grid @ table[k] / normaliser - 1) > _TOLERANCE:
        raise ValueError(
            f"f must be smooth through order {k}: at a kink its mixture has no density."
        )

    def kernel(x: ArrayLike, s: ArrayLike) -> Array:
        x, s = jnp.broadcast_arrays(jnp.asarray(x, dtype), jnp.asarray(s, dtype))
        return jnp.where(abs(x) < s, k / (2 * s) * (1 - abs(x) / s) ** (k - 1), 0)

    def mixing_density(s: ArrayLike) -> Array:
        return jnp.where(jnp.asarray(s) > 0, signed_derivative(k, s) / normaliser, 0)

    return BetaMixture(kernel, mixing_density, 1 / (2 * half_mass))
