"""Moving α and τ with every local variance held at its prior quantile, and renewing those."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import Block, blocks_of
from jbridge._src.core.state import Info, State, merge
from jbridge._src.errors import checks, failures
from jbridge._src.model.model import Model
from jbridge._src.moves.quantile_walk import Kind, Stop, Walk, accept
from jbridge._src.moves.wide_follower import WideFollower, has_few_rows
from jbridge._src.moves.window_follower import WindowFollower
from jbridge._src.random import bits
from jbridge._src.xla.fusion import once

_TARGETS = {Kind.RENEWAL: 0.65, Kind.SHAPE: 0.33, Kind.SCALE: 0.33}


class Reshaping(Move):
    """For wide data, where given β the bridge's α and the horseshoe's τ can hardly move.

    It draws the local variances, and offers each a new one from the prior. Then it walks on α and
    τ, holding each variance at its prior quantile while the coefficients follow. It works in every
    family and design, and blocks take turns.

    Args:
        shape_steps: How many steps it takes on α.
        scale_steps: How many it takes on τ.
        min_size: Blocks with fewer coefficients are passed over.
    """

    reports_failures = True
    name = "reshaping"

    shape_steps: int = 4
    scale_steps: int = 2
    min_size: int = 1

    def __post_init__(self) -> None:
        checks.require_count("shape_steps", self.shape_steps, 1)
        checks.require_count("scale_steps", self.scale_steps, 1)

    def require_supported(self, model: Model) -> None:
        if not reshaped_blocks(model, self.min_size):
            raise ValueError(
                "Reshaping needs the bridge prior, with a prior on alpha, or a horseshoe with one "
                "on tau." + f" It must have {self.min_size} coefficients." * (self.min_size > 1)
            )

    def prepare(self, model: Model) -> Model:
        if not model.design.is_explicit:
            return model
        design = model.design.explicit.with_squares()
        return model.with_design(design.with_row_gram() if has_few_rows(model) else design)

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return dict.fromkeys(self.targets(model), 0.5)

    def targets(self, model: Model) -> dict[str, float]:
        each = (self._names(block) for block in reshaped_blocks(model, self.min_size))
        return {name: _TARGETS[kind] for names in each for kind, name in names.items()}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, infos = state.position, []
        for i, block in enumerate(reshaped_blocks(model, self.min_size)):
            sizes = {kind: state.step_size[name] for kind, name in self._names(block).items()}
            position, info = self._move(bits.fold_in(key, i), model, block, position, sizes)
            infos.append(info)
        return state._replace(position=position), merge(*infos)

    def _names(self, block: Block) -> dict[Kind, str]:
        names = {
            Kind.RENEWAL: "renewal",
            Kind.SHAPE: capabilities.shape_parameter(block.prior),
            Kind.SCALE: capabilities.can_rescale(block.prior) and "tau",
        }
        return {kind: f"{self.name}_{x}{block.suffix}" for kind, x in names.items() if x}

    def _schedule(self, sizes: dict[Kind, Array]) -> tuple[np.ndarray, Array]:
        """The kinds of step and their sizes, with those on the scale spread among the others."""
        counts = {Kind.SHAPE: self.shape_steps, Kind.SCALE: self.scale_steps}
        turns = [((i + 0.5) / n, x) for x, n in counts.items() if x in sizes for i in range(n)]
        walks = [kind for _, kind in sorted(turns)]
        kinds = np.array([Kind.SWAPS, Kind.RENEWAL, *walks], np.int32)
        return kinds, jnp.pad(jnp.stack([sizes[x] for x in walks]), (2, 0))

    def _move(
        self, key: Array, model: Model, block: Block, position: Position, sizes: dict[Kind, Array]
    ) -> tuple[dict[str, Array], Info]:
        prior, own, keys = block.prior, block.view(position), bits.split(key, 4)
        narrow = model.narrowed(block.columns)
        scores, spares, ranks = capabilities.draw_scores(
            prior, keys[0], narrow.shrunk(position), own
        )
        logs, weights = jax.vmap(lambda x: capabilities.variances_at(prior, x, own))(
            jnp.stack([scores, spares])
        )
        # No choice may depend on which of its two scores a coefficient has.
        (old, new), ranks = once(logs), ranks.max(axis=0)
        log_odds = jnp.where(_is_alone(prior, len(old)), weights[1] - weights[0], -jnp.inf)
        kind_of_follower = WideFollower if has_few_rows(model) else WindowFollower
        follower = kind_of_follower(keys[1], narrow, position, ranks, old)
        swapped = follower.swaps(keys[2], old, new, log_odds)
        is_small = ranks - ranks.max() < jnp.log(sizes[Kind.RENEWAL])
        renewed = is_small & ~follower.is_offered & jnp.isfinite(log_odds)
        walk = Walk(prior, own, scores, spares, follower.information, swapped, renewed)

        zero, (kinds, lengths) = jnp.zeros((), model.dtype), self._schedule(sizes)
        log_prior, nothing = walk.parameters(zero, zero)[1], jnp.zeros_like(swapped)
        start = Stop(follower.start, old, weights[0].sum(), log_prior, zero, zero, nothing)
        if isinstance(follower, WideFollower):
            after = start._replace(
                unscaled=jnp.where(swapped, new, old),
                weight=start.weight + jnp.where(swapped, log_odds, 0).sum(),
                is_spare=swapped,
            )
            end, chances = _by_sketch(keys[3], walk, follower, (start, after), kinds, lengths)
        else:
            end, chances = walk.run(keys[3], follower.at, start, jnp.asarray(kinds), lengths)

        values = block.outward(walk.parameters(end.shift, end.log_factor)[0])
        position = {**position, **values, **model.columns.split(end.point.theta)}
        precision = jnp.exp(-end.logs)
        latents = () if block.name else (precision, end.point.covariance)
        model.remember(position, end.point.predictor, *latents)
        rates = {name: chances[kinds == kind].mean() for kind, name in self._names(block).items()}
        return position, Info(failures.range_failure(precision), rates)


def reshaped_blocks(model: Model, min_size: int = 1) -> list[Block]:
    able = (block for block in blocks_of(model.prior) if capabilities.can_reshape(block.prior))
    return [x for x in able if model.columns.narrowed(x.columns).num_shrunk >= min_size]


def _by_sketch(
    key: Array,
    walk: Walk,
    follower: WideFollower,
    swap: tuple[Stop, Stop],
    kinds: np.ndarray,
    sizes: Array,
) -> tuple[Stop, Array]:
    """The swaps exactly, and then all the other steps on the sketch, as one proposal."""
    (before, after), uniforms = swap, bits.uniform(key, (3,), sizes.dtype, stream=1)
    after = after._replace(point=follower.near(after.logs))
    here = accept(uniforms[0], before, after, 0 * after.point.height)[0]
    # Either direction is as likely, which makes the walk reversible.
    forward = np.arange(1, len(kinds))
    order = jnp.where(uniforms[1] < 0.5, forward, forward[::-1])
    first = here._replace(point=follower.sketch(here.logs))
    last, chances = walk.run(key, follower.sketch, first, jnp.asarray(kinds)[order], sizes[order])
    there = last._replace(point=follower.at(last.logs))
    gain = (there.point.height - last.point.height) - (here.point.height - first.point.height)
    end, chance = accept(uniforms[2], here, there, gain)
    chances = jnp.zeros_like(sizes).at[order].set(chances)
    return end, jnp.where(kinds == Kind.RENEWAL, chance * chances, chances)


def _is_alone(prior: Any, size: int) -> Array | bool:
    numbers = capabilities.latent_numbers(prior, size)
    return True if numbers is None else jnp.bincount(numbers, length=size)[numbers] == 1
