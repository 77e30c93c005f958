"""What a prior may have besides its protocol, and what is assumed if it does not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.capabilities.hooks import hook
from jbridge._src.core.parameter import Position
from jbridge._src.core.parametric import with_defaults
from jbridge._src.core.part import lacks, require_method
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Prior, blocks_of
from jbridge._src.core.state import Info
from jbridge._src.errors.failures import Failure, flag
from jbridge._src.random import bits

# From some randomness, a few coefficients and their precisions, to new precisions.
Redraw = Callable[[Any, Array, Array], Array]

# Fields that depend on the columns


@hook
def with_fit_defaults(
    prior: Prior, placement: Placement, standardize: bool, is_wide: bool, count: float
) -> Prior:
    """In place of `default_priors`, if they depend on the columns or the `count` of rows."""
    return with_defaults(prior, prior.default_priors(standardize, is_wide))


@hook
def with_shape_learnt(prior: Prior, placement: Placement) -> Prior:
    """Before those, if the columns are many: with a prior on how sparse it is, if that is unset."""
    return prior


@hook
def placed(prior: Prior, placement: Placement) -> Prior:
    """With whatever it was given for each column spread over its coefficients."""
    return prior


# A global scale


@hook
def can_rescale(prior: Prior) -> bool:
    """Whether a sampled parameter sets the scale of every coefficient, and nothing else."""
    return False


@hook
def rescale(prior: Prior, position: Position, factor: Array) -> tuple[dict[str, Array], Array]:
    """That parameter for β times `factor`, and its log density in the log of that."""
    raise lacks(prior, "rescale")


# More about a scale mixture


@hook
def latent_numbers(prior: Prior, size: int) -> Array | None:
    """If coefficients can share a latent precision, the number of each one's, below `size`."""
    return None


@hook
def kinds(prior: Prior, size: int) -> Array | None:
    """Numbers that are equal where two coefficients can change places. NaN is like no other."""
    return None


@hook
def redrawing(
    prior: Prior, key: Array, count: int, places: Array, beta: Array, position: Position
) -> tuple[Any, Redraw]:
    """A Gibbs step for the precisions at `places`, and the randomness for `count` of them.

    A place may be past the end, and then what it gets is ignored. A step may keep an old
    precision where an attempt is rejected, since that chance does not depend on the old value.
    """

    def redraw(key: Array, few: Array, old: Array) -> Array:
        drawn = prior.draw_precision(key, beta.at[places].set(few, mode="drop"), position)
        return jnp.broadcast_to(drawn, beta.shape).astype(old.dtype).at[places].get(mode="clip")

    return bits.split(key, count), redraw


@hook
def has_closed_form(prior: Prior) -> bool:
    """Whether its precisions are drawn without rejection."""
    return True


@hook
def sticks_at_zero(prior: Prior) -> bool:
    """Whether it has a pole there, which a coefficient is slow to leave."""
    return False


# Exact zeros


@hook
def has_zeros(prior: Prior) -> bool:
    """Whether it puts mass on exact zeros."""
    return False


@hook
def log_inclusion_odds(prior: Prior, position: Position) -> Array | float:
    """Of each coefficient's unit, or of all alike."""
    return jnp.inf


@hook
def unit_leaders(prior: Prior, size: int) -> Array | None:
    """If coefficients go in and out together, the place of the first in each one's unit."""
    return None


@hook
def largest_unit(prior: Prior) -> int:
    """The most coefficients that do."""
    return 1


@hook
def draw_included_precision(
    prior: Prior, key: Array, places: Array, beta: Array, position: Position
) -> Array:
    """`draw_precision` at `places`. An excluded coefficient's is drawn from its prior."""
    return jnp.broadcast_to(prior.draw_precision(key, beta, position), beta.shape)[places]


# Local variances at their prior quantiles


@hook
def can_reshape(prior: Prior) -> bool:
    """Whether it has the next three, for `moves.Reshaping`."""
    return False


@hook
def draw_scores(
    prior: Prior, key: Array, beta: Array, position: Position
) -> tuple[Array, Array, Array]:
    """The latents as scores, whose law hardly depends on its parameters: given β, and spare ones.

    Their last axis has the coefficients. The spares come from a fixed law that is close to the
    prior. The third result stacks a rough log variance for each set, free of the parameters.
    """
    raise lacks(prior, "draw_scores")


