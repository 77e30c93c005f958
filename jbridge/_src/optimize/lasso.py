"""The bridge at α = 1, where EM closes in on each zero only geometrically and never gets there.

Instead a pass of coordinate descent chooses the signs, and Newton's method solves for them.
"""

import jax.numpy as jnp
from jax import Array

from jbridge._src.optimize.ridge import Ridge
from jbridge._src.xla import loops
from jbridge._src.xla.linalg import matmul


def lasso(
    X: Array, y: Array, nu: Array, start: Array, tolerance: float, max_iterations: Array
) -> tuple[Array, Array]:
    """The minimum of ½RSS + ν‖β‖₁, and whether its optimality conditions hold to `tolerance`."""
    ridge, norms, eps = Ridge.build(X), jnp.linalg.norm(X, axis=0), jnp.finfo(X.dtype).eps
    allowed = tolerance * nu + 100 * eps * norms * jnp.linalg.norm(y)

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Go as far as the signs hold. Also whether a coefficient that reached zero stopped it."""
        beta, _ = state
        gradient = matmul(y - matmul(X, beta), X) - nu * jnp.sign(beta)
        # Damping bounds the step where the columns in use are collinear. It moves no minimum.
        step = ridge.solve(jnp.where(beta == 0, 0, eps**-0.25 / norms), gradient)
        room = jnp.where(beta * step < 0, -beta / step, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        return jnp.where(room <= length, 0, beta + length * step), length < 1

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solved, _ = loops.while_loop(lambda state: state[1], newton, (state[0], jnp.bool_(True)))
        beta = _soft_threshold_each(X, y, nu, solved)
        return beta, (norms**2 * abs(beta - solved) > allowed).any(), state[2] + 1

    first = (jnp.where(norms > 0, start, 0), jnp.bool_(True), jnp.int32(0))
    beta, is_moving, _ = loops.while_loop(
        lambda state: state[1] & (state[2] < max_iterations), iterate, first
    )
    return beta, ~is_moving


def _soft_threshold_each(X: Array, y: Array, nu: Array, beta: Array) -> Array:
    def update(residual: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        column, old = inputs
        squared_norm = matmul(column, column)
        pull = matmul(column, residual) + squared_norm * old
        new = jnp.where(abs(pull) <= nu, 0, (pull - jnp.sign(pull) * nu) / squared_norm)
        return residual - (new - old) * column, new

    return loops.scan(update, y - matmul(X, beta), (X.T, beta))[1]
