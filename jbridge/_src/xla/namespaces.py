"""NumPy for NumPy arrays and JAX for the rest, so that a density is written once.

Predicting then compiles nothing, whatever the number of rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np


def namespace(*values: Any) -> tuple[Any, Any]:
    """The counterparts of `numpy` and `scipy.special` that suit `values`."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        return jnp, jax.scipy.special
    import scipy.special  # here, so that importing jbridge stays fast

    return np, scipy.special


def median(values: np.ndarray, weights: np.ndarray) -> float:
    """As if each value were repeated by its weight. Midway between two that tie for it."""
    low, high = (
        np.quantile(x, 0.5, weights=weights, method="inverted_cdf") for x in (values, -values)
    )
    return float(low - high) / 2
