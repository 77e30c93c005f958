"""The slab, and the priors of the intercept and unshrunk columns, where `fit` is given none."""

import math
from typing import Any

from jbridge._src.protocols.distributions import Flat, Normal
from jbridge._src.runs.problem import Problem


def column_priors(problem: Problem) -> dict[str, Any]:
    """Separable classes have no posterior mean unless the width is finite."""
    width = problem.family.default_slab if problem.standardize else math.inf
    defaults: dict[str, Any] = {"slab": width}
    if problem.unshrunk:
        normal = Normal(0.0, width * problem.scaling.beta_scale[list(problem.unshrunk)])
        defaults["unshrunk_prior"] = normal if width < math.inf else Flat()
    if problem.intercept:
        defaults["intercept_prior"] = Flat()
    return defaults
