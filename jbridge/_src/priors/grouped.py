"""The bridge on the lengths of groups of coefficients. `Bridge(groups=)` becomes one in a model."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jbridge._src.capabilities.prior import Redraw
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import fields_of
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Setting
from jbridge._src.errors import checks
from jbridge._src.priors import relative
from jbridge._src.priors.bridge_density import BridgeDensity
from jbridge._src.priors.explained import log_moment
from jbridge._src.random import bits, mixture, zolotarev
from jbridge._src.random.gamma import gamma
from jbridge._src.xla.pytree import pytree, static
from jbridge._src.xla.segments import sum_by_segment, take


@pytree
class Grouping:
    numbers: Any  # each coefficient's group
    order: Any  # which sorts `numbers`, or None if they are sorted
    kinds: Any  # each coefficient's place in `sizes`
    sizes: tuple[int, ...] = static()  # the distinct ones
    counts: tuple[int, ...] = static()  # of the groups of each size

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Grouping":
        sizes, kinds, counts = np.unique(
            np.bincount(numbers), return_inverse=True, return_counts=True
        )
        order = None if (np.diff(numbers) >= 0).all() else np.argsort(numbers, kind="stable")
        numbers, order, kinds = jax.tree.map(np.int32, (numbers, order, kinds[numbers]))
        return cls(numbers, order, kinds, tuple(sizes.tolist()), tuple(counts.tolist()))

    def totals(self, values: Array) -> Array:
        numbers = self.numbers
        if self.order is not None:
            values, numbers = take(values, self.order), take(numbers, self.order)
        return sum_by_segment(values, numbers, sum(self.counts))

    def by_size(self, function: Callable[[Array], Array], dtype: Any) -> Array:
        """For each coefficient, a function of its group's size."""
        return take(function(jnp.array(self.sizes, dtype)), self.kinds)


