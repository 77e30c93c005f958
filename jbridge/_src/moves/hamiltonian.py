"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, arXiv:1106.5941).

Warm-up freezes a quadratic approximation q of the log likelihood ℓ. Given the local precisions,
q times the prior is a Gaussian, whose dynamics are an exact rotation. Only ℓ − q needs small steps.

If the data have changed since, a sweep makes its own q. That may depend on the data and on all that
the move holds fixed, but never on θ or on an earlier sweep's q, or the chain would not be exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.design import stamps
from jbridge._src.errors import checks, failures
from jbridge._src.errors.failures import Failure
from jbridge._src.model.model import Model
from jbridge._src.moves import student_proposal, trajectory, windows
from jbridge._src.moves.student_proposal import Remainder
from jbridge._src.random import bits, metropolis
from jbridge._src.solvers import base, metric
from jbridge._src.solvers.base import DiagonalPrior
from jbridge._src.xla import lapack, loops
from jbridge._src.xla.branching import rarely
from jbridge._src.xla.fusion import once
from jbridge._src.xla.linalg import matmul

_DIVERGENT = 1000  # an error in the energy beyond this is counted as well as rejected
_NEWTON_STEPS = 10
_LEAST_KEPT = 1e-4  # of a shrunk coefficient, by one of those steps
_MAX_SEARCH_STEPS = _MAX_HALVINGS = 30
_RADIAL_STEPS = 1, 0.5, 0.25, 0.125  # in the log of the distance
_MIN_PREPARED_ENTRIES = 100_000
_MAX_WHOLE_COLUMNS = 600
_LEAST_CURVATURE = 0.05


