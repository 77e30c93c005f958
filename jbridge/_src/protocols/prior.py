"""The protocol of a shrinkage prior."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jbridge._src.failures import Failure, flag
from jbridge._src.protocols.parameter import Position
from jbridge._src.protocols.parametric import Parametric
from jbridge._src.protocols.state import Info
from jbridge._src.random import bits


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

    def tied_to(self, family: Any, size: int, noise_unit: float = 1.0) -> Self:
        """As a model with this family and this many shrunk coefficients holds it."""
        return self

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

    def redraw_noise(self, key: Array, shape: tuple[int, int], position: Position) -> Any:
        """For `shape[0]` calls of `redraw_precision` on `shape[1]` coefficients."""
        return bits.split(key, shape[0])

    def redraw_precision(self, noise: Any, beta: Array, position: Position, old: Array) -> Array:
        """A Gibbs step from `old`, for any few coefficients of a prior that treats all alike."""
        raise self.lacks("redraw_precision")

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
