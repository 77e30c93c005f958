"""A frozen approximation H to X′WX, and Q = H + D factorised once for many solves.

A Hamiltonian move is exact for any such H, so each solver's `freeze` gives the best that it can
afford: a "gram" matrix, or a "diagonal", to which X′WX is added if there are "weights". H is linear
in each entry, so scaling them all scales it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbridge._src.design.base import Design
from jbridge._src.random import bits
from jbridge._src.xla import lanes, lapack, linalg
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul

Frozen = dict[str, Array]


class Metric(NamedTuple):
    solve: Callable[[Array], Array]  # with Q
    draw: Callable[[Array], Array]  # from a key, with precision Q
    is_sound: Array


def multiply(design: Design, frozen: Frozen, vector: Array) -> Array:
    """H times a vector."""
    if "gram" in frozen:
        return matmul(frozen["gram"], vector)
    rows = (
        design.correlate(frozen["weights"] * design.predict(vector)) if "weights" in frozen else 0
    )
    return rows + frozen["diagonal"] * vector


def factorise(design: Design, frozen: Frozen, ridge: Array, in_lanes: bool = False) -> Metric:
    if "gram" in frozen:
        precision = frozen["gram"] + jnp.diag(ridge)
        if in_lanes and len(ridge) <= lanes.MAX_SIZE:  # then a product is far quicker than LAPACK
            pivots, inverse = lanes.inverse_factor(precision)
            return Metric(
                lambda x: matmul(matmul(inverse, x), inverse),
                lambda key: matmul(bits.normal(key, ridge.shape, ridge.dtype), inverse),
                linalg.is_sound_pivot(pivots, jnp.diagonal(precision)).all(),
            )
        factor = lapack.cholesky(precision.T)
        return Metric(
            lambda x: lapack.solve(factor, lapack.solve(factor, x), transpose=True),
            lambda key: lapack.solve(factor, bits.normal(key, ridge.shape, ridge.dtype), True),
            linalg.is_sound_pivot(jnp.diagonal(factor), jnp.diagonal(precision)).all(),
        )
    variance = once(1 / (frozen["diagonal"] + ridge))

    def independent(key: Array) -> Array:
        return jnp.sqrt(variance) * bits.normal(key, ridge.shape, ridge.dtype)

    if "weights" not in frozen:
        return Metric(lambda x: variance * x, independent, jnp.isfinite(variance).all())

    root = jnp.sqrt(frozen["weights"])
    total = design.explicit.outer_gram(variance) * jnp.outer(root, root)
    total += jnp.eye(len(root), dtype=root.dtype)
    factor = lapack.cholesky(total.T)

    def condition(theta: Array, noise: Array | float) -> Array:
        dual = lapack.solve(
            factor, lapack.solve(factor, root * design.predict(theta) + noise), True
        )
        return theta - variance * design.correlate(root * dual)

    return Metric(
        lambda x: condition(variance * x, 0.0),
        lambda key: condition(independent(key), bits.normal(key, root.shape, root.dtype, stream=1)),
        linalg.is_sound_pivot(jnp.diagonal(factor), jnp.diagonal(total)).all(),
    )
