"""Which coefficients are shrunk, and the fixed Gaussian part of every coefficient's prior.

Solvers see one vector θ: the coefficients `beta` in X's order, then the intercept if any. If each
class has its own, each of those entries is one for every class in turn.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.core.distributions import Flat, Normal
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Position
from jbridge._src.core.prior import as_index
from jbridge._src.errors import checks
from jbridge._src.solvers.base import DiagonalPrior
from jbridge._src.xla.pytree import pytree, static


@pytree
class Columns:
    precision: Array  # of the slab, or of a Normal prior; zero for none
    mean: Array
    num_features: int = static()
    has_intercept: bool = static()
    unshrunk: tuple[int, ...] = static()  # places in θ, the intercept's included
    flat: tuple[int, ...] = static()  # those of them whose prior is flat
    has_slab: bool = static()
    predictor_shape: tuple[int, ...] = static(default=())
    is_softmax: bool = static(default=False)  # whether only differences between predictors matter
    scope: tuple[int, ...] = static(default=())  # if not empty, the only places seen as shrunk

    @classmethod
    def build(
        cls,
        inputs: Inputs,
        num_features: int,
        intercept: Any,
        intercept_prior: Any,
        unshrunk: Any,
        unshrunk_prior: Any,
        slab: Any,
        extra: tuple[tuple[int, ...], Any] = ((), None),
    ) -> "Columns":
        """`extra` are more unshrunk columns, and their own prior."""
        checks.require_flag("intercept", intercept)
        if not intercept and isinstance(intercept_prior, Normal):
            raise ValueError("intercept_prior has no effect without intercept=True.")
        features = _as_indices(unshrunk, num_features)
        groups = [
            ("unshrunk_prior", unshrunk_prior, features),
            ("extra", extra[1], extra[0]),
            ("intercept_prior", intercept_prior, (num_features,) if intercept else ()),
        ]
        slab = math.inf if slab is None else slab
        slab = inputs.array("slab", slab, (num_features,), _is_width, "positive")
        has_slab = checks.is_traced(slab) or bool((slab < math.inf).any())

        size = num_features + bool(intercept)
        precision, mean = np.zeros((2, size), inputs.dtype)
        precision = _set(precision, range(num_features), slab**-2)
        for name, prior, places in groups:
            group_precision, group_mean = _moments(inputs, name, prior, len(places))
            precision = _set(precision, places, group_precision)
            mean = _set(mean, places, group_mean)
        return cls(
            jax.device_put(precision),
            jax.device_put(mean),
            num_features=num_features,
            has_intercept=bool(intercept),
            unshrunk=tuple(sorted(i for _, _, places in groups for i in places)),
            flat=tuple(i for _, prior, at in groups if not isinstance(prior, Normal) for i in at),
            has_slab=has_slab,
        )

    def for_predictors(self, widths: tuple[float, ...], is_softmax: bool) -> "Columns":
        """A predictor with a finite width has a normal prior in place of each flat one."""
        count = len(widths)

        def each(places: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(count * j + k for j in places for k in range(count))

        precision, mean = (jnp.repeat(x, count) for x in (self.precision, self.mean))
        held = [j for j in each(self.flat) if widths[j % count] < math.inf]
        if held:
            precision = _set(precision, held, np.array([widths[j % count] ** -2 for j in held]))
        flat = tuple(j for j in each(self.flat) if j not in held)
        changes: Any = {"unshrunk": each(self.unshrunk), "flat": flat}
        changes["is_softmax"] = is_softmax
        return dataclasses.replace(
            self, precision=precision, mean=mean, predictor_shape=(count,), **changes
        )

    def of_one_predictor(self) -> "Columns":
        """The inverse of `for_predictors`, in all but the priors' numbers."""
        count = math.prod(self.predictor_shape)
        changes: Any = {
            name: tuple(j // count for j in getattr(self, name) if j % count == 0)
            for name in ("unshrunk", "flat")
        }
        return dataclasses.replace(self, predictor_shape=(), is_softmax=False, **changes)

    def narrowed(self, among_shrunk: tuple[int, ...] | None) -> "Columns":
        """As one block of the prior sees them."""
        if among_shrunk is None:
            return self
        places = np.arange(self.size)[self.shrunk][list(among_shrunk)]
        return dataclasses.replace(self, scope=tuple(places.tolist()))

    @property
    def size(self) -> int:
        return (self.num_features + self.has_intercept) * math.prod(self.predictor_shape)

    @property
    def beta_shape(self) -> tuple[int, ...]:
        return self.num_features, *self.predictor_shape

    @property
    def has_flat_intercept(self) -> bool:
        return self.has_intercept and self.size - math.prod(self.predictor_shape) in self.flat

    @property
    def num_shrunk(self) -> int:
        return len(self.scope) or self.size - len(self.unshrunk)

    @property
    def shrunk(self) -> slice | np.ndarray:
        """An index, into θ or the flattened `beta`, of the shrunk coefficients."""
        if self.scope:
            return as_index(self.scope)
        if self.num_shrunk in (0, math.prod(self.beta_shape)):
            return slice(self.num_shrunk)
        return np.delete(np.arange(self.size), self.unshrunk)

    def join(self, position: Position) -> Array:
        beta = position["beta"].ravel()
        return jnp.append(beta, position["intercept"]) if self.has_intercept else beta

    def split(self, theta: Array) -> dict[str, Array]:
        theta = self.centred(theta).reshape(-1, *self.predictor_shape)
        return (
            {"beta": theta[:-1], "intercept": theta[-1]} if self.has_intercept else {"beta": theta}
        )

    def centred(self, theta: Array) -> Array:
        """With flat coefficients summing to 0 over the classes. Nothing else can see that sum."""
        if not (self.is_softmax and self.flat):
            return theta
        places = np.reshape(self.flat, (-1, *self.predictor_shape))
        return theta.at[places].add(-theta[places].mean(axis=1, keepdims=True))

    def spread(self, shrunk_values: Array, elsewhere: float) -> Array:
        """A vector like θ, from one value for each shrunk coefficient."""
        if self.num_shrunk == self.size:
            return shrunk_values
        return (
            jnp.full(self.size, elsewhere, shrunk_values.dtype).at[self.shrunk].set(shrunk_values)
        )

    def gaussian_prior(self, local_precision: Array | None = None) -> DiagonalPrior:
        """The fixed Gaussian prior, times the one that the local scales give."""
        local = 0 if local_precision is None else self.spread(local_precision, 0)
        return DiagonalPrior(self.precision + local, self.precision * self.mean)

    def log_density(self, theta: Array) -> Array:
        """The Normal priors, normalised, and the slab, which is only a factor exp(−β²/2slab²)."""
        normal = np.setdiff1d(self.unshrunk, self.flat).astype(int)
        constant = jnp.log(self.precision[normal] / (2 * math.pi)).sum() / 2
        return constant - (self.precision * (theta - self.mean) ** 2).sum() / 2


def _is_width(x: Any) -> Any:
    return x > 0


def _as_indices(unshrunk: Any, num_features: int) -> tuple[int, ...]:
    indices = np.atleast_1d(() if unshrunk is None else unshrunk)
    if indices.size and (indices.dtype.kind not in "iu" or indices.ndim > 1):
        raise TypeError(f"unshrunk must list column numbers, but is {unshrunk!r}.")
    if ((indices < -num_features) | (indices >= num_features)).any():
        raise ValueError(f"unshrunk is {unshrunk!r}, but X has only {num_features} columns.")
    places = tuple(int(i) % num_features for i in indices)
    if len(set(places)) < len(places):
        raise ValueError(f"unshrunk lists a column twice: {unshrunk!r}.")
    return places


def _moments(inputs: Inputs, name: str, prior: Any, count: int) -> tuple[Any, Any]:
    if prior is None or isinstance(prior, Flat):
        return 0, 0
    if not isinstance(prior, Normal):
        raise TypeError(f"{name} must be jbridge.Normal(loc, scale) or Flat(), but is {prior!r}.")
    scale = inputs.array(
        f"{name}.scale", prior.scale, (count,), checks.is_positive, "positive and finite"
    )
    return scale**-2, inputs.array(f"{name}.loc", prior.loc, (count,))


def _set(array: Any, places: Sequence[int], values: Any) -> Any:
    index = np.array(places, dtype=int)
    if isinstance(array, Array) or checks.is_traced(values):
        return jnp.asarray(array).at[index].set(jnp.asarray(values, array.dtype))
    array[index] = values
    return array
