"""The bridge prior."""

from typing import Self

from jbridge._src.core.distributions import Beta, Gamma
from jbridge._src.core.placement import Placement, as_hashable
from jbridge._src.priors import relative
from jbridge._src.priors.bridge_density import BridgeDensity
from jbridge._src.priors.grouped import GroupedBridge


class Bridge(BridgeDensity):
    """Each coefficient has density exp(−|β/τ|^α) / (2τ Γ(1 + 1/α)), and ν = τ^−α.

    Args:
        alpha: A number in (0, 2], smaller for sparser; or a `Beta` prior, to estimate it.
        nu: A number, a `Gamma` or `R2` prior, or a log density function. By default `Gamma(2, 2)`.
            When `fit` standardises, it is `R2(1, 1)` if p ≥ n or α ≥ 1, and else `Gamma(1, 0.1)`.
        tau: A number, instead of `nu`.
        relative_scale: A positive number for each column, whose scale is then τ times that. Or a
            dict by column, in which those left out have 1.
        groups: A label for each column, or a dict of them. The coefficients with one label have
            density ∝ exp(−ν‖β‖^α), and so are shrunk together. A column with no label, or None,
            is alone. In `fit`, "factors" groups the levels of each categorical column.

    Example:
        >>> lasso = jbridge.priors.Bridge(alpha=1, tau=2.0)
        >>> print(f"{lasso.log_density(jnp.array(2.0), {}):.3f}")  # −1 − log 4
        -2.386
    """

    name = "bridge"

    def __post_init__(self) -> None:
        vars(self)["groups"] = as_hashable(self.groups)

    @classmethod
    def example(cls) -> Self:
        return cls(Beta(5.0, 3.0), Gamma(4.0, 2.0))

    def placed(self, placement: Placement) -> BridgeDensity:
        prior = self.replace(relative_scale=relative.placed(self.relative_scale, placement))
        return prior if self.groups is None else GroupedBridge.from_labels(prior, placement)
