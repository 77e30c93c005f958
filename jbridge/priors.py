"""The built-in shrinkage priors. Subclass `jbridge.Prior` for another."""

from jbridge._src.priors.bridge import Bridge
from jbridge._src.priors.horseshoe import Horseshoe
from jbridge._src.priors.penalty import Penalty
from jbridge._src.priors.random_effects import RandomEffects

__all__ = ["Bridge", "Horseshoe", "Penalty", "RandomEffects"]
