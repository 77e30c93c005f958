"""Intervals under survey weights, by the infinitesimal jackknife (Giordano and Broderick, 2023).

One effective number of rows is right only where the weights are unrelated to X. A row's influence
on a posterior mean is that parameter's covariance with the row's log likelihood, so the draws
alone give each coefficient's sampling variance, in any family.
"""

import numpy as np

from jbridge._src.posterior import prediction
from jbridge._src.runs.problem import Draws
from jbridge._src.runs.record import Record

_NUM_BATCHES = 20


def adjust(record: Record) -> Draws:
    """The draws, mapped linearly to have that covariance and the prior's share. Means are kept."""
    problem, draws = record.problem, record.draws
    data, shifted = problem.data.present, [x for x in problem.parameters if x.shift]
    levels = (x.shift * draws[x.name].reshape(*record.shape, -1).mean(axis=-1) for x in shifted)
    level = sum(levels, draws["intercept"])
    theta = np.dstack([record.coefficients, level.reshape(*record.shape, -1)])
    centred = np.concatenate(theta - theta.mean(axis=(0, 1)))
    white, sizes, _ = np.linalg.svd(centred / np.where(centred.any(0), centred.std(0), 1), False)
    white = white[:, sizes > 1e-11 * sizes[0]] * np.sqrt(len(white))

    # In these coordinates the posterior's precision is 1: the data's share, and the prior's.
    blocks = prediction.row_likelihoods(problem, draws, data)
    influence = np.concatenate([values @ white / len(white) for _, values in blocks])
    sampling = influence.T * data.weights**2 @ influence
    values, vectors = np.linalg.eigh(sampling + _priors_share(white, influence, data.weights))
    root, identity = vectors * np.sqrt(values.clip(min=0)) @ vectors.T, np.eye(len(values))
    change = white @ ((root - identity) @ (white.T @ centred) / len(white))

    beta, shift = np.split(change, [record.coefficients.shape[-1]], axis=1)
    moved = {"beta": draws["beta"] + beta.reshape(draws["beta"].shape)}
    shift = shift.reshape(level.shape)
    moved |= {x.name: (draws[x.name].T + x.shift * shift.T).T for x in shifted}
    return draws | moved | {"intercept": draws["intercept"] + problem.intercept * shift}


def _priors_share(white: np.ndarray, influence: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What the data's share leaves of the posterior's precision, where that is more than noise.

    It is a difference of two estimates. If all its positive part were kept, their errors would
    widen the intervals wherever the weights make the sampling variance small.
    """
    shares, axes = np.linalg.eigh(np.eye(white.shape[1]) - influence.T * weights @ influence)
    batches = np.array_split((white @ axes) ** 2, _NUM_BATCHES)
    from_draws = np.var([x.mean(axis=0) for x in batches], axis=0, ddof=1) / _NUM_BATCHES
    from_rows = weights**2 @ (influence @ axes) ** 4
    # The non-negative garrote (Breiman, 1995), at two standard errors: a large share stays whole.
    noise = 4 * (from_draws + from_rows)
    is_clear = shares > np.sqrt(noise)
    return axes * np.where(is_clear, shares - noise / np.where(is_clear, shares, 1), 0) @ axes.T
