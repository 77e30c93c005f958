"""Dispersed starting positions, on the scale of the data."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jbridge._src.model.model import Model, require_single
from jbridge._src.protocols.parameter import Parameter, Position
from jbridge._src.random import bits, elementary


def initial_position(key: Array, model: Model) -> dict[str, Array]:
    """A random start, more spread out than the posterior, so that R-hat means something.

    β is drawn from a ridge posterior whose noise is twice as wide as y itself. The other
    parameters are scattered around the values that suit that β.

    Example:
        >>> model = jbridge.linear_model([[1.0], [2.0], [3.0]], [1.0, 2.5, 2.5])
        >>> sorted(jbridge.initial_position(jax.random.key(0), model))
        ['beta', 'nu', 'sigma2']
    """
    require_single(model)
    return _initial_position(bits.spend(key), model)


@jax.jit
def _initial_position(key: Array, model: Model) -> dict[str, Array]:
    # The built-in family and prior each take their own of the first four.
    uniforms = bits.uniform(key, (4 + model.solver.num_normals,), model.dtype)
    ridge_factor = jnp.exp(2 * uniforms[:3] - 1)[0]  # between 1/e and e
    position = _ridge_draw(model, ridge_factor, elementary.normal_quantile(uniforms[4:]))
    position |= start_prior(key, model, position)
    family = model.family
    if family.sampled and family.gives("start"):
        position |= family.start(key, model.predictor(position), model.likelihood)
    return _completed(key, model, position, family.sampled)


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
    domain = parameter.domain
    free = jax.eval_shape(domain.unconstrain, jnp.zeros(parameter.shape, model.dtype))
    return domain.constrain(2 * bits.uniform(key, free.shape, model.dtype) - 1)


def _ridge_draw(model: Model, ridge_factor: Array, normals: Array) -> dict[str, Array]:
    pilot = model.likelihood.pilot()
    pilot = pilot._replace(weights=pilot.weights / 4)
    # A prior under which each shrunk column explains an equal share of the variance.
    information = model.solver.information(pilot.weights)[model.columns.shrunk]
    information = jnp.where(information > 0, information, 1)
    ridge = ridge_factor * information * information.size / model.likelihood.weight
    origin = jnp.zeros(model.columns.size, model.dtype)
    solution = model.solver.solve(pilot, model.columns.gaussian_prior(ridge), normals, origin)
    return model.columns.split(solution.coefficients)
