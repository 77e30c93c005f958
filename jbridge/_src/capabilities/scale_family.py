"""What the families of the form y = eta + noise share, when the noise has one scale parameter.

A row's likelihood is exp(log_height − loss(residual) / v) / v^count. The dispersion v is a power
of that parameter, and has a conjugate inverse gamma prior.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.capabilities.prior import log_tie, noise_repulsion
from jbridge._src.core import distributions
from jbridge._src.core.distributions import InverseGamma
from jbridge._src.core.family import Family, Values
from jbridge._src.core.inputs import Inputs, require_number
from jbridge._src.core.move import Model, Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.part import lacks
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks
from jbridge._src.errors.failures import range_failure
from jbridge._src.random import bits, metropolis
from jbridge._src.random.gamma import gamma, relax_gamma
from jbridge._src.xla.namespaces import namespace

_SLACK = 1e-4  # weights that were meant to sum to a whole number may miss it by rounding


class ScaleFamily(Family):
    """y = eta + noise, where a row's likelihood is exp(log_height − loss / v) / v^count(1).

    Subclass it, name a field in `noise`, and write `loss` and `log_height`. That field is a number,
    an `InverseGamma` prior on v, or None for Jeffreys'. See docs/capabilities.md.
    """

    noise: ClassVar[str]
    noise_units: ClassVar[int] = 1
    is_least_squares: ClassVar[bool] = False  # whether the loss is half the square

    def loss(self, residual: Any, width: Any = None) -> Any:
        """For each row. Given a `width`, with each |residual| rounded off over it."""
        raise lacks(self, "loss")

    def log_height(self) -> Any:
        raise lacks(self, "log_height")

    def count(self, total_weight: Any) -> Any:
        return total_weight

    @property
    def exponent(self) -> Any:
        """The power of the parameter that v is."""
        return 1.0

    @property
    def prior(self) -> Any:
        prior = getattr(self, self.noise)
        return InverseGamma(0.0, 0.0) if prior is None else prior

    def parameters(self) -> tuple[Parameter, ...]:
        kind = "sampled" if isinstance(self.prior, InverseGamma) else "fixed"
        return (Parameter(self.noise, (), "positive", units=self.noise_units, kind=kind),)

    def values(self, position: Position) -> dict[str, Array]:
        return {self.noise: position[self.noise] if self.sampled else self.prior}

    def dispersion(self, values: Values) -> Any:
        return values[self.noise] ** self.exponent

    def from_dispersion(self, dispersion: Array) -> dict[str, Array]:
        return {self.noise: dispersion ** (1 / self.exponent)}

    def log_likelihood(self, eta: Any, y: Any, values: Values) -> Any:
        dispersion = self.dispersion(values)
        log_dispersion = namespace(dispersion)[0].log(dispersion)
        return self.log_height() - self.count(1) * log_dispersion - self.loss(y - eta) / dispersion

    def mean(self, eta: Any, values: Values) -> Any:
        return eta

    def log_prior(self, position: Position) -> Array | float:
        """Of the parameter itself, so with the Jacobian of the power."""
        if not self.sampled:
            return 0.0
        value, dispersion = position[self.noise], self.dispersion(position)
        jacobian = jnp.log(self.exponent * dispersion / value)
        total = distributions.inverse_gamma_log_density(self.prior, dispersion) + jacobian
        return jnp.where(value > 0, total, -jnp.inf)

    def moves(self) -> tuple[Move, ...]:
        return (DrawNoise(),) if self.sampled else ()

    def start(self, key: Array, predictor: Array, likelihood: Any) -> dict[str, Array]:
        factor = jnp.exp(2 * bits.uniform(key, (3,), predictor.dtype) - 1)[2]
        loss = self.prior.scale + likelihood.loss(predictor)
        return self.from_dispersion(factor * loss / (self.prior.shape + likelihood.count))

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        if not self.sampled:
            return {}
        dispersion = self.prior.scale / gamma(key, self.prior.shape)
        return self.from_dispersion(jnp.where(dispersion > 0, dispersion, jnp.nan))

    def checked(self, inputs: Inputs) -> Self:
        name, prior = self.noise, self.prior
        if not self.sampled:
            require_number(name, prior, "a number, a jbridge.InverseGamma or None")
            return self.replace(**{name: inputs.positive(name, prior)})
        numbers = (inputs.nonnegative(f"{name}.{key}", x) for key, x in vars(prior).items())
        return self.replace(**{name: InverseGamma(*numbers)})

    def rescaled(self, unit: float) -> Self:
        if not self.sampled:
            return self.replace(**{self.noise: self.prior / unit**self.noise_units})
        scale = self.prior.scale / unit ** (self.noise_units * self.exponent)
        return self.replace(**{self.noise: InverseGamma(self.prior.shape, scale)})

    def default_priors(self, y_sd: float, may_fit_exactly: bool) -> dict[str, Any]:
        if not may_fit_exactly:
            return {self.noise: InverseGamma(0.0, 0.0)}
        # Jeffreys' prior would be improper. This one expects noise of about a tenth of y's sd.
        return {self.noise: InverseGamma(1.0, (0.1 * y_sd) ** (self.noise_units * self.exponent))}

    def improper(self) -> str | None:
        if not self.sampled or checks.is_traced(self.prior):
            return None
        remedy = f"give {self.noise} a number, or a jbridge.InverseGamma with positive parameters"
        return None if np.all(jax.device_get(jax.tree.leaves(self.prior))) else remedy


def is_least_squares(family: Family) -> bool:
    """Whether X's rows may be rotated, and so compressed."""
    return isinstance(family, ScaleFamily) and family.is_least_squares


