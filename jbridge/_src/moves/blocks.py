"""Gibbs sampling of a few neighbouring coefficients at a time: O(np) a sweep."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State, merge
from jbridge._src.errors import checks, failures
from jbridge._src.model.model import Model
from jbridge._src.moves import normal_mixture
from jbridge._src.moves.over_relaxation import require_rho
from jbridge._src.random import bits
from jbridge._src.solvers import base
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution
from jbridge._src.xla import lanes, linalg, loops, sharding

# A CPU wants a block to stay in cache. On an accelerator each block is several launches, but
# factorising them all costs every chain p × size².
_CPU_SIZE, _ACCELERATOR_SIZE = 12, 64
_ACCELERATOR_UNROLL = 8  # blocks that share the launches of the loop itself


class Blocks(Move):
    """Draw the local precisions, then each block of columns in turn, given the rest.

    It suits thousands of columns and hundreds of rows, in the Gaussian family on a dense design.
    It mixes badly if the fit is nearly exact.

    Args:
        size: The columns in a block. By default 12 on a CPU, and 64 on an accelerator.
        rho: The over-relaxation of each draw, in (−1, 1).
    """

    reports_failures = True
    name = "blocks"

    size: int | None = None
    rho: float = -0.7

    def __post_init__(self) -> None:
        if self.size is not None:
            checks.require_count("size", self.size, 1)
        require_rho(self.rho)

    def require_supported(self, model: Model) -> None:
        normal_mixture.require_mixture(model)
        if not (capabilities.is_least_squares(model.family) and model.design.is_explicit):
            raise ValueError('Blocks needs the Gaussian family, with solver="cholesky" or "wide".')

    def prepare(self, model: Model) -> Model:
        # Read by rows, a block would take ten times as long.
        design = model.design.explicit
        if self.size:
            return model.with_design(design.with_block_grams(self.size))
        # Where it will run is known only if X is somewhere already. XLA drops what goes unused.
        leaves = jax.tree.leaves(design)
        if checks.is_traced(leaves) or any(map(sharding.is_on_accelerator, leaves)):
            design = design.with_block_grams(_ACCELERATOR_SIZE)
        return model.with_design(design.with_block_grams(_CPU_SIZE))

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        return {"signal": 0.0}

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        """A moving average of the shrunk columns' mean square fit, in units of σ²."""

        def update() -> Array:
            position = state.position
            theta, predictor = model.columns.join(position), model.predictor(position)
            shrunk_part = predictor - model.design.predict_part(theta, model.columns.unshrunk)
            ratio = model.likelihood.curvature(predictor)[0] * (shrunk_part**2).mean()
            return state.memory["signal"] + (ratio - state.memory["signal"]) / 4

        signal = loops.cond(done % 8 == 0, update, lambda: state.memory["signal"])
        return state._replace(memory={"signal": signal})

    def backup_period(self, state: State, model: Model) -> Array:
        """The stronger the signal, the less a block can move, and the more exact draws pay."""
        signal = state.memory["signal"]
        return jnp.where(signal > 2.5, jnp.ceil(30 / signal), 0).astype(jnp.int32)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, (local_key, normal_key) = state.position, bits.split(key)
        local = normal_mixture.draw_local_precision(local_key, model, position)
        likelihood, prior = model.augment(key, position), model.columns.gaussian_prior(local)
        start = model.columns.join(position), likelihood.response - model.predictor(position)
        sweep = functools.partial(self._sweep, normal_key, model, likelihood, prior, *start)
        if self.size:
            solution, residual = sweep(self.size)
        else:
            solution, residual = lax.platform_dependent(
                cpu=lambda: sweep(_CPU_SIZE),
                default=lambda: sweep(_ACCELERATOR_SIZE, _ACCELERATOR_UNROLL),
            )
        position, info = normal_mixture.accept(model, position, solution)
        model.remember(position, likelihood.response - residual)
        return state._replace(position=position), merge(Info(failures.range_failure(local)), info)

    def _sweep(
        self,
        key: Array,
        model: Model,
        likelihood: Quadratic,
        prior: DiagonalPrior,
        theta: Array,
        residual: Array,
        size: int,
        unroll: int = 1,
    ) -> tuple[Solution, Array]:
        """The new θ and residual."""
        columns, rho, design = model.columns, self.rho, model.design.explicit.with_block_grams(size)
        grams = design.block_grams(size)
        size = grams.shape[-1]
        last = (len(grams) - 1) * size
        overlap = last + size - columns.size

        def in_blocks(vector: Array, padding: float) -> Array:
            spare = jnp.full(overlap, padding, vector.dtype)
            return jnp.concatenate([vector[:last], spare, vector[last:]]).reshape(-1, size)

        def joined(blocked: Array) -> Array:
            return jnp.append(blocked[:-1], blocked[-1, overlap:])

        # All that does not depend on the residual is done for every block at once.
        ridges = in_blocks(prior.precision, 1)
        identity = jnp.eye(size, dtype=model.dtype)
        precisions = likelihood.weights * grams + ridges[:, :, None] * identity[None]
        pivots, inverses = jax.vmap(lanes.inverse_factor)(precisions)
        inverses = inverses.at[-1, :overlap].set(0)  # the last block leaves those it repeats alone
        noises = math.sqrt(1 - rho**2) * bits.normal(key, ridges.shape, model.dtype)
        pulls = in_blocks(prior.linear - prior.precision * theta, 0)

        def visit(residual: Array, inputs: Any) -> tuple[Array, Array]:
            # No LAPACK call is left in this loop: each would cost more than its arithmetic.
            first, inverse, pull, noise = inputs
            slope = likelihood.weights * design.correlate_block(first, size, residual) + pull
            white = (1 - rho) * (inverse * slope[None, :]).sum(axis=1) + noise
            change = (inverse * white[:, None]).sum(axis=0)
            return residual - design.predict_block(first, change), change

        firsts = design.block_starts(size)
        residual, changes = loops.scan(visit, residual, (firsts, inverses, pulls, noises), unroll)
        theta += joined(changes)

        pivots, diagonal = joined(pivots), joined(jnp.diagonal(precisions, 0, 1, 2))
        is_sound = linalg.is_sound_pivot(pivots, diagonal) & base.is_resolved(theta, diagonal)
        return Solution(theta, base.precision_failure(is_sound)), residual


def scratch(model: Model) -> int:
    """Generously, how many numbers one chain's blocks hold at once on an accelerator."""
    return 6 * _ACCELERATOR_SIZE * model.columns.size


def saving(model: Model) -> float:
    """Roughly the cost of an exact draw over that of a sweep of blocks."""
    rows, columns = model.design.shape
    return model.solver.work(model.design) / (columns * (8 * rows + 4000))
