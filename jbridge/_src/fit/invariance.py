"""Whether a family has the same likelihood once `fit` has centred and scaled y."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.family import Family
from jbridge._src.core.inputs import Inputs
from jbridge._src.tables.data import Data
from jbridge._src.xla import programs

_NUM_ROWS = 2000  # whatever the data have, so that one program serves them all
_FREE_VALUES = 0.1, 0.4, 0.7  # of the parameters, before they are constrained


def response_centre(family: Family, data: Data, centre: float, unit: float) -> float:
    """That centre; or 0 for a family, such as a Tobit, that compares y with a number of its own."""
    if not family.gives("rescaled") or capabilities.is_least_squares(family):
        return centre
    # By rank, so that both ends of y's range are among them.
    rows = np.flatnonzero(data.counts)
    ranks = np.linspace(0, len(rows) - 1, _NUM_ROWS).round().astype(int)
    rows = rows[np.argsort(data.y[rows])[ranks]]
    y, per_row = data.y[rows], {name: x[rows] for name, x in data.per_row.items()}
    for each in (centre, 0.0):
        if _is_same(family, y, per_row, each, unit):
            return each
    name = type(family).__name__
    other = "a row keyword is in y's units" + ", or a predictor is not" * bool(family.predictors)
    raise ValueError(
        f"{name}.rescaled(unit) must give the same likelihood for y / unit, but does not. Divide "
        f"each field that is in y's units by unit, and declare each parameter's units. If {other}, "
        "remove rescaled(), or pass standardize=False."
    )


def _is_same(family: Family, y: np.ndarray, per_row: Any, centre: float, unit: float) -> bool:
    """Up to a constant for each row, over a few predictors and parameters."""
    inputs, rng = Inputs(np.dtype(float)), np.random.default_rng(0)
    given, scaled = family.checked(inputs), family.rescaled(unit).checked(inputs)
    shape, pairs = (*capabilities.predictor_shape(family), len(y)), []
    for free in _FREE_VALUES:
        # Not too near y, where a density may have a cusp that magnifies rounding.
        eta = (y + unit * rng.uniform(0.1, 1, shape) * rng.choice([-1, 1], shape)).T
        pairs.append(_log_likelihoods(given, scaled, eta, y, per_row, free, centre, unit))
    one, other = np.stack([np.array(pair) for pair in pairs], axis=1)
    rounding = 1000 * np.finfo(float).eps * (abs(y) + abs(centre)) / unit
    with np.errstate(invalid="ignore"):
        limit = (1e-6 + rounding) * (1 + np.maximum(abs(one), abs(other)).max(axis=0))
        return not (np.ptp(one - other, axis=0) > limit).any()


@functools.partial(programs.jit, compiler_options={"xla_backend_optimization_level": 0})
def _log_likelihoods(
    given: Family,
    scaled: Family,
    eta: Array,
    y: Array,
    per_row: dict[str, Array],
    free: float,
    centre: float,
    unit: float,
) -> tuple[Array, Array]:
    """Of one state of the model, in the user's units and in the scaled ones."""
    position, unscaled = {}, {}
    for each in (x for x in given.parameters() if x.kind == "sampled"):
        shape = each.domain.unconstrain(jnp.ones(each.shape)).shape
        position[each.name] = value = each.domain.constrain(jnp.full(shape, free))
        unscaled[each.name] = value * unit**each.units + each.shift * centre * (each.units == 1)
    shifted = (eta - centre) / unit, (y - centre) / unit
    return (
        given.log_likelihood(eta, y, given.values(unscaled) | per_row),
        scaled.log_likelihood(*shifted, scaled.values(position) | per_row),
    )
