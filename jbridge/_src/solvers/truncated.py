"""Updating θ under its Gaussian conditional, truncated to the box |θ| ≤ bound."""

import jax.numpy as jnp
from jax import Array

from jbridge._src.design.base import Design, Explicit
from jbridge._src.random import bits
from jbridge._src.random.truncated_normal import truncated_gaussian
from jbridge._src.solvers import base
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution
from jbridge._src.xla import loops


def update_in_box(
    key: Array,
    design: Design,
    likelihood: Quadratic,
    prior: DiagonalPrior,
    bound: Array,
    current: Array,
) -> Solution:
    """One exact draw if the design is orthogonal; otherwise one Gibbs pass over its axes."""
    precision = design.information(likelihood.weights) + prior.precision
    if design.is_orthogonal:
        linear = base.linear_term(design, likelihood, prior)
        theta = truncated_gaussian(key, precision, linear, -bound, bound)
    else:
        theta = _sweep_axes(key, design.with_axes().explicit, likelihood, prior, bound, current)
    return Solution(theta, base.precision_failure(base.is_resolved(theta, precision)))


def room_along(axis: Array, theta: Array, bound: Array) -> Array:
    """How far θ can go backward and forward along `axis` before it leaves the box."""
    ahead = jnp.where(axis < 0, -theta, theta)
    room = jnp.stack([bound + ahead, bound - ahead]) / abs(axis)[None, :]
    return jnp.where(axis[None, :] == 0, jnp.inf, room).min(axis=1)


def _sweep_axes(
    key: Array,
    design: Explicit,
    likelihood: Quadratic,
    prior: DiagonalPrior,
    bound: Array,
    current: Array,
) -> Array:
    """Rodriguez-Yam, Davis and Scharf (2004): move along each whitened axis in turn.

    Each move is drawn from its exact conditional, so the axes affect only how well this mixes.
    """

    def move(
        carry: tuple[Array, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        theta, misfit = carry
        key, axis, image = inputs
        precision = (likelihood.weights * image**2).sum() + (prior.precision * axis**2).sum()
        slope = (likelihood.weights * image * misfit).sum()
        slope += (axis * (prior.linear - prior.precision * theta)).sum()

        backward, forward = room_along(axis, theta, bound)
        distance = truncated_gaussian(key, precision, slope, -backward, forward)
        # The clip undoes rounding only.
        return (jnp.clip(theta + distance * axis, -bound, bound), misfit - distance * image), None

    start = (current, likelihood.response - design.predict(current))
    (theta, _), _ = loops.scan(
        move, start, (bits.split(key, len(current)), design.axes, design.axis_images)
    )
    return theta
