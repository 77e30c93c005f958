"""The protocol of a move."""

from typing import Any, ClassVar, Self

from jax import Array

from jbridge._src.core.parameter import Position
from jbridge._src.core.part import Part, lacks
from jbridge._src.core.state import Info, State

Model = Any  # a `jbridge.Model`, which holds families and priors, and so is defined above them


class Move(Part):
    """One update that leaves the posterior as it is. `jbridge.sweep` chains them into a sampler.

    Subclass it and write `step`. Any latent variable must be drawn and used within that one call.

    Attributes:
        name: What its report and its memory are filed under. By default, from the class's name.
        step_size: If it has this attribute, warm-up starts `state.step_size[name]` there, and
            tunes it until `info.acceptance_rate[name]` averages `target_acceptance`.
        target_acceptance: By default 0.44, the best for a random walk in one dimension.
    """

    _required = ("step",)
    reports_failures: ClassVar[bool] = False  # whether its result need not be checked
    needs_all_rows: ClassVar[bool] = False  # whether X may not be split, unless it is compressed

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        """Its first `state.memory`: a dict of arrays, which is saved with a run."""
        return {}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        """The next state, with a new `position` and perhaps `memory`, and a report."""
        raise lacks(self, "step")

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        """The state with a new `memory`, after `done` of the `total` warm-up sweeps.

        It is never called later, so it need not be exact, and may move the position too.
        """
        return state

    def require_supported(self, model: Model) -> None:
        """Raise a ValueError if it cannot move this model."""

    def step_sizes(self, model: Model) -> dict[str, Any]:
        """Where each of its step sizes starts, for a move that has several or suits them to X."""
        size = getattr(self, "step_size", None)
        return {} if size is None else {self.name: size}

    def prepare(self, model: Model) -> Model:
        """The model, with any work on X that every step would otherwise repeat."""
        return model

    def relaxed(self, rho: float) -> Self:
        """Its over-relaxed form, if it has one."""
        return self

    def targets(self, model: Model) -> dict[str, float]:
        return dict.fromkeys(self.step_sizes(model), getattr(self, "target_acceptance", 0.44))
