"""From `fit`'s arguments to a problem: the checks that only this layer can make, and defaults."""

import math
from typing import Any

import jax
import numpy as np

from jbridge._src import checks
from jbridge._src.model.assembly import require_distinct_names
from jbridge._src.protocols.distributions import Beta, Flat, Gamma, InverseGamma, Normal
from jbridge._src.protocols.family import Family
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.protocols.part import P
from jbridge._src.protocols.prior import Prior
from jbridge._src.runs.problem import Problem
from jbridge._src.tables.data import Data
from jbridge._src.tables.scaling import Scaling, choose_scaling, response_sd


def pose(
    data: Data,
    family: Family,
    prior: Prior,
    column_priors: dict[str, Any],
    *,
    intercept: bool,
    standardize: bool,
    unshrunk: tuple[int, ...],
    solver: str,
) -> Problem:
    """Call it with float64 enabled."""
    checks.require_flag("intercept", intercept)
    checks.require_flag("standardize", standardize)
    family = plain(family.for_classes(data.classes) if data.classes else family)
    require_distinct_names(family, prior)
    priors = {name: _as_plain(value) for name, value in column_priors.items()}
    _check_column_priors(data, unshrunk, priors)

    # Under a flat prior, centring only renames the intercept, and saves precision.
    centre = intercept and (standardize or not isinstance(priors.get("intercept_prior"), Normal))
    if family.has_own_intercept:
        intercept, centre = False, standardize
    scaling = choose_scaling(
        data, centre=centre, standardize=standardize, continuous=family.gives("rescaled")
    )
    may_fit_exactly = scaling.kept.sum() + intercept >= np.count_nonzero(data.weights)
    family = family.with_defaults(family.default_priors(response_sd(data), may_fit_exactly))
    prior = plain(prior).with_defaults(prior.default_priors(standardize))
    width = family.default_slab if standardize else math.inf
    priors = _default_column_priors(width, scaling, intercept, unshrunk) | priors
    return Problem(
        data, scaling, family, prior, priors, bool(intercept), bool(standardize), unshrunk, solver
    )


def plain(part: P) -> P:
    """With its numbers as floats or new arrays, so that a saved run builds the very same model.

    They are checked now, before any is rescaled, so that an error quotes the number given.
    """
    if not part.is_built_in:
        return part
    part = part.replace(**{name: _as_plain(value) for name, value in part.fields().items()})
    if isinstance(part, Family):
        with jax.enable_x64(True):
            part.checked(Inputs(np.dtype(float)))
    return part


def _as_plain(prior: Any) -> Any:
    if isinstance(prior, Beta | Gamma | InverseGamma | Normal):
        return type(prior)(*map(_as_plain, vars(prior).values()))
    values = np.asarray(prior)
    if values.dtype.kind not in "biuf":
        return prior  # a function, or something for the model to refuse
    return values.astype(np.float64) if values.ndim else float(values)


def _check_column_priors(data: Data, unshrunk: tuple[int, ...], priors: dict[str, Any]) -> None:
    for j in unshrunk:
        if unshrunk.count(j) > 1:
            raise ValueError(f"unshrunk lists the column {data.encoding.names[j]!r} twice.")
    if not unshrunk and isinstance(priors.get("unshrunk_prior"), Normal):
        raise ValueError("unshrunk_prior has no effect without unshrunk columns.")
    inputs = Inputs(np.dtype(float))
    for name, shape in {"intercept_prior": (), "unshrunk_prior": (len(unshrunk),)}.items():
        if isinstance(prior := priors.get(name), Normal):
            inputs.array(f"{name}.loc", prior.loc, shape)
            inputs.array(
                f"{name}.scale", prior.scale, shape, checks.is_positive, "positive and finite"
            )


def _default_column_priors(
    width: float, scaling: Scaling, intercept: bool, unshrunk: tuple[int, ...]
) -> dict[str, Any]:
    """Separable classes have no posterior mean unless the width is finite."""
    defaults: dict[str, Any] = {"slab": width}
    if unshrunk:
        normal = Normal(0.0, width * scaling.beta_scale[list(unshrunk)])
        defaults["unshrunk_prior"] = normal if width < math.inf else Flat()
    if intercept:
        defaults["intercept_prior"] = Flat()
    return defaults
