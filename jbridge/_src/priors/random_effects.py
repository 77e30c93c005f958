"""The random effects of a mixed model."""

import dataclasses
import itertools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln

from jbridge._src.capabilities.coupling import Coupling
from jbridge._src.core import positive
from jbridge._src.core.distributions import Gamma, HalfCauchy
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.move import Model, Move
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.parametric import with_defaults
from jbridge._src.core.placement import Placement, as_hashable
from jbridge._src.core.prior import Prior, Setting
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks
from jbridge._src.errors.failures import range_failure
from jbridge._src.random import bits, metropolis
from jbridge._src.random.gamma import gamma
from jbridge._src.xla import lanes
from jbridge._src.xla.namespaces import namespace

_STATIC = {"static": True}


class RandomEffects(Prior):
    """Each level of a factor has some effects, which are jointly normal about 0.

    It is what `(x | g)` in a formula becomes. By hand, it is the prior of a block of columns: every
    level's for the first effect, then every level's for the second, and so on.

    Args:
        effects: How many each level has, or their names. With several predictors, each has its own.
        correlated: Whether a level's effects have correlations, which are then estimated.
        sd: For each effect's: a number, a `Gamma` or `HalfCauchy` prior, or a log density function.
            By default `HalfCauchy(1)`, or `Gamma(1, 0.5)` when `fit` standardises.
        concentration: Of the correlations' LKJ prior. At 1 all matrices are equally likely, and
            more favours small correlations.

    Example:
        >>> site = np.arange(60) % 6
        >>> y = np.array([-4, -2, 0, 0, 2, 4])[site] + np.random.default_rng(0).normal(size=60)
        >>> model = jbridge.model(np.eye(6)[site], y, prior=jbridge.priors.RandomEffects())
        >>> print(f"{np.median(jbridge.sample(jax.random.key(0), model).draws['sd']):.0f}")
        3
    """

    name = "random_effects"
    is_by_level, may_have_no_mean = True, False

    effects: Any = dataclasses.field(default=1, metadata=_STATIC)
    correlated: bool = dataclasses.field(default=True, metadata=_STATIC)
    sd: Any = None
    concentration: Any = 1.0

    def __post_init__(self) -> None:
        checks.require_flag("correlated", self.correlated)
        effects = (self.effects,) if isinstance(self.effects, str) else as_hashable(self.effects)
        checks.require_count("effects", len(effects) if isinstance(effects, tuple) else effects, 1)
        vars(self)["effects"] = effects

    @classmethod
    def example(cls) -> Self:
        return cls(sd=Gamma(4.0, 4.0))

    def with_fit_defaults(
        self, placement: Placement, standardize: bool, is_wide: bool, count: float
    ) -> Self:
        return with_defaults(self, {"sd": Gamma(1.0, 0.5) if standardize else HalfCauchy(1.0)})

    def placed(self, placement: Placement) -> Prior:
        names = self.effects if isinstance(self.effects, tuple) else tuple(range(self.effects))
        width = len(np.unique(placement.owners))
        if width % len(names):
            raise ValueError(
                f"With {len(names)} effects for each level, the number of columns must be a "
                f"multiple of that, but is {width}."
            )
        copies = len(placement.owners) // width
        if copies > 1:
            labels = placement.predictors or range(copies)
            names = tuple(f"{name}[{label}]" for name in names for label in labels)
        sd = HalfCauchy(1.0) if self.sd is None else self.sd
        shape = len(names) // copies, width * copies // len(names), copies
        return LevelEffects(
            sd, self.concentration, names, self.correlated and len(names) > 1, shape
        )

    def log_density(self, beta: Array, position: Position) -> Array:
        raise ValueError("RandomEffects must know its coefficients. Use model.prior.")


