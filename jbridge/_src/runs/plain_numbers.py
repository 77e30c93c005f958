"""Families and priors as plain data, which is how a run holds them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jbridge._src.core.distributions import DISTRIBUTIONS
from jbridge._src.core.family import Family
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.part import P
from jbridge._src.core.placement import as_hashable, is_by_column
from jbridge._src.core.prior import Block
from jbridge._src.errors import checks
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.priors.catalogue import PRIORS


def plain(part: P) -> P:
    """With its numbers as floats or new arrays, so that a saved run builds the very same model.

    They are checked now, before any is rescaled, so that an error quotes the number given.
    """
    if type(part) not in (*FAMILIES.values(), *PRIORS.values(), Blockwise):
        return part
    fields = dataclasses.fields(part)  # type: ignore[arg-type]
    given = {x.name: getattr(part, x.name) for x in fields if not x.metadata}
    part = part.replace(
        **{x: dict(as_hashable(y)) if is_by_column(y) else as_plain(y) for x, y in given.items()}
    )
    if isinstance(part, Family):
        with jax.enable_x64(True):
            part.checked(Inputs(np.dtype(float)))
    return part


def as_plain(prior: Any) -> Any:
    if isinstance(prior, DISTRIBUTIONS):
        return type(prior)(*map(as_plain, vars(prior).values()))
    if isinstance(prior, tuple) and prior and isinstance(prior[0], Block):
        return tuple(dataclasses.replace(x, prior=plain(x.prior)) for x in prior)
    checks.refuse_mask("A prior", prior)
    values = np.asarray(prior)
    if values.dtype.kind not in "biuf":
        return prior  # a function, or something for the model to refuse
    return values.astype(np.float64) if values.ndim else float(values)
