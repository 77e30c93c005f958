"""Extra sweeps of the few coefficients that mix slowly, with all the others integrated out.

With those k ordered last, the last k × k block of the Cholesky factor is their own regression,
for nothing. Sweeps of that cost little beside the p × p factorisation.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.design import stamps
from jbridge._src.errors import checks, failures
from jbridge._src.model.model import Model
from jbridge._src.moves import normal_mixture, windows
from jbridge._src.moves.over_relaxation import require_rho
from jbridge._src.random import bits
from jbridge._src.solvers import base
from jbridge._src.solvers.cholesky import bordered_gram, factor_bordered, pivots_and_draw
from jbridge._src.xla import linalg, loops, stepwise
from jbridge._src.xla.branching import refreshed
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul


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

    reports_failures = True
    name = "nested"
    needs_all_rows = True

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
        if not model.solver.forms_gram:
            raise ValueError(f'Nested needs solver="cholesky", not "{model.solver.name}".')

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        zeros = jnp.zeros(model.columns.num_shrunk, model.dtype)
        memory = {"order": _order(model, zeros), "moments": {"mean": zeros, "variance": zeros}}
        if (gram := model.design.explicit.bordered_gram) is None:
            return memory
        order = jnp.full(model.columns.size, -1, jnp.int32)
        empty = {"gram": jnp.zeros_like(gram), "order": order, "stamp": stamps.blank()}
        return memory | {"cache": empty}

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        beta, count = model.shrunk(state.position), done - total // 8
        moments = windows.track_variance(state.memory["moments"], beta, count)
        order = loops.cond(
            windows.is_one_of(done, total, 4, 2, 1),
            lambda: _order(model, moments["variance"]),
            lambda: state.memory["order"],
        )
        return state._replace(memory=state.memory | {"order": order, "moments": moments})

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        columns, position = model.columns, state.position
        order, keys, rho = state.memory["order"], bits.split(key, 3), self.rho
        rest = columns.size - min(self.size, columns.num_shrunk)
        drawn = normal_mixture.draw_local_precision(keys[1], model, position)
        likelihood, fixed = model.augment(keys[0], position), columns.gaussian_prior()
        gram, state = self._gram_in_order(state, model, likelihood.weights)
        vectors = columns.join(position), columns.spread(drawn, 0), fixed.precision
        table = jnp.stack([*vectors, base.linear_term(model.design, likelihood, fixed)])
        theta, local, steady, linear = once(jnp.take(table, order, 1, mode="clip"))

        # A huge local precision would cancel when it was taken out again, so it never goes in.
        # This stand-in keeps the matrix positive definite, and is no larger than what is there.
        information = jnp.diagonal(gram)[:-1] + steady
        stand_in = jnp.where(information[rest:] > 0, information[rest:], local[rest:].min())
        factor = factor_bordered(gram, steady + local.at[rest:].set(stand_in), linear, True)
        corner = once(factor[rest:, rest:-1])

        count = rest + self.num_sweeps * len(stand_in)
        normals = bits.normal(key, (count,), model.dtype, stream=1)
        problem = _Inner(order[rest:], _outer_sum(corner), stand_in)
        slow, pivots, precisions = self._inner_sweeps(
            keys[2], model, position, problem, (theta[rest:], local[rest:]), normals[rest:]
        )

        # The rest are whitened by L′θ − L⁻¹ linear, which is over-relaxed in its turn.
        white = math.sqrt(1 - rho**2) * normals[:rest] + (1 - rho) * factor[-1, :rest]
        change = matmul(jnp.append(slow - rho * theta[rest:], 0), corner)
        right = jnp.concatenate([white, change, jnp.zeros(1, model.dtype)])
        others = stepwise.solve_transposed(factor, right)[:rest] + rho * theta[:rest]

        outer, inner = (information + local)[:rest], information[None, rest:] + precisions
        is_sound = linalg.is_sound_pivot(jnp.diagonal(factor)[:rest], outer).all()
        is_sound &= linalg.is_sound_pivot(pivots, inner).all()
        moved = jnp.append(others, slow)
        is_sound &= base.is_resolved(moved, jnp.append(outer, inner[-1])).all()
        theta = theta.at[order].set(moved, unique_indices=True, mode="promise_in_bounds")
        failure = failures.range_failure(drawn, precisions), base.precision_failure(is_sound)
        info = Info(failures.first(*failure))
        return state._replace(position=position | columns.split(theta)), info

    def _gram_in_order(self, state: State, model: Model, weights: Array) -> tuple[Array, State]:
        """Reordering X′X costs half as much as factorising it, so a fixed one is kept in order."""
        design, order, kept = (
            model.design.explicit,
            state.memory["order"],
            state.memory.get("cache"),
        )
        if kept is None or design.bordered_gram is None:
            return bordered_gram(design, weights, order), state
        is_current = stamps.are_equal(kept["stamp"], design.stamp) & (kept["order"] == order).all()
        gram = refreshed(~is_current, lambda: bordered_gram(design, 1, order), kept["gram"])
        kept = {"gram": gram, "order": order, "stamp": design.stamp}
        return weights * gram, state._replace(memory=state.memory | {"cache": kept})

    def _inner_sweeps(
        self,
        key: Array,
        model: Model,
        position: Position,
        problem: "_Inner",
        start: Any,
        normals: Array,
    ) -> tuple[Array, Array, Array]:
        """The slow coefficients at the end, and every sweep's pivots and local precisions.

        Each operation in the loop costs more to launch than to do, so its randomness is drawn
        beforehand, and its checks are left to the caller.
        """
        rho, shape = self.inner_rho, (self.num_sweeps, len(problem.places))
        gram, linear = once(jnp.pad(problem.bordered[:-1, :-1], (0, 1))), problem.bordered[-1, :-1]
        columns, places = model.columns, problem.places
        if columns.num_shrunk < math.prod(columns.beta_shape):
            places = columns.spread(jnp.arange(columns.num_shrunk), 0)[places]
        noise, redraw = capabilities.redrawing(
            model.prior, key, self.num_sweeps, places, model.shrunk(position), position
        )

        def sweep(carry: Any, inputs: Any) -> tuple[Any, Array]:
            (beta, precision), (noise, normals) = carry, inputs
            precision = once(redraw(noise, beta, precision))
            pivots, draw = pivots_and_draw(gram, precision - problem.stand_in, linear, normals)
            return ((1 - rho) * draw + rho * beta, precision), jnp.stack([pivots, precision])

        normals = normals.reshape(shape) * (math.sqrt(1 - rho**2) / (1 - rho))
        (beta, _), trace = loops.scan(sweep, start, (noise, normals))
        return beta, trace[:, 0], trace[:, 1]


class _Inner(NamedTuple):
    """The regression on the slow coefficients alone."""

    places: Array
    bordered: Array  # its precision, with its linear term in the last row
    stand_in: Array  # what that holds in place of the local precisions


def _order(model: Model, variance: Array) -> Array:
    """The unshrunk coefficients, then the shrunk ones by rising variance, in whole groups."""
    variance, numbers = (
        jnp.nan_to_num(variance),
        capabilities.latent_numbers(model.prior, len(variance)),
    )
    if numbers is None:
        return jnp.argsort(model.columns.spread(variance, -1)).astype(jnp.int32)
    largest = jnp.zeros_like(variance).at[numbers].max(variance)[numbers]
    return jnp.lexsort([model.columns.spread(x, -1) for x in (numbers, largest)]).astype(jnp.int32)


def _outer_sum(corner: Array) -> Array:
    """corner corner′. At this size XLA's matrix product takes longer to set up than this loop."""
    return sum(column[:, None] * column[None, :] for column in once(corner.T))  # type: ignore[return-value]
