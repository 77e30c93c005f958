"""A family from its log likelihood alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jbridge._src.core.family import Family, Values
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.parametric import require_complete
from jbridge._src.xla.pytree import static

Function = Callable[..., Any]


class FromFunction(Family):
    own_log_likelihood: Function
    declared: tuple[Parameter, ...] = static()
    own_log_prior: Function | None = None
    own_mean: Function | None = None
    own_simulate: Function | None = None

    def __repr__(self) -> str:
        return f"from_log_likelihood({getattr(self.own_log_likelihood, '__name__', 'a function')})"

    def gives(self, method: str) -> bool:
        return super().gives(method) and getattr(self, f"own_{method}", True) is not None

    def why_absent(self, method: str) -> str | None:
        return (
            f"from_log_likelihood was given no {method}="
            if hasattr(self, f"own_{method}")
            else None
        )

    def parameters(self) -> tuple[Parameter, ...]:
        return self.declared

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        rows = self.own_log_likelihood(eta, y, **self.values(values))
        if np.shape(rows) != np.shape(eta):
            raise ValueError(
                f"The log likelihood must have one value for each row, like eta, of shape "
                f"{np.shape(eta)}, but has shape {np.shape(rows)}. Do not sum it."
            )
        return rows

    def log_prior(self, position: Position) -> Array | float:
        return self.own_log_prior(**self.values(position)) if self.own_log_prior else 0.0

    def mean(self, eta: Any, values: Values) -> Any:
        return (
            self.own_mean(eta, **self.values(values))
            if self.own_mean
            else super().mean(eta, values)
        )

    def simulate(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        if self.own_simulate is None:
            return super().simulate(rng, eta, values)
        return self.own_simulate(rng, eta, **self.values(values))


def from_log_likelihood(
    function: Function,
    *,
    parameters: Sequence[Parameter] = (),
    log_prior: Function | None = None,
    mean: Function | None = None,
    simulate: Function | None = None,
) -> Family:
    """A family whose coefficients are moved by `moves.Hamiltonian`, with nothing to derive.

    `fit` leaves its y unscaled, and gives it no default slab: pass `slab=` if the likelihood can
    rise for ever, as it does when classes are separable.

    Args:
        function: `(eta, y)` to each row's log likelihood, in JAX, and smooth in `eta`.
        parameters: Any that it has. Each function then takes them too, as keywords.
        log_prior: Their joint log prior. It is required if there are any.
        mean: Of y given `eta`, for `predict`.
        simulate: `(rng, eta)` to a new y, in NumPy, for `predict_draws`.

    Example:
        >>> poisson = jbridge.families.from_log_likelihood(lambda eta, y: y * eta - jnp.exp(eta))
        >>> model = jbridge.model(jnp.ones((50, 1)), jnp.full(50, 20.0), poisson)
        >>> print(f"{jbridge.sample(jax.random.key(0), model).draws['beta'].mean():.1f}")  # log 20
        3.0
    """
    given = {"function": function, "log_prior": log_prior, "mean": mean, "simulate": simulate}
    for name, value in given.items():
        if not callable(value) and (value is not None or name == "function"):
            raise TypeError(f"{name} must be a function, but is {value!r}.")
    declared = (parameters,) if isinstance(parameters, Parameter) else tuple(parameters)
    family = FromFunction(function, declared, log_prior, mean, simulate)
    require_complete(family)
    return family
