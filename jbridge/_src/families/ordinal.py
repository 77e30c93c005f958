"""The cumulative logit likelihood, for ordered grades (McCullagh, 1980)."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.distributions import LEAST_GAP, Flat, LogFlatGaps, Normal
from jbridge._src.core.family import Values
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.parametric import with_defaults
from jbridge._src.core.state import Info, State
from jbridge._src.errors.failures import density_failure
from jbridge._src.families.classes import ClassFamily
from jbridge._src.families.cutpoints import CutpointsByStretches
from jbridge._src.model.model import Model
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import lapack, loops
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.special import softplus

_FEW_CLASSES = 3


class Ordinal(ClassFamily):
    """P(y ≤ k) = sigmoid(cutpoints[k] − eta). The cutpoints take the intercept's place.

    In `fit`, text labels need an order: an ordered pandas `Categorical` or a Polars `Enum`. In a
    model, centre the columns, or β and the cutpoints will mix slowly.

    Args:
        num_classes: By default, as many as y has. It is needed if y is traced.
        cutpoints: `LogFlatGaps()`, the default from four grades; `Flat()`, the default for fewer;
            or a `Normal` for each, restricted to the ordered set. When `fit` standardises and
            p ≥ n, they are `LogFlatGaps(2.5)` and `Normal(0, 2.5)`, at the columns' means.
    """

    name, class_kind = "ordinal", "ordered"
    ratio_of = "odds"

    cutpoints: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(4, Normal(0.5, 2.0))

    def checked(self, inputs: Inputs) -> Self:
        prior = self.cutpoints
        if isinstance(prior, Normal):
            loc = inputs.scalar("cutpoints.loc", prior.loc, lambda x: abs(x) < np.inf, "finite")
            return self.replace(
                cutpoints=Normal(loc, inputs.positive("cutpoints.scale", prior.scale))
            )
        if not isinstance(prior, Flat | LogFlatGaps | None):
            raise TypeError(
                f"cutpoints must be jbridge.Normal, Flat() or LogFlatGaps(), but is {prior!r}."
            )
        if isinstance(prior, LogFlatGaps) and prior.scale is not None:
            scale = inputs.positive("cutpoints.scale", prior.scale)
            return self.replace(cutpoints=LogFlatGaps(scale))
        return self

    def for_response(self, y: Any, weights: Any) -> Self:
        family = super().for_response(y, weights)
        return with_defaults(family, family.default_priors(1.0, may_fit_exactly=False))

    def default_priors(self, y_sd: float, may_fit_exactly: bool) -> dict[str, Any]:
        # Where the grades are separable, flat cutpoints would favour an ever larger predictor.
        scale = self.default_slab if may_fit_exactly else None
        if self.num_classes > _FEW_CLASSES:
            return {"cutpoints": LogFlatGaps(scale)}
        return {"cutpoints": Normal(0.0, scale) if scale else Flat()}

    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("cutpoints", ((self.num_classes or 2) - 1,), "ordered", shift=-1),)

    def log_prior(self, position: Position) -> Array | float:
        prior, cutpoints = self.cutpoints, position["cutpoints"]
        if isinstance(prior, LogFlatGaps):
            ends = 0 if prior.scale is None else (cutpoints[np.array([0, -1])] / prior.scale) ** 2
            return -jnp.log(jnp.diff(cutpoints) + LEAST_GAP).sum() - jnp.sum(ends) / 2
        if not isinstance(prior, Normal):
            return 0.0
        each = jax.scipy.stats.norm.logpdf(cutpoints, prior.loc, prior.scale)
        return each.sum() + math.lgamma(self.num_classes)

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        if not isinstance(prior := self.cutpoints, Normal):
            raise ValueError("To draw from their prior, cutpoints must be a jbridge.Normal.")
        normals = bits.normal(key, (self.num_classes - 1,), jnp.result_type(prior.loc))
        return {"cutpoints": prior.loc + prior.scale * jnp.sort(normals)}

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        level = jnp.average(predictor + likelihood.offset, weights=likelihood.weights)
        jitter = bits.uniform(key, (), predictor.dtype) - 0.5
        return {"cutpoints": self._logits(likelihood.y, likelihood.weights)[0] + level + jitter}

    def moves(self) -> tuple[Move, ...]:
        # One Newton step for all needs few of them, and a concave prior.
        is_plain = self.num_classes <= _FEW_CLASSES and not isinstance(self.cutpoints, LogFlatGaps)
        return (UpdateCutpoints() if is_plain else CutpointsByStretches(),)

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        return self._log_chance(eta, y, values["cutpoints"], namespace(eta, values["cutpoints"])[0])

    def mean(self, eta: Any, values: Values) -> Any:
        """Each class's probability, along a new last axis."""
        xp = namespace(eta, values["cutpoints"])[0]
        codes = (xp.full((1,) * eta.ndim, code) for code in range(self.num_classes))
        return xp.exp(xp.stack([self.log_likelihood(eta, y, values) for y in codes], axis=-1))

    def pilot(self, y: Array, weights: Array, offset: Array, values: Values) -> tuple[Array, Array]:
        return weights / 3, self._logits(y, weights)[1][y.astype(jnp.int32)]

    def noise_variance(self, values: Values) -> Any:
        return np.pi**2 / 3

    def information(self, mean: np.ndarray, values: Values) -> Any:
        return 1 - (mean**3).sum(axis=-1)

    def check_data(
        self, inputs: Inputs, y: Any, weights: Any, values: Values, has_flat_intercept: bool
    ) -> None:
        if getattr(self.cutpoints, "scale", None) is None:
            self.require_rows(inputs, y, weights, (0, self.num_classes - 1), "cutpoints")

    def _log_chance(self, eta: Any, y: Any, cutpoints: Any, xp: Any) -> Any:
        """σ(b) − σ(a) is σ(b) σ(−a) (1 − e^(a − b)), which cannot cancel."""
        last, codes = self.num_classes - 1, y.astype(np.int32)
        log_gaps = xp.log(-xp.expm1(-xp.diff(cutpoints, axis=-1)))
        blank = xp.zeros_like(cutpoints[..., :1])

        def own(parts: list[Any]) -> Any:
            table = xp.concatenate(parts, axis=-1)
            if table.ndim == 1:
                return table[codes.clip(0, last)]
            return table[
                xp.arange(len(table)), codes.clip(0, last)
            ]  # draws lie along the last axis

        above = xp.where(codes < last, softplus(eta - own([cutpoints, blank])), 0)
        below = xp.where(codes > 0, softplus(own([blank, cutpoints]) - eta), 0)
        return own([blank, log_gaps, blank]) - above - below

    def _logits(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Of the shares of rows below each cutpoint, and below the middle of each class."""
        counts = 0.5 + (weights[:, None] * self.indicators(y)).sum(axis=0)
        below = jnp.cumsum(counts)
        shares = below[:-1] / below[-1], (below - counts / 2) / below[-1]
        return jax.scipy.special.logit(shares[0]), jax.scipy.special.logit(shares[1])


class UpdateCutpoints(Move):
    """Propose from a Newton step's Gaussian, which is nearly a draw when every class has many rows.

    First walk, with the same shape, since a Newton step overshoots from far away or with few rows.
    """

    reports_failures = True
    name = "cutpoints"

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, predictor = state.position, model.predictor(state.position)

        def log_density(cutpoints: Array) -> Array:
            moved = {**position, "cutpoints": cutpoints}
            height = model.tempered(model.likelihood.log_density(predictor, moved))
            return height + model.family.log_prior(moved)

        def expand(point: Array) -> tuple[Array, Array, Array]:
            """The density there, the end of Newton's step, and the factor of its precision."""
            (height, slope), bend = jax.linearize(jax.value_and_grad(log_density), point)
            identity = jnp.eye(len(point), dtype=point.dtype)
            # A proposal may be anything. This keeps it proper where a class has no rows.
            factor = lapack.cholesky(identity / 100 - jax.vmap(bend)(identity)[1])
            return height, point + lapack.solve(factor, lapack.solve(factor, slope), True), factor

        def log_proposal(to: Array, centre: Array, factor: Array) -> Array:
            white = ((to - centre)[:, None] * factor).sum(axis=0)
            return jnp.log(jnp.diagonal(factor)).sum() - (white**2).sum() / 2

        def attempt(current: Any, inputs: Any) -> tuple[Any, Array]:
            (point, (height, newton, factor)), (is_newton, normals, uniform) = current, inputs
            width = jnp.where(is_newton, 1, min(1.5, 2.4 / math.sqrt(len(point))))

            def log_step(start: Array, newton: Array, factor: Array, to: Array) -> Array:
                return log_proposal(to, jnp.where(is_newton, newton, start), factor / width)

            new = jnp.where(is_newton, newton, point) + width * lapack.solve(factor, normals, True)
            expanded = expand(new)
            log_ratio = expanded[0] - height + log_step(new, *expanded[1:], point)
            log_ratio -= log_step(point, newton, factor, new)
            chance = jnp.where(
                (jnp.diff(new) > 0).all(), metropolis.acceptance_chance(log_ratio), 0
            )
            return jax.tree.map(
                lambda *x: jnp.where(uniform < chance, *x), (new, expanded), current
            ), chance

        start = position["cutpoints"]
        normals = bits.normal(key, (2, len(start)), model.dtype)
        steps = np.array([False, True]), normals, bits.uniform(key, (2,), model.dtype, stream=1)
        (end, (height, *_)), chances = loops.scan(attempt, (start, expand(start)), steps)
        info = Info(density_failure(height), {self.name: chances[1]})
        return state._replace(position=position | {"cutpoints": end}), info
