"""A likelihood with its family's parameters at their best, where no integral is known."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jbridge._src.xla import loops

_MAX_STEPS, _MAX_LENGTH = 100, 2.0


def profile(likelihood: Any, predictor: Array) -> Array:
    """The greatest log likelihood and prior, as a density on the scale that frees each support."""
    family, held = likelihood.family, lax.stop_gradient(predictor)
    domains = {x.name: x.domain for x in family.parameters() if x.kind == "sampled"}
    first = family.start(jax.random.key(0), held, likelihood) if family.gives("start") else {}
    free = {}
    for each in (x for x in family.parameters() if x.kind == "sampled"):
        if callable(each.support):
            raise ValueError(
                f"posterior_mode cannot search the support of {each.name}, which is given as a "
                "function. Fix it."
            )
        if each.name in first:
            free[each.name] = each.domain.unconstrain(first[each.name])
        else:
            free[each.name] = jnp.zeros(each.free_shape, held.dtype)
    start, unravel = ravel_pytree(free)

    def height(free: Array, predictor: Array = held) -> Array:
        position = {name: domains[name].constrain(x) for name, x in unravel(free).items()}
        jacobian = sum(domains[name].log_jacobian(x).sum() for name, x in position.items())
        return likelihood.log_density(predictor, position) + family.log_prior(position) + jacobian

    def newton(state: Any) -> Any:
        free, _, count = state
        (level, slope), bend = jax.linearize(jax.value_and_grad(height), free)
        values, vectors = jnp.linalg.eigh(jax.vmap(bend)(jnp.eye(len(free), dtype=free.dtype))[1])
        step = vectors @ (slope @ vectors / (abs(values) + 1e-6))  # uphill, whatever the curvature
        step *= jnp.minimum(1, _MAX_LENGTH / abs(step).max())
        gain = step @ slope

        def is_too_long(step: Array) -> Array:
            return ~(height(free + step) >= level) & (step @ slope > tolerance)

        return free + loops.while_loop(is_too_long, lambda step: step / 4, step), gain, count + 1

    tolerance = jnp.finfo(start.dtype).eps ** 0.5
    state = start, jnp.ones((), start.dtype), jnp.int32(0)
    best = loops.while_loop(lambda x: (x[1] > tolerance) & (x[2] < _MAX_STEPS), newton, state)[0]
    # At a maximum the parameters' own change adds nothing to the gradient.
    return height(lax.stop_gradient(best), predictor)
