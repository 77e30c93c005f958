"""The priors that files know by name."""

from jbridge._src.core.prior import Prior
from jbridge._src.priors.bridge import Bridge
from jbridge._src.priors.horseshoe import Horseshoe
from jbridge._src.priors.penalty import Penalty
from jbridge._src.priors.random_effects import RandomEffects

_ALL: tuple[type[Prior], ...] = Bridge, Horseshoe, Penalty, RandomEffects
PRIORS = {each.name: each for each in _ALL}
