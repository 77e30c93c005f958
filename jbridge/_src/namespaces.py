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
