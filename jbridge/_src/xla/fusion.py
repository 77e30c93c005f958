"""Control over XLA's loop fusion."""

import jax.numpy as jnp
from jax import Array, lax


def once(x: Array) -> Array:
    """`x`, computed once and stored.

    XLA's CPU backend copies a chain of cheap operations, however long, into each loop that reads
    its result. A barrier stops that in recent versions. Older ones drop the barrier first, but
    never copy a division, so this also divides by a one that the simplifier cannot see.
    """
    if jnp.issubdtype(x.dtype, jnp.floating):
        one = jnp.where(jnp.isnan(x), x, 1)  # a uniform divisor would become a multiplication
    else:
        one = jnp.broadcast_to(lax.optimization_barrier(jnp.ones((), x.dtype)), x.shape)
    return lax.optimization_barrier(lax.div(x, one))
