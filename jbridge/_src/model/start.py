"""Dispersed starting positions, on the scale of the data."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.core.parameter import Parameter, Position
from jbridge._src.model.model import Model, require_single
from jbridge._src.random import bits
from jbridge._src.solvers.base import Solver
from jbridge._src.solvers.conjugate_gradient import ConjugateGradient
from jbridge._src.xla import elementary, programs

_NUM_INCLUDED = 5
_MAX_FAR_SIZE = 1000  # beyond it, a faint ridge is slow to solve and its fit slow to leave


def initial_position(key: Array, model: Model) -> dict[str, Array]:
    """A random start, more spread out than the posterior, so that R-hat means something.

    β is drawn from a ridge posterior whose noise is twice as wide as y itself. The other
    parameters are scattered around the values that suit that β. Under a prior with exact zeros,
    a few random columns are included instead.

    Example:
        >>> model = jbridge.linear_model([[1.0], [2.0], [3.0]], [1.0, 2.5, 2.5])
        >>> sorted(jbridge.initial_position(jax.random.key(0), model))
        ['beta', 'nu', 'sigma2']
    """
    require_single(model)
    return dispersed_start(bits.spend(key), model, False)


@programs.jit
def dispersed_start(key: Array, model: Model, is_far: Array | bool) -> dict[str, Array]:
    """If it `is_far` and rows are plenty, β is at a fit with almost no ridge.

    Collinear columns can make one mode there and one near zero. With chains at both, R-hat sees it.
    """
    if capabilities.has_zeros(model.prior):
        return _sparse_start(key, model)
    # The built-in family and prior each take their own of the first four.
    uniforms = bits.uniform(key, (4 + model.num_normals,), model.dtype)
    ridge_factor = jnp.exp(2 * uniforms[:3] - 1)[0]  # between 1/e and e
    normals, columns = elementary.normal_quantile(uniforms[4:]), model.columns
    # A prior under which each shrunk column explains an equal share of the variance.
    ridge = ridge_factor * columns.num_shrunk / model.likelihood.weight
    if columns.size <= _MAX_FAR_SIZE:
        is_far &= model.likelihood.weight * math.prod(columns.predictor_shape) > 2 * columns.size
        ridge = jnp.where(is_far, max(1e-10, 1e4 * float(jnp.finfo(model.dtype).eps)), ridge)
        normals = jnp.where(is_far, 0, normals)  # which so faint a ridge would not bound
    position = _ridge_draw(model, ridge, normals)
    position |= start_prior(key, model, position)
    if not (model.prior.gives("draw_precision") or model.prior.gives("draw_bound")):
        position |= _within_support(model, position)
    return position | start_family(key, model, position)


def solver_for(model: Model) -> Solver:
    """Under a start's strong ridge, a few dozen passes over a wide X spare a large Gram matrix."""
    own, iterative = model.solver.for_rare_use(), ConjugateGradient()
    is_dear = own.gives_evidence and own.work(model.design) > iterative.work(model.design)
    return iterative if is_dear else own


def _sparse_start(key: Array, model: Model) -> dict[str, Array]:
    """With a few random units included, each of a size that would explain a tenth of y."""
    columns, prior, size = model.columns, model.prior, model.columns.num_shrunk
    pilot, keys = model.likelihood.pilot(), bits.split(bits.fold_in(key, 2**30))
    information = model.design.information(pilot.weights)[columns.shrunk]
    sd = jnp.sqrt(model.likelihood.weight / 10 / jnp.where(information > 0, information, 1))
    beta = sd * bits.normal(keys[0], (size,), model.dtype)
    position = start_prior(key, model, columns.split(columns.spread(beta, 0)))

    is_in = bits.uniform(keys[1], (size,), model.dtype) < min(0.5, _NUM_INCLUDED / size)
    leaders = capabilities.unit_leaders(prior, size)
    is_certain = capabilities.log_inclusion_odds(prior, position) == jnp.inf
    beta = jnp.where(is_in if leaders is None else is_in[leaders], beta, 0)
    beta = jnp.where(is_certain, sd / math.sqrt(size), beta)
    position = columns.split(columns.spread(beta, 0))
    return position | start_prior(key, model, position) | start_family(key, model, position)


def _within_support(model: Model, position: Position) -> dict[str, Array]:
    """Each coefficient that the prior rules out, at the nearest in size that it allows."""
    beta = model.shrunk(position)
    powers = np.array(sorted(np.arange(-24, 24, 0.25), key=abs))
    factors = np.outer(2**powers, [1, -1]).ravel().astype(model.dtype)
    is_allowed = lax.map(
        lambda x: jnp.isfinite(model.prior.log_density(x * beta, position)), factors
    )
    moved = beta * jnp.asarray(factors)[is_allowed.argmax(axis=0)]
    return model.columns.split(model.columns.join(position).at[model.columns.shrunk].set(moved))


def start_family(key: Array, model: Model, position: Position) -> dict[str, Array]:
    """The family's sampled parameters, for the coefficients in `position`."""
    family = model.family
    has_start = family.sampled and family.gives("start")
    own = family.start(key, model.predictor(position), model.likelihood) if has_start else {}
    return _completed(key, model, own, family.sampled)


def start_prior(key: Array, model: Model, position: Position) -> dict[str, Array]:
    """The prior's sampled parameters, for the coefficients in `position`."""
    prior = model.prior
    has_start = prior.sampled and prior.gives("start")
    own = prior.start(key, model.shrunk(position)) if has_start else {}
    return _completed(key, model, own, prior.sampled)


def _completed(key: Array, model: Model, position: Position, names: Any) -> dict[str, Array]:
    return {
        name: _near_middle(bits.fold_in(key, i), parameter, model)
        for i, (name, parameter) in enumerate(model.sampled.items())
        if name in names and name not in position
    } | dict(position)


def _near_middle(key: Array, parameter: Parameter, model: Model) -> Array:
    return parameter.domain.constrain(2 * bits.uniform(key, parameter.free_shape, model.dtype) - 1)


def _ridge_draw(model: Model, ridge: Array, normals: Array) -> dict[str, Array]:
    """`ridge` is each shrunk coefficient's prior precision, over what its column alone gives."""
    pilot = model.likelihood.pilot()
    pilot = pilot._replace(weights=pilot.weights / 4)
    information = model.design.information(pilot.weights)[model.columns.shrunk]
    ridge *= jnp.where(information > 0, information, 1)
    origin = jnp.zeros(model.columns.size, model.dtype)
    prior = model.columns.gaussian_prior(ridge)
    solution = solver_for(model).solve(model.design, pilot, prior, normals, origin)
    return model.columns.split(solution.coefficients)
