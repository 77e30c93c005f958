"""A regression as the user posed it, and the scaled model that the samplers see."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import assembly, shorthand
from jbridge._src.capabilities import coupling
from jbridge._src.core.distributions import Flat, Normal
from jbridge._src.core.family import Family
from jbridge._src.core.parameter import Parameter
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Block, Prior
from jbridge._src.design import row_blocks
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.scaling import Scaling
from jbridge._src.model.design import solver_for_bytes
from jbridge._src.model.gaps import Impute
from jbridge._src.model.model import Model
from jbridge._src.priors.empty import in_force
from jbridge._src.runs import condensing, imputing
from jbridge._src.runs.unsaved_code import Unsaved, require_present
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.tables.merging import has_more_distinct_rows, merge_rows
from jbridge._src.tables.placement import placement_of

Draws = dict[str, np.ndarray]

# Among a record's draws: the own effect of each factor's first level; the scaled coefficient of
# each guard; and under a prior with zeros, a bit for each column, which is set unless its scaled
# coefficients are 0. No parameter has such a name.
HIDDEN = FIRST_LEVELS, GUARDS, INCLUDED = "first levels", "guard effects", "included columns"
_GUARD_PRIOR = Normal(0.0, 2.5)  # proper, since a guard may equal its column


class Guard(NamedTuple):
    """The fits of some unshrunk columns on the shrunk ones, which the sampler sees after them."""

    columns: tuple[int, ...]
    fits: np.ndarray  # (row, column), for the sampler's rows that count
    coefficients: np.ndarray  # (column, place), which give the fit for any other row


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
    guard: Guard | None = None
    is_faint: bool = False  # whether the shrunk columns seem to be noise. It only picks the moves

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
        return self.for_predictors((*(encoding.names[j] for j in places), *firsts))

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """One for each entry of the flattened `beta`."""
        return self.for_predictors(self.data.encoding.names)

    def for_predictors(self, names: tuple[str, ...]) -> tuple[str, ...]:
        labels = self.predictor_labels
        return tuple(f"{name}[{label}]" for name in names for label in labels) if labels else names

    @property
    def predictor_labels(self) -> tuple[Any, ...]:
        """The classes of a softmax, or else the names of the family's predictors, if several."""
        is_softmax = capabilities.is_softmax(self.family)
        return (self.data.classes if is_softmax else None) or self.family.predictors

    def entries(self, columns: Any) -> np.ndarray:
        """The places of those columns' coefficients in the flattened `beta`."""
        count = math.prod(capabilities.predictor_shape(self.family))
        return (count * np.array(columns, int)[:, None] + np.arange(count)).ravel()

    @property
    def factors(self) -> list[str]:
        """Those whose levels are all shrunk alike, in the order of `scaling.factors`."""
        starts = {span.start: name for name, span in self.data.encoding.factors().items()}
        return [starts[start] for start, _ in self.scaling.factors]

    def first_effect(self, draws: Draws, factor: str) -> np.ndarray:
        """The own effect of its first level."""
        if factor in self.data.encoding.random:
            return draws["beta"][:, :, self.data.encoding.factors()[factor].start]
        if factor in self.factors:
            return draws[FIRST_LEVELS][:, :, self.factors.index(factor)]
        return np.zeros(draws["intercept"].shape)

    @property
    def guarded(self) -> tuple[int, ...]:
        return self.guard.columns if self.guard else ()

    @property
    def scaled_width(self) -> int:
        """A fold may have no column left. A sampler needs one, so it gets an idle guard."""
        return max(1, self.scaling.width + len(self.guarded))

    @property
    def may_fit_exactly(self) -> bool:
        weights = capabilities.uncensored(self.family, self.data.weights, self.data.per_row)[1]
        if self.data.gaps is not None:  # a row's missing value could fit it, whatever the noise
            weights = weights * ~self.data.gaps.any(axis=1)
        exact, size = dataclasses.replace(self.data, weights=weights), self.scaled_width
        return not (weights.any() and has_more_distinct_rows(exact, size + self.intercept))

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
        whole = placement_of(self.data.encoding, self.scaling, self.predictor_labels)
        return whole.shrinking(self.scaled_unshrunk, len(self.predictor_labels) or 1)

    @functools.cached_property
    def coupled(self) -> list[tuple[Block, np.ndarray]]:
        """The blocks whose prior links coefficients, each with its sets as X's columns."""
        blocks = coupling.coupled_blocks(self.placed_prior)
        return [(x, coupling.sets_among(x, self.placement.owners)) for x in blocks]

    @property
    def coupled_columns(self) -> np.ndarray:
        return np.array([j for _, sets in self.coupled for j in sets.flat], int)

    @property
    def by_level(self) -> list[tuple[Block, np.ndarray]]:
        """Those that are random effects."""
        return [each for each in self.coupled if coupling.is_by_level(each[0].prior)]

    @property
    def curves(self) -> dict[str, range]:
        """The formula's terms that have a prior on their differences, and their columns."""
        encoding, linked = self.data.encoding, set(self.coupled_columns.tolist())
        found = {term: encoding.places(x) for term, x in encoding.terms if linked}
        return {term: range(x[0], x[-1] + 1) for term, x in found.items() if linked >= set(x)}

    @property
    def crowding(self) -> dict[str, np.ndarray]:
        """Each kind of column that would crowd the rest out of a report."""
        effects = [j for _, sets in self.by_level for j in np.unique(sets)]
        heights = [j for span in self.curves.values() for j in span]
        return {
            "random effects": np.array(effects, int),
            "heights of curves": np.array(heights, int),
        }

    def posed(self, prior: Prior, may_learn_shape: bool) -> Prior:
        """That prior with `fit`'s defaults."""
        count, placement = float(self.data.counts.sum()), self.placement
        prior, has_many = in_force(prior, placement), 2 * len(set(placement.owners)) >= count
        if may_learn_shape and self.standardize and (self.is_wide or has_many):
            prior = capabilities.with_shape_learnt(prior, placement)
        return capabilities.with_fit_defaults(
            prior, placement, self.standardize, self.is_wide, count
        )

    @property
    def has_level(self) -> bool:
        """Whether it has an intercept, or a family that needs none."""
        return self.intercept or capabilities.has_own_intercept(self.family)

    @property
    def shrinks(self) -> bool:
        """Whether any column is neither unshrunk nor left out."""
        return self.scaling.width > len(self.scaled_unshrunk)

    @property
    def has_fixed_scale(self) -> bool:
        """Such a prior is for the columns as they were given, so they must stay so."""
        return self.shrinks and not self.placed_prior.sampled

    @functools.cached_property
    def placed_prior(self) -> Prior:
        return (
            self.prior
            if isinstance(self.prior, Unsaved)
            else capabilities.placed(self.prior, self.placement)
        )

    @property
    def parameters(self) -> list[Parameter]:
        """The family's and the prior's."""
        declared = [*self.family.parameters(), *self.placed_prior.parameters()]
        names = self.shrunk_names if any(each.shape for each in declared) else ()
        return [each.sized(len(names), names) for each in declared]

    def present_family(self) -> Family:
        require_present(self.family)
        return self.family

    @property
    def sampled_data(self) -> Data:
        """Its X may be `Lazy`."""
        if not self.spare_rows:
            return merge_rows(self.data) if self.merges_rows else subsets.present(self.data)
        rows = np.union1d(np.flatnonzero(self.data.counts), self.spare_rows)
        return subsets.of_rows(self.data, rows)

    def model(self, needs_rows: bool = True, mesh: Any = None) -> Model:
        """The scaled model. Call it with float64 enabled.

        Unless it `needs_rows`, a large least-squares design is condensed, and so is never copied.
        A `mesh` shares out the rows of a `ByteMatrix`.
        """
        require_present(self.family, self.prior, **self.priors)
        data, scaling = self.sampled_data, self.scaling
        y, offset, counts = scaling.response(data.y), data.offset / scaling.y_scale, data.counts
        fits = np.zeros((len(y), self.scaled_width - scaling.width))
        if self.guard:
            fits[counts > 0] = self.guard.fits
        if data.gaps is not None:
            X = imputing.scaled_with_gaps(data, scaling, fits)
            rows: Any = {"weights": data.weights, "offset": offset, "imputing": self.model_for_X}
            return self._assembled(data, X, y, data.per_row, **rows)
        is_plain = capabilities.is_least_squares(self.family)
        shape = len(y), self.scaled_width
        suits = condensing.suits(shape, self.solver) and row_blocks.is_large(data.X)
        if isinstance(data.X, ByteMatrix):
            suits = solver_for_bytes(self.solver, shape) == "cholesky" and shape[0] > shape[1] + 2
        if needs_rows or mesh or not (is_plain and suits):
            X, weights = scaling.design(data.X, fits), data.weights
            return self._assembled(
                data, X, y, data.per_row, weights=weights, offset=offset, mesh=mesh
            )

        target = np.where(counts > 0, y - offset, 0)
        more = np.column_stack([fits, target])
        few = condensing.condensed(scaling.lazy_design(data.X), more, data.emphasis)
        per_row: Any = dict.fromkeys(data.per_row, data.mean_precision)
        rows = {"weights": counts.sum() / len(few), "offset": 0.0}
        model = self._assembled(
            data, few[:, :-1], few[:, -1], per_row, **rows, num_condensed=np.count_nonzero(counts)
        )
        per_row = {name: np.where(counts > 0, x, 1) for name, x in data.per_row.items()}
        likelihood: Any = model.likelihood
        likelihood = likelihood.standing_for(target, data.weights, 0.0, per_row)
        return dataclasses.replace(model, likelihood=jax.device_put(likelihood))

    @property
    def model_for_X(self) -> tuple[Impute, np.ndarray]:
        spans: Any = *(sets.flat for _, sets in self.by_level), *self.curves.values()
        left_out = [j for span in spans for j in span]
        return imputing.model_for_X(self.data, self.scaling, self.scaled_width, left_out)

    def _assembled(self, data: Data, X: Any, y: Any, per_row: Any, **rows: Any) -> Model:
        scaling, guarded = self.scaling, self.guarded if self.scaling.width else (0,)
        return assembly.assemble(
            X,
            y,
            self.family.rescaled(scaling.y_scale),
            self.prior,
            per_row,
            intercept=self.intercept,
            unshrunk=self.scaled_unshrunk,
            solver=self.solver,
            # So that the units of `precision` change nothing.
            noise_unit=1 / data.mean_precision if self.standardize else 1,
            placement=placement_of(data.encoding, scaling, self.predictor_labels, guarded),
            extra=(tuple(range(scaling.width, self.scaled_width)), _GUARD_PRIOR),
            spread=1.0 if self.standardize else None,
            **rows,
            **self._scaled_column_priors(),
        )

    def scaled_place(self, column: int) -> int:
        """Where a column of the user's design stands once dropped ones are gone."""
        return int(self.scaling.kept[:column].sum())

    def contrast(self, column: int) -> np.ndarray:
        """The weights of the scaled coefficients in that column's, over its `beta_scale`."""
        weights = self.scaling.contrast(column)
        return np.append(weights, self.guard.coefficients @ weights) if self.guard else weights

    def unscale(self, draws: Draws) -> Draws:
        """Draws of the scaled model, in the user's units. May overwrite `draws["beta"]`."""
        scaled, hidden = self._swapped(draws["beta"]), {}
        if capabilities.has_zeros(self.placed_prior):  # which guards and shears would hide
            hidden[INCLUDED] = self._included(draws["beta"])
        if self.guard:  # whose share goes to the columns that it is made of
            scaled, own = (x.copy() for x in np.split(scaled, [self.scaling.width], axis=-1))
            for i, coefficients in enumerate(self.guard.coefficients):
                scaled += own[..., i, None] * coefficients
            hidden[GUARDS] = self._swapped(own)
        scaled = scaled if self.scaling.width else scaled[..., :0]
        beta, level, firsts = self.scaling.unscale(scaled, draws.get("intercept", 0.0))
        if self.scaling.factors:
            hidden[FIRST_LEVELS] = self._swapped(firsts)
        if (
            capabilities.is_softmax(self.family)
            and self.column_priors.get("intercept_prior") == Flat()
        ):
            level = level - level.mean(axis=-1, keepdims=True)  # which X's centring had undone
        result = draws | {"beta": self._swapped(beta), "intercept": level}
        for each in self.parameters:
            if each.units:
                result[each.name] = result[each.name] * self.scaling.y_scale**each.units
            if each.shift:
                result[each.name] = result[each.name] + each.shift * _beside(level, each)
        if capabilities.has_own_intercept(self.family):
            result["intercept"] = np.zeros_like(level)
        return result | hidden | self._spreads(result, self._effect_units)

    def scale(self, draws: Draws) -> Draws:
        """The inverse of `unscale`."""
        firsts = self._swapped(draws[FIRST_LEVELS]) if self.scaling.factors else None
        beta, level = self.scaling.scale(self._swapped(draws["beta"]), draws["intercept"], firsts)
        if self.guard:
            own = self._swapped(draws[GUARDS])
            beta = np.concatenate([beta - own @ self.guard.coefficients, own], axis=-1)
        if INCLUDED in draws:  # where rounding has left a trace
            columns = self.scaling.by_place(np.arange(self.width))
            places = np.moveaxis(self._swapped(beta), draws[INCLUDED].ndim - 1, 0)
            places[: len(columns)][np.moveaxis(~is_included(draws, columns), -1, 0)] = 0
        result = draws | {"beta": self._swapped(beta), "intercept": level}
        unit = self.scaling.y_scale
        for each in self.parameters:
            if each.shift:
                result[each.name] = result[each.name] + each.shift * unit * _beside(level, each)
            if each.units:
                result[each.name] = result[each.name] / unit**each.units
        return result | self._spreads(result, list(map(np.linalg.inv, self._effect_units)))

    @functools.cached_property
    def _effect_units(self) -> list[np.ndarray]:
        """For each block of random effects, the matrix that takes a level's to the user's units."""
        matrices, copies = [], len(self.predictor_labels) or 1
        for _, sets in self.by_level:
            columns = sets[0, ::copies]
            units = np.arange(self.scaling.width) == np.c_[list(map(self.scaled_place, columns))]
            own = self.scaling.unscale(1.0 * units)[0][:, columns].T
            matrices.append(np.kron(own, np.eye(copies)))
        return matrices

    def _spreads(self, draws: Draws, matrices: list[np.ndarray]) -> Draws:
        """The random effects' parameters, with each block's effects times its matrix."""
        result: Draws = {}
        for (block, _), matrix in zip(self.by_level, matrices, strict=True):
            result |= block.outward(coupling.transformed(block.prior, block.view(draws), matrix))
        return result

    @property
    def scaled_unshrunk(self) -> list[int]:
        return [self.scaled_place(j) for j in self.unshrunk if self.scaling.kept[j]]

    def _included(self, beta: np.ndarray) -> np.ndarray:
        """From scaled draws. A column with several predictors is in if it is in any."""
        kept = self.scaling.kept
        is_in = beta[:, :, : kept.sum()] != 0
        is_in = is_in.any(axis=-1) if is_in.ndim > 3 else is_in
        if not kept.all():
            is_in, some = np.zeros((*beta.shape[:2], len(kept)), bool), is_in
            is_in[..., kept] = some
        return np.packbits(is_in, axis=-1)

    def _swapped(self, beta: np.ndarray) -> np.ndarray:
        """A `Scaling` takes the columns last, where any classes are."""
        return beta.swapaxes(-1, -2) if capabilities.predictor_shape(self.family) else beta

    def _scaled_column_priors(self) -> dict[str, Any]:
        priors, scaling = dict(self.column_priors), self.scaling
        if np.ndim(priors["slab"]):
            slab = scaling.by_place(priors["slab"])
            priors["slab"] = np.append(slab, np.ones(len(self.guarded)))  # which go unused
        if isinstance(prior := priors.get("intercept_prior"), Normal):
            loc = scaling.response(prior.loc)
            priors["intercept_prior"] = Normal(loc, prior.scale / scaling.y_scale)
        if isinstance(prior := priors.get("unshrunk_prior"), Normal):
            places = list(self.unshrunk)
            unit, kept = scaling.beta_scale[places], scaling.kept[places]
            priors["unshrunk_prior"] = Normal((prior.loc / unit)[kept], (prior.scale / unit)[kept])
        return priors


def is_included(draws: Draws, columns: Any) -> np.ndarray:
    """For each draw, and along a last axis each of those columns."""
    places, bits = np.divmod(np.array(columns, int), 8)
    return draws[INCLUDED][..., places] & (128 >> bits).astype(np.uint8) > 0


def _beside(level: np.ndarray, parameter: Parameter) -> np.ndarray:
    return level.reshape(level.shape + (1,) * len(parameter.shape))
