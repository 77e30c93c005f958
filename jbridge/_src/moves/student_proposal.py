"""Local precisions for any prior, so that the Hamiltonian move can use Gaussian dynamics.

A prior f that is no known scale mixture is written as t × (f / t), for a Student's t of about its
shape. The t gives the precisions, and f / t is left to the move's force and test of acceptance.
Any t is exact that does not depend on β.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import Prior, blocks_of
from jbridge._src.model.model import Model
from jbridge._src.moves import normal_mixture
from jbridge._src.random import bits
from jbridge._src.random.gamma import gamma
from jbridge._src.xla import special
from jbridge._src.xla.fusion import once

Remainder = Callable[[Array], Array]  # from θ, to the log of f / t

_LOG_SIZES = np.arange(-20, 12, 0.5)
_NORMAL_MEAN, _NORMAL_VARIANCE = -(np.euler_gamma + np.log(2)) / 2, np.pi**2 / 8  # of log |z|
_LEAST_DF, _MOST_DF = 1, 100


def draw_precision(key: Array, model: Model, position: Position) -> tuple[Array, Remainder | None]:
    """The remainder is None if the prior draws the precisions itself."""
    if model.prior.gives("draw_precision"):
        return normal_mixture.draw_local_precision(key, model, position), None
    beta, remainders = model.shrunk(position), []
    precision = jnp.zeros_like(beta)
    for i, block in enumerate(blocks_of(model.prior)):
        arguments = bits.fold_in(key, i), beta[block.index], block.view(position)
        if block.prior.gives("draw_precision"):
            own = block.prior.draw_precision(*arguments)
        else:
            own, remainder = by_student(block.prior, *arguments)
            remainders.append((block.index, remainder))
        precision = precision.at[block.index].set(jnp.asarray(own, beta.dtype))

    def total(theta: Array) -> Array:
        return jnp.stack([f(theta[model.columns.shrunk][index]) for index, f in remainders]).sum()

    return once(precision), total


def by_student(
    prior: Prior, key: Array, beta: Array, position: Position
) -> tuple[Array, Remainder]:
    df, variance = _matched(prior, beta, position)

    def remainder(beta: Array) -> Array:
        log_student = -(df + 1) / 2 * special.log1p(beta**2 / (df * variance))
        return (prior.log_density(beta, position) - log_student).sum().astype(beta.dtype)

    return 2 * gamma(key, (df + 1) / 2) / (df * variance + beta**2), remainder


def _matched(prior: Prior, like: Array, position: Position) -> tuple[Array, Array]:
    """For each coefficient, the df and squared scale at which log |β| has the prior's moments."""
    logs = _LOG_SIZES.astype(like.dtype)
    heights = lax.map(
        lambda x: jnp.broadcast_to(prior.log_density(jnp.full_like(like, x), position), like.shape),
        np.append(np.exp(logs), -np.exp(logs)),
    ).astype(like.dtype)
    logs = np.tile(logs, 2)[:, None]
    masses = jax.nn.softmax(jnp.where(jnp.isfinite(heights), heights + logs, -jnp.inf), axis=0)
    mean = (masses * logs).sum(axis=0)
    excess = 4 * ((masses * (logs - mean[None, :]) ** 2).sum(axis=0) - _NORMAL_VARIANCE)
    # That is trigamma(df / 2), and the mean is moved by a digamma. Two terms of each are plenty.
    excess = jnp.maximum(excess, 1e-6)
    df = jnp.clip((1 + jnp.sqrt(1 + 2 * excess)) / excess, _LEAST_DF, _MOST_DF)
    variance = jnp.exp(2 * (mean - _NORMAL_MEAN) - 1 / df - 1 / (3 * df**2))
    is_seen = jnp.isfinite(mean)  # which it is not if the support lies between the points
    return once(jnp.where(is_seen, df, _MOST_DF)), once(jnp.where(is_seen, variance, 1))