class LevelEffects(Prior):
    """What `RandomEffects` becomes in a model."""

    is_by_level, may_have_no_mean = True, False

    sd: Any
    concentration: Any
    effects: tuple[Any, ...] = dataclasses.field(metadata=_STATIC)
    correlated: bool = dataclasses.field(metadata=_STATIC)
    shape: tuple[int, int, int] = dataclasses.field(metadata=_STATIC)  # effect, level, predictor

    def gives(self, method: str) -> bool:
        if method == "moves":  # the draw needs more levels than effects
            return "sd" in self.sampled and self.shape[1] > self._linked
        return super().gives(method) and not (method == "draw_precision" and self.correlated)

    def checked(self, inputs: Inputs, setting: Setting) -> Self:
        concentration = inputs.positive("concentration", self.concentration)
        return self.replace(sd=positive.checked(inputs, "sd", self.sd), concentration=concentration)

    def parameters(self) -> tuple[Parameter, ...]:
        names, kind = self.effects, positive.declare("sd", self.sd).kind
        sd = Parameter("sd", (len(names),), "positive", labels=names, kind=kind)
        if not self.correlated:
            return (sd,)
        pairs = tuple(f"{a}, {b}" for a, b in itertools.combinations(names, 2))
        return sd, Parameter("correlation", (len(pairs),), are_correlations, labels=pairs)

    def values(self, position: Position) -> dict[str, Array]:
        fixed = {} if "sd" in self.sampled else {"sd": jnp.full(len(self.effects), self.sd)}
        return fixed | {name: position[name] for name in self.sampled}

    def log_prior(self, position: Position) -> Array | float:
        total = self.sd_log_densities(position["sd"]).sum() if "sd" in self.sampled else 0.0
        if not self.correlated:
            return total
        pivots, shapes = lanes.inverse_factor(_matrix(position["correlation"]))[0], self._shapes
        constant = (2 * shapes - 1) * math.log(2) + betaln(shapes, shapes)
        total += 2 * (self.concentration - 1) * jnp.log(pivots).sum() - constant.sum()
        return jnp.where((pivots > 0).all(), total, -jnp.inf)

    def sd_log_densities(self, sd: Array) -> Array:
        return jax.vmap(lambda x: positive.log_prior(self.sd, x))(sd)

    def coupled_sets(self) -> np.ndarray:
        return self.by_level(np.arange(math.prod(self.shape)))

    def by_level(self, beta: Any) -> Any:
        return beta.reshape(self.shape).swapaxes(0, 1).reshape(self.shape[1], -1)

    def log_density(self, beta: Array, position: Position) -> Array:
        log_scales, inverse = self._inverse_root(position)
        white = (inverse[None] * self.by_level(beta)[:, None]).sum(axis=2)
        return self._flattened(-(white**2) / 2 - log_scales[None] - math.log(2 * math.pi) / 2)

    def draw_precision(self, key: Array, beta: Array, position: Position) -> Array:
        return self._flattened(jnp.tile(self.values(position)["sd"] ** -2, (self.shape[1], 1)))

    def draw_coupling(self, key: Array, beta: Array, position: Position) -> Coupling:
        def at(position: Position) -> tuple[Array, Array]:
            log_scales, inverse = self._inverse_root(position)
            return _squared(inverse)[None], -self.shape[1] * log_scales.sum()

        return at

    def moves(self) -> tuple[Move, ...]:
        return (DrawCovariance(),)

    def start(self, key: Array, beta: Array) -> dict[str, Array]:
        uniforms = bits.uniform(key, (len(self.effects),), beta.dtype)
        sd = jnp.exp(uniforms - 0.5) * jnp.sqrt((self.by_level(beta) ** 2).mean(axis=0))
        sd = jnp.where(sd > 0, sd, 1)
        position = {"sd": sd, "correlation": jnp.zeros(math.comb(len(sd), 2), beta.dtype)}
        return {name: position[name] for name in self.sampled}

    def improper(self) -> str | None:
        return "give sd a number or a prior that can be drawn from" if callable(self.sd) else None

    def draw_parameters(self, key: Array) -> dict[str, Array]:
        size, (sd_key, key) = len(self.effects), bits.split(key)
        position = jax.vmap(lambda x: positive.draw(x, "sd", self.sd))(bits.split(sd_key, size))
        if self.correlated:  # the correlations of a Wishart matrix have the LKJ law
            df = 2 * self.concentration + size - 1
            position["correlation"] = _split(_squared(_bartlett(key, df, size).T))["correlation"]
        return position

    def simulate(self, key: Array, size: int, position: Position) -> Array:
        inverse = self._inverse_root(position)[1]
        normals = bits.normal(key, (len(inverse), self.shape[1]), inverse.dtype)
        return self._flattened(jax.scipy.linalg.solve_triangular(inverse, normals, lower=True).T)

    def transformed(self, draws: dict[str, Any], matrix: np.ndarray) -> dict[str, Any]:
        result = _split(matrix @ self._covariance(draws) @ matrix.T)
        return {each.name: result[each.name] for each in self.parameters()}

    def simulate_level(self, rng: np.random.Generator, draws: dict[str, Any]) -> np.ndarray:
        root = np.linalg.cholesky(self._covariance(draws))
        return (root @ rng.standard_normal((*root.shape[:-1], 1)))[..., 0]

    @property
    def _linked(self) -> int:
        return len(self.effects) if self.correlated else 1

    @property
    def _shapes(self) -> Array:
        """Of the beta laws of the partial correlations."""
        size = len(self.effects)
        return self.concentration + (size - 2 - np.triu_indices(size, 1)[0]).astype("float32") / 2

    def _flattened(self, by_level: Array) -> Array:
        effects, levels, predictors = self.shape
        return by_level.reshape(levels, effects, predictors).swapaxes(0, 1).ravel()

    def _covariance(self, draws: dict[str, Any]) -> np.ndarray:
        sd = draws["sd"]
        matrix = _matrix(draws["correlation"]) if self.correlated else np.eye(sd.shape[-1])
        return matrix * sd[..., None] * sd[..., None, :]

    def _inverse_root(self, position: Position) -> tuple[Array, Array]:
        """The logs of the pivots of the covariance's Cholesky factor; and that factor's inverse."""
        sd = self.values(position)["sd"]
        if not self.correlated:
            return jnp.log(sd), jnp.diag(1 / sd)
        pivots, inverse = lanes.inverse_factor(_matrix(position["correlation"]))
        return jnp.log(pivots * sd), inverse / sd[None]


