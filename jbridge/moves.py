"""The built-in moves, for `jbridge.sweep`. Subclass `jbridge.Move` for another."""

from jbridge._src.moves.blocks import Blocks
from jbridge._src.moves.box import Box
from jbridge._src.moves.exchange import Exchange
from jbridge._src.moves.hamiltonian import Hamiltonian
from jbridge._src.moves.hyperparameters import Hyperparameters
from jbridge._src.moves.inclusion import Inclusion
from jbridge._src.moves.jump import Jump
from jbridge._src.moves.nested import Nested
from jbridge._src.moves.normal_mixture import NormalMixture
from jbridge._src.moves.over_relaxation import OverRelaxation
from jbridge._src.moves.random_walk import RandomWalk
from jbridge._src.moves.rescaling import Rescaling
from jbridge._src.moves.reshaping import Reshaping
from jbridge._src.moves.whitened import Whitened

__all__ = [
    "Blocks",
    "Box",
    "Exchange",
    "Hamiltonian",
    "Hyperparameters",
    "Inclusion",
    "Jump",
    "Nested",
    "NormalMixture",
    "OverRelaxation",
    "RandomWalk",
    "Rescaling",
    "Reshaping",
    "Whitened",
]
