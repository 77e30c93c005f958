"""The coefficients, under a prior that is a mixture of uniforms.

The paper's triangles reach β only through a box |βⱼ| ≤ bⱼ, and bⱼ given βⱼ has survival function
f(b)/f(βⱼ) for the prior f. That holds for any decreasing f, so this also samples a `penalty`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State, merge
from jbridge._src.model.model import Model
from jbridge._src.moves.normal_mixture import accept
from jbridge._src.moves.slicing import slice_in_box
from jbridge._src.random import bits
from jbridge._src.solvers.truncated import update_in_box


class Box(Move):
    """Draw a bound on each coefficient, then the family's latents, then β within the bounds."""

    reports_failures = True
    name = "box"
    needs_all_rows = True

    def require_supported(self, model: Model) -> None:
        if model.solver.name not in ("cholesky", "diagonal"):
            alternative = 'sampler="stable", or ' if model.prior.gives("draw_precision") else ""
            raise ValueError(
                f"The triangle sampler, which a penalty needs too, does not work with solver="
                f'"{model.solver.name}". Use {alternative}a dense design with solver="cholesky".'
            )
        capabilities.require_box(model.prior)

    def prepare(self, model: Model) -> Model:
        return model.with_design(model.design.with_axes())

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        return capabilities.carry(model.prior, model.shrunk(position), position, None)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        slice_key, beta_key = bits.split(key)
        bound, slice_info = draw_bound(slice_key, model, state.position, state.memory)
        position, beta_info = update_beta_in_box(beta_key, model, state.position, bound)
        memory = state.memory and capabilities.carry(
            model.prior, model.shrunk(position), position, slice_info
        )
        return state._replace(position=position, memory=memory), merge(slice_info, beta_info)


def draw_bound(
    key: Array, model: Model, position: Position, memory: dict[str, Array]
) -> tuple[Array, Info]:
    beta = model.shrunk(position)
    bound, info = capabilities.draw_slice(model.prior, key, beta, position, memory)
    return jnp.maximum(bound, abs(beta)), info  # the maximum undoes rounding only


def update_beta_in_box(
    key: Array, model: Model, position: Position, bound: Array
) -> tuple[dict[str, Array], Info]:
    if not model.family.gives("augment"):
        return slice_in_box(key, model, position, bound)
    latent_key, box_key = bits.split(key)
    columns = model.columns
    solution = update_in_box(
        box_key,
        model.design,
        model.augment(latent_key, position),
        columns.gaussian_prior(),
        columns.spread(bound, jnp.inf),
        columns.join(position),
    )
    return accept(model, position, solution)
