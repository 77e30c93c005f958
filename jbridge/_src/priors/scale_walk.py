"""The move of a prior whose one parameter is a scale τ."""

import math
from typing import Any

from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State
from jbridge._src.model.model import Model
from jbridge._src.random import metropolis


class WalkTau(Move):
    """Random-walk steps on log τ, given β. `spread` is its sd given one coefficient, roughly."""

    reports_failures = True
    name = "tau"

    spread: float = 1.0

    def step_sizes(self, model: Model) -> dict[str, Any]:
        return {"tau": max(2.4 * self.spread / math.sqrt(model.columns.num_shrunk), 0.2)}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, beta = state.position, model.shrunk(state.position)
        tau, acceptance, failure = metropolis.walk_log(
            key,
            lambda tau: model.prior.log_joint(beta, {"tau": tau}),
            position["tau"],
            state.step_size["tau"],
        )
        return state._replace(position=position | {"tau": tau}), Info(failure, {"tau": acceptance})