class DrawCovariance(Move):
    """Propose from the inverse Wishart law that the effects imply, and accept by the prior."""

    reports_failures = True
    name = "covariance"

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        prior, old, (key, accept_key) = model.prior, state.position, bits.split(key)
        effects = prior.by_level(model.shrunk(old))
        df, size = jnp.asarray(len(effects) - 1, model.dtype), effects.shape[1]
        if prior.correlated:
            inverse = lanes.inverse_factor(_squared(effects))[1]
            root = (_bartlett(key, df, size)[:, :, None] * inverse[:, None]).sum(axis=0)
            new = _split(_squared(lanes.inverse_factor(_squared(root))[1]))
            ratio = _log_weight(prior, new) - _log_weight(prior, old)
        else:
            squares = 2 * gamma(key, jnp.full(size, df / 2))
            new = {"sd": jnp.sqrt((effects**2).sum(axis=0) / squares)}
            ratio = prior.sd_log_densities(new["sd"]) - prior.sd_log_densities(old["sd"])
        chance = metropolis.acceptance_chance(ratio)
        is_accepted = bits.uniform(accept_key, chance.shape, model.dtype) < chance
        new = {name: jnp.where(is_accepted, x, old[name]) for name, x in new.items()}
        info = Info(range_failure(new["sd"]), {self.name: chance.mean()})
        return state._replace(position=old | new), info


def are_correlations(values: Any) -> Any:
    """Whether they make a positive definite matrix."""
    matrix, xp = _matrix(values), namespace(values)[0]
    verdict = xp.ones(values.shape[:-1], bool)
    while matrix.shape[-1]:
        verdict &= matrix[..., 0, 0] > 0
        share = matrix[..., 1:, :1] / xp.where(verdict, matrix[..., 0, 0], 1)[..., None, None]
        matrix = matrix[..., 1:, 1:] - share * matrix[..., :1, 1:]
    return xp.broadcast_to(verdict[..., None], values.shape)


def _log_weight(prior: LevelEffects, position: Position) -> Array:
    pivots = lanes.inverse_factor(_matrix(position["correlation"]))[0]
    return prior.log_prior(position) + len(pivots) * jnp.log(pivots).sum()


def _matrix(correlations: Any) -> Any:
    """From those above the diagonal, row by row, along the last axis."""
    size = (1 + math.isqrt(1 + 8 * correlations.shape[-1])) // 2
    places = np.zeros((size, size), int)
    places[np.triu_indices(size, 1)] = range(correlations.shape[-1])
    is_diagonal = np.eye(size, dtype=bool)
    return namespace(correlations)[0].where(is_diagonal, 1, correlations[..., places + places.T])


def _split(covariance: Any) -> dict[str, Any]:
    sd = covariance.diagonal(0, -2, -1) ** 0.5
    rows, columns = np.triu_indices(sd.shape[-1], 1)
    correlation = covariance[..., rows, columns] / (sd[..., rows] * sd[..., columns])
    return {"sd": sd, "correlation": correlation}


def _squared(matrix: Array) -> Array:
    """A′A. It is too small to be worth a library's call."""
    return (matrix[:, :, None] * matrix[:, None]).sum(axis=0)


def _bartlett(key: Array, df: Array, size: int) -> Array:
    """The Cholesky factor of a standard Wishart matrix."""
    gamma_key, normal_key = bits.split(key)
    diagonal = jnp.sqrt(2 * gamma(gamma_key, (df - np.arange(size, dtype="float32")) / 2))
    return jnp.tril(bits.normal(normal_key, (size, size), diagonal.dtype), -1) + jnp.diag(diagonal)
