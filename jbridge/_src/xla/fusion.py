"""Control over XLA's loop fusion."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jbridge._src.xla import programs


@functools.partial(programs.jit, kept=256)
def once(x: Array) -> Array:
    """`x`, computed once and stored.

    XLA's CPU backend copies a chain of cheap operations, however long, into each loop that reads
    its result. A barrier stops that in recent versions. Older ones drop the barrier first, but
    never copy a division, so this also divides by a one that the simplifier cannot see. For an
    accelerator XLA weighs such copies itself, and a barrier would only cost a launch.
    """
    return lax.platform_dependent(x, cpu=_stored, default=lambda x: x)


def _stored(x: Array) -> Array:
    if jnp.issubdtype(x.dtype, jnp.floating):
        one = jnp.where(jnp.isnan(x), x, 1)  # a uniform divisor would become a multiplication
    else:
        one = jnp.broadcast_to(lax.optimization_barrier(jnp.ones((), x.dtype)), x.shape)
    return lax.optimization_barrier(lax.div(x, one))
