"""The parameters of the prior and of the family, with all local latent variables integrated out."""

import math

from jbridge._src.core.move import Move
from jbridge._src.core.parameter import SHRUNK, Parameter
from jbridge._src.core.parametric import Parametric
from jbridge._src.core.prior import blocks_of
from jbridge._src.model.model import Model
from jbridge._src.moves.block_moves import BlockMoves
from jbridge._src.moves.group import Group
from jbridge._src.moves.leapfrog import Leapfrog
from jbridge._src.moves.over_relaxation import require_rho
from jbridge._src.moves.random_walk import RandomWalk

_LONG = 8  # elements, from which gradients pay


class Hyperparameters(Group):
    """Update the prior's parameters and then the family's, given the coefficients.

    It runs the `moves()` of each, or else a `RandomWalk` for each sampled parameter, or Hamiltonian
    steps for a long vector. Integrating the latents out is why τ mixes well, and why no move may
    keep one from an earlier sweep.

    Args:
        rho: If given, gamma conditionals are over-relaxed by it, which also needs no loop.
    """

    name = "hyperparameters"

    rho: float | None = None

    def __post_init__(self) -> None:
        require_rho(self.rho or 0)

    def members(self, model: Model) -> tuple[Move, ...]:
        moves = prior_moves(model) + moves_of(model.family)
        return moves if self.rho is None else tuple(x.relaxed(self.rho) for x in moves)


def prior_moves(model: Model, name: str | None = None) -> tuple[Move, ...]:
    """Those of every block; or only those with that name."""
    moves: list[Move] = []
    for block in blocks_of(model.prior):
        own = tuple(x for x in moves_of(block.prior) if name in (None, x.name))
        moves += [BlockMoves(block.name, own)] * bool(own) if block.name else own
    return tuple(moves)


def moves_of(part: Parametric) -> tuple[Move, ...]:
    if part.gives("moves"):
        return tuple(part.moves())
    return tuple(_move_for(each) for each in part.parameters() if each.kind == "sampled")


def _move_for(parameter: Parameter) -> Move:
    is_long = parameter.shape == (SHRUNK,) or math.prod(parameter.shape) >= _LONG
    is_smooth = not callable(parameter.support)
    return (Leapfrog if is_long and is_smooth else RandomWalk)(parameter.name)
