"""The Rao-Blackwellised density of one coefficient: an average of exact conditional densities.

For each draw the latents are drawn afresh, which makes everything Gaussian. The other
coefficients are then integrated out, and this one's own latent too. What is left is a Gaussian
times the prior itself, so the cusp at zero is exact, and collinearity does not make it spiky.
A difference between two shrunk levels has no prior of its own, so its latents are kept.
Under a prior that is no normal mixture, the other coefficients are held at their draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src.gaussian.base import DiagonalPrior, Quadratic
from jbridge._src.model.model import Model
from jbridge._src.moves.normal_mixture import draw_local_precision
from jbridge._src.random import bits
from jbridge._src.runs.problem import Problem

_EVEN_POINTS, _CUSP_POINTS = 800, 200
_MIN_PROMINENCE = 0.01


def marginal_density(
    problem: Problem, draws: dict[str, np.ndarray], column: int, seed: int, max_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """A grid and the density on it, in the user's units. Call it inside `numerics`."""
    if not problem.scaling.kept[column]:
        name = problem.data.encoding.names[column]
        raise ValueError(f"Column {name!r} is constant and was left out, so it has no density.")
    model, place = problem.model(), problem.scaled_place(column)
    model.family.require("augment", "a marginal density needs")
    unit = problem.scaling.beta_scale[column]
    values = draws["beta"][..., column].ravel() / unit
    chosen = np.linspace(0, values.size - 1, min(max_draws, values.size)).round().astype(int)
    chain, draw = np.unravel_index(chosen, draws["beta"].shape[:2])
    scaled = problem.scale({name: x[chain, draw] for name, x in draws.items()})
    positions = {name: scaled[name] for name in model.sampled}

    spread = values.std() if values.size > 1 else abs(values[0])
    grid = _grid(values.min() - 3 * spread, values.max() + 3 * spread)
    is_shrunk = place not in model.columns.unshrunk
    key = jax.random.fold_in(jax.random.key(seed), np.uint32(2**32 - 1))
    firsts = [i for i, span in enumerate(problem.scaling.factors) if column in range(*span)]
    first = int(problem.scaling.kept.sum()) + firsts[0] if firsts else None
    density = _average(key, model, positions, place, first, is_shrunk, grid, spread**-2)
    return grid * unit, np.asarray(density) / unit


def _grid(low: float, high: float) -> np.ndarray:
    """Even points, and if zero is in range, zero itself and points that close in on it."""
    even = np.linspace(low, high, _EVEN_POINTS)
    if not low < 0 < high:
        return even
    near = np.geomspace(1e-12, 20, _CUSP_POINTS) * (even[1] - even[0])
    return np.sort(np.r_[even, -near, 0, near].clip(low, high))


@jax.jit
def _average(
    key: Array,
    model: Model,
    positions: dict[str, Array],
    place: Array,
    first: Array | None,
    is_shrunk: Array,
    grid: Array,
    stand_in: Array,
) -> Array:
    """Of θ[place], less θ[first] if that is given."""

    def add(total: Array, inputs: tuple[Array, dict[str, Array]]) -> tuple[Array, None]:
        key, position = inputs
        if first is not None and model.prior.gives("draw_precision"):
            mean, variance = _difference(key, model, position, place, first, stand_in)
            return total + jax.scipy.stats.norm.pdf(grid, mean, jnp.sqrt(variance)), None
        precision, slope = _gaussian_factor(key, model, position, place, stand_in)
        values = grid if first is None else grid + position["beta"][first]
        distance = values - position["beta"][place]
        height = slope * distance - precision * distance**2 / 2
        height += jnp.where(is_shrunk, _log_prior(model, position, place, values), 0)
        density = jnp.exp(height - height.max())
        return total + density / jnp.trapezoid(density, grid), None

    count = len(positions["beta"])
    return jax.lax.scan(add, jnp.zeros_like(grid), (bits.split(key, count), positions))[0] / count


def _log_prior(model: Model, position: dict[str, Array], place: Array, grid: Array) -> Array:
    """Along one coefficient. A prior of the user's may treat each differently, so it sees all."""
    if model.prior.is_built_in:
        return model.prior.log_density(grid, position)
    own = jnp.arange(model.columns.size)[model.columns.shrunk] == place

    def at(value: Array) -> Array:
        beta = jnp.where(own, value, model.shrunk(position))
        return jnp.where(own, model.prior.log_density(beta, position), 0).sum()

    return jax.vmap(at)(grid)


def _gaussian_factor(
    key: Array, model: Model, position: dict[str, Array], place: Array, stand_in: Array
) -> tuple[Array, Array]:
    """The curvature and slope, at the draw, of all that bears on θ[place] but its shrinkage."""
    latent_key, local_key = bits.split(key)
    solver, theta, predictor = model.solver, model.columns.join(position), model.predictor(position)
    likelihood = model.augment(latent_key, position)
    fixed = model.columns.gaussian_prior()
    if not model.prior.gives("draw_precision"):
        slope = solver.correlate(likelihood.weights * (likelihood.response - predictor))
        slope += fixed.linear - fixed.precision * theta
        return (solver.information(likelihood.weights) + fixed.precision)[place], slope[place]

    # A stand-in prior, centred on the draw, keeps the system proper. It is divided out below.
    full = model.columns.gaussian_prior(draw_local_precision(local_key, model, position))
    precision = full.precision.at[place].set(fixed.precision[place] + stand_in)
    linear = full.linear.at[place].add(stand_in * theta[place])
    no_noise, origin = jnp.zeros(solver.num_normals), jnp.zeros_like(theta)
    mean = solver.solve(likelihood, DiagonalPrior(precision, linear), no_noise, theta)

    # The variance is how far the mean moves under a push. A large one outweighs CG's tolerance.
    push = 1000 * jnp.sqrt(stand_in)
    silent = Quadratic(likelihood.weights, jnp.zeros_like(likelihood.response))
    pushed = solver.solve(
        silent, DiagonalPrior(precision, origin.at[place].set(push)), no_noise, origin
    )
    variance = pushed.coefficients[place] / push
    return 1 / variance - stand_in, (mean.coefficients[place] - theta[place]) / variance


def _difference(
    key: Array,
    model: Model,
    position: dict[str, Array],
    place: Array,
    first: Array,
    stand_in: Array,
) -> tuple[Array, Array]:
    """The mean and variance of θ[place] − θ[first], given every latent."""
    (latent_key, local_key), solver = bits.split(key), model.solver
    likelihood, theta = model.augment(latent_key, position), model.columns.join(position)
    prior = model.columns.gaussian_prior(draw_local_precision(local_key, model, position))
    no_noise, origin = jnp.zeros(solver.num_normals), jnp.zeros_like(theta)
    contrast, push = origin.at[place].set(1).at[first].set(-1), 1000 * jnp.sqrt(stand_in)
    silent = Quadratic(likelihood.weights, jnp.zeros_like(likelihood.response))
    pushed = solver.solve(silent, prior._replace(linear=push * contrast), no_noise, origin)
    mean = solver.solve(likelihood, prior, no_noise, theta)
    return mean.coefficients @ contrast, pushed.coefficients @ contrast / push


def find_modes(grid: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The maxima that rise 1% of the greatest height above their surroundings, tallest first."""
    import scipy.signal

    peaks, _ = scipy.signal.find_peaks(density, prominence=_MIN_PROMINENCE * density.max())
    # Next to zero the points are so close that rounding can tie them with the cusp.
    places = np.where(abs(grid[peaks]) < 1e-9 * np.ptp(grid), 0.0, grid[peaks])
    return places[np.argsort(-density[peaks])]
