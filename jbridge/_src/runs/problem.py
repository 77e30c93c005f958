"""A regression as the user posed it, and the scaled model that the samplers see."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jbridge._src.model import assembly, shorthand
from jbridge._src.model.model import Model
from jbridge._src.protocols.distributions import Flat, Normal
from jbridge._src.protocols.family import Family
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.protocols.placement import Placement
from jbridge._src.protocols.prior import Prior
from jbridge._src.runs.absent import Absent, require_present
from jbridge._src.tables.data import Data
from jbridge._src.tables.merging import has_more_distinct_rows, merge_rows
from jbridge._src.tables.placing import placement_of
from jbridge._src.tables.scaling import Scaling

Draws = dict[str, np.ndarray]

# Among a record's draws, the own effect of each factor's first level. No parameter has this name.
FIRST_LEVELS = "first levels"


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
    merges_rows: bool = False  # whether the sampler sees equal rows as one, in an order of its own
    spare_rows: tuple[int, ...] = ()  # some of weight 0, which the sampler is given all the same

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
        encoding = self.data.encoding
        firsts = (f"{name}[{encoding.levels[name][0]}]" for name in self.factors)
        return self.for_classes((*(encoding.names[j] for j in places), *firsts))

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """One for each entry of the flattened `beta`."""
        return self.for_classes(self.data.encoding.names)

    def for_classes(self, names: tuple[str, ...]) -> tuple[str, ...]:
        if not self.family.class_shape:
            return names
        return tuple(f"{name}[{label}]" for name in names for label in self.data.classes or ())

    def entries(self, columns: Any) -> np.ndarray:
        """The places of those columns' coefficients in the flattened `beta`."""
        count = math.prod(self.family.class_shape)
        return (count * np.array(columns, int)[:, None] + np.arange(count)).ravel()

    @property
    def factors(self) -> list[str]:
        """Those whose levels are all shrunk alike, in the order of `scaling.factors`."""
        starts = {span.start: name for name, span in self.data.encoding.factors().items()}
        return [starts[start] for start, _ in self.scaling.factors]

    @property
    def may_fit_exactly(self) -> bool:
        return not has_more_distinct_rows(self.data, self.scaling.width + self.intercept)

    @property
    def is_wide(self) -> bool:
        """Whether p ≥ n, however the rows are written. Repeats of a continuous y add no new row."""
        data, width = self.data, int(self.scaling.kept.sum())
        is_continuous = self.family.gives("rescaled")
        is_short = width >= data.counts.sum() * (1 - 1e-9)
        return bool(is_short or (is_continuous and not has_more_distinct_rows(data, width)))

    @property
    def placement(self) -> Placement:
        """Of the shrunk coefficients."""
        whole = placement_of(self.data.encoding, self.scaling)
        return whole.shrinking(self.scaled_unshrunk, math.prod(self.family.class_shape))

    def posed(self, prior: Prior) -> Prior:
        """That prior with `fit`'s defaults."""
        count = float(self.data.counts.sum())
        return prior.posed(self.placement, self.standardize, self.is_wide, count)

    @functools.cached_property
    def placed_prior(self) -> Prior:
        return self.prior if isinstance(self.prior, Absent) else self.prior.placed(self.placement)

    @property
    def parameters(self) -> list[Parameter]:
        """The family's and the prior's."""
        declared = [*self.family.parameters(), *self.placed_prior.parameters()]
        names = self.shrunk_names if any(each.shape for each in declared) else ()
        return [each.sized(len(names), names) for each in declared]

    def present_family(self) -> Family:
        require_present(self.family)
        return self.family

    def model(self) -> Model:
        """The scaled model. Call it with float64 enabled."""
        require_present(self.family, self.prior, **self.priors)
        data, scaling = (
            merge_rows(self.data) if self.merges_rows else self.data.present,
            self.scaling,
        )
        if self.spare_rows:
            data = self.data.take(np.union1d(np.flatnonzero(self.data.counts), self.spare_rows))
            if not isinstance(data.X, np.ndarray):  # a dense one is filled when it is read
                data.X.data = np.nan_to_num(data.X.data)
        return assembly.assemble(
            scaling.design(data.X),
            scaling.response(data.y),
            self.family.rescaled(scaling.y_scale),
            self.prior,
            data.per_row,
            intercept=self.intercept,
            unshrunk=self.scaled_unshrunk,
            weights=data.weights,
            offset=data.offset / scaling.y_scale,
            solver=self.solver,
            # So that the units of `precision` change nothing.
            noise_unit=1 / data.mean_precision if self.standardize else 1,
            placement=placement_of(data.encoding, scaling),
            spread=1.0 if self.standardize else None,
            **self._scaled_column_priors(),
        )

    def scaled_place(self, column: int) -> int:
        """Where a column of the user's design stands once dropped ones are gone."""
        return int(self.scaling.kept[:column].sum())

    def unscale(self, draws: Draws) -> Draws:
        """Draws of the scaled model, in the user's units. May overwrite `draws["beta"]`."""
        scaled = self._swapped(draws["beta"])
        firsts = {FIRST_LEVELS: self._swapped(self.scaling.first_effects(scaled))}
        beta, level = self.scaling.unscale(scaled, draws.get("intercept", 0.0))
        if self.family.class_shape and self.column_priors.get("intercept_prior") == Flat():
            level = level - level.mean(axis=-1, keepdims=True)  # which X's centring had undone
        result = draws | {"beta": self._swapped(beta), "intercept": level}
        for each in self.parameters:
            if each.units:
                result[each.name] = result[each.name] * self.scaling.y_scale**each.units
            if each.shift:
                result[each.name] = result[each.name] + each.shift * _beside(level, each)
        if self.family.has_own_intercept:
            result["intercept"] = np.zeros_like(level)
        return result | (firsts if self.scaling.factors else {})

    def scale(self, draws: Draws) -> Draws:
        """The inverse of `unscale`."""
        firsts = self._swapped(draws[FIRST_LEVELS]) if self.scaling.factors else None
        beta, level = self.scaling.scale(self._swapped(draws["beta"]), draws["intercept"], firsts)
        result = draws | {"beta": self._swapped(beta), "intercept": level}
        unit = self.scaling.y_scale
        for each in self.parameters:
            if each.shift:
                result[each.name] = result[each.name] + each.shift * unit * _beside(level, each)
            if each.units:
                result[each.name] = result[each.name] / unit**each.units
        return result

    @property
    def scaled_unshrunk(self) -> list[int]:
        return [self.scaled_place(j) for j in self.unshrunk if self.scaling.kept[j]]

    def _swapped(self, beta: np.ndarray) -> np.ndarray:
        """A `Scaling` takes the columns last, where any classes are."""
        return beta.swapaxes(-1, -2) if self.family.class_shape else beta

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
