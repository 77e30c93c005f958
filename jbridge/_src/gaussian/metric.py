"""A frozen stand-in H for X′WX, and Q = H + D factorised once for many solves.

A Hamiltonian move is exact for any such H, so each solver uses the best one that it can afford.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.fusion import once
from jbridge._src.gaussian import base, lapack
from jbridge._src.gaussian.base import Solver, matmul
from jbridge._src.gaussian.cholesky import Cholesky
from jbridge._src.gaussian.wide import Wide
from jbridge._src.random import bits

Frozen = dict[str, Array]


class Metric(NamedTuple):
    solve: Callable[[Array], Array]  # with Q
    draw: Callable[[Array], Array]  # from a key, with precision Q
    is_sound: Array


def freeze(solver: Solver, weights: Array) -> Frozen:
    """H is linear in each entry of the result, so scaling them all scales it."""
    if isinstance(solver, Cholesky):
        upper = jnp.triu(base.upper_gram(solver.matrix.T, weights))
        return {"gram": upper + jnp.triu(upper, 1).T}
    if not isinstance(solver, Wide):
        return {"diagonal": solver.information(weights)}
    # The Woodbury identity needs every variance to be finite, so flat columns get a faint ridge.
    is_unshrunk = np.isin(np.arange(solver.shape[1]), solver.unshrunk)
    faint = float(jnp.finfo(weights.dtype).eps) ** 0.25 * solver.information(weights)
    return {"weights": weights, "diagonal": jnp.where(is_unshrunk, faint, 0)}


def multiply(solver: Solver, frozen: Frozen, vector: Array) -> Array:
    """H times a vector."""
    if "gram" in frozen:
        return matmul(frozen["gram"], vector)
    rows = (
        solver.correlate(frozen["weights"] * solver.predict(vector))
        if isinstance(solver, Wide)
        else 0
    )
    return rows + frozen["diagonal"] * vector


def factorise(solver: Solver, frozen: Frozen, ridge: Array) -> Metric:
    if "gram" in frozen:
        precision = frozen["gram"] + jnp.diag(ridge)
        factor = lapack.cholesky(precision.T)
        return Metric(
            lambda x: lapack.solve(factor, lapack.solve(factor, x), transpose=True),
            lambda key: lapack.solve(factor, bits.normal(key, ridge.shape, ridge.dtype), True),
            base.is_sound_pivot(jnp.diagonal(factor), jnp.diagonal(precision)).all(),
        )
    variance = once(1 / (frozen["diagonal"] + ridge))

    def independent(key: Array) -> Array:
        return jnp.sqrt(variance) * bits.normal(key, ridge.shape, ridge.dtype)

    if not isinstance(solver, Wide):
        return Metric(lambda x: variance * x, independent, jnp.isfinite(variance).all())

    root = jnp.sqrt(frozen["weights"])
    total = solver.outer_gram(variance) * jnp.outer(root, root)
    total += jnp.eye(len(root), dtype=root.dtype)
    factor = lapack.cholesky(total.T)

    def condition(theta: Array, noise: Array | float) -> Array:
        dual = lapack.solve(
            factor, lapack.solve(factor, root * solver.predict(theta) + noise), True
        )
        return theta - variance * solver.correlate(root * dual)

    return Metric(
        lambda x: condition(variance * x, 0.0),
        lambda key: condition(independent(key), bits.normal(key, root.shape, root.dtype, stream=1)),
        base.is_sound_pivot(jnp.diagonal(factor), jnp.diagonal(total)).all(),
    )