class Hamiltonian(Move):
    """Draw the local precisions, then move all coefficients along one trajectory.

    It needs only the two log densities, and its cost does not depend on `trials`. It is exact
    from the start, but slow until warm-up has fitted its approximation. Divergent trajectories are
    rejected, and counted in `info.counts["divergences"]`. On other data than warm-up's, each sweep
    fits the approximation anew, for about two Gram products.

    Args:
        num_steps: The gradients in a trajectory. Warm-up may add more for a zero-inflated family.
        angle: Its greatest length. π/2 gives an independent draw, and more over-relaxes.
        target_acceptance: Warm-up shortens it until at least this share is accepted.
    """

    reports_failures = True
    name = "hamiltonian"

    num_steps: int = 3
    angle: float = 2.4
    target_acceptance: float = 0.75

    def __post_init__(self) -> None:
        checks.require_count("num_steps", self.num_steps, 1)
        checks.require("angle", self.angle, checks.is_positive, "positive and finite")

    def require_supported(self, model: Model) -> None:
        capabilities.refuse_zeros(model.prior, "Hamiltonian")

    def prepare(self, model: Model) -> Model:
        # A tall X is read three times as fast by columns. The force needs no precision at all,
        # since the test of acceptance corrects any, and half the bytes take half the time.
        if not model.solver.forms_gram or model.design.size < _MIN_PREPARED_ENTRIES:
            return model
        return model.with_design(model.design.explicit.with_float32())

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        # Not from the position: a kernel that depended on where it started would not be exact.
        weights, response, _ = model.likelihood.pilot()
        weights = jnp.broadcast_to(weights, response.shape)
        origin = jnp.zeros(model.columns.size, model.dtype)
        seen = {"theta": origin, "slope": weights * response, "curvature": weights}
        memory = {"fit": _fit(model, seen, None), "seen": seen, "angle": self.angle}
        return memory | {"stamp": model.stamp}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        position, design = state.position, model.design
        local_key, velocity_key, accept_key = bits.split(key, 3)
        local, remainder = student_proposal.draw_precision(local_key, model, position)
        prior = model.columns.gaussian_prior(local)
        fit, angle, position = _following(key, state, model, prior, remainder)
        frozen, slope = jax.tree.map(model.tempered, (fit["frozen"], fit["slope"]))
        gaussian = metric.factorise(design, frozen, prior.precision, in_lanes=True)
        mean = gaussian.solve(model.tempered(fit["linear"]) + prior.linear)

        def log_densities(predictor: Array) -> Array:
            return model.tempered(model.likelihood.row_log_densities(predictor, position))

        def rotate(theta: Array, velocity: Array, angle: Array) -> tuple[Array, Array]:
            cos, sin, away = jnp.cos(angle), jnp.sin(angle), theta - mean
            return mean + cos * away + sin * velocity, cos * velocity - sin * away

        def kick(theta: Array, velocity: Array, size: Array) -> Array:
            force = _gradient(model, log_densities, theta) - slope
            force += metric.multiply(design, frozen, once(theta - fit["centre"]))
            if remainder:  # any force is exact, so one that is not a number may be taken as 0
                force += jnp.nan_to_num(jax.grad(remainder)(theta))
            return velocity + size * gaussian.solve(force)

        def energy(theta: Array, velocity: Array) -> Array:
            """For each coefficient, so that differences are taken before the sum."""
            kinetic = velocity * metric.multiply(design, frozen, velocity)
            return (kinetic + prior.precision * (theta**2 + velocity**2)) / 2 - prior.linear * theta

        jitter, uniform = bits.uniform(accept_key, (2,), model.dtype)
        count, size = trajectory.divided(model, self.num_steps, angle, self.angle)
        start = model.columns.join(position), gaussian.draw(velocity_key)
        if has_whole_hessian(model):
            start = model.columns.centred(start[0]), model.columns.centred(start[1])
        end = trajectory.follow(rotate, kick, start, count, trajectory.jittered(size, jitter))

        before, after = once(model.predictor(position)), once(_predict(model, end[0]))
        old = once(log_densities(before))
        log_ratio = once(log_densities(after) - old).sum() - (energy(*end) - energy(*start)).sum()
        if remainder:
            log_ratio += remainder(end[0]) - remainder(start[0])
        chance = metropolis.acceptance_chance(log_ratio)
        position = position | model.columns.split(jnp.where(uniform < chance, end[0], start[0]))
        model.remember(position, jnp.where(uniform < chance, after, before))
        failure = failures.first(
            failures.flag(jnp.isnan(old).any(), Failure.NOT_FINITE),  # it could never leave
            failures.range_failure(local),
            base.precision_failure(gaussian.is_sound),
            _rounding_failure(model, frozen, start[0], old),
        )
        divergences = jnp.int32(~(log_ratio > -_DIVERGENT))
        if remainder:  # to leave the prior's support is no sign of trouble
            divergences *= remainder(end[0]) != -jnp.inf
        info = Info(failure, {self.name: chance}, counts={"divergences": divergences})
        return state._replace(position=position), info

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        position, memory = state.position, state.memory
        is_settling = (total >= windows.MIN_WARMUP) & (done <= _NEWTON_STEPS)
        count = done - jnp.where(done > total // 2, total // 2, total // 8)
        count = jnp.where(is_settling, 1, count)
        seen = windows.accumulate(memory["seen"], _expansion(model, position), count)
        is_due = is_settling | windows.is_one_of(done, total, 8, 4, 2, 1)
        fit = loops.cond(is_due, lambda: _fit(model, seen, position), lambda: memory["fit"])
        position = loops.cond(
            is_settling, lambda: _newton(model, position, fit, done), lambda: position
        )

        target = trajectory.target_acceptance(model, self.target_acceptance)
        excess = info.acceptance_rate.get(self.name, target) - target
        gain = jnp.where(is_settling, 0, jnp.where(4 * done > 3 * total, 0.05, 0.3))
        angle = jnp.minimum(memory["angle"] * jnp.exp(gain * excess), self.angle)
        memory = memory | {"fit": fit, "seen": seen, "angle": angle}
        if _may_differ(model, memory):
            memory["stamp"] = jnp.where(is_due, model.stamp, memory["stamp"])
        return state._replace(position=position, memory=memory)

    def backup_period(self, state: State, model: Model) -> Array:
        """The more warm-up has shortened it, the more exact draws pay, unless they are dear."""
        share, likelihood = state.memory["angle"] / self.angle, model.likelihood
        period = jnp.where(share < 0.5, 1, jnp.where(share < 0.8, 4, 0))
        cost = capabilities.augment_cost(model.family, likelihood.weights, likelihood.per_row)
        return period.astype(jnp.int32) * jnp.asarray(cost, jnp.int32)


def _may_differ(model: Model, memory: dict[str, Any]) -> bool:
    return not model.is_as_warmed_up and "stamp" in memory


def _following(
    key: Array, state: State, model: Model, prior: DiagonalPrior, remainder: Remainder | None
) -> tuple[dict[str, Any], Array, dict[str, Array]]:
    """The fit for this sweep's data, the trajectory's length, and where it starts."""
    position, memory = state.position, state.memory
    if not _may_differ(model, memory):
        return memory["fit"], memory["angle"], position
    theta, predictor = model.columns.join(position), model.predictor(position)

    def anew() -> Any:
        fit, mode = _search(model, position, prior, memory["fit"]["centre"])
        walk_key, length_key = bits.split(bits.fold_in(key, 3))
        # Nothing may be tuned now. In case it must be shorter, one in four is, by up to 16 times.
        halvings = jnp.maximum(16 * bits.uniform(length_key, (), model.dtype) - 12, 0)
        start = _walk_radially(walk_key, model, position, prior, remainder, mode, predictor)
        return fit, memory["angle"] / 2**halvings, *start

    shapes = (jax.tree.map(jnp.shape, x) for x in (_blank_fit(model, position), memory["fit"]))
    if next(shapes) == next(shapes):
        is_changed = ~stamps.are_equal(memory["stamp"], model.stamp)
        kept = memory["fit"], memory["angle"], theta, predictor
        fit, angle, theta, predictor = rarely(is_changed, anew, kept)
    else:  # `with_data` changed the solver too
        fit, angle, theta, predictor = anew()
    position = position | model.columns.split(theta)
    model.remember(position, predictor)
    return fit, angle, position


def _blank_fit(model: Model, position: Position) -> dict[str, Any]:
    shapes = jax.eval_shape(lambda: _fit(model, _expansion(model, position), None))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _along(
    model: Model, position: Position, prior: DiagonalPrior, start: Any, direction: Any
) -> Callable[[Array], Array]:
    """The change in the log density along a line. Each of those is θ with its predictor."""
    change = model.likelihood.log_ratio_along(start[1], direction[1], position)
    slope = (direction[0] * (prior.linear - prior.precision * start[0])).sum()
    bend = (prior.precision * direction[0] ** 2).sum()
    return lambda t: model.tempered(change(t)) + t * (slope - t * bend / 2)


def _search(
    model: Model, position: Position, prior: DiagonalPrior, guess: Array
) -> tuple[dict[str, Any], Array]:
    """Newton's method for θ's conditional mode: a fit near it, and the mode."""

    def improve(carry: Any) -> Any:
        count, _, _, (theta, predictor) = carry
        slope, curvature = model.likelihood.slope_and_curvature(predictor, position)
        fit = _fit(model, {"theta": theta, "slope": slope, "curvature": curvature}, position)
        frozen, slope = jax.tree.map(model.tempered, (fit["frozen"], fit["slope"]))
        slope += prior.linear - prior.precision * theta
        step = metric.factorise(model.design, frozen, prior.precision).solve(slope)
        image, promise = once(_predict(model, step)), (step * slope).sum()
        change = _along(model, position, prior, (theta, predictor), (step, image))

        def is_too_long(trial: Any) -> Array:
            return ~(trial[1] >= trial[0] * promise / 4) & (trial[0] > 2.0**-_MAX_HALVINGS)

        first = jnp.asarray(2, model.dtype), jnp.asarray(-jnp.inf, model.dtype)
        t, gain = loops.while_loop(is_too_long, lambda x: (x[0] / 2, change(x[0] / 2)), first)
        moved = theta + t * step, predictor + t * image
        end = jax.tree.map(lambda *x: jnp.where(gain > 0, *x), moved, (theta, predictor))
        return count + 1, gain, fit, end

    # Under a very different X the old centre may be absurd, or overflow.
    start = guess, once(_predict(model, guess))
    origin = jax.tree.map(jnp.zeros_like, start)
    is_better = _along(model, position, prior, origin, start)(jnp.ones((), model.dtype)) > 0
    start = jax.tree.map(lambda x: jnp.where(is_better, x, 0), start)
    enough = 0.5 + model.columns.size / 20  # a typical draw lies ten times as far below the mode
    first = jnp.int32(0), jnp.asarray(jnp.inf, model.dtype), _blank_fit(model, position), start
    last = loops.while_loop(lambda x: (x[0] < _MAX_SEARCH_STEPS) & (x[1] > enough), improve, first)
    return last[2], last[3][0]


def _walk_radially(
    key: Array,
    model: Model,
    position: Position,
    prior: DiagonalPrior,
    remainder: Remainder | None,
    mode: Array,
    predictor: Array,
) -> tuple[Array, Array]:
    """Metropolis steps on θ's distance from the mode, and the new predictor.

    New data may leave θ far out in a tail, from where every trajectory would be rejected.
    """
    columns, theta = model.columns, model.columns.join(position)
    away = columns.centred(theta - mode)
    image = once(_predict(model, away))
    count = columns.size - (
        len(columns.flat) // columns.predictor_shape[0] if columns.is_softmax else 0
    )
    change = _along(model, position, prior, (theta, predictor), (away, image))

    def log_density(x: Array) -> tuple[Array, None]:
        height = change(jnp.expm1(x)) + count * x
        return height + remainder(theta + jnp.expm1(x) * away) if remainder else height, None

    end = metropolis.walk_with_aux(
        key,
        log_density,
        jnp.zeros((), model.dtype),
        jnp.array(_RADIAL_STEPS, model.dtype),
    )[0]
    return theta + jnp.expm1(end) * away, predictor + jnp.expm1(end) * image


def _rounding_failure(
    model: Model, frozen: metric.Frozen, theta: Array, log_densities: Array
) -> Array:
    """Whether float32 is too coarse for θ, or for the test of acceptance."""
    if model.dtype == jnp.float64:
        return jnp.int32(Failure.NONE)
    information = jnp.diagonal(frozen["gram"]) if "gram" in frozen else frozen["diagonal"]
    return failures.first(
        base.precision_failure(base.is_resolved(theta, information)),
        failures.density_failure(jnp.linalg.norm(log_densities)),  # rows round independently
    )


def _predict(model: Model, theta: Array) -> Array:
    design = model.design
    return (design.explicit.by_column if design.is_explicit else design).predict(theta)


def _gradient(model: Model, log_densities: Callable[[Array], Array], theta: Array) -> Array:
    design, slopes = model.design, jax.grad(lambda predictor: log_densities(predictor).sum())
    rough = design.explicit.float32 if design.is_explicit else None
    if rough is None:
        return design.correlate(once(slopes(once(design.predict(theta)))))
    rows = slopes(rough.predict(theta.astype("float32")).astype(theta.dtype))
    return rough.correlate(rows.astype("float32")).astype(theta.dtype)


def _expansion(model: Model, position: Position) -> dict[str, Array]:
    """θ, and each row's slope and curvature there."""
    theta = model.columns.join(position)
    slope, curvature = model.likelihood.slope_and_curvature(once(_predict(model, theta)), position)
    return {"theta": theta, "slope": slope, "curvature": curvature}


def _fit(model: Model, seen: dict[str, Array], position: Position | None) -> dict[str, Any]:
    """Of the `position`, it uses only the family's parameters."""
    # A row of a likelihood that is not concave may curve upwards. It then adds nothing to H.
    curvature = seen["curvature"]
    weights = jnp.maximum(curvature, 1e-6 * abs(curvature).mean())
    weights = jnp.where(weights.max() > 0, weights, model.likelihood.pilot().weights)
    is_whole, slope = has_whole_hessian(model), model.design.correlate(seen["slope"])
    frozen = (
        _whole_hessian(model, seen, weights, position)
        if is_whole
        else model.solver.freeze(model.design, weights)
    )
    linear = slope + metric.multiply(model.design, frozen, seen["theta"])
    return {"frozen": frozen, "centre": seen["theta"], "slope": slope, "linear": linear}


def has_whole_hessian(model: Model) -> bool:
    """Whether no diagonal fits the likelihood's curvature, and the whole matrix is affordable."""
    is_small = model.solver.name == "cholesky" and model.columns.size <= _MAX_WHOLE_COLUMNS
    return model.likelihood.is_coupled and is_small


def _whole_hessian(
    model: Model, seen: dict[str, Array], weights: Array, position: Position | None
) -> dict[str, Array]:
    gradient = jax.grad(
        lambda x: -model.likelihood.row_log_densities(model.design.predict(x), position or {}).sum()
    )
    identity = jnp.eye(model.columns.size, dtype=model.dtype)
    is_shift_free = model.columns.is_softmax or capabilities.compares_rows(model.family)
    if is_shift_free and not model.family.sampled:
        gram = lax.map(jax.linearize(gradient, seen["theta"])[1], identity)
    else:  # which need not be concave. Each predictor's own rows' curvatures always are
        gram = lax.map(
            lambda x: model.design.correlate(weights * model.design.predict(x)), identity
        )
        if position is not None:
            gram = _concave(lax.map(jax.linearize(gradient, seen["theta"])[1], identity), gram)
    # A flat coefficient's sum over the classes has no curvature. It is given some, and never moves.
    still = identity - jax.vmap(model.columns.centred)(identity)
    # Any H is exact, and this keeps it definite along what only the prior holds.
    faint = 1000 * jnp.finfo(model.dtype).eps * jnp.diag(jnp.diagonal(gram))
    return {"gram": (gram + gram.T) / 2 + jnp.diagonal(gram).mean() * still + faint}


def _concave(hessian: Array, safe: Array) -> Array:
    """The Hessian, with at least a share of the `safe` matrix's curvature along each axis."""
    roots = jnp.sqrt(jnp.where(jnp.diagonal(safe) > 0, jnp.diagonal(safe), 1))
    units = jnp.outer(roots, roots)
    values, vectors = lapack.eigh((hessian + hessian.T) / (2 * units))
    least = _LEAST_CURVATURE * (vectors * matmul(safe / units, vectors)).sum(axis=0)
    result = units * matmul(vectors * jnp.maximum(values, least)[None, :], vectors.T)
    return jnp.where(jnp.isfinite(result).all(), result, safe)


def _newton(model: Model, position: Position, fit: dict[str, Any], number: Array) -> Position:
    """A damped step towards the mode. From far away, every trajectory would be rejected."""
    key = bits.fold_in(jax.random.key(0), number)
    local, remainder = student_proposal.draw_precision(key, model, position)
    rows, columns = model.design.shape
    if "gram" in fit["frozen"] and rows > 10 * columns:
        # A start near zero draws precisions that hold it there. With this many rows the data can
        # lead instead, so at first the prior may do no more than halve a coefficient.
        information = jnp.diagonal(fit["frozen"]["gram"])[model.columns.shrunk]
        is_led = (number < _NEWTON_STEPS) & (information > 0)
        local = jnp.where(is_led, jnp.minimum(local, information), local)
    prior = model.columns.gaussian_prior(local)
    theta = model.columns.join(position)
    gaussian = metric.factorise(model.design, fit["frozen"], prior.precision)
    pull = prior.linear - prior.precision * theta
    step = gaussian.solve(fit["slope"] + pull)
    # Where the prior is all that counts, the mode rounds to 0, and the next precision may overflow.
    is_swamped = (abs(theta + step) < _LEAST_KEPT * abs(theta))[model.columns.shrunk]
    step = jnp.where(model.columns.spread(is_swamped, False), 0, step)
    change = model.likelihood.log_ratio_along(
        model.predictor(position), model.design.predict(step), position
    )
    lengths = 2.0 ** -jnp.arange(24, dtype=model.dtype)
    gains = lax.map(change, lengths) + lengths * (step * pull).sum()
    gains -= lengths**2 * (prior.precision * step**2).sum() / 2
    if remainder:
        gains += lax.map(lambda t: remainder(theta + t * step), lengths) - remainder(theta)
    gains = jnp.where(gains > 0, gains, 0)
    moved = jnp.where(gains.max() > 0, theta + lengths[gains.argmax()] * step, theta)
    return {**position, **model.columns.split(moved)}
