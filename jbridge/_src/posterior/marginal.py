"""The Rao-Blackwellised density of one coefficient: an average of exact conditional densities.

For each draw the latents are drawn afresh, which makes everything Gaussian. The other
coefficients are then integrated out, and this one's own latent too. What is left is a Gaussian
times the prior itself, so the cusp at zero is exact, and collinearity does not make it spiky.
A sum of scaled coefficients, such as the difference between two levels, has no prior of its own,
and nor has one of a group, so there the latents stay.
Under a prior that is no normal mixture, the other coefficients are held at their draws.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.prior import Block, blocks_of
from jbridge._src.model.model import Model
from jbridge._src.moves.normal_mixture import draw_local_precision
from jbridge._src.random import bits
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Record
from jbridge._src.solvers.base import DiagonalPrior, Quadratic
from jbridge._src.xla import programs

_EVEN_POINTS, _CUSP_POINTS = 800, 200
_NODES = 256
_MIN_PROMINENCE = 0.01


def require_density(record: Record) -> None:
    if record.problem.coupled or record.problem.data.gaps is not None:
        raise ValueError(
            "marginal is not for a fit with random effects, differences or imputed values. "
            'Use a histogram of posterior.draws["beta"].'
        )
    if record.has_zeros:
        raise ValueError(
            "marginal is for a prior with a density, and this one has a point mass at 0. Read that "
            'from posterior.inclusion, and the rest from a histogram of posterior.draws["beta"].'
        )


def marginal_density(
    problem: Problem, draws: dict[str, np.ndarray], entry: int, seed: int, max_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """For an entry of the flattened `beta`, in the user's units. Call it inside `numerics`."""
    scaling, shape = problem.scaling, draws["beta"].shape[:2]
    column, code = divmod(entry, math.prod(capabilities.predictor_shape(problem.family)))
    if not scaling.kept[column]:
        name = problem.data.encoding.names[column]
        raise ValueError(f"Column {name!r} is constant and was left out, so it has no density.")
    model = problem.model(needs_rows=False).for_sampling()
    place = int(problem.entries([problem.scaled_place(column)])[code])
    unit = scaling.beta_scale[column]
    values = draws["beta"].reshape(math.prod(shape), -1)[:, entry] / unit
    chosen = np.linspace(0, values.size - 1, min(max_draws, values.size)).round().astype(int)
    scaled = problem.scale({name: x[np.unravel_index(chosen, shape)] for name, x in draws.items()})
    positions = {name: scaled[name] for name in model.sampled}

    spread = values.std() if values.size > 1 else abs(values[0])
    grid = _grid(values.min() - 3 * spread, values.max() + 3 * spread)
    key = jax.random.fold_in(jax.random.key(seed), np.uint32(2**32 - 1))
    others = np.zeros(model.columns.size)
    entries = problem.entries(range(problem.scaled_width))[
        code :: math.prod(capabilities.predictor_shape(problem.family))
    ]
    others[entries], others[place] = problem.contrast(column), 0
    shrunk = np.arange(model.columns.size)[model.columns.shrunk].tolist()
    own = shrunk.index(place) if place in shrunk else None
    numbers = capabilities.latent_numbers(model.prior, len(shrunk))
    is_shared = numbers is not None and own is not None and (numbers == numbers[own]).sum() > 1
    keeps_latents = model.prior.gives("draw_precision") and bool(others.any() or is_shared)
    block = None if own is None else _block_of(model, own)
    density = _average(key, model, positions, place, others, block, grid, spread**-2, keeps_latents)
    return grid * unit, np.asarray(density) / unit


def _grid(low: float, high: float) -> np.ndarray:
    """Even points, and if zero is in range, zero itself and points that close in on it."""
    even = np.linspace(low, high, _EVEN_POINTS)
    if not low < 0 < high:
        return even
    near = np.geomspace(1e-12, 20, _CUSP_POINTS) * (even[1] - even[0])
    return np.sort(np.r_[even, -near, 0, near].clip(low, high))


def _block_of(model: Model, place: int) -> tuple[Block, int]:
    """The block of a shrunk coefficient, and its place there."""
    block = next(x for x in blocks_of(model.prior) if x.columns is None or place in x.columns)
    return block, place if block.columns is None else block.columns.index(place)


@programs.with_static(8)
def _average(
    key: Array,
    model: Model,
    positions: dict[str, Array],
    place: Array,
    others: Array,
    block: tuple[Block, Array] | None,
    grid: Array,
    stand_in: Array,
    keeps_latents: bool,
) -> Array:
    """Of θ[place] + others · θ."""
    is_gaussian = model.family.gives("augment")
    if not is_gaussian:
        typical = jax.tree.map(lambda x: x.mean(axis=0), positions)
        curvature = abs(model.likelihood.slope_and_curvature(model.predictor(typical), typical)[1])

    def add(total: Array, inputs: tuple[Array, dict[str, Array]]) -> tuple[Array, None]:
        (key, position), theta = inputs, model.columns.join(inputs[1])
        values = grid - others @ theta
        distance = values - theta[place]
        if not is_gaussian:
            line = curvature, stand_in, distance
            log_density = _along_line(key, model, position, place, others, keeps_latents, *line)
        elif keeps_latents:
            mean, variance = _difference(key, model, position, place, others, stand_in)
            log_density = -((grid - mean) ** 2) / (2 * variance)
        else:
            precision, slope = _gaussian_factor(key, model, position, place, stand_in)
            log_density = slope * distance - precision * distance**2 / 2
        if block is not None and not keeps_latents:
            (own, inside), beta = block, model.shrunk(position)[block[0].index]
            log_density += capabilities.log_density_at(
                own.prior, inside, values, beta, own.view(position)
            )
        density = jnp.exp(log_density - log_density.max())
        return total + density / jnp.trapezoid(density, grid), None

    count = len(positions["beta"])
    return jax.lax.scan(add, jnp.zeros_like(grid), (bits.split(key, count), positions))[0] / count


