"""A point mass at zero beside the bridge. `Bridge(inclusion=)` becomes one in a model."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jbridge._src import capabilities
from jbridge._src.core import distributions
from jbridge._src.core.distributions import R2, Beta
from jbridge._src.core.inputs import Inputs, as_numbers, require_number
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.priors import relative
from jbridge._src.priors.bridge_density import BridgeDensity
from jbridge._src.priors.spike_moves import DrawShare, WalkIncluded
from jbridge._src.random import bits
from jbridge._src.random.gamma import gamma
from jbridge._src.xla.segments import take

_MANY = 20  # included columns


class SpikedBridge(Prior):
    """Each unit is included with probability `share`, and then follows the bridge, or else is 0.

    A unit is a factor, a group, or any other column. Densities are with respect to length plus a
    point mass at 0, so they cannot be compared by a move that takes small steps.
    """

    name = "bridge"
    has_zeros = True

    bridge: BridgeDensity
    inclusion: Any
    leaders: Any  # the place of the first coefficient in each one's unit; None if all are alone
    num_units: int = dataclasses.field(metadata={"static": True})
    largest_unit: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def around(cls, bridge: BridgeDensity, inclusion: Any, placement: Placement) -> Self:
        """`bridge` has been placed."""
        leaders = _leaders(placement, capabilities.latent_numbers(bridge, len(placement.owners)))
        sizes = np.unique(leaders, return_counts=True)[1]
        largest = int(sizes.max())
        return cls(bridge, inclusion, leaders if largest > 1 else None, len(sizes), largest)

    def placed(self, placement: Placement) -> Self:
        """For a model's own prior that is given to another."""
        bridge: Any = capabilities.placed(self.bridge, placement)
        scales = relative.placed(self.bridge.relative_scale, placement)
        return self.around(bridge.replace(relative_scale=scales), self.inclusion, placement)

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        share = self.inclusion
        if isinstance(share, Beta):
            a, b = inputs.positive("inclusion.a", share.a), inputs.positive("inclusion.b", share.b)
            share = Beta(a, b)
        else:
            require_number("inclusion", share, "a number in (0, 1) or a jbridge.Beta")
            share = inputs.scalar(
                "inclusion", share, _is_share, "in (0, 1), or None to include every column"
            )
        # So that `R2` is of one included unit, whatever the share.
        setting = setting._replace(noise_unit=setting.noise_unit * self.num_units)
        bridge, leaders = self.bridge.checked(inputs, setting), inputs.on_device(self.leaders)
        return self.replace(bridge=bridge, inclusion=share, leaders=leaders)

    def parameters(self) -> tuple[Parameter, ...]:
        kind = "sampled" if isinstance(self.inclusion, Beta) else "fixed"
        return *self.bridge.parameters(), Parameter("share", (), (0, 1), kind=kind)

    def values(self, position: Position) -> dict[str, Array]:
        return self.bridge.values(position) | {"share": self._share(position)}

    def is_included(self, beta: Array) -> Array:
        """For each coefficient, whether any of its unit's is not 0."""
        return beta != 0 if self.leaders is None else self._totals(beta != 0) > 0

    def count_included(self, beta: Array) -> Array:
        """In units."""
        is_first = True if self.leaders is None else self.leaders == jnp.arange(beta.size)
        return (self.is_included(beta) & is_first).sum()

    def log_density(self, beta: Array, position: Position) -> Array:
        """Each coefficient has an equal part of its unit's log probability."""
        share = self._share(position)
        sizes = 1 if self.leaders is None else self._totals(jnp.ones(beta.size, bool))
        included = self.bridge.log_density(beta, position) + jnp.log(share) / sizes
        return jnp.where(self.is_included(beta), included, jnp.log1p(-share) / sizes)

    def log_prior(self, position: Position) -> Array | float:
        total = self.bridge.log_prior(position)
        if isinstance(self.inclusion, Beta):
            total += distributions.beta_log_density(self.inclusion, position["share"])
        return total

    def moves(self) -> tuple[Move, ...]:
        walks = (WalkIncluded(),) * bool(self.bridge.sampled)
        return walks + (DrawShare(),) * isinstance(self.inclusion, Beta)

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        is_zero = beta == 0
        typical = abs(beta).sum() / (~is_zero).sum()
        filled = jnp.where(is_zero, jnp.where(typical > 0, typical, 1), beta)
        position = self.bridge.start(key, filled) if self.bridge.sampled else {}
        if isinstance(prior := self.inclusion, Beta):
            total = prior.a + prior.b + self.num_units
            position["share"] = (prior.a + self.count_included(beta)) / total
        return position

    def log_inclusion_odds(self, position: Position) -> Array:
        share = self._share(position)
        return jnp.log(share) - jnp.log1p(-share)

    def unit_leaders(self, size: int) -> Array | None:
        return self.leaders

    def latent_numbers(self, size: int) -> Array | None:
        return capabilities.latent_numbers(self.bridge, size)

    def draw_included_precision(
        self, key: Array, places: Array, beta: Array, position: Position
    ) -> Array:
        bridge, is_in, (prior_key, key) = self.bridge, self.is_included(beta), bits.split(key)
        is_grouped = capabilities.latent_numbers(bridge, beta.size) is not None
        if not is_grouped:
            bridge = relative.alone_at(bridge, places)
            beta, is_in = take(beta, places), take(is_in, places)
        # Given a coefficient that is drawn from the prior, a precision has its own prior.
        filled = jnp.where(is_in, beta, bridge.simulate(prior_key, beta.size, position))
        precision = bridge.draw_precision(key, filled, position)
        return take(precision, places) if is_grouped else precision

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        own_key, key = bits.split(key)
        return self.bridge.draw_parameters(key) | self._draw_share(own_key)

    def draw_given(self, key: Array, noise: Position) -> dict[str, Array]:
        own_key, key = bits.split(key)
        return self.bridge.draw_given(key, noise) | self._draw_share(own_key)

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        own_key, key = bits.split(key)
        beta = self.bridge.simulate(key, size, position)
        is_in = bits.uniform(own_key, (size,), beta.dtype) < self._share(position)
        return jnp.where(is_in if self.leaders is None else take(is_in, self.leaders), beta, 0)

    def simulate_beside(
        self, key: Array, shared_key: Array, place: int, count: int, beta: Array, position: Position
    ) -> Array:
        """New members of its unit, in or out with it. Beside one that is alone, each is a unit."""
        own_key, key = bits.split(key)
        drawn = self.bridge.simulate_beside(key, shared_key, place, count, beta, position)
        is_in = bits.uniform(own_key, (count,), drawn.dtype) < self._share(position)
        if self.leaders is not None:
            is_alone = (self.leaders == self.leaders[place]).sum() == 1
            is_in = jnp.where(is_alone, is_in, self.is_included(beta)[place])
        return jnp.where(is_in, drawn, 0)

    @property
    def noise_repulsion(self) -> Any:
        return self.bridge.noise_repulsion

    def log_tie(self, position: Position) -> Array | float:
        return self.bridge.log_tie(position)

    @property
    def may_have_no_mean(self) -> bool:
        """Under `R2`, a coefficient has the moments below 2b."""
        nu = self.bridge.nu
        return self.bridge.may_have_no_mean and not (isinstance(nu, R2) and nu.b > 0.5)

    def check_draws(self, draws: dict[str, Any]) -> None:
        self.bridge.check_draws(draws)

    def improper(self) -> str | None:
        return self.bridge.improper()

    def why_absent(self, method: str) -> str:
        return f"Bridge(inclusion=...) has exact zeros, and so no method {method}()"

    def power_form(self, size: int) -> tuple[Array | float, Callable[[Array], Array]]:
        raise ValueError(
            "posterior_mode takes no inclusion: a point mass at zero has no density to maximise. "
            "Leave it out, since for alpha up to 1 the mode has exact zeros anyway."
        )

    def _share(self, position: Position) -> Array:
        return position["share"] if isinstance(self.inclusion, Beta) else self.inclusion

    def _draw_share(self, key: Array) -> dict[str, Array]:
        if not isinstance(self.inclusion, Beta):
            return {}
        parts = gamma(key, jnp.stack([self.inclusion.a, self.inclusion.b]))
        return {"share": parts[0] / parts.sum()}

    def _totals(self, flags: Array) -> Array:
        """For each coefficient, how many of its unit's are set."""
        counts = jnp.zeros(flags.size, jnp.int32).at[self.leaders].add(flags.astype(jnp.int32))
        return take(counts, self.leaders)


