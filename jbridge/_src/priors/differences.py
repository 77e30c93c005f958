"""The bridge on differences of coefficients. `Bridge(differences=)` becomes one in a model."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jbridge._src.capabilities.coupling import Coupling
from jbridge._src.core.distributions import R2, Beta, Gamma, LogUniform
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import fields_of
from jbridge._src.core.placement import Placement
from jbridge._src.core.prior import Setting
from jbridge._src.errors import checks
from jbridge._src.priors.bridge_density import BridgeDensity
from jbridge._src.priors.explained import log_moment
from jbridge._src.random import mixture
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.pytree import pytree

MAX_COLUMNS = 3000  # a sweep factorises a dense matrix of this side
_LEAST_ALPHA = 0.1  # below it, differences are too small beside the coefficients to be stored


@pytree
class Coordinates:
    """Independent rows of D, and then the directions that D cannot see.

    In these the precision is diagonal. In β's, a huge one would swamp the data's digits.
    """

    inverse: Any  # from the coefficients
    basis: Any  # back to them
    dependent: Any  # D's other rows, as sums of the independent ones

    @property
    def rank(self) -> int:
        return self.dependent.shape[-1]

    @property
    def gain(self) -> Any:
        """The coefficients' total variance, for differences of variance 1."""
        return (self.basis[:, : self.rank] ** 2).sum()


@functools.lru_cache(maxsize=8)
def coordinates_of(differences: Any, width: int) -> Coordinates:
    from scipy.linalg import qr

    if not 1 < width <= MAX_COLUMNS:
        raise ValueError(f"differences needs from 2 to {MAX_COLUMNS:,} columns, but has {width:,}.")
    if isinstance(differences, int):
        checks.require("differences", differences, lambda x: x < width, f"under {width} columns")
        differences = np.diff(np.eye(width), differences, axis=0)
    if (matrix := np.asarray(differences)).shape[1] != width:
        raise ValueError(
            f"differences must have a column for each of the {width:,} that it shrinks, but has "
            f"shape {matrix.shape}."
        )
    matrix = matrix[matrix.any(axis=1)]
    axes, triangle, order = qr((matrix / np.linalg.norm(matrix, axis=1)[:, None]).T, pivoting=True)
    rank = int((abs(triangle.diagonal()) > 1e-10).sum())
    inverse = np.vstack([matrix[np.sort(order[:rank])], axes[:, rank:].T])
    basis = np.linalg.solve(inverse, np.eye(width))
    return Coordinates(inverse, basis, matrix[order[rank:]] @ basis[:, :rank])


