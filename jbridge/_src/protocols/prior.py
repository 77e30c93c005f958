"""The protocol of a shrinkage prior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.failures import Failure, flag
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.protocols.parameter import Position
from jbridge._src.protocols.parametric import Parametric
from jbridge._src.protocols.placement import Placement
from jbridge._src.protocols.state import Info
from jbridge._src.pytree import pytree, static
from jbridge._src.random import bits

# From some randomness, a few coefficients and their precisions, to new precisions.
Redraw = Callable[[Any, Array, Array], Array]


class Setting(NamedTuple):
    """What a prior may depend on in the model that holds it."""

    size: int  # how many coefficients it has
    standard_error: Callable[[], Any]  # roughly, of the coefficient of a column with variance 1
    family: Any = None  # or None, for a noise of variance 1
    noise_unit: float = 1.0  # what the family's variance is multiplied by


@pytree
class Block:
    """Some of the shrunk coefficients, and their prior."""

    prior: Any
    name: str = static(default="")
    # As the user gave them; in a model, rising places among the shrunk. None is all that are left.
    columns: Any = static(default=None)

    @property
    def suffix(self) -> str:
        return self.name and f"_{self.name}"

    @property
    def index(self) -> slice | np.ndarray:
        return slice(None) if self.columns is None else as_index(self.columns)

    def view(self, position: Mapping[str, Any]) -> Position:
        """With its parameters under the names that its prior knows."""
        names = {each.name: each.name + self.suffix for each in self.prior.parameters()}
        return {**position, **{x: position[full] for x, full in names.items() if full in position}}

    def outward(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return {name + self.suffix: value for name, value in entries.items()}


def as_index(places: tuple[int, ...]) -> slice | np.ndarray:
    """A slice, if these rising places have no gap, since XLA reads that with no gather."""
    is_run = places[-1] - places[0] == len(places) - 1
    return slice(places[0], places[-1] + 1) if is_run else np.array(places)


class Prior(Parametric):
    """The prior of the shrunk coefficients, given parameters of its own.

    Subclass it and write `log_density`, with `draw_precision` for the stable sampler or
    `draw_bound` for the triangle sampler. docs/extending.md has an example.
    """

    required = ("log_density",)

    def log_density(self, beta: Array, position: Position) -> Array:
        """For each coefficient. It must include every term that depends on a sampled parameter."""
        raise self.lacks("log_density")

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        """For a scale mixture of centred normals, each coefficient's precision given its value."""
        raise self.lacks("draw_precision")

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        """For a density f that falls with |β|, a bound with survival function f(b) / f(β)."""
        raise self.lacks("draw_bound")

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        """That many coefficients, drawn from the prior."""
        raise self.lacks("simulate", "a draw from the prior needs")

    def default_priors(self, standardize: bool, is_wide: bool) -> dict[str, Any]:
        """In `fit`, values for those of its fields that are None. `is_wide` is whether p ≥ n."""
        return {}

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        """Dispersed values of its sampled parameters. Without it they start near their middle."""
        raise self.lacks("start")

    # The rest serve the built-in priors, and may change.

    def log_joint(self, beta: Array, position: Position) -> Array:
        return self.log_density(beta, position).sum() + self.log_prior(position)

    def simulate_beside(
        self, key: Array, shared_key: Array, place: int, count: int, beta: Array, position: Position
    ) -> Array:
        """More coefficients like the one at `place`. Any latent they share takes `shared_key`."""
        self.require("simulate", 'new_levels="prior" needs')
        scales = getattr(self, "relative_scale", None) if self.is_built_in else None
        alone = self if scales is None else self.replace(relative_scale=scales[place])
        return alone.simulate(key, count, position)

    def posed(self, placement: Placement, standardize: bool, is_wide: bool, count: float) -> Self:
        """With `fit`'s defaults, for data of `count` observations."""
        return self.with_defaults(self.default_priors(standardize, is_wide))

    def placed(self, placement: Placement) -> Self:
        """With whatever it was given for each column spread over its coefficients."""
        return self

    def bound(self, inputs: Inputs, setting: Setting) -> Self:
        """Once it is `placed`, as a model holds it."""
        return self.checked(inputs)

    def blocks(self) -> tuple[Block, ...]:
        return (Block(self),)

    def latent_numbers(self, size: int) -> Array | None:
        """If coefficients can share a latent precision, the number of each one's, below `size`."""
        return None

    def log_density_at(self, place: Array, values: Array, beta: Array, position: Position) -> Array:
        """Along one coefficient that shares no latent. The prior may treat each differently."""
        return jax.vmap(lambda x: self.log_density(beta.at[place].set(x), position)[place])(values)

    @property
    def noise_repulsion(self) -> Any:
        """If it depends on the noise's scale, the power of that at which it vanishes near 0."""
        return None

    def log_tie(self, position: Position) -> Array | float:
        """The terms of `log_prior` that depend on the family's parameters."""
        return 0.0

    def draw_given(self, key: Array, noise: Position) -> dict[str, Array]:
        """`draw_parameters`, given the family's."""
        return self.draw_parameters(key)

    def check_draws(self, draws: dict[str, Any]) -> None:
        """Warn of anything in a finished run that would mislead."""

    def redrawing(
        self, key: Array, count: int, places: Array, beta: Array, position: Position
    ) -> tuple[Any, Redraw]:
        """A Gibbs step for the precisions at `places`, and the randomness for `count` of them.

        A place may be past the end, and then what it gets is ignored. A step may keep an old
        precision where an attempt is rejected, since that chance does not depend on the old value.
        """

        def redraw(key: Array, few: Array, old: Array) -> Array:
            drawn = self.draw_precision(key, beta.at[places].set(few, mode="drop"), position)
            return jnp.broadcast_to(drawn, beta.shape).astype(old.dtype).at[places].get(mode="clip")

        return bits.split(key, count), redraw

    @property
    def sticks_at_zero(self) -> bool:
        """Whether it has a pole there, which a coefficient is slow to leave."""
        return False

    @property
    def has_closed_form(self) -> bool:
        """Whether its precisions are drawn without rejection."""
        return True

    @property
    def may_have_no_mean(self) -> bool:
        return True

    @property
    def can_rescale(self) -> bool:
        """Whether a sampled parameter sets the scale of every coefficient, and nothing else."""
        return False

    def rescale(self, position: Position, factor: Array) -> tuple[dict[str, Array], Array]:
        """That parameter for β times `factor`, and its log density in the log of that."""
        raise self.lacks("rescale")

    def power_form(self, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
        """α, and the log density as a function of Σ|β|^α with the parameters integrated out."""
        raise self.lacks(
            "power_form", "says that it is a bridge: posterior_mode needs the bridge prior"
        )

    def prefers_box(self) -> bool:
        """Whether a bound is cheaper to draw than a precision."""
        return False

    def require_box(self) -> None:
        self.require("draw_bound", "the triangle sampler needs")

    def draw_slice(
        self, key: Array, beta: Array, position: Position, memory: dict[str, Array]
    ) -> tuple[Array, Info]:
        """`draw_bound`, for a prior that has more latents to report or to carry."""
        bound = self.draw_bound(key, beta, position)
        return bound, Info(flag(jnp.isnan(bound).any(), Failure.NOT_FINITE))

    def carry(self, beta: Array, position: Position, info: Info | None) -> dict[str, Array]:
        """The memory for the next `draw_slice`, given the report of the last, if any."""
        return {}
