"""What families and priors share: parameters of their own."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.protocols.inputs import Inputs
from jbridge._src.protocols.move import Move
from jbridge._src.protocols.parameter import Parameter, Position
from jbridge._src.protocols.part import BUILT_IN, Part, UnsuitableError


class Parametric(Part):
    def parameters(self) -> tuple[Parameter, ...]:
        """Its parameters, in the order that a summary lists them."""
        return ()

    def log_prior(self, position: Position) -> Array | float:
        """The joint log prior of the sampled ones. It is required if there are any."""
        return 0.0

    def values(self, position: Position) -> dict[str, Array]:
        """Every parameter's value. It is required if any is fixed or derived."""
        return {name: position[name] for name in self.sampled}

    def moves(self) -> tuple[Move | None, ...]:
        """Moves, run in order, that update the sampled ones with all latents integrated out.

        Without it each gets a random walk. A None does nothing but take a key.
        """
        raise self.lacks("moves")

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        """The sampled ones, drawn from their prior."""
        if self.sampled:
            raise self.lacks("draw_parameters", "a draw from the prior needs")
        return {}

    @property
    def sampled(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters() if each.kind == "sampled")

    def checked(self, inputs: Inputs) -> Self:
        """As a model holds it: checked, with its numbers in the model's dtype."""

        def convert(leaf: Any) -> Any:
            is_real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, inputs.dtype if is_real else None)

        return jax.tree.map(convert, self)

    def improper(self) -> str | None:
        """If its prior cannot be drawn from, what to change."""
        return None

    def with_defaults(self, defaults: dict[str, Any]) -> Self:
        return self.replace(**{x: defaults[x] for x in defaults if getattr(self, x) is None})

    def require_complete(self) -> None:
        parent = next((cls for cls in type(self).__mro__ if cls in BUILT_IN.values()), None)
        for method in ("log_likelihood", "log_density", "log_prior", "parameters"):
            is_changed = getattr(type(self), method, None) is not getattr(parent, method, None)
            if parent and is_changed and not self.is_built_in:
                raise UnsuitableError(
                    f"{type(self).__name__} changes {method}(), but inherits updates that are "
                    f"exact only for {parent.__name__}'s. Subclass jbridge.Family or Prior instead."
                )
        declared = self.parameters()
        if not isinstance(declared, tuple | list) or not all(
            isinstance(each, Parameter) for each in declared
        ):
            raise TypeError(
                f"{type(self).__name__}.parameters() must return a tuple of jbridge.Parameter, but "
                f"returned {declared!r}."
            )
        if self.sampled:
            self.require("log_prior", f"its parameter {self.sampled[0]!r} needs")
        if len(self.sampled) < len(declared):
            self.require("values", "its fixed and derived parameters need")
