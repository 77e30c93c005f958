"""Draws without a sampler, for tests of what comes before and after one.

Inside `stand_in()`, a fit reads, checks, scales and reports as always, but its draws come from a
Gaussian approximation in NumPy, so nothing of size is compiled. They follow the data, under a
standard normal prior on the scaled coefficients. They say nothing about the real prior, and need a
smooth likelihood.
"""

import contextlib
import math
import zlib
from unittest import mock

import jax
import numpy as np
from scipy import optimize, special

from jbridge import State
from jbridge._src import capabilities
from jbridge._src.builders import assembly
from jbridge._src.sampling import runner

CONSTRAIN = {
    "real": lambda z: z,
    "positive": np.exp,
    "ordered": lambda z: np.cumsum(np.c_[z[:, :1], np.exp(z[:, 1:])], axis=1),
}


@contextlib.contextmanager
def stand_in():
    """Also a decorator. Never call a cached real fit inside it."""
    with mock.patch.object(assembly, "assemble", wraps=assembly.assemble) as assemble:

        def run_chains(plan, model, **schedule):
            yield _round(assemble.call_args.args[0], model, **schedule)

        with mock.patch.object(runner, "run_chains", run_chains):
            yield


def _round(X, model, *, seed, num_chains, num_warmup, num_samples, thin, start, **_):
    if not isinstance(X, np.ndarray):
        X = (X.matrix.toarray() - X.centre) / X.scale
    rows, own = jax.device_get(model.likelihood), model.prior.sampled
    fitted = [each for name, each in model.sampled.items() if name not in own]
    sd = np.concatenate([np.full(math.prod(x.shape), 1 if x.name == "beta" else 5) for x in fitted])
    mode, root = _laplace(
        lambda z: _log_likelihood(X, rows, _position(fitted, z)) - ((z / sd) ** 2).sum(axis=1) / 2,
        len(sd),
    )

    # As with a sampler, other priors give other draws, so that equal draws still mean equal models.
    priors = jax.tree.leaves((model.prior, model.columns, model.family))
    mark = zlib.crc32(b"".join(np.float32(x).tobytes() for x in priors))
    first, total = start.sweeps if start else 0, num_warmup + thin * num_samples
    size = num_chains * (num_samples - max(first - num_warmup, 0) // thin)
    rng = np.random.default_rng([seed, mark, first])
    position = _position(fitted, mode + rng.standard_normal((size, len(mode))) @ root)
    for name in own:
        position[name] = rng.uniform(0.5, 1, (size, *model.sampled[name].shape))

    def by_chain(values):
        return {k: np.array(x).reshape(num_chains, -1, *x.shape[1:]) for k, x in values.items()}

    last = {name: x[:, -1] for name, x in by_chain(position).items()}
    state = State(last, {}, np.full(num_chains, total, np.int32), {})
    draws = by_chain(jax.vmap(model.values)(position))
    return runner.Round(
        total, draws, {}, lambda: runner.Bookmark(total, state, {}, {}), lambda: state
    )


def _position(parameters, z):
    """From unconstrained numbers, with a row for each draw."""
    parts = np.split(z, np.cumsum([math.prod(each.shape) for each in parameters])[:-1], axis=1)
    return {
        each.name: CONSTRAIN[each.support](part).reshape(len(z), *each.shape)
        for each, part in zip(parameters, parts, strict=True)
    }


def _log_likelihood(X, rows, position):
    eta = np.einsum("rj,dj...->rd...", X, position["beta"]) + position.get("intercept", 0)
    eta, per_row = (eta.T + rows.offset).T, {k: x[:, None] for k, x in rows.per_row.items()}
    if capabilities.compares_rows(rows.family):  # Breslow's, with no strata or late entry
        hazards = rows.weights[:, None] * special.softmax(eta, axis=0)
        totals = (rows.y[:, None] <= rows.y) @ hazards + 1e-300
        return rows.weights @ (per_row["event"] * (special.log_softmax(eta, 0) - np.log(totals)))
    values = rows.family.values(position) | per_row
    return rows.weights @ rows.family.log_likelihood(eta, rows.y[:, None], values)


def _laplace(log_density, size, step=1e-4):
    """The mode, and a root of the covariance there, by differences."""
    steps = step * np.eye(size)

    def slope(z):
        return (log_density(z - steps) - log_density(z + steps)) / (2 * step)

    with np.errstate(all="ignore"):
        mode = optimize.minimize(lambda z: -log_density(z[None])[0], np.zeros(size), jac=slope).x
    bend = np.array([slope(mode + each) - slope(mode - each) for each in steps]) / (2 * step)
    values, vectors = np.linalg.eigh(bend + bend.T)
    return mode, vectors / np.sqrt(np.maximum(values / 2, 0.01)) @ vectors.T
