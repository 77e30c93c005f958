"""The posterior given the prior's latents, as a function of what `Whitened` moves.

That is the coordinates, and a `Choice`: the prior's scales, and which columns are included.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.capabilities import coupling
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.prior import Block, blocks_of
from jbridge._src.model.model import Model
from jbridge._src.moves import student_proposal
from jbridge._src.moves.arrangement import Arrangement, Stage
from jbridge._src.moves.gaussian_rows import Rows
from jbridge._src.random import bits
from jbridge._src.solvers.arrow import Arrow, by_level
from jbridge._src.xla.fusion import once

_MIN_RESCALED = 8  # coefficients, below which a block's scale moves well anyway


class Choice(NamedTuple):
    shifts: Array  # of each walked number from where the sweep began, on its free scale
    included: Array | None  # 1 or 0 for each coordinate, if the prior has exact zeros


class Scale(NamedTuple):
    """A parameter of a coupled block; or if that is None, a factor on a plain block's variances."""

    block: Block
    parameter: Parameter | None

    @property
    def size(self) -> int:
        return int(np.prod(self.parameter.free_shape)) if self.parameter else 1


def scales_of(model: Model) -> list[Scale]:
    found = []
    for block in blocks_of(model.prior):
        prior, size = block.prior, len(block.columns or range(model.columns.num_shrunk))
        if coupling.coupled_sets(prior) is not None:
            names = set(prior.sampled) - {capabilities.shape_parameter(prior)}
            found += [Scale(block, x) for x in prior.parameters() if x.name in names]
        elif capabilities.can_rescale(prior) and prior.gives("draw_precision"):
            found += [Scale(block, None)] * (size >= _MIN_RESCALED)
    return found


class Conditional:
    """Making one draws the latents. An excluded coefficient is a draw from its prior, times 0."""

    def __init__(self, key: Array, space: Arrangement, position: Position, rows: Rows) -> None:
        self.space, self.position, self.rows, model = space, dict(position), rows, space.model
        self.model, self.scales, self.has_zeros = model, scales_of(model), False
        self.couplings: dict[str, coupling.Coupling] = {}
        self.remainders: list[tuple[np.ndarray, student_proposal.Remainder]] = []
        theta, keys = model.columns.join(position), bits.split(key, 2 + len(blocks_of(model.prior)))
        self.local = jnp.zeros(space.size, model.dtype)
        for own_key, block in zip(keys[2:], blocks_of(model.prior), strict=True):
            self._draw_latents(own_key, block, theta)
        self.local = once(self.local)
        self.start = space.coordinates(self._with_shifts(keys[0], theta), self._level(keys[0]))
        self.first = Choice(jnp.zeros(sum(x.size for x in self.scales), model.dtype), None)
        if self.has_zeros:
            is_in = self._is_included(theta)
            spares = bits.normal(keys[1], is_in.shape, model.dtype) / jnp.sqrt(self.local)
            self.start = jnp.where(is_in, self.start, spares)
            self.first = self.first._replace(included=is_in.astype(model.dtype))

    def _draw_latents(self, key: Array, block: Block, theta: Array) -> None:
        prior, places = block.prior, self.space.shrunk[block.index]
        given = key, theta[places], block.view(self.position)
        if coupling.coupled_sets(prior) is not None:
            self.couplings[block.name] = coupling.draw_coupling(prior, *given)
            return
        if capabilities.has_zeros(prior):
            self.has_zeros, every = True, jnp.arange(len(places))
            local = capabilities.draw_included_precision(prior, key, every, *given[1:])
        elif prior.gives("draw_precision"):
            local = prior.draw_precision(*given)
        else:
            local, remainder = student_proposal.by_student(prior, *given)
            self.remainders.append((places, remainder))
        self.local = self.local.at[places].set(jnp.asarray(local, self.model.dtype))

    # What the likelihood cannot see

    def _with_shifts(self, key: Array, theta: Array) -> Array:
        """A softmax's flat coefficients sum to 0. Here each sum is a standard normal instead."""
        places = flat_sets(self.model)
        if not places.size:
            return theta
        sums = bits.normal(key, (len(places), 1), theta.dtype)
        return theta.at[places].add((sums - theta[places].sum(1, keepdims=True)) / places.shape[1])

    def _level(self, key: Array) -> Array:
        """It takes the level out of `position`, or if there is none, it is a latent."""
        model, weights, pull = self.model, self.rows["weights"], self.rows["pull"]
        if self.space.has_level and capabilities.compares_rows(model.family):
            misfit = (pull - weights * model.predictor(self.position)).sum()
            noise = jnp.sqrt(weights.sum()) * bits.normal(key, (), model.dtype)
            return (misfit + noise) / weights.sum()
        level = level_of(self.space, self.position)
        self.position = with_level(self.space, self.position, -level)
        return level

    # Exact zeros

    @functools.cached_property
    def leaders(self) -> Array:
        """For each coordinate, the place of the first in its unit."""
        own = capabilities.unit_leaders(self.model.prior, len(self.space.shrunk))
        places = jnp.arange(self.space.size)
        return (
            places
            if own is None
            else places.at[self.space.shrunk].set(places[self.space.shrunk][own])
        )

    @functools.cached_property
    def is_free(self) -> Array:
        """Whether it leads a unit that may be left out."""
        shrunk, places = self.space.shrunk, np.arange(self.space.size)
        spiked = shrunk[capabilities.can_be_zero(self.model.prior, len(shrunk))]
        return (self.leaders == places) & np.isin(places, spiked)

    def _is_included(self, theta: Array) -> Array:
        counts = jnp.zeros(self.space.size, int).at[self.leaders[: len(theta)]].add(theta != 0)
        return ((counts > 0) | ~self.is_free)[self.leaders]

    def masked(self, x: Array, choice: Choice) -> Array:
        return x if choice.included is None else x * choice.included

    # The density

    def at(self, choice: Choice) -> tuple[dict[str, Array], Array, Array]:
        """The parameters, the local precisions, and the terms of the density free of β."""
        position, local, total = dict(self.position), self.local, jnp.zeros((), self.model.dtype)
        shifts = jnp.split(choice.shifts, np.cumsum([x.size for x in self.scales], dtype=int))
        for (block, parameter), shift in zip(self.scales, shifts, strict=False):
            own = block.view(self.position)
            if parameter is None:
                places = self.space.shrunk[block.index]
                moved, height = capabilities.rescale(block.prior, own, jnp.exp(shift[0]))
                is_own = np.isin(np.arange(len(local)), places)
                local = jnp.where(is_own, local * jnp.exp(-2 * shift[0]), local)
                total += height - len(places) * shift[0]
            else:
                domain, old = parameter.domain, own[parameter.name]
                new = domain.constrain(
                    domain.unconstrain(old) + shift.reshape(parameter.free_shape)
                )
                height, moved = domain.log_jacobian(new).sum(), {parameter.name: new}
                total += jnp.where(jnp.all(domain.contains(new)), height, -jnp.inf)
            position |= block.outward(moved)
        for block, _ in self.space.coupled:
            total += block.prior.log_prior(block.view(position))
        if choice.included is not None:
            odds = capabilities.log_inclusion_odds(self.model.prior, position)
            odds = jnp.zeros_like(local).at[self.space.shrunk].set(jnp.asarray(odds, local.dtype))
            total += jnp.where(self.is_free & (choice.included > 0), odds, 0).sum()
        return position, local, total

    def prior(self, stage: Stage, choice: Choice) -> tuple[Any, Array, Any]:
        """The precisions of the stage's levels and of its border; and the log density of x."""
        position, local, total = self.at(choice)
        levels, border = jnp.zeros((), local.dtype), jnp.diag(local[stage.border])
        forms: list[tuple[np.ndarray, Array]] = []
        for block, sets in self.space.coupled:
            precision, constant = self.couplings[block.name](block.view(position))
            total, forms = total + constant, [*forms, (sets, once(precision))]
            if stage.leader and block.name == stage.leader.name:
                levels = precision
            elif np.isin(sets, stage.border).all():
                border = _added(border, np.searchsorted(stage.border, sets), precision)

        def log_density(x: Array) -> Array:
            squares = sum((x[sets] * by_level(matrix, x[sets])).sum() for sets, matrix in forms)
            return total - (squares + (local * x**2).sum()) / 2

        return levels, border, log_density

    def log_likelihood(self, predictor: Array) -> Array:
        """For each row, with an equal share of any latent level's density."""
        rows = self.model.tempered(
            self.model.likelihood.row_log_densities(predictor, self.position)
        )
        if not (self.space.has_level and capabilities.compares_rows(self.model.family)):
            return rows
        misfit = (self.rows["pull"] - self.rows["weights"] * predictor).sum()
        return rows - misfit**2 / (2 * len(rows) * self.rows["weights"].sum())

    def remainder(self, x: Array) -> Array:
        """The terms of the prior that are not Gaussian."""
        total: Any = sum(f(x[places]) for places, f in self.remainders)
        if self.space.has_level and self.model.family.sampled:
            total += self.model.family.log_prior(with_level(self.space, self.position, x[-1]))
        return jnp.asarray(total, x.dtype)

    def finished(self, x: Array, choice: Choice) -> dict[str, Array]:
        position = with_level(self.space, self.at(choice)[0], x[-1])
        return position | self.model.columns.split(self.space.theta(self.masked(x, choice)))


