"""A regression as the user posed it, and the scaled model that the samplers see."""

import dataclasses
from typing import Any

import numpy as np

from jbridge._src.model import assembly, shorthand
from jbridge._src.model.model import Model
from jbridge._src.protocols.distributions import Normal
from jbridge._src.protocols.family import Family
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.protocols.prior import Prior
from jbridge._src.runs.absent import require_present
from jbridge._src.tables.data import Data
from jbridge._src.tables.scaling import Scaling

Draws = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Problem:
    """It determines the model exactly. Its priors include the defaults, in `fit`'s units."""

    data: Data
    scaling: Scaling
    family: Family
    prior: Prior
    column_priors: dict[str, Any]  # slab, intercept_prior and unshrunk_prior
    intercept: bool
    standardize: bool
    unshrunk: tuple[int, ...]
    solver: str

    @property
    def width(self) -> int:
        return self.data.X.shape[1]

    @property
    def priors(self) -> dict[str, Any]:
        """As keywords for `fit`."""
        own = shorthand.prior_keywords(self.prior) | shorthand.family_keywords(self.family)[0]
        return own | self.column_priors

    @property
    def shrunk_names(self) -> tuple[str, ...]:
        places = np.setdiff1d(np.flatnonzero(self.scaling.kept), self.unshrunk)
        return tuple(self.data.encoding.names[j] for j in places)

    @property
    def parameters(self) -> list[Parameter]:
        """The family's and the prior's."""
        declared = [*self.family.parameters(), *self.prior.parameters()]
        names = self.shrunk_names if any(each.shape for each in declared) else ()
        return [each.sized(len(names), names) for each in declared]

    def present_family(self) -> Family:
        require_present(self.family)
        return self.family

    def model(self) -> Model:
        """The scaled model. Call it with float64 enabled."""
        require_present(self.family, self.prior, **self.priors)
        data, scaling = self.data, self.scaling
        keywords: Any = self._scaled_column_priors() | data.per_row
        return assembly.model(
            scaling.design(data.X),
            scaling.response(data.y),
            self.family.rescaled(scaling.y_scale),
            prior=self.prior,
            intercept=self.intercept,
            unshrunk=[self.scaled_place(j) for j in self.unshrunk if scaling.kept[j]],
            weights=data.weights,
            offset=data.offset / scaling.y_scale,
            solver=self.solver,
            **keywords,
        )

    def scaled_place(self, column: int) -> int:
        """Where a column of the user's design stands once dropped ones are gone."""
        return int(self.scaling.kept[:column].sum())

    def unscale(self, draws: Draws) -> Draws:
        """Draws of the scaled model, in the user's units. May overwrite `draws["beta"]`."""
        beta, level = self.scaling.unscale(draws["beta"], draws.get("intercept", 0.0))
        result = draws | {"beta": beta, "intercept": level}
        for each in self.parameters:
            if each.units:
                result[each.name] = result[each.name] * self.scaling.y_scale**each.units
            if each.shift:  # it takes the intercept's place
                result[each.name] = result[each.name] + each.shift * _beside(level, each)
                result["intercept"] = np.zeros_like(level)
        return result

    def scale(self, draws: Draws) -> Draws:
        """The inverse of `unscale`."""
        beta, level = self.scaling.scale(draws["beta"], draws["intercept"])
        result, unit = draws | {"beta": beta, "intercept": level}, self.scaling.y_scale
        for each in self.parameters:
            if each.shift:
                result[each.name] = result[each.name] + each.shift * unit * _beside(level, each)
            if each.units:
                result[each.name] = result[each.name] / unit**each.units
        return result

    def _scaled_column_priors(self) -> dict[str, Any]:
        priors, scaling = dict(self.column_priors), self.scaling
        if isinstance(prior := priors.get("intercept_prior"), Normal):
            loc = scaling.response(prior.loc)
            priors["intercept_prior"] = Normal(loc, prior.scale / scaling.y_scale)
        if isinstance(prior := priors.get("unshrunk_prior"), Normal):
            places = list(self.unshrunk)
            unit, kept = scaling.beta_scale[places], scaling.kept[places]
            priors["unshrunk_prior"] = Normal((prior.loc / unit)[kept], (prior.scale / unit)[kept])
        return priors


def _beside(level: np.ndarray, parameter: Parameter) -> np.ndarray:
    return level.reshape(level.shape + (1,) * len(parameter.shape))
