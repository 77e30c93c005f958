"""Moving the global scale together with the coefficients that it governs."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import Block, blocks_of
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks
from jbridge._src.model.model import Model
from jbridge._src.random import bits, metropolis


class Rescaling(Move):
    """Random-walk steps from (β, τ) to (cβ, cτ), for when most columns are noise.

    Given β, τ can move by only 1/√p. This leaves β/τ alone, so the prior of β drops out, and each
    step costs O(n). It needs a bridge or a horseshoe whose scale is sampled. Blocks take turns.

    Args:
        num_steps: How many steps it takes.
        target_acceptance: What warm-up tunes their size for.
        min_size: Blocks with fewer coefficients are passed over, since their τ moves well anyway.
    """

    reports_failures = True
    name = "rescaling"

    num_steps: int = 4
    target_acceptance: float = 0.44
    min_size: int = 1

    def __post_init__(self) -> None:
        checks.require_count("num_steps", self.num_steps, 1)

    def require_supported(self, model: Model) -> None:
        if not scaled_blocks(model, self.min_size):
            raise ValueError(
                "Rescaling needs the bridge prior, with a prior on nu, or a horseshoe with one on "
                "tau." + f" It must have {self.min_size} coefficients." * (self.min_size > 1)
            )

    def step_sizes(self, model: Model) -> dict[str, Any]:
        rows, columns = model.design.shape
        counts = {
            x.suffix: len(x.columns or range(columns)) for x in scaled_blocks(model, self.min_size)
        }
        return {self.name + x: 2.4 / math.sqrt(min(rows, count)) for x, count in counts.items()}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, predictor, rates = state.position, model.predictor(state.position), {}
        parts = _parts(model, position, predictor)
        for i, block in enumerate(scaled_blocks(model, self.min_size)):
            name, part = self.name + block.suffix, parts[block.name]
            own_key = bits.fold_in(key, i) if block.name else key
            position, end, rates[name] = self._walk(
                own_key, model, block, position, (predictor, part), state.step_size[name]
            )
            predictor += jnp.expm1(end) * part
        model.remember(position, predictor)
        return state._replace(position=position), Info(acceptance_rate=rates)

    def _walk(
        self, key: Array, model: Model, block: Block, position: Any, line: Any, step_size: Array
    ) -> tuple[dict[str, Array], Array, Array]:
        """The new position, log c, and the acceptance rate. `line` is η and the block's part."""
        columns, own = model.columns.narrowed(block.columns), block.view(position)
        theta = columns.join(position)
        slab_energy = (columns.precision * theta**2)[columns.shrunk].sum() / 2
        change = model.likelihood.log_ratio_along(line[0], line[1], position)

        def log_density(log_factor: Array) -> tuple[Array, None]:
            total = capabilities.rescale(block.prior, own, jnp.exp(log_factor))[1]
            total += model.tempered(change(jnp.expm1(log_factor)))
            return total - slab_energy * jnp.expm1(2 * log_factor), None

        scales = jnp.full(self.num_steps, step_size, model.dtype)
        end, _, chances = metropolis.walk_with_aux(
            key, log_density, jnp.zeros((), model.dtype), scales
        )
        position = position | block.outward(capabilities.rescale(block.prior, own, jnp.exp(end))[0])
        position |= columns.split(theta.at[columns.shrunk].multiply(jnp.exp(end)))
        return position, end, chances.mean()


class FunnelRescaling(Rescaling):
    """For data with hardly any signal, where τ is free to shrink by orders of magnitude.

    Its steps need no tuning, since log τ then has an sd near 1 whatever the design. Unless it is
    armed it has no memory, and is not compiled in.
    """

    name = "funnel_rescaling"

    min_size: int = 8
    is_armed: bool = True

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return {}

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        return {"steps": np.resize([1.5, 0.5], self.num_steps)} if self.is_armed else {}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        if not state.memory:
            return state, Info()
        sizes = dict.fromkeys(super().step_sizes(model), state.memory["steps"])
        moved = super().step(key, state._replace(step_size=sizes), model)[0]
        return state._replace(position=moved.position), Info()


def scaled_blocks(model: Model, min_size: int = 1) -> list[Block]:
    scaled = (block for block in blocks_of(model.prior) if capabilities.can_rescale(block.prior))
    return [x for x in scaled if len(x.columns or range(model.columns.size)) >= min_size]


def _parts(model: Model, position: Position, predictor: Array) -> dict[str, Any]:
    """Each block's part of the predictor. The largest one's is what the rest leave."""
    columns, theta = model.columns, model.columns.join(position)
    *others, largest = sorted(blocks_of(model.prior), key=lambda block: len(block.columns or ()))
    places = {block.name: columns.narrowed(block.columns).scope for block in others}
    parts = {name: model.design.predict_part(theta, own) for name, own in places.items()}
    rest = sum(parts.values(), model.design.predict_part(theta, columns.unshrunk))
    return parts | {largest.name: predictor - rest}
