"""A declared parameter. Samplers, summaries, plots and files know nothing else about it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.errors import checks

Position = Mapping[str, Array]
SHRUNK = "shrunk"


class Support(NamedTuple):
    """A set, and a map onto it from unconstrained numbers. Vectors lie along the last axis."""

    description: str
    contains: Callable[[Any], Any]  # for NumPy and JAX arrays alike
    constrain: Callable[[Array], Array] = lambda z: z
    unconstrain: Callable[[Array], Array] = lambda x: x
    log_jacobian: Callable[[Array], Array] = jnp.zeros_like  # of `constrain`, given its result


def _gaps(x: Any) -> Any:
    return x[..., 1:] - x[..., :-1]


def _interval(low: float, high: float) -> Support:
    return Support(
        f"in ({low:g}, {high:g})",
        lambda x: (x > low) & (x < high),
        lambda z: low + (high - low) * jax.nn.sigmoid(z),
        lambda x: jnp.log(x - low) - jnp.log(high - x),
        lambda x: jnp.log(x - low) + jnp.log(high - x),
    )


_SUPPORTS = {
    "real": Support("finite", checks.is_finite),
    "positive": Support("positive and finite", checks.is_positive, jnp.exp, jnp.log, jnp.log),
    "ordered": Support(
        "finite and increasing",
        lambda x: checks.is_finite(x) & (_gaps(x) > 0).all(axis=-1, keepdims=True),
        lambda z: jnp.cumsum(z.at[..., 1:].set(jnp.exp(z[..., 1:])), axis=-1),
        lambda x: x.at[..., 1:].set(jnp.log(_gaps(x))),
        lambda x: jnp.log(_gaps(x)),
    ),
    "simplex": Support(
        "positive, with a sum of 1",
        lambda x: (x > 0) & (abs(x.sum(axis=-1, keepdims=True) - 1) < 1e-5),
        lambda z: jax.nn.softmax(jnp.append(z, jnp.zeros((*z.shape[:-1], 1), z.dtype), axis=-1)),
        lambda x: jnp.log(x[..., :-1] / x[..., -1:]),
        jnp.log,
    ),
}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of a family or a prior.

    Attributes:
        name: Its key in a position and in the draws.
        shape: Of one draw. `("shrunk",)` is one value for each shrunk coefficient.
        support: "real", "positive", "ordered", "simplex", an interval `(low, high)`, or a function
            that says whether a value is allowed.
        units: It has the units of y to this power, so `fit` carries it back from the scaled y.
        shift: What it changes by to undo a fall of 1 in the predictor: 1 for an intercept, −1 for
            cutpoints. One that shifts takes the intercept's place, and follows X's centring.
        labels: For a vector, what summaries call its elements. By default, their numbers.
        kind: "sampled"; or "fixed", or "derived" from sampled ones, if `values` gives it.

    Example:
        >>> jbridge.Parameter("cutpoints", (2,), "ordered", shift=-1).element_names()
        ['cutpoints[0]', 'cutpoints[1]']
    """

    name: str
    shape: tuple[Any, ...] = ()
    support: str | tuple[float, float] | Callable[[Any], Any] = "real"
    _: dataclasses.KW_ONLY
    units: float = 0
    shift: float = 0
    labels: tuple[str, ...] | None = None
    kind: str = "sampled"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ValueError(f"A parameter's name must be an identifier, but is {self.name!r}.")
        checks.require_choice(
            f"The kind of {self.name}", self.kind, ("sampled", "fixed", "derived")
        )
        shape = self.shape if isinstance(self.shape, tuple | list) else (self.shape,)
        if tuple(shape) != (SHRUNK,):
            shape = tuple(checks.require_count(f"Each axis of {self.name}", n, 1) for n in shape)
        object.__setattr__(self, "shape", tuple(shape))
        if self.labels is not None:
            object.__setattr__(self, "labels", tuple(map(str, self.labels)))
            if (len(set(self.labels)),) != self.shape or (len(self.labels),) != self.shape:
                raise ValueError(f"{self.name} has shape {shape}, and needs a distinct label each.")
        if isinstance(self.support, tuple | list):
            if (
                len(self.support) != 2
                or not -math.inf < self.support[0] < self.support[1] < math.inf
            ):
                raise ValueError(f"The interval of {self.name} must be finite: (low, high).")
        elif not callable(self.support):
            checks.require_choice(f"The support of {self.name}", self.support, _SUPPORTS)
            if self.support in ("ordered", "simplex") and not self.shape:
                raise ValueError(f"{self.name} is {self.support}, so it needs a shape.")

    @property
    def domain(self) -> Support:
        if isinstance(self.support, str):
            return _SUPPORTS[self.support]
        if callable(self.support):
            return Support("in its support", self.support)
        return _interval(*self.support)

    @property
    def free_shape(self) -> tuple[int, ...]:
        """Of its unconstrained form, which for a simplex is one shorter."""
        return jax.eval_shape(self.domain.unconstrain, jnp.zeros(self.shape)).shape

    def sized(self, num_shrunk: int, labels: Any = None) -> "Parameter":
        """With a shape of `("shrunk",)` made a number."""
        if self.shape != (SHRUNK,):
            return self
        return dataclasses.replace(self, shape=(num_shrunk,), labels=labels)

    def element_names(self) -> list[str]:
        if not self.shape:
            return [self.name]
        numbers = (", ".join(map(str, index)) for index in np.ndindex(self.shape))
        return [f"{self.name}[{label}]" for label in self.labels or numbers]

    def check(self, value: Any) -> None:
        """Check a concrete starting value. A bad traced one fails its first sweep instead."""
        checks.require(self.name, value, self.domain.contains, self.domain.description)
