"""Nested R-hat, for thousands of short chains. blackjax has the other diagnostics."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.errors import checks
from jbridge._src.sampling.sample import Run


def nested_rhat(run: Run | Array, num_superchains: int) -> Any:
    """The nested R-hat of Margossian and others (arXiv:2110.13017).

    The chains are taken as `num_superchains` consecutive blocks. The chains of a block must share
    a start, and the blocks' starts must be dispersed: otherwise it cannot detect anything. It
    works with one draw a chain. With M chains in a block, it is then about √(1 + 1/M) at best.

    Args:
        run: A `Run`, of draws or of moments; or an array of shape (chain, draw, ...).
        num_superchains: At least 2, and a divisor of the number of chains.

    Returns:
        For a `Run`, a dict with an array for each free parameter. For an array, an array.

    Example:
        >>> draws = jax.random.normal(jax.random.key(0), (4096, 1))
        >>> print(f"{jbridge.nested_rhat(draws, 8):.2f}")
        1.00
    """
    if not isinstance(run, Run):
        draws = jnp.asarray(run)
        if draws.ndim < 2:
            raise ValueError(f"The draws must have shape (chain, draw, ...), not {draws.shape}.")
        variance = draws.var(axis=1, ddof=1 if draws.shape[1] > 1 else 0)
        return _from_moments(draws.mean(axis=1), variance, num_superchains)
    if run.moments is None:
        return {name: nested_rhat(run.draws[name], num_superchains) for name in run.state.position}
    means, variances = run.moments
    return {
        name: _from_moments(means[name], variances[name], num_superchains)
        for name in run.state.position
    }


def _from_moments(mean: Array, variance: Array, num_superchains: int) -> Array:
    checks.require_count("num_superchains", num_superchains, 2)
    per_block, left_over = divmod(len(mean), num_superchains)
    if left_over or not per_block:
        raise ValueError(
            f"num_superchains is {num_superchains}, but must divide {len(mean)} chains."
        )
    mean, variance = jax.tree.map(
        lambda x: x.reshape(num_superchains, per_block, *x.shape[1:]), (mean, variance)
    )
    between = mean.mean(axis=1).var(axis=0, ddof=1)
    within = mean.var(axis=1, ddof=1 if per_block > 1 else 0) + variance.mean(axis=1)
    return jnp.sqrt(1 + between / within.mean(axis=0))
