"""What families and priors share: parameters of their own."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.core.inputs import Inputs
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.part import P, Part, lacks, require_method


class Parametric(Part):
    _required: ClassVar[tuple[str, ...]] = ()

    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, in the order that a summary lists them."""
        return ()

    def log_prior(self, position: Position) -> Array | float:
        """The joint log prior of the sampled ones. It is required if there are any."""
        return 0.0

    def values(self, position: Position) -> dict[str, Array]:
        """Every parameter's value. It is required if any is fixed or derived."""
        return {name: position[name] for name in self.sampled}

    def moves(self) -> tuple[Move, ...]:
        """Moves, run in order, that update the sampled ones with all latents integrated out.

        Without it each gets a random walk, or Hamiltonian steps if it is long.
        """
        raise lacks(self, "moves")

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        """The sampled ones, drawn from their prior."""
        if self.sampled:
            raise lacks(self, "draw_parameters", "a draw from the prior needs")
        return {}

    @property
    def sampled(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters() if each.kind == "sampled")


def converted(part: P, inputs: Inputs) -> P:
    """With its numbers in the model's dtype."""

    def convert(leaf: Any) -> Any:
        is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, inputs.dtype if is_real else None)

    return jax.tree.map(convert, part)


def with_defaults(part: P, defaults: dict[str, Any]) -> P:
    return part.replace(**{x: defaults[x] for x in defaults if getattr(part, x) is None})


def require_complete(part: Parametric) -> None:
    declared = part.parameters()
    if not isinstance(declared, tuple | list) or not all(
        isinstance(each, Parameter) for each in declared
    ):
        raise TypeError(
            f"{type(part).__name__}.parameters() must return a tuple of jbridge.Parameter, but "
            f"returned {declared!r}."
        )
    if part.sampled:
        require_method(part, "log_prior", f"its parameter {part.sampled[0]!r} needs")
    if len(part.sampled) < len(declared):
        require_method(part, "values", "its fixed and derived parameters need")
