"""Sampling with X split by rows. The compiler turns each sum over rows into an all-reduce."""

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jbridge._src import capabilities
from jbridge._src.model.model import Model
from jbridge._src.samplers.choice import tuned
from jbridge._src.samplers.sweep import Sampler
from jbridge._src.xla import sharding


def mesh_of(model: Model) -> Mesh | None:
    return sharding.splitting_mesh(model.likelihood.y)


def obstacle(sampler: Sampler, model: Model) -> str | None:
    """Why a sweep would have to gather the rows, if it would."""
    if model.solver.name not in ("cholesky", "diagonal"):
        return f'solver="{model.solver.name}" needs them all. Use "cholesky"'
    if capabilities.compares_rows(model.family):
        return f"the {model.family.name} family compares rows with each other. Share out the chains"
    if capabilities.is_least_squares(model.family):
        return None
    for move in sampler._sweep.leaves(model):
        if move.needs_all_rows:
            return (
                f"the {move.name} move needs them all. Pass sampler=jbridge.sweep("
                "jbridge.moves.Hyperparameters(), jbridge.moves.Hamiltonian())"
            )
    return None


def suited(choice: str | Sampler, sampler: Sampler, model: Model) -> Sampler:
    """ "auto" may fall back on a draw that needs every row, so there it is "tuned"."""
    is_open = (
        choice == "auto"
        and sampler.name == "tuned"
        and not capabilities.is_least_squares(model.family)
    )
    return tuned if is_open else sampler


def split(model: Model, mesh: Mesh) -> Model:
    """Under `jit`. Whatever else has a value for each row follows these."""
    by_rows = NamedSharding(sharding.automatic(mesh), PartitionSpec(sharding.ROW))
    num_rows = model.design.shape[0]

    def place(x: jax.Array) -> jax.Array:
        return lax.with_sharding_constraint(x, by_rows) if x.shape[:1] == (num_rows,) else x

    return jax.tree.map(place, model)
