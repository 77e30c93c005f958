"""The bridge prior."""

import dataclasses
import numbers
from typing import Any, Self

from jbridge._src.core.distributions import Beta, Gamma, LogUniform
from jbridge._src.core.frozen_matrix import FrozenMatrix
from jbridge._src.core.parametric import with_defaults
from jbridge._src.core.part import fields_of
from jbridge._src.core.placement import Placement, as_hashable
from jbridge._src.core.prior import Prior
from jbridge._src.errors import checks
from jbridge._src.priors import relative, spike
from jbridge._src.priors.bridge_density import BridgeDensity
from jbridge._src.priors.differences import DifferencedBridge
from jbridge._src.priors.grouped import GroupedBridge

_MIN_COLUMNS = 20  # with fewer, the data say almost nothing about α


class Bridge(BridgeDensity):
    """Each coefficient has density exp(−|β/τ|^α) / (2τ Γ(1 + 1/α)), and ν = τ^−α.

    Args:
        alpha: A number in (0, 2], smaller for sparser; or a `LogUniform` or `Beta` prior, to learn
            it. By default 0.5; but `fit` learns it if p is at least 20, and at least n / 2.
        nu: A number, a `Gamma` or `R2` prior, or a log density function. By default `Gamma(2, 2)`.
            When `fit` standardises, it is `TypicalR2(1, 2)` if α has a `LogUniform` prior,
            `R2(1, 1)` if p ≥ n or α ≥ 1, and else `Gamma(1, 0.1)`.
        tau: A number, instead of `nu`.
        relative_scale: A positive number for each column, whose scale is then τ times that. Or a
            dict by column, in which those left out have 1.
        groups: A label for each column, or a dict of them. The coefficients with one label have
            density ∝ exp(−ν‖β‖^α), and so are shrunk together. A column with no label, or None,
            is alone. In `fit`, "factors" groups the levels of each categorical column.
        inclusion: For exact zeros, the prior probability that a column is included: a number in
            (0, 1), or a `Beta` prior to estimate it as `share`. A factor or a group is in or out
            whole. The bridge is then the prior of the included coefficients, and `R2` is the share
            that one included column explains beside the noise. When `fit` standardises, `nu` is
            then `R2(1, 2)` by default, or `R2(2, 2)` under a `Beta` that expects over 20 columns.
            With that default, `relative_scale` gives a whole factor or group one column's variance.
            Its columns take no `slab`.
        differences: To shrink differences of the coefficients instead: their order, such as 1 to
            fuse neighbours or 2 for a broken line; or a matrix D, to shrink Dβ. What D cannot see
            has a flat prior. It does not go with the three fields above.
        level: With `differences`, the sd of a normal prior on the coefficients' mean. If the
            columns sum to a constant beside an intercept, `fit` sets it to 0.001.

    Example:
        >>> lasso = jbridge.priors.Bridge(alpha=1, tau=2.0)
        >>> print(f"{lasso.log_density(jnp.array(2.0), {}):.3f}")  # −1 − log 4
        -2.386
    """

    name = "bridge"

    inclusion: Any = None
    differences: Any = dataclasses.field(default=None, metadata={"static": True})
    level: Any = None

    def __post_init__(self) -> None:
        vars(self)["groups"] = as_hashable(self.groups)
        if isinstance(self.differences, numbers.Number):
            vars(self)["differences"] = checks.require_count("differences", self.differences, 1)
        elif not isinstance(self.differences, FrozenMatrix | None):
            vars(self)["differences"] = FrozenMatrix.of("differences", self.differences)
        if self.differences is None and self.level is not None:
            raise ValueError("level has no effect without differences.")
        for name in ("relative_scale", "groups", "inclusion") * (self.differences is not None):
            if getattr(self, name) is not None:
                raise ValueError(f"differences does not go with {name}. Scale its rows instead.")

    @classmethod
    def example(cls) -> Self:
        return cls(Beta(5.0, 3.0), Gamma(4.0, 2.0))

    @property
    def has_zeros(self) -> bool:
        return self.inclusion is not None

    def with_fit_defaults(
        self, placement: Placement, standardize: bool, is_wide: bool, count: float
    ) -> Self:
        defaults = self.default_priors(standardize, is_wide)
        if self.differences is not None and standardize and self.tau is None:
            defaults["nu"] = self._differenced(placement).default_nu()
        if self.has_zeros and standardize and self.tau is None:
            defaults["nu"] = spike.default_nu(self.inclusion, len(placement.owners))
            if self.nu is None and self.relative_scale is None:
                defaults["relative_scale"] = spike.even_scales(self.placed(placement), placement)
        return with_defaults(self, defaults)

    def with_shape_learnt(self, placement: Placement) -> Self:
        # A scale that the user chose, or a prior on one, has its meaning at one α.
        is_free = all(x is None for x in (self.alpha, self.nu, self.tau, self.inclusion))
        is_free &= self.differences is None
        has_enough = len(set(placement.owners.tolist())) >= _MIN_COLUMNS
        return self.replace(alpha=LogUniform(0.02, 1.5)) if is_free and has_enough else self

    def placed(self, placement: Placement) -> Prior:
        if self.differences is not None:
            return self._differenced(placement)
        fields = fields_of(self)
        fields["relative_scale"] = relative.placed(self.relative_scale, placement)
        inclusion = fields.pop("inclusion")
        del fields["differences"], fields["level"]
        prior = BridgeDensity(**fields)
        if self.groups is not None:
            prior = GroupedBridge.from_labels(prior, placement)
        elif inclusion is None:
            return self.replace(**fields)
        return (
            prior if inclusion is None else spike.SpikedBridge.around(prior, inclusion, placement)
        )

    def _differenced(self, placement: Placement) -> DifferencedBridge:
        plain = BridgeDensity(self.alpha, self.nu, self.tau)
        return DifferencedBridge.around(plain, self.differences, self.level, placement)

    @property
    def _scales(self) -> Any:
        if self.has_zeros or self.differences is not None:
            raise ValueError(
                f"A prior with {'inclusion' if self.has_zeros else 'differences'} must know its "
                "coefficients. Use model.prior, or the functions for priors in jbridge.updates."
            )
        return super()._scales
