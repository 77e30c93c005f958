"""Jumps between the modes that nearly collinear columns make.

If such columns matter through their difference, the posterior has a mode where all are near zero,
and one where they are large and cancel. None can grow alone, and τ shrinks to suit, so no local
move crosses the gap.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks
from jbridge._src.model import laplace
from jbridge._src.model.model import Model, logdensity
from jbridge._src.model.start import start_family, start_prior
from jbridge._src.moves import periodic
from jbridge._src.random import bits, metropolis
from jbridge._src.xla import lapack, programs, sharding
from jbridge._src.xla.branching import rarely
from jbridge._src.xla.linalg import matmul

# A gap needs an eigenvalue of the columns' correlations below this, along which the data lie
# this many standard errors from zero.
_WEAK, _FAR = 0.05, 3.0
_MIN_INFLATION = 5  # of a coefficient's variance, for it to count as collinear
_MAX_COLLINEAR = 16
_SIZES = (2, 2, 3, 4, _MAX_COLLINEAR, _MAX_COLLINEAR)  # of the set that one jump redraws
# A proposal's chance of each ridge, from one that holds the set near zero to almost none.
_RIDGES = np.array([1, 1, 1, 1, 1, 1, 1, 7]) / 14
_RARE_PERIOD = 64


class Jump(Move):
    """A Metropolis step that redraws a few collinear coefficients, with no latents held.

    It proposes from the likelihood times one of several ridges, so near either mode. The other
    coefficients make up what they can of the change in the fit, and the prior's and the family's
    parameters move to suit. It does nothing where the data show no such gap.

    Args:
        is_armed: If false it has no memory, and is not compiled in unless a state brings one.
    """

    reports_failures = True
    name = "jump"

    is_armed: bool = True

    def require_supported(self, model: Model) -> None:
        capabilities.refuse_zeros(model.prior, "Jump")
        if not can_jump(model):
            raise ValueError(
                f"Jump needs from 2 to {laplace.MAX_SIZE} coefficients, more rows than columns, "
                'and a solver other than "diagonal".'
            )

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        # Not from the position: a kernel that depended on where it started would not be exact.
        if not self.is_armed:
            return {}
        shapes = jax.eval_shape(_proposal, model)
        idle = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return rarely(has_gap(model), lambda: _proposal(model), idle)

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        if not state.memory:
            return state, Info()
        before, is_due = state.position, periodic.is_due(state)
        position, has_moved = rarely(
            is_due, lambda: _attempt(key, model, before, state.memory), (before, jnp.bool_(False))
        )
        # Without this, a carried predictor would cost a pass over X on every sweep.
        if (known := model.recall(before)) is not None:
            model.remember(position, rarely(has_moved, lambda: model.predictor(position), known))
        return state._replace(position=position), Info(counts={"jumps": jnp.int32(has_moved)})


def can_jump(model: Model) -> bool:
    columns = model.columns
    is_tall = model.likelihood.num_rows * math.prod(columns.predictor_shape) > columns.size
    is_small = columns.num_shrunk > 1 and columns.size <= laplace.MAX_SIZE
    return is_tall and is_small and not model.design.is_orthogonal


def may_have_gap(model: Model) -> bool:
    if checks.is_traced(model):
        return True
    with jax.core.eval_context(), sharding.beside(model.likelihood.y):
        return not _is_plainly_spread(model) and bool(has_gap(model))


def _is_plainly_spread(model: Model) -> bool:
    """Whether X has no direction that is nearly weak. NumPy's answer saves a second's compiling."""
    design = model.design.of_one_predictor
    if not design.is_explicit or not all(map(sharding.is_on_host, jax.tree.leaves(design))):
        return False
    X, likelihood = np.asarray(jax.device_get(design.explicit).to_array(), float), model.likelihood
    if not capabilities.is_least_squares(model.family):  # whose weights are in the matrix
        counts = np.asarray(likelihood.weights) * np.asarray(likelihood.per_row.get("trials", 1))
        X = X * np.sqrt(counts)[:, None]
    gram = X.T @ X
    roots = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    values = np.linalg.eigvalsh(gram / np.outer(roots, roots))
    is_exact = values < 30 * np.finfo(model.dtype).eps * values[-1]
    return bool((is_exact | (values > 2 * _WEAK)).all())


@programs.jit
def has_gap(model: Model) -> Array:
    """Whether the data lie far from zero along a direction that the shrunk columns hardly span."""
    theta, precision = laplace.pilot_fit(model)
    roots, values, vectors = laplace.spectrum(_of_shrunk(model, precision))
    scores = jnp.sqrt(values) * matmul(roots * theta[model.columns.shrunk], vectors)
    return ((values < _WEAK) & (abs(scores) > _FAR)).any()


def _of_shrunk(model: Model, precision: Array) -> Array:
    """Their precision with the others integrated out. The intercept's collinearity makes no gap."""
    shrunk, others = model.columns.shrunk, np.array(model.columns.unshrunk, int)
    own, across = precision[shrunk][:, shrunk], precision[others][:, shrunk]
    if not len(others):
        return own
    return own - matmul(across.T, laplace.solve(precision[others][:, others], across))