def _along_line(
    key: Array,
    model: Model,
    position: dict[str, Array],
    place: Array,
    others: Array,
    keeps_latents: bool,
    curvature: Array,
    stand_in: Array,
    distance: Array,
) -> Array:
    """With no Gaussian to integrate, the log density along the line on which it would be widest.

    Any line gives a true conditional density. The likelihood is interpolated between a few points.
    """
    theta, prior = model.columns.join(position), model.columns.gaussian_prior()
    direction = own = jnp.zeros_like(theta).at[place].set(1)
    contrast = model.columns.centred(own + others)
    if model.prior.gives("draw_precision"):
        full = model.columns.gaussian_prior(draw_local_precision(key, model, position))
        is_replaced = own * (not keeps_latents)  # by the prior itself
        prior = full._replace(precision=jnp.where(is_replaced, prior.precision, full.precision))
        pushed = DiagonalPrior(
            prior.precision + stand_in * own, 1000 * jnp.sqrt(stand_in) * contrast
        )
        silent, no_noise = Quadratic(curvature, 0 * curvature), jnp.zeros(model.num_normals)
        direction = model.solve(silent, pushed, no_noise, 0 * theta).coefficients
    direction /= direction @ contrast
    image = model.design.predict(direction)
    change = model.likelihood.log_ratio_along(model.predictor(position), image, position)
    nodes = jnp.linspace(distance[0], distance[-1], _NODES)
    changes = jnp.nan_to_num(jax.lax.map(change, nodes, batch_size=32), nan=-jnp.inf).clip(
        min=-1e100
    )
    slope = direction @ (prior.linear - prior.precision * theta)
    bend = prior.precision @ direction**2
    return jnp.interp(distance, nodes, changes) + distance * (slope - distance * bend / 2)


def _gaussian_factor(
    key: Array, model: Model, position: dict[str, Array], place: Array, stand_in: Array
) -> tuple[Array, Array]:
    """The curvature and slope, at the draw, of all that bears on θ[place] but its shrinkage."""
    latent_key, local_key = bits.split(key)
    design, theta, predictor = model.design, model.columns.join(position), model.predictor(position)
    likelihood = model.augment(latent_key, position)
    fixed = model.columns.gaussian_prior()
    if not model.prior.gives("draw_precision"):
        slope = design.correlate(likelihood.weights * (likelihood.response - predictor))
        slope += fixed.linear - fixed.precision * theta
        return (design.information(likelihood.weights) + fixed.precision)[place], slope[place]

    # A stand-in prior, centred on the draw, keeps the system proper. It is divided out below.
    full = model.columns.gaussian_prior(draw_local_precision(local_key, model, position))
    precision = full.precision.at[place].set(fixed.precision[place] + stand_in)
    linear = full.linear.at[place].add(stand_in * theta[place])
    no_noise, origin = jnp.zeros(model.num_normals), jnp.zeros_like(theta)
    mean = model.solve(likelihood, DiagonalPrior(precision, linear), no_noise, theta)

    # The variance is how far the mean moves under a push. A large one outweighs CG's tolerance.
    push = 1000 * jnp.sqrt(stand_in)
    silent = Quadratic(likelihood.weights, jnp.zeros_like(likelihood.response))
    pushed = model.solve(
        silent, DiagonalPrior(precision, origin.at[place].set(push)), no_noise, origin
    )
    variance = pushed.coefficients[place] / push
    return 1 / variance - stand_in, (mean.coefficients[place] - theta[place]) / variance


def _difference(
    key: Array,
    model: Model,
    position: dict[str, Array],
    place: Array,
    others: Array,
    stand_in: Array,
) -> tuple[Array, Array]:
    """The mean and variance of θ[place] + others · θ, given every latent."""
    latent_key, local_key = bits.split(key)
    likelihood, theta = model.augment(latent_key, position), model.columns.join(position)
    prior = model.columns.gaussian_prior(draw_local_precision(local_key, model, position))
    no_noise, origin = jnp.zeros(model.num_normals), jnp.zeros_like(theta)
    contrast, push = others.at[place].set(1), 1000 * jnp.sqrt(stand_in)
    silent = Quadratic(likelihood.weights, jnp.zeros_like(likelihood.response))
    pushed = model.solve(silent, prior._replace(linear=push * contrast), no_noise, origin)
    mean = model.solve(likelihood, prior, no_noise, theta)
    return mean.coefficients @ contrast, pushed.coefficients @ contrast / push


def find_modes(grid: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The maxima that rise 1% of the greatest height above their surroundings, tallest first."""
    import scipy.signal

    peaks, _ = scipy.signal.find_peaks(density, prominence=_MIN_PROMINENCE * density.max())
    # Next to zero the points are so close that rounding can tie them with the cusp.
    places = np.where(abs(grid[peaks]) < 1e-9 * np.ptp(grid), 0.0, grid[peaks])
    return places[np.argsort(-density[peaks])]
