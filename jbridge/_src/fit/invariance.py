"""Whether a user's family has the same likelihood once `fit` has centred and scaled y."""

import jax.numpy as jnp
import numpy as np

from jbridge._src.protocols.family import Family
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.tables.data import Data

_MAX_ROWS = 2000


def response_centre(family: Family, data: Data, centre: float, unit: float) -> float:
    """That centre; or 0 for a family, such as a Tobit, that compares y with a number of its own."""
    if family.is_built_in or not family.gives("rescaled"):
        return centre
    data = data.present
    # By rank, so that both ends of y's range are among them.
    ranks = np.linspace(0, len(data.y) - 1, min(len(data.y), _MAX_ROWS)).round().astype(int)
    data = data.take(np.argsort(data.y)[ranks])
    for each in (centre, 0.0):
        if _is_same(family, data, each, unit):
            return each
    name = type(family).__name__
    raise ValueError(
        f"{name}.rescaled(unit) must give the same likelihood for y / unit, but does not. Divide "
        "each field that is in y's units by unit, and declare each parameter's units. If a row "
        "keyword is in y's units, remove rescaled(), or pass standardize=False."
    )


def _is_same(family: Family, data: Data, centre: float, unit: float) -> bool:
    """Up to a constant for each row, over a few predictors and parameters."""
    inputs, rng, gaps = Inputs(np.dtype(float)), np.random.default_rng(0), []
    given, scaled = family.checked(inputs), family.rescaled(unit).checked(inputs)
    sampled = [each for each in family.parameters() if each.kind == "sampled"]
    y, per_row = jnp.asarray(data.y), {name: jnp.asarray(x) for name, x in data.per_row.items()}
    for free in (0.1, 0.4, 0.7):
        position = {}
        for each in sampled:
            shape = each.domain.unconstrain(jnp.ones(each.shape)).shape
            position[each.name] = each.domain.constrain(jnp.full(shape, free))
        unscaled = {
            x.name: position[x.name] * unit**x.units + x.shift * centre * (x.units == 1)
            for x in sampled
        }
        eta = y + unit * rng.uniform(-1, 1, len(y))
        one = given.log_likelihood(eta, y, given.values(unscaled) | per_row)
        shifted = (eta - centre) / unit, (y - centre) / unit
        gaps.append(one - scaled.log_likelihood(*shifted, scaled.values(position) | per_row))
    spread = np.ptp(gaps, axis=0)
    return not (spread > 1e-6 * (1 + np.abs(gaps).max(axis=0))).any()