def row_scale(family: Family, weights: Any, values: Values) -> Any:
    """For least squares, what each row is multiplied by to make them all alike. Otherwise None."""
    if not is_least_squares(family):
        return None
    return (weights * values["precision"] if "precision" in values else weights) ** 0.5


def is_improper_if_exact(family: Family, excess: Any, repulsion: Any) -> checks.Flag:
    """Whether the posterior is improper when X fits y exactly.

    `excess` is the total weight less X's rank, and `repulsion` is the prior's.
    """
    if not isinstance(family, ScaleFamily) or not family.sampled:
        return False
    if repulsion is None:
        return family.prior.scale == 0
    # Near a scale of 0 the posterior of its logarithm grows as the scale to minus this power.
    growth = excess + family.prior.shape / family.count(1) - repulsion
    return (family.prior.scale == 0) & (growth > -_SLACK)


def is_improper_with(family: Family, spare_weight: Any) -> checks.Flag:
    """Whether it is improper with so little weight beyond one for each flat coefficient."""
    if not isinstance(family, ScaleFamily) or not family.sampled:
        return False
    return family.prior.shape + family.count(spare_weight) < _SLACK


def exact_fit_message(family: Family, reason: str) -> str:
    name = family.noise if isinstance(family, ScaleFamily) else "the noise"
    return (
        f"{reason}, so the posterior is improper under Jeffreys' prior on {name}. Fix {name}, "
        f"or give it a proper prior: {name}=jbridge.InverseGamma(shape, scale)."
    )


def subject(family: Family, name: str) -> str:
    """What the prior in a parameter's field is a prior on."""
    is_power = isinstance(family, ScaleFamily) and name == family.noise and family.exponent != 1
    return f"{name}^{family.exponent:g}" if is_power else name  # type: ignore[attr-defined]


class DrawNoise(Move):
    """v given β is InverseGamma(a + count, b + loss), times any term of β's prior that has v."""

    reports_failures = True
    name = "dispersion"

    rho: float | None = None

    def relaxed(self, rho: float) -> Self:
        # v is often nearly independent from sweep to sweep, and then more would hurt its tails.
        return self.replace(rho=rho / 4)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        likelihood: Any = model.likelihood
        family, loss = likelihood.family, likelihood.loss(model.predictor(state.position))
        shape = family.prior.shape + model.tempered(likelihood.count)
        scale = family.prior.scale + model.tempered(loss)
        is_tied = noise_repulsion(model.prior) is not None
        key, *more_keys = bits.split(key, 3) if is_tied else [key]
        if self.rho is None:
            variate = gamma(key, shape)
        else:
            variate = relax_gamma(key, shape, scale / family.dispersion(state.position), self.rho)
        dispersion = scale / variate
        if is_tied:
            dispersion = _correct(more_keys, model, state.position, dispersion, shape, scale)
        drawn = family.from_dispersion(dispersion)
        info = Info(range_failure(drawn[family.noise]))
        return state._replace(position=state.position | drawn), info


def _correct(
    keys: Any, model: Model, position: Position, proposed: Array, shape: Array, scale: Array
) -> Array:
    """Accept a conjugate step by the prior's term. Then walk, in case that term is the sharper."""
    family: Any = model.family

    def tie(dispersion: Array) -> Any:
        return log_tie(model.prior, {**position, **family.from_dispersion(dispersion)})

    (accept_key, walk_key), current = keys, family.dispersion(position)
    chance = metropolis.acceptance_chance(tie(proposed) - tie(current))
    current = jnp.where(bits.uniform(accept_key, (), model.dtype) < chance, proposed, current)
    step_size = 2.4 / jnp.sqrt(shape + noise_repulsion(model.prior) / 4)
    return metropolis.walk_log(
        walk_key, lambda v: tie(v) - (shape + 1) * jnp.log(v) - scale / v, current, step_size
    )[0]