@programs.jit
def _proposal(model: Model) -> dict[str, Array]:
    """The collinear coefficients' own Gaussian likelihood, each in its standard error alone."""
    columns, (theta, precision) = model.columns, laplace.peak(model)
    roots, values, vectors = laplace.spectrum(_of_shrunk(model, precision))
    inflation = matmul(vectors**2, jnp.where(values > 0, 1 / values, 0))
    sizes = jnp.where(inflation > _MIN_INFLATION, abs(roots * theta[columns.shrunk]), 0)
    chosen = jnp.argsort(-sizes)[:_MAX_COLLINEAR]
    places = jnp.arange(columns.size, dtype=jnp.int32)[columns.shrunk][chosen]
    is_collinear, roots = sizes[chosen] > 0, roots[chosen]

    # Each direction changes one of them, and refits all the coefficients that are not collinear.
    is_free = jnp.ones(columns.size, model.dtype).at[places].set(1 - is_collinear)
    refit = matmul(precision[places], laplace.inverse(precision * jnp.outer(is_free, is_free)))
    own = jax.nn.one_hot(places, columns.size, dtype=model.dtype)
    directions = (own - refit * is_free[None, :]) * (is_collinear / roots)[:, None]
    # With few, both modes may matter, and chains must cross often. With many, a jump is dear.
    count = is_collinear.sum(dtype=jnp.int32)
    return {
        "places": places,
        "roots": roots,
        "directions": directions,
        "centre": roots * theta[places],
        "precision": matmul(matmul(directions, precision), directions.T),
        "count": count,
        "period": jnp.where(count < _MAX_COLLINEAR, jnp.minimum(count, 1), _RARE_PERIOD),
    }


def _attempt(
    key: Array, model: Model, position: Position, memory: dict[str, Array]
) -> tuple[Position, Array]:
    uniforms = bits.uniform(key, (5,), model.dtype, stream=2)
    theta = model.columns.join(position)
    start = memory["roots"] * theta[memory["places"]]
    change, log_ratio = _redraw(key, uniforms[0], memory, start, _choose(uniforms[1:3], memory))
    coefficients = model.columns.split(theta + matmul(change, memory["directions"]))
    share = jnp.minimum(3 * uniforms[3], 1)  # mostly all, but a prior's `start` may overshoot
    others, log_jacobian = _follow(bits.fold_in(key, 1), model, position, coefficients, share)
    proposed = {**position, **coefficients, **others}
    log_ratio += log_jacobian + logdensity(model, proposed) - logdensity(model, position)
    is_accepted = uniforms[4] < metropolis.acceptance_chance(log_ratio)
    return jax.tree.map(lambda *x: jnp.where(is_accepted, *x), proposed, position), is_accepted


def _choose(uniforms: Array, memory: dict[str, Array]) -> Array:
    """A mask of one collinear coefficient and those most like it. The others stay as they are."""
    precision, count = memory["precision"], memory["count"]
    first = (uniforms[0] * count).astype(jnp.int32)
    is_collinear = jnp.arange(len(precision)) < count
    likeness = jnp.where(is_collinear, precision[first] ** 2 / jnp.diagonal(precision), -1)
    ranks = (likeness[None, :] > likeness[:, None]).sum(axis=1)
    return is_collinear & (ranks < jnp.array(_SIZES)[(uniforms[1] * len(_SIZES)).astype(jnp.int32)])


def _redraw(
    key: Array, uniform: Array, memory: dict[str, Array], start: Array, is_chosen: Array
) -> tuple[Array, Array]:
    """The change in the chosen ones; and the log of the proposal's density before, over after."""
    precision, centre, mask = memory["precision"], memory["centre"], is_chosen.astype(start.dtype)
    pull = mask * matmul(precision, centre - (1 - mask) * start)
    # The others sort first, at −1. In the eigenvectors' basis every ridge is diagonal.
    values, vectors = lapack.eigh(precision * jnp.outer(mask, mask) - jnp.diag(1 - mask))
    widest = 2 * jnp.maximum(abs(mask * centre).max(), 1)
    ridges = widest ** jnp.linspace(0, -2, len(_RIDGES), dtype=start.dtype)
    precisions = abs(values)[None, :] + ridges[:, None]
    means, chances = matmul(pull, vectors)[None, :] / precisions, _RIDGES.astype(start.dtype)

    def log_density(point: Array) -> Array:
        terms = jnp.log(precisions) - precisions * (matmul(point, vectors)[None, :] - means) ** 2
        return jax.nn.logsumexp(jnp.log(chances) + (terms * (values > -0.5)[None, :]).sum(1) / 2)

    level = (uniform > np.cumsum(chances)[:-1]).sum()
    noise = bits.normal(key, start.shape, start.dtype, stream=3) / jnp.sqrt(precisions[level])
    end = mask * matmul(vectors, means[level] + noise)
    return end - mask * start, log_density(mask * start) - log_density(end)


def _follow(
    key: Array, model: Model, position: Position, coefficients: Position, share: Array
) -> tuple[dict[str, Array], Array]:
    """The other parameters, shifted as the values that suit β are; and the log of the Jacobian.

    One key makes each `start` a function of β, so the jump back undoes the shift.
    """
    before, after = (
        start_prior(key, model, each) | start_family(key, model, each)
        for each in (position, coefficients)
    )
    moved, log_jacobian = {}, jnp.zeros((), model.dtype)
    for name in before:
        domain = model.sampled[name].domain
        shift = domain.unconstrain(after[name]) - domain.unconstrain(before[name])
        moved[name] = domain.constrain(domain.unconstrain(position[name]) + share * shift)
        log_jacobian += (
            domain.log_jacobian(moved[name]) - domain.log_jacobian(position[name])
        ).sum()
    return moved, log_jacobian