class DifferencedBridge(BridgeDensity):
    """Each predictor's coefficients have density ∝ ν^(rank D / α) exp(−ν Σ|Dβ|^α)."""

    can_rescale = can_reshape = has_broad_shape = False

    coordinates: Any = None
    level: Any = None
    copies: int = dataclasses.field(default=1, metadata={"static": True})

    @classmethod
    def around(
        cls, bridge: BridgeDensity, differences: Any, level: Any, placement: Placement
    ) -> Self:
        width = len(np.unique(placement.owners))
        coordinates, copies = coordinates_of(differences, width), len(placement.owners) // width
        if bridge.learns_alpha and len(coordinates.dependent):
            raise ValueError(
                "Some rows of differences are sums of others, as on a graph with loops. The "
                "prior's constant is then unknown, so alpha must be a number."
            )
        return cls(**fields_of(bridge), coordinates=coordinates, level=level, copies=copies)

    def default_nu(self) -> Any:
        """Under which all the coefficients together are as large as one plain column's would be."""
        if self.learns_alpha or float(self._alpha) >= 1:
            return R2(1.0, 1.0)
        return Gamma(1.0, 0.1 * float(self.coordinates.gain) ** (-float(self._alpha) / 2))

    def gives(self, method: str) -> bool:
        return method not in ("draw_precision", "draw_bound", "simulate") and super().gives(method)

    def why_absent(self, method: str) -> str:
        return f"A bridge on differences has no method {method}()"

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        if not isinstance(self.alpha, Beta):
            least = self.alpha.low if isinstance(self.alpha, LogUniform) else self._alpha
            allowed = f"at least {_LEAST_ALPHA} for a prior on differences"
            inputs.check("alpha", mixture.value_of(least), lambda x: x >= _LEAST_ALPHA, allowed)
        arrays = (jnp.asarray(x, inputs.dtype) for x in vars(self.coordinates).values())
        level = None if self.level is None else inputs.positive("level", self.level)
        return (
            super().checked(inputs, setting).replace(coordinates=Coordinates(*arrays), level=level)
        )

    def dimension(self, size: int) -> int:
        return self.coordinates.rank * self.copies

    def magnitudes(self, beta: Array) -> Array:
        """With a column for each predictor."""
        known = self.coordinates
        some = matmul(jnp.asarray(known.inverse[: known.rank]), beta.reshape(-1, self.copies))
        return abs(jnp.vstack([some, matmul(jnp.asarray(known.dependent), some)]))

    def log_variance(self, alpha: Array, size: int, is_typical: bool = False) -> Array:
        among = is_typical * self.dimension(size)
        return jnp.log(self.copies * self.coordinates.gain) + log_moment(alpha, 1, among)

    def log_density(self, beta: Array, position: Position) -> Array:
        """Each coefficient's equal share."""
        values, count = self.values(position), self.dimension(beta.size)
        alpha, nu = values["alpha"], values["nu"]
        total = count * (jnp.log(nu) / alpha - math.log(2)) - self.log_volume(alpha, count)
        total -= nu * mixture.differentiable_abs_power(self.magnitudes(beta), alpha).sum()
        if self.level is not None:
            total += norm.logpdf(beta.reshape(-1, self.copies).mean(axis=0), 0, self.level).sum()
        return jnp.full_like(beta, total / beta.size)

    def coupled_sets(self) -> np.ndarray:
        return np.arange(self.coordinates.basis.shape[-1] * self.copies).reshape(-1, self.copies).T

    def basis(self) -> tuple[Array, Array]:
        return self.coordinates.basis, self.coordinates.inverse

    def flat_directions(self) -> Any:
        from scipy.linalg import null_space

        flat = np.asarray(self.coordinates.basis)[:, self.coordinates.rank :]
        means = flat.mean(axis=0, keepdims=True).round(12)
        return flat @ null_space(means) if self.level is not None and flat.size else flat

    def draw_coupling(self, key: Array, beta: Array, position: Position) -> Coupling:
        known, exponent, nu = self.coordinates, self.exponent(position), self.rate(position)
        sizes, spare = self.magnitudes(beta), len(known.basis) - known.rank
        local = mixture.draw_precision(key, sizes.ravel(), exponent, nu).reshape(sizes.shape).T
        own, others = jnp.split(local, [known.rank], axis=1)
        precision = own[:, None] * jnp.eye(known.rank, dtype=beta.dtype)[None]
        if len(known.dependent):
            precision += matmul(known.dependent.T[None] * others[:, None], known.dependent)
        precision = jnp.pad(precision, ((0, 0), (0, spare), (0, spare)))
        mean = 0 * known.basis[0] if self.level is None else known.basis.mean(axis=0) / self.level

        def at(moved: Position) -> tuple[Array, Array]:
            log_factor = jnp.log(self.rate(moved) / nu) / mixture.value_of(exponent)
            scaled = jnp.exp(2 * log_factor) * precision + jnp.outer(mean, mean)[None]
            return scaled, self.dimension(beta.size) * log_factor

        return at

    def kinds(self, size: int) -> Any:
        return None

    def prefers_box(self) -> bool:
        return False

    def require_box(self) -> None:
        raise ValueError('The triangle sampler does not work with differences. Use sampler="auto".')

    def improper(self) -> str | None:
        return "leave out differences, under which the coefficients cannot be drawn"

    def power_form(self, size: int) -> Any:
        raise ValueError("posterior_mode takes no differences.")
