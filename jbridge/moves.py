"""The built-in moves, for `jbridge.sweep`. Subclass `jbridge.Move` for another."""

from jbridge._src.moves.box import Box
from jbridge._src.moves.hyperparameters import Hyperparameters
from jbridge._src.moves.normal_mixture import NormalMixture
from jbridge._src.moves.random_walk import RandomWalk

__all__ = ["Box", "Hyperparameters", "NormalMixture", "RandomWalk"]
