"""Over-relaxed draws of the coefficients (Adler, 1981), which cost nothing more."""

import math

from jax import Array

from jbridge._src.core.move import Move
from jbridge._src.core.state import Info, State, merge
from jbridge._src.errors import checks
from jbridge._src.errors.failures import range_failure
from jbridge._src.model.model import Model
from jbridge._src.moves import normal_mixture
from jbridge._src.random import bits


class OverRelaxation(Move):
    """`NormalMixture`, but β lands on the far side of its conditional mean m.

    The new β is m + ρ(β − m) + √(1 − ρ²) × noise. It works with every solver.

    Args:
        rho: In (−1, 1). At 0 it is a plain draw. Below −0.8 the tails mix worse.
    """

    reports_failures = True
    name = "over_relaxation"
    needs_all_rows = True

    rho: float = -0.7

    def __post_init__(self) -> None:
        require_rho(self.rho)

    def require_supported(self, model: Model) -> None:
        normal_mixture.NormalMixture().require_supported(model)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        (local_key, latent_key), position = bits.split(key), state.position
        precision = normal_mixture.draw_local_precision(local_key, model, position)
        normals = bits.normal(key, (model.num_normals,), model.dtype, stream=1)
        theta = model.columns.join(position)
        # A solver's draw is affine in its normals, so one solve serves for the mean and the noise.
        solution = model.solve(
            model.augment(latent_key, position),
            model.columns.gaussian_prior(precision),
            normals * (math.sqrt(1 - self.rho**2) / (1 - self.rho)),
            theta,
        )
        relaxed = (1 - self.rho) * solution.coefficients + self.rho * theta
        position, info = normal_mixture.accept(
            model, position, solution._replace(coefficients=relaxed)
        )
        return state._replace(position=position), merge(Info(range_failure(precision)), info)


def require_rho(rho: float) -> None:
    checks.require("rho", rho, lambda x: abs(x) < 1, "in (-1, 1)")