def flat_sets(model: Model) -> np.ndarray:
    columns = model.columns
    flat = np.array(columns.flat * columns.is_softmax, int)
    return flat.reshape(-1, *(columns.predictor_shape or (1,)))


def log_fixed_prior(space: Arrangement, x: Array) -> Array:
    """The slab and the normal priors, which are Gaussian whatever the latents."""
    theta, columns = space.theta(x), space.model.columns
    squares = (theta[flat_sets(space.model)].sum(axis=1) ** 2).sum()
    return -(squares + (columns.precision * (theta - columns.mean) ** 2).sum()) / 2


def fixed_precision(space: Arrangement, stage: Stage) -> Arrow:
    origin = jnp.zeros(space.size, space.model.dtype)
    along = jax.linearize(jax.grad(lambda x: -log_fixed_prior(space, x)), origin)[1]
    return space.probed(stage, along)


def level_of(space: Arrangement, position: Position) -> Array:
    """What the family's parameters add to every row, as an intercept would."""
    levels = (position[x.name].mean() / x.shift for x in _shifted(space)[:1])
    return jnp.asarray(sum(levels), space.model.dtype)


def with_level(space: Arrangement, position: Position, level: Array) -> dict[str, Array]:
    return {**position, **{x.name: position[x.name] + x.shift * level for x in _shifted(space)}}


def _shifted(space: Arrangement) -> list[Parameter]:
    own = space.model.family.parameters() if space.has_level else ()
    return [x for x in own if x.shift and x.kind == "sampled"]


def _added(matrix: Array, sets: np.ndarray, blocks: Array) -> Array:
    if len(sets) == 1:  # which is usually a run of neighbours, and then needs no scatter
        first, size = sets[0, 0], sets.shape[1]
        if (np.diff(sets[0]) == 1).all():
            return matrix + jnp.pad(blocks[0], (first, len(matrix) - first - size))
    return matrix.at[sets[:, :, None], sets[:, None]].add(blocks)
