"""The move that needs nothing but a declaration and a log density."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks, failures
from jbridge._src.errors.failures import Failure
from jbridge._src.model.model import Model, logdensity
from jbridge._src.random import bits, metropolis


class RandomWalk(Move):
    """Four random-walk Metropolis steps on one parameter, on the scale that frees its support.

    Args:
        parameter: The name of any sampled one, which is the move's name too.
        step_size: Where warm-up starts it.
        target_acceptance: By default 0.44 for a number, falling to 0.234 for a long vector.
    """

    reports_failures = True
    name = "random_walk"

    parameter: str
    step_size: float = 0.5
    target_acceptance: float | None = None

    def __post_init__(self) -> None:
        vars(self)["name"] = self.parameter

    def require_supported(self, model: Model) -> None:
        checks.require_choice("The parameter of a RandomWalk", self.parameter, model.sampled)
        if self.parameter == "beta":
            capabilities.refuse_zeros(model.prior, "RandomWalk")

    def targets(self, model: Model) -> dict[str, float]:
        size = math.prod(model.sampled[self.parameter].shape)
        return {self.parameter: self.target_acceptance or 0.234 + 0.206 / size}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        log_density, start = self.target(model, state.position)
        direction_key, walk_key = bits.split(key)
        shape = (metropolis.NUM_STEPS, *start.shape)
        directions = bits.normal(direction_key, shape, model.dtype)
        axes = tuple(range(1, len(shape)))
        directions /= jnp.sqrt((directions**2).mean(axis=axes, keepdims=True))
        scales = state.step_size[self.parameter] * directions
        end, height, chances = metropolis.walk_with_aux(walk_key, log_density, start, scales)
        return self.conclude(state, model, (start, end), height, chances.mean())

    def target(self, model: Model, position: Position) -> tuple[Callable[[Array], Any], Array]:
        """The log density on the free scale, with and without its support; and the point there."""
        name = self.parameter
        domain, conditional = model.sampled[name].domain, _conditional(model, position, name)

        def log_density(z: Array) -> tuple[Array, Array]:
            x = domain.constrain(z)
            height = conditional({**position, name: x}) + domain.log_jacobian(x).sum()
            return jnp.where(jnp.all(domain.contains(x)), height, -jnp.inf), height

        return log_density, domain.unconstrain(position[name])

    def conclude(
        self, state: State, model: Model, ends: tuple[Array, Array], height: Array, chance: Array
    ) -> tuple[State, Info]:
        """`ends` are the first and last points on the free scale."""
        name, position = self.parameter, state.position
        domain = model.sampled[name].domain
        value = jnp.where(jnp.all(ends[0] == ends[1]), position[name], domain.constrain(ends[1]))
        is_inside = jnp.isfinite(height) & jnp.all(domain.contains(value))
        cancelled = model.likelihood.cancelled() if name in model.family.sampled else 0
        failure = failures.first(
            failures.density_failure(jnp.asarray(cancelled, model.dtype)),
            failures.flag(~is_inside, Failure.OUTSIDE_PRIOR),
            failures.density_failure(height),
        )
        return state._replace(position=position | {name: value}), Info(failure, {name: chance})


def _conditional(model: Model, position: Position, name: str) -> Callable[[Position], Array]:
    """The terms of the log density that depend on one parameter."""
    if name in model.prior.sampled:
        return lambda moved: model.prior.log_joint(model.shrunk(position), moved)
    if name not in model.family.sampled:
        return lambda moved: logdensity(model, moved)
    predictor, likelihood = model.predictor(position), model.likelihood
    return lambda moved: (
        model.tempered(likelihood.log_density(predictor, moved))
        + model.family.log_prior(moved)
        + capabilities.log_tie(model.prior, moved)
    )