@hook
def variances_at(prior: Prior, scores: Array, position: Position) -> tuple[Array, Array]:
    """Each log variance, and its share of the log of the scores' prior over that fixed law."""
    raise lacks(prior, "variances_at")


@hook
def shape_parameter(prior: Prior) -> str | None:
    """The name of a sampled parameter that sets how sparse it is."""
    return None


@hook
def has_broad_shape(prior: Prior) -> bool:
    """Whether that may range over orders of magnitude, so that it is slow even if p < n."""
    return False


@hook
def reshape(
    prior: Prior, position: Position, shift: Array, log_factor: Array
) -> tuple[dict[str, Array], Array]:
    """Its parameters after a step in the shape and then a `rescale`; and their log density."""
    return rescale(prior, position, jnp.exp(log_factor))


# More about a box


@hook
def prefers_box(prior: Prior) -> bool:
    """Whether a bound is cheaper to draw than a precision."""
    return False


@hook
def require_box(prior: Prior) -> None:
    """Raise if its fields rule `draw_bound` out."""
    require_method(prior, "draw_bound", "the triangle sampler needs")


@hook
def draw_slice(
    prior: Prior, key: Array, beta: Array, position: Position, memory: dict[str, Array]
) -> tuple[Array, Info]:
    """`draw_bound`, for a prior that has more latents to report or to carry."""
    bound = prior.draw_bound(key, beta, position)
    return bound, Info(flag(jnp.isnan(bound).any(), Failure.NOT_FINITE))


@hook
def carry(prior: Prior, beta: Array, position: Position, info: Info | None) -> dict[str, Array]:
    """The memory for the next `draw_slice`, given the report of the last, if any."""
    return {}


# A tie to the noise


@hook
def noise_repulsion(prior: Prior) -> Any:
    """If it depends on the noise's scale, the power of that at which it vanishes near 0."""
    return None


@hook
def log_tie(prior: Prior, position: Position) -> Array | float:
    """The terms of `log_prior` that depend on the family's parameters."""
    return 0.0


@hook
def draw_given(prior: Prior, key: Array, noise: Position) -> dict[str, Array]:
    """`draw_parameters`, given the family's."""
    return prior.draw_parameters(key)


# After the fit


@hook
def log_density_at(
    prior: Prior, place: Array, values: Array, beta: Array, position: Position
) -> Array:
    """Along one coefficient that shares no latent. The prior may treat each differently."""
    return jax.vmap(lambda x: prior.log_density(beta.at[place].set(x), position).sum())(values)


@hook
def simulate_beside(
    prior: Prior,
    key: Array,
    shared_key: Array,
    place: int,
    count: int,
    beta: Array,
    position: Position,
) -> Array:
    """More coefficients like the one at `place`. Any latent they share takes `shared_key`."""
    require_method(prior, "simulate", 'new_levels="prior" needs')
    return prior.simulate(key, count, position)


@hook
def power_form(prior: Prior, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
    """α, and the log density as a function of Σ|β|^α with the parameters integrated out."""
    raise lacks(
        prior, "power_form", "says that it is a bridge: posterior_mode needs the bridge prior"
    )


# Checks


@hook
def may_have_no_mean(prior: Prior) -> bool:
    """Whether its tails may be so heavy that separable classes leave β with no mean."""
    return True


@hook
def check_draws(prior: Prior, draws: dict[str, Any]) -> None:
    """Warn of anything in a finished run that would mislead."""


@hook
def improper(part: Any) -> str | None:
    """If the prior on a prior's or a family's parameters cannot be drawn from, what to change."""
    return None


# What follows from those


def can_be_zero(prior: Prior, size: int) -> np.ndarray:
    """For each coefficient of a prior that has been placed, whether its block `has_zeros`."""
    flags = np.zeros(size, bool)
    for block in blocks_of(prior):
        flags[block.index] = has_zeros(block.prior)
    return flags


def refuse_zeros(prior: Prior, mover: str) -> None:
    if has_zeros(prior):
        raise ValueError(
            f'{mover} cannot move a coefficient to or from an exact zero. Use sampler="auto", or '
            "jbridge.moves.Inclusion."
        )


def needs_box(prior: Prior) -> bool:
    """Whether the triangle sampler is the only one that it brings the means for."""
    others = prior.gives("draw_precision") or prior.gives("coefficient_moves")
    return prior.gives("draw_bound") and not others
