"""The protocol of a shrinkage prior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jbridge._src.core.inputs import Inputs
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.parametric import Parametric, converted
from jbridge._src.core.part import lacks
from jbridge._src.xla.pytree import pytree, static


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

    Subclass it and write `log_density`. With `draw_precision` too, it gets the fastest moves.
    docs/extending.md has an example.
    """

    _required = ("log_density",)

    def log_density(self, beta: Array, position: Position) -> Array:
        """For each coefficient. It must include every term that depends on a sampled parameter."""
        raise lacks(self, "log_density")

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        """For a scale mixture of centred normals, each coefficient's precision given its value."""
        raise lacks(self, "draw_precision")

    def draw_bound(self, key: Array, beta: Array, position: Position) -> Array:
        """For a density f that falls with |β|, a bound with survival function f(b) / f(β)."""
        raise lacks(self, "draw_bound")

    def coefficient_moves(self) -> tuple[Move, ...]:
        """Moves for `beta` and any intercept, which "auto" then runs in place of its own."""
        raise lacks(self, "coefficient_moves")

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        """That many coefficients, drawn from the prior."""
        raise lacks(self, "simulate", "a draw from the prior needs")

    def default_priors(self, standardize: bool, is_wide: bool) -> dict[str, Any]:
        """In `fit`, values for those of its fields that are None. `is_wide` is whether p ≥ n."""
        return {}

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        """Dispersed values of its sampled parameters. Without it they start near their middle."""
        raise lacks(self, "start")

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        """As a model holds it: checked, with its numbers in the model's dtype."""
        return converted(self, inputs)

    def log_joint(self, beta: Array, position: Position) -> Array:
        """Of the coefficients and the sampled parameters together."""
        return self.log_density(beta, position).sum() + self.log_prior(position)


class Composite(Prior):
    """What a dict of blocks becomes."""

    members: tuple[Block, ...]


def blocks_of(prior: Prior) -> tuple[Block, ...]:
    return prior.members if isinstance(prior, Composite) else (Block(prior),)
