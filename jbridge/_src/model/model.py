"""The model: a family, a prior and a design, as one pytree."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.family import Family
from jbridge._src.core.inputs import Inputs, as_numbers
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.core.prior import Prior
from jbridge._src.design.base import Design
from jbridge._src.errors import checks
from jbridge._src.model import new_data, rows
from jbridge._src.model.columns import Columns
from jbridge._src.model.gaps import Gaps
from jbridge._src.model.likelihood import Likelihood, tempered
from jbridge._src.solvers.base import DiagonalPrior, Quadratic, Solution, Solver
from jbridge._src.xla import programs, sharding
from jbridge._src.xla.pytree import pytree, static


class _Found(NamedTuple):
    position: Position
    predictor: Array
    precision: Array | None = None  # of each shrunk coefficient
    covariance: Array | None = None  # the wide solver's `row_covariance`, given those


class PredictorCache(list[_Found]):
    """Predictors and latents that this sweep's moves have found, with the arrays they belong to.

    It lives while one sweep is traced, and only saves work, so all are equal as far as JAX knows.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PredictorCache)

    def __hash__(self) -> int:  # type: ignore[override]
        return 0


@pytree
class Model:
    """A posterior to sample, from `jbridge.model`.

    It is a pytree, so it passes through `jit` and `vmap`. `with_response`, `with_data`, `family`
    and `prior` are public; the rest may change.
    """

    likelihood: Likelihood
    prior: Prior
    columns: Columns
    design: Design
    solver: Solver
    stamps: rows.Stamps
    # Whether the traced inputs passed their checks. A new response replaces the second.
    valid_inputs: Array
    valid_response: Array
    temperature: Array | None = None  # the power on the likelihood, if it is not 1
    predictor_cache: PredictorCache | None = static(default=None)
    source: rows.Source | None = None  # None if it was given only statistics, or only samples
    # Whether the state is sure to have learnt from these very data, so that no move need check.
    is_as_warmed_up: bool = static(default=False)
    gaps: Gaps | None = None  # if it imputes. `design` then has a column's mean in each

    def with_response(self, y: Any) -> "Model":
        """The same model for a new response, reusing all the work done on X."""
        if capabilities.times(self.family) and not checks.is_traced(y):
            return self.with_data(y=y)  # since it may be tied with the other times
        result = self.with_response_of_same_rows(y)
        assert self.source is not None
        weights = self.likelihood.weights
        blank = rows.blank_rows(
            y, weights if checks.is_traced(weights) else sharding.to_host(weights)
        )
        source = rows.Source(self.source.X, self.source.blanks | {"y": blank})
        return dataclasses.replace(result, source=source)

    def with_data(
        self,
        *,
        X: Any = None,
        y: Any = None,
        weights: Any = None,
        offset: Any = None,
        **per_row: Any,
    ) -> "Model":
        """The same priors with other data of the same shape, for one sweep of a larger sampler.

        What is not given stays as it is. `per_row` has the family's keywords, such as `precision`.
        A Gaussian model with a new X, `weights` or `precision` costs O(np) a sweep, so for a long
        run on the new data build a new model. Bad traced data make every sweep fail.

        Example:
            >>> model = jbridge.linear_model([[1.0], [1.0]], [0.0, 9.0], sigma2=0.01)
            >>> run = jbridge.sample(jax.random.key(0), model.with_data(precision=[1.0, 2.0]))
            >>> print(f"{run.draws['beta'].mean():.1f}")
            6.0
        """
        self._require_rows()
        given = {"X": X, "y": y, "weights": weights, "offset": offset, **per_row}
        given = {name: x for name, x in given.items() if x is not None}
        if self.gaps is not None and given.keys() & {"X", "weights", "precision"}:
            raise ValueError("A model that imputes keeps its X and weights. Build it again.")
        data = new_data.Data(*(getattr(self, name) for name in new_data.Data._fields))
        data, y = new_data.replaced(data, self.prior, self.columns, given)
        return dataclasses.replace(self, **data._asdict()).with_response_of_same_rows(y)

    def with_response_of_same_rows(self, y: Any) -> "Model":
        self._require_rows()
        inputs, known = Inputs(self.dtype), (self.likelihood.weights, self.likelihood.per_row)
        weights, per_row = (
            known if checks.is_traced(known) else jax.tree.map(sharding.to_host, known)
        )
        y = rows.read_response(inputs, self.family, y, weights, per_row, self.columns)
        likelihood, is_valid, is_proper = _with_response(self, y, inputs.valid)
        reason = f"X fits y exactly, to {self.dtype} precision"
        advice = " If there is some noise, use float64." * (self.dtype == np.float32)
        inputs.require(is_proper, capabilities.exact_fit_message(self.family, reason) + advice)
        return dataclasses.replace(
            self,
            likelihood=likelihood,
            stamps=self.stamps.with_response(y),
            valid_response=is_valid,
            is_as_warmed_up=False,
        )

    def as_warmed_up(self) -> "Model":
        return dataclasses.replace(self, is_as_warmed_up=True)

    def for_sampling(self) -> "Model":
        """Without the rows, if a built-in sampler needs none. Then n is in no compiled program."""
        likelihood = self.likelihood.without_rows() if self.gaps is None else self.likelihood
        return dataclasses.replace(self, likelihood=likelihood, source=None)

    def _require_rows(self) -> None:
        if self.source is None:
            raise ValueError("This model has statistics and no rows. Build it again.")

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def stamp(self) -> Array:
        """Of all its data. What a chain has learnt from other data may not suit."""
        return self.stamps.X + self.stamps.y + self.stamps.others

    @property
    def dtype(self) -> np.dtype:
        return self.columns.mean.dtype

    @property
    def valid(self) -> Array:
        return self.valid_inputs & self.valid_response

    @property
    def declared(self) -> tuple[Parameter, ...]:
        own = (*self.family.parameters(), *self.prior.parameters())
        return (
            Parameter("beta", self.columns.beta_shape),
            *[Parameter("intercept", self.columns.predictor_shape)] * self.columns.has_intercept,
            *(each.sized(self.columns.num_shrunk) for each in own),
        )

    @property
    def sampled(self) -> dict[str, Parameter]:
        """By the keys of a position."""
        return {each.name: each for each in self.declared if each.kind == "sampled"}

    def shrunk(self, position: Position) -> Array:
        return position["beta"].ravel()[self.columns.shrunk]

    def predictor(self, position: Position) -> Array:
        known = self.recall(position)
        return self.design.predict(self.columns.join(position)) if known is None else known

    def recall(self, position: Position) -> Array | None:
        for found in self.predictor_cache or ():
            if all(found.position.get(x) is position.get(x) for x in ("beta", "intercept")):
                return found.predictor
        return None

    def recall_latents(self, position: Position) -> tuple[Array | None, Array | None]:
        """The precision and covariance that a move left, if no parameter has changed since."""
        for found in reversed(self.predictor_cache or ()):
            if all(found.position[x] is position[x] for x in position):
                return found.precision, found.covariance
        return None, None

    def remember(self, position: Position, predictor: Array, *latents: Array | None) -> None:
        """Spare the later moves of this sweep a pass over X, and any work on those latents."""
        if self.predictor_cache is not None:
            self.predictor_cache.append(_Found(dict(position), predictor, *latents))

    def narrowed(self, among_shrunk: tuple[int, ...] | None) -> "Model":
        """With only one block's columns seen as shrunk."""
        return dataclasses.replace(self, columns=self.columns.narrowed(among_shrunk))

    def with_design(self, design: Design) -> "Model":
        """For the same design with more in its cache."""
        return dataclasses.replace(self, design=design)

    @property
    def num_normals(self) -> int:
        return self.solver.num_normals(self.design)

    def solve(
        self, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        """Turn `num_normals` standard normals into a draw of θ. Zeros give its mean."""
        return self.solver.solve(self.design, likelihood, prior, normals, guess)

    def at_temperature(self, temperature: Any) -> "Model":
        if temperature is None:
            return self
        inputs = Inputs(self.dtype)
        power = inputs.scalar(
            "temperature", temperature, lambda t: (t >= 0) & (t <= 1), "in [0, 1]"
        )
        valid = self.valid_inputs & inputs.valid
        return dataclasses.replace(self, temperature=power, valid_inputs=valid)

    def tempered(self, x: Array) -> Array:
        return tempered(x, self.temperature)

    def augment(self, key: Array, position: Position) -> Quadratic:
        """Draw the likelihood's latents afresh, and return it given them."""
        return self.likelihood.augment(key, self.predictor(position), position, self.temperature)

    def values(self, position: Position) -> dict[str, Array]:
        """The position, with the fixed and the derived parameters."""
        values = {**self.prior.values(position), **self.family.values(position), **position}
        return {each.name: jnp.asarray(values[each.name], self.dtype) for each in self.declared}

    def log_likelihood(self, position: Position) -> Array:
        return self.likelihood.log_density(self.predictor(position), position)

    def log_prior(self, position: Position) -> Array:
        total = (
            self.prior.log_joint(self.shrunk(position), position)
            + self.columns.log_density(self.columns.join(position))
            + self.family.log_prior(position)
        )
        names = (*self.family.sampled, *self.prior.sampled)
        return jnp.where(self.is_in_support({x: position[x] for x in names}), total, -jnp.inf)

    def is_in_support(self, values: Position) -> Array:
        sampled = self.sampled
        verdicts = [jnp.all(sampled[name].domain.contains(x)) for name, x in values.items()]
        return jnp.array(verdicts, bool).all()

    def as_position(self, position: Any, check_values: bool = True) -> dict[str, Array]:
        """`position` in the model's dtype, with its names, shapes and values checked."""
        require_single(self)
        sampled, result = self.sampled, {}
        if not isinstance(position, Mapping) or set(position) != set(sampled):
            given = sorted(position) if isinstance(position, Mapping) else type(position).__name__
            raise ValueError(
                f"A position for this model is a dict of {sorted(sampled)}, but this is {given}."
            )
        for name, parameter in sampled.items():
            value, shape = as_numbers(name, position[name]), parameter.shape
            if value.shape != shape:
                raise ValueError(f"{name} must have shape {shape}, but has shape {value.shape}.")
            if check_values:
                parameter.check(value)
            result[name] = jnp.asarray(value, self.dtype)
        return result


def require_single(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must come from jbridge.model or a builder like it, not {type(model).__name__}."
        )
    if model.columns.mean.ndim != 1:
        raise ValueError("model is a batch of models. Call this function inside jax.vmap.")
    if model.dtype != jax.dtypes.canonicalize_dtype(model.dtype):
        raise ValueError(
            "model is float64, but JAX is now set to float32. Use it inside the same "
            "jax.enable_x64 block that built it; threads do not inherit one."
        )


def require_whole_X(model: Any, user: str) -> None:
    require_single(model)
    if model.gaps is not None:
        raise ValueError(f'{user} needs all of X, so it does not go with missing="impute".')


def _with_response(model: Model, y: Any, is_valid: Any) -> tuple[Likelihood, Array, Array]:
    arguments = dataclasses.replace(model, source=None), y, is_valid
    is_plain = capabilities.is_least_squares(model.family) and model.design.works_in_numpy
    if is_plain and all(map(sharding.is_on_host, jax.tree.leaves(arguments))):
        with np.errstate(all="ignore"):  # NumPy compiles nothing
            return jax.device_put(_read_into(*jax.device_get(arguments)))
    with sharding.beside(None if checks.is_traced(arguments) else model.likelihood.y):
        return _compiled_read_into(*arguments)


def _read_into(model: Model, y: Array, is_valid: Array) -> tuple[Likelihood, Array, Any]:
    """It returns no model, since a compiled function copies whatever it passes through."""
    likelihood = model.likelihood.with_response(y, model.design)
    excess = likelihood.weights.sum() - min(model.design.shape)
    is_at_risk = capabilities.is_improper_if_exact(
        model.family, excess, capabilities.noise_repulsion(model.prior)
    )
    is_proper = ~(np.True_ & is_at_risk & likelihood.fits_exactly())
    return likelihood, is_valid & is_proper, is_proper


_compiled_read_into = programs.jit(_read_into)


def logdensity(model: Model, position: Position) -> Array:
    """The log of likelihood × prior at `position`, with all latent variables integrated out.

    It is a density in the sampled parameters as they stand (β, ν, σ², α), with no transformation.
    It is differentiable, and −∞ outside their range. All normalising constants are included,
    except those of a slab, of a `penalty` and of an improper prior. The model that a move is handed
    carries the kernel's `temperature`, and the likelihood is raised to it.

    Example:
        >>> model = jbridge.linear_model([[1.0]], [0.0], alpha=1, tau=1.0, sigma2=1.0)
        >>> print(f"{jbridge.logdensity(model, {'beta': [0.0]}):.4f}")  # log(1/√(2π) · ½)
        -1.6121
    """
    require_whole_X(model, "logdensity")
    position = model.as_position(position, check_values=False)
    log_prior = model.log_prior(position)
    total = log_prior + model.tempered(model.log_likelihood(position))
    total = jnp.where(log_prior == -jnp.inf, log_prior, total)
    return jnp.where(model.valid, total, jnp.nan)