def default_nu(inclusion: Any, size: int) -> R2:
    """If included coefficients could be negligible, no data could say which are included.

    Under R2(a, b), k of them can hide in the noise with a chance like k^−a. So a prior that is flat
    over many k needs a > 1. Otherwise a = 1 is better, since it finds weaker effects.
    """
    if not isinstance(inclusion, Beta):
        return R2(1.0, 2.0)
    a, b = as_numbers("inclusion.a", inclusion.a), as_numbers("inclusion.b", inclusion.b)
    return R2(2.0 if np.all(size * a > _MANY * (a + b)) else 1.0, 2.0)


def even_scales(prior: Any, placement: Placement) -> dict[str, float] | None:
    """By name, relative scales under which a unit of any size has the variance of one column.

    Otherwise a large unit would need a ν of its own, and no chain could bring it in.
    """
    if prior.leaders is None or placement.names is None:
        return None
    alpha, groups = prior.bridge.alpha, prior.latent_numbers(len(prior.leaders))
    alpha = alpha if isinstance(alpha, numbers.Real) and 0 < float(alpha) <= 2 else 0.5
    sizes = np.ones(len(prior.leaders)) if groups is None else np.bincount(groups)[groups]

    def log_square(size: Any) -> Any:
        return special.gammaln((size + 2) / alpha) - special.gammaln(size / alpha)

    variances = np.exp(log_square(sizes) - log_square(1)) / sizes
    scales = np.bincount(prior.leaders, variances)[prior.leaders] ** -0.5
    pairs = zip(placement.owners.tolist(), scales.tolist(), strict=True)
    return {placement.names[j]: scale for j, scale in pairs if scale != 1}


def _is_share(x: Any) -> Any:
    return (x > 0) & (x < 1)


def _leaders(placement: Placement, groups: Any) -> np.ndarray:
    """Coefficients are in one unit if a chain of shared factors and groups joins them."""
    labels = np.arange(max(placement.width + len(placement.factors), placement.owners.max() + 1))
    for columns in placement.factors:
        labels[columns] = columns[0]
    ties = [labels[placement.owners]] + ([] if groups is None else [np.asarray(groups)])
    leaders, before = np.arange(len(placement.owners), dtype=np.int32), None
    while not np.array_equal(leaders, before):  # type: ignore[arg-type]
        before = leaders
        for tie in ties:
            least = np.full(tie.max() + 1, len(leaders), np.int32)
            np.minimum.at(least, tie, leaders)
            leaders = least[tie]
    return leaders
