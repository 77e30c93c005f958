"""The parameters of the prior and of the family, with all local latent variables integrated out."""

from jbridge._src.model.model import Model
from jbridge._src.moves.group import Group
from jbridge._src.moves.random_walk import RandomWalk
from jbridge._src.protocols.move import Move
from jbridge._src.protocols.parametric import Parametric


class Hyperparameters(Group):
    """Update the prior's parameters and then the family's, given the coefficients.

    It runs the `moves()` of each, or else a `RandomWalk` for each sampled parameter. Integrating
    the latents out is why τ mixes well, and why no move may keep one from an earlier sweep.
    """

    name = "hyperparameters"

    def members(self, model: Model) -> tuple[Move | None, ...]:
        return moves_of(model.prior) + moves_of(model.family)


def moves_of(part: Parametric) -> tuple[Move | None, ...]:
    return tuple(part.moves() if part.gives("moves") else map(RandomWalk, part.sampled))
