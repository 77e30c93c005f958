"""Laplace's approximation to a model without its shrinkage: where the data alone would put β."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jbridge._src.model.model import Model
from jbridge._src.model.start import start_family
from jbridge._src.solvers.base import linear_term
from jbridge._src.xla import lapack, loops
from jbridge._src.xla.linalg import matmul

MAX_SIZE = 300  # of θ. Each step factorises a matrix this wide
_MAX_STEPS, _BATCH = 50, 32
_TOLERANCE = 1e-3  # in the log density, so a thirtieth of a standard error


class Peak(NamedTuple):
    theta: Array
    precision: Array  # of θ, with the family's parameters held at their best


def peak(model: Model) -> Peak:
    """The maximum of the likelihood times the fixed Gaussian priors, by damped Newton steps.

    Where the likelihood rises for ever it stops far out, and the precision there is tiny.
    """
    likelihood, family, size = model.likelihood, model.family, model.columns.size
    theta = pilot_fit(model).theta
    first = start_family(jax.random.key(0), model, model.columns.split(theta))
    declared = {name: model.sampled[name] for name in first}
    domains = {name: x.domain for name, x in declared.items() if not callable(x.support)}
    free = {name: domain.unconstrain(first[name]) for name, domain in domains.items()}
    start, unravel = ravel_pytree((theta, free))

    def unpack(point: Array) -> tuple[Array, dict[str, Array]]:
        theta, free = unravel(point)
        return theta, first | {name: domains[name].constrain(x) for name, x in free.items()}

    def objective(point: Array) -> Array:
        theta, position = unpack(point)
        predictor, total = model.design.predict(theta), model.columns.log_density(theta)
        if not domains:
            return total + likelihood.row_log_densities(predictor, position).sum()
        total += sum(domains[name].log_jacobian(position[name]).sum() for name in domains)
        return total + likelihood.log_density(predictor, position) + family.log_prior(position)

    def newton(state: Any) -> Any:
        point, _, _, count = state
        (level, slope), bend = jax.linearize(jax.value_and_grad(objective), point)
        precision = -_as_matrix(lambda x: bend(x)[1], point)
        if likelihood.has_kinks:  # which hide their curvature from derivatives
            theta, position = unpack(point)
            weights = likelihood.slope_and_curvature(model.design.predict(theta), position)[1]
            precision = precision.at[:size, :size].set(_gram(model, weights))
        step = solve(precision, slope)

        def is_too_long(step: Array) -> Array:
            return ~(objective(point + step) >= level) & (matmul(step, slope) > _TOLERANCE / 100)

        step = loops.while_loop(is_too_long, lambda step: step / 2, step)
        return point + step, precision, matmul(step, slope), count + 1

    state = start, jnp.eye(len(start), dtype=start.dtype), jnp.ones((), start.dtype), jnp.int32(0)
    point, precision, *_ = loops.while_loop(
        lambda x: (x[2] > _TOLERANCE) & (x[3] < _MAX_STEPS), newton, state
    )
    return Peak(point[:size], precision[:size, :size])


def pilot_fit(model: Model) -> Peak:
    """Least squares on the family's rough Gaussian stand-in, which needs no iteration."""
    pilot = model.likelihood.pilot()
    gram = _gram(model, pilot.weights)
    theta = solve(gram, linear_term(model.design, pilot, model.columns.gaussian_prior()))
    weights = model.likelihood.curvature(model.design.predict(theta))[0]
    return Peak(theta, gram * (jnp.mean(weights) / jnp.mean(pilot.weights)))


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The roots of its diagonal; and once that is 1, the eigenvalues' sizes and the eigenvectors.

    An eigenvalue that is lost in rounding, as along an exact dependence, is given as 0.
    """
    roots = jnp.sqrt(abs(jnp.diagonal(matrix)))
    roots = jnp.where(roots > 0, roots, 1)
    values, vectors = lapack.eigh(matrix / jnp.outer(roots, roots))
    least = 30 * jnp.finfo(matrix.dtype).eps * abs(values).max()
    return roots, jnp.where(abs(values) > least, abs(values), 0), vectors


def inverse(matrix: Array) -> Array:
    """A generalised one, and positive whatever the curvature, so that a step goes uphill."""
    roots, values, vectors = spectrum(matrix)
    half = vectors / roots[:, None] * jnp.where(values > 0, lax.rsqrt(values), 0)[None, :]
    return matmul(half, half.T)


def solve(matrix: Array, right: Array) -> Array:
    return matmul(inverse(matrix), right)


def _gram(model: Model, weights: Array) -> Array:
    design, fixed = model.design, model.columns.precision
    return _as_matrix(lambda x: design.correlate(weights * design.predict(x)) + fixed * x, fixed)


def _as_matrix(linear_map: Callable[[Array], Array], like: Array) -> Array:
    identity = jnp.eye(len(like), dtype=like.dtype)
    # Whole batches, since a remainder would be compiled apart.
    batches = -(-len(like) // _BATCH)
    padded = jnp.pad(identity, ((0, -len(like) % batches), (0, 0))).reshape(batches, -1, len(like))
    return lax.map(jax.vmap(linear_map), padded).reshape(-1, len(like))[: len(like)]
