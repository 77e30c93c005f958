"""Extra sweeps of the few coefficients that mix slowly, with all the others integrated out.

With those k ordered last, the last k × k block of the Cholesky factor is their own regression,
for nothing. Sweeps of that cost little beside the p × p factorisation.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src import checks, failures
from jbridge._src.fusion import once
from jbridge._src.gaussian import base, lapack
from jbridge._src.gaussian.base import Solution, matmul
from jbridge._src.gaussian.cholesky import Cholesky, factor_bordered
from jbridge._src.model.model import Model
from jbridge._src.moves import normal_mixture, windows
from jbridge._src.moves.over_relaxation import require_rho
from jbridge._src.protocols.move import Move
from jbridge._src.protocols.parameter import Position
from jbridge._src.protocols.state import Info, State, merge
from jbridge._src.random import bits


class Nested(Move):
    """An over-relaxed draw of all coefficients, with inner sweeps of the most uncertain ones.

    Warm-up picks the shrunk ones with the largest posterior sd. It needs the Cholesky solver.

    Args:
        size: How many coefficients the inner sweeps move.
        num_sweeps: How many inner sweeps there are.
        rho: The over-relaxation of the other coefficients, in (−1, 1). Too much slows τ, since
            it keeps the size of those that are near zero.
        inner_rho: That of the inner sweeps.
    """

    name = "nested"

    size: int = 16
    num_sweeps: int = 4
    rho: float = -0.55
    inner_rho: float = -0.7

    def __post_init__(self) -> None:
        checks.require_count("size", self.size, 1)
        checks.require_count("num_sweeps", self.num_sweeps, 1)
        require_rho(self.rho)
        require_rho(self.inner_rho)

    def require_supported(self, model: Model) -> None:
        normal_mixture.NormalMixture().require_supported(model)
        if not isinstance(model.solver, Cholesky):
            raise ValueError(f'Nested needs solver="cholesky", not "{model.solver.name}".')

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        zeros = jnp.zeros(model.columns.num_shrunk, model.dtype)
        return {"order": _order(model, zeros), "moments": {"mean": zeros, "variance": zeros}}

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        beta, count = model.shrunk(state.position), done - total // 8
        moments = windows.track_variance(state.memory["moments"], beta, count)
        order = lax.cond(
            windows.is_one_of(done, total, 4, 2, 1),
            lambda: _order(model, moments["variance"]),
            lambda: state.memory["order"],
        )
        return state._replace(memory={"order": order, "moments": moments})

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        solver, columns, position, order = (
            model.solver,
            model.columns,
            state.position,
            state.memory["order"],
        )
        assert isinstance(solver, Cholesky)
        size, rho, inner_rho = min(self.size, columns.num_shrunk), self.rho, self.inner_rho
        rest, keys = columns.size - size, bits.split(key, 3)
        local = normal_mixture.draw_local_precision(keys[1], model, position)
        likelihood, fixed = model.augment(keys[0], position), columns.gaussian_prior()
        gram = solver.bordered_in_order(likelihood.weights, order)
        linear = solver.linear_term(likelihood, fixed)
        table = jnp.stack(
            [columns.join(position), columns.spread(local, 0), fixed.precision, linear]
        )
        theta, local, steady, linear = once(_take(table, order, axis=1))

        # A huge local precision would cancel when it was taken out again, so it never goes in.
        # This stand-in keeps the matrix positive definite, and is no larger than what is there.
        information = jnp.diagonal(gram)[:-1] + steady
        stand_in = jnp.where(information[rest:] > 0, information[rest:], local[rest:].min())
        ridge = steady + local.at[rest:].set(stand_in)
        factor = factor_bordered(gram, ridge, linear)
        is_sound = base.is_sound_pivot(jnp.diagonal(factor)[:rest], (information + local)[:rest])
        corner = once(factor[rest:, rest:-1])
        inner = matmul(corner, corner.T)  # with the linear term in its border
        corner_height = jnp.finfo(model.dtype).max / 4  # as in `draw_bordered`

        count = rest + self.num_sweeps * size
        normals = bits.normal(key, (count,), model.dtype, stream=1)
        inner_normals = normals[rest:].reshape(self.num_sweeps, size)
        inner_normals *= math.sqrt(1 - inner_rho**2) / (1 - inner_rho)

        # Each operation in this loop costs more to launch than to do, so its randomness is
        # drawn beforehand, and its checks are summed up afterwards.
        def sweep(carry: Any, inputs: Any) -> tuple[Any, Array]:
            (beta, precision), (noise, normals) = carry, inputs
            precision = once(_redraw(noise, model, position, order[rest:], beta, precision))
            small = lapack.cholesky(
                inner + jnp.diag(jnp.append(precision - stand_in, corner_height))
            )
            pivots = jnp.diagonal(small)
            draw = lapack.solve(small, jnp.append(normals, -pivots[-1]), transpose=True)[:-1]
            beta = (1 - inner_rho) * draw + inner_rho * beta
            return (beta, precision), jnp.stack([pivots[:-1], precision])

        noise = model.prior.redraw_noise(keys[2], (self.num_sweeps, size), position)
        (slow, _), trace = lax.scan(sweep, (theta[rest:], local[rest:]), (noise, inner_normals))
        pivots, precisions = trace[:, 0], trace[:, 1]
        diagonals = information[None, rest:] + precisions
        is_sound = is_sound.all() & base.is_sound_pivot(pivots, diagonals).all()
        is_sound &= base.is_resolved(slow, diagonals[-1]).all()

        # The rest are whitened by L′θ − L⁻¹ linear, which is over-relaxed in its turn.
        change = jnp.append(slow - rho * theta[rest:], 0)
        right = [
            math.sqrt(1 - rho**2) * normals[:rest] + (1 - rho) * factor[-1, :rest],
            matmul(change, corner),
            jnp.zeros(1, model.dtype),
        ]
        moved = lapack.solve(factor, jnp.concatenate(right), transpose=True)[:rest]
        moved = jnp.append(moved + rho * theta[:rest], slow)
        is_resolved = base.is_resolved(moved[:rest], (information + local)[:rest])
        solution = Solution(
            jnp.zeros_like(moved)
            .at[order]
            .set(moved, unique_indices=True, mode="promise_in_bounds"),
            base.precision_failure(is_sound & is_resolved),
        )
        position, info = normal_mixture.accept(model, position, solution)
        is_local = np.arange(columns.size) >= len(columns.unshrunk)
        return state._replace(position=position), merge(
            Info(failures.range_failure(local[is_local], precisions)), info
        )


def _take(array: Array, indices: Array, axis: int = 0) -> Array:
    return jnp.take(array, indices, axis, mode="clip")


def _order(model: Model, variance: Array) -> Array:
    """The unshrunk coefficients, then the shrunk ones by rising variance."""
    return jnp.argsort(model.columns.spread(jnp.nan_to_num(variance), -1)).astype(jnp.int32)


def _redraw(
    noise: Any, model: Model, position: Position, places: Array, beta: Array, precision: Array
) -> Array:
    """The local precisions of the coefficients at `places`, given that they are now `beta`."""
    if model.prior.gives("redraw_precision"):
        return model.prior.redraw_precision(noise, beta, position, precision)
    # The prior may treat each coefficient differently, so it sees them all.
    moved = model.columns.split(model.columns.join(position).at[places].set(beta))
    drawn = normal_mixture.draw_local_precision(noise, model, {**position, **moved})
    return _take(model.columns.spread(drawn, 0), places)