class GroupedBridge(BridgeDensity):
    """A group of k has density ν^(k/α) exp(−ν‖β‖^α) Γ(1 + k/2) / (π^(k/2) Γ(1 + k/α))."""

    groups: Any = None  # a `Grouping`, which unlike the labels is traced

    @classmethod
    def from_labels(cls, bridge: BridgeDensity, placement: Placement) -> "GroupedBridge":
        grouping = Grouping.of(_numbers(bridge.groups, placement))
        return cls(**fields_of(bridge) | {"groups": grouping})

    def placed(self, placement: Placement) -> "GroupedBridge":
        """For a model's own prior that is given to another."""
        scales = relative.placed(self.relative_scale, placement)
        labels = np.asarray(self.groups.numbers)
        return self.from_labels(self.replace(relative_scale=scales, groups=labels), placement)

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        return super().checked(inputs, setting).replace(groups=inputs.on_device(self.groups))

    def magnitudes(self, beta: Array) -> Array:
        return jnp.sqrt(self.groups.totals(super().magnitudes(beta) ** 2))

    def log_volume(self, alpha: Array, size: int) -> Array:
        sizes, counts = (jnp.array(x, alpha.dtype) for x in (self.groups.sizes, self.groups.counts))
        return (counts * gammaln(1 + sizes / alpha)).sum()

    def log_variance(self, alpha: Array, size: int, is_typical: bool = False) -> Array:
        count = is_typical * sum(self.groups.counts)
        each = self.groups.by_size(lambda k: log_moment(alpha, k, count) - jnp.log(k), alpha.dtype)
        scales = self.relative_scale
        return jax.nn.logsumexp(each if scales is None else each + 2 * jnp.log(scales))

    def log_density(self, beta: Array, position: Position) -> Array:
        """Each coefficient's equal share of its group's."""
        values, groups = self.values(position), self.groups
        alpha, nu = values["alpha"], values["nu"]
        squares = groups.totals(relative.divided(beta, self.relative_scale) ** 2)
        energy = take(nu * mixture.differentiable_abs_power(squares, alpha / 2), groups.numbers)
        height = groups.by_size(lambda k: gammaln(1 + k / 2) - gammaln(1 + k / alpha), nu.dtype)
        height = (height - energy) / groups.by_size(lambda k: k, nu.dtype)
        scales = 1.0 if self.relative_scale is None else self.relative_scale
        return height + jnp.log(nu) / alpha - math.log(math.pi) / 2 - jnp.log(scales)

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        exponent, rate = self.exponent(position), self.rate(position)
        each = mixture.draw_precision(key, self.magnitudes(beta), exponent, rate)
        return relative.divided(take(each, self.groups.numbers), self.relative_scale, 2)

    def kinds(self, size: int) -> Array:
        is_alone = self.groups.by_size(lambda k: k, jnp.int32) == 1
        return jnp.where(is_alone, super().kinds(size), jnp.nan)

    def redrawing(
        self, key: Array, count: int, places: Array, beta: Array, position: Position
    ) -> tuple[Any, Redraw]:
        """Only for whole groups: a precision that is shared with any other coefficient stays."""
        exponent, rate, groups = self.exponent(position), self.rate(position), self.groups
        scales = relative.at(self.relative_scale, places)
        numbers = groups.numbers.at[places].get(mode="fill", fill_value=-1)
        is_together = numbers[:, None] == numbers[None, :]
        sizes = groups.by_size(lambda k: k, jnp.int32).at[places].get(mode="clip")
        is_whole, leaders = is_together.sum(axis=1) == sizes, is_together.argmax(axis=1)

        def redraw(noise: Any, few: Array, old: Array) -> Array:
            squares = jnp.where(is_together, relative.divided(few, scales)[None, :] ** 2, 0)
            new = mixture.attempt_precision(noise, jnp.sqrt(squares.sum(axis=1)), exponent, rate)
            new = relative.divided(take(new, leaders), scales, 2)
            return jnp.where(is_whole & ~jnp.isnan(new), new, old)

        return mixture.attempt_noise(key, exponent, (count, len(places)), beta.dtype), redraw

    def latent_sizes(self, for_each_member: bool) -> zolotarev.Sizes:
        groups, kinds = self.groups, self.groups.kinds
        if not for_each_member:
            kinds = jnp.zeros(sum(groups.counts), kinds.dtype).at[groups.numbers].max(kinds)
        return zolotarev.Sizes(groups.sizes, kinds)

    def for_each_member(self, values: Array) -> Array:
        return values[..., self.groups.numbers]

    def latent_numbers(self, size: int) -> Array:
        return self.groups.numbers

    def log_density_at(self, place: Array, values: Array, beta: Array, position: Position) -> Array:
        """For a coefficient that is in a group by itself."""
        alone = BridgeDensity(self.alpha, self.nu, self.tau, relative_scale=self.relative_scale)
        return alone.log_density_at(place, values, beta, position)

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        values, groups, (length_key, way_key) = self.values(position), self.groups, bits.split(key)
        alpha, dtype = values["alpha"], values["nu"].dtype
        sizes = groups.totals(jnp.ones(size, dtype))
        way = bits.normal(way_key, (size,), dtype)
        lengths = values["tau"] * gamma(length_key, sizes / alpha) ** (1 / alpha)
        factors = take(lengths / jnp.sqrt(groups.totals(way**2)), groups.numbers)
        return relative.multiplied(factors * way, self.relative_scale)

    def simulate_beside(
        self, key: Array, shared_key: Array, place: int, count: int, beta: Array, position: Position
    ) -> Array:
        """New members of its group, which share the group's precision. One alone has no group."""
        alone = BridgeDensity(self.alpha, self.nu, self.tau, relative_scale=self.relative_scale)
        own = alone.simulate_beside(key, shared_key, place, count, beta, position)
        precision = self.draw_precision(shared_key, beta, position)[place]
        is_alone = (self.groups.numbers == self.groups.numbers[place]).sum() == 1
        return jnp.where(is_alone, own, bits.normal(key, (count,), own.dtype) / jnp.sqrt(precision))

    def require_box(self) -> None:
        raise ValueError(
            "The triangle sampler bounds each coefficient alone, so it does not work with groups. "
            'Use sampler="auto".'
        )

    def prefers_box(self) -> bool:
        return False


def _numbers(labels: Any, placement: Placement) -> np.ndarray:
    """From 0, in order of appearance. A column with no label is a group by itself."""
    if checks.is_traced(labels):
        raise TypeError("The sizes of the groups are compiled in, so groups cannot be traced.")
    if isinstance(labels, str):
        checks.require_choice("groups, if it is text,", labels, ["factors"])
        if placement.names is None:
            raise ValueError(
                "Only fit knows of factors. Here, give groups a label for each column."
            )
        factors = {j: i for i, columns in enumerate(placement.factors) for j in columns.tolist()}
        each = [factors.get(j) for j in placement.owners.tolist()]
    else:
        each = placement.spread("groups", labels, None)
    seen: dict[Any, int] = {}
    numbers = []
    for label, column in zip(each, placement.owners.tolist(), strict=True):
        if label is not None and not (isinstance(label, str | int | float) and label == label):
            raise ValueError(
                f"groups must label column {placement.title(column)} with text or a number, or "
                f"None to leave it alone, but has {label!r}."
            )
        numbers.append(seen.setdefault((column,) if label is None else label, len(seen)))
    return np.array(numbers)
