"""Intervals under survey weights, by the infinitesimal jackknife (Giordano and Broderick, 2023).

One effective number of rows is right only where the weights are unrelated to X. A row's influence
on a posterior mean is that parameter's covariance with the row's log likelihood, so the draws
alone give each coefficient's sampling variance, in any family.
"""

import numpy as np

from jbridge._src.posterior import prediction
from jbridge._src.runs.problem import Draws
from jbridge._src.runs.record import Record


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
    believed, sampling = np.zeros((2, white.shape[1], white.shape[1]))
    for block, values in prediction.row_likelihoods(problem, draws, data):
        influence, weights = values @ white / len(white), data.weights[block]
        believed += influence.T * weights @ influence
        sampling += influence.T * weights**2 @ influence
    identity = np.eye(len(believed))
    root = _power(sampling + _power(identity - believed, 1), 0.5)
    change = white @ ((root - identity) @ (white.T @ centred) / len(white))

    beta, shift = np.split(change, [record.coefficients.shape[-1]], axis=1)
    moved = {"beta": draws["beta"] + beta.reshape(draws["beta"].shape)}
    shift = shift.reshape(level.shape)
    moved |= {x.name: (draws[x.name].T + x.shift * shift.T).T for x in shifted}
    return draws | moved | {"intercept": draws["intercept"] + problem.intercept * shift}


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of its positive part."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(min=0) ** exponent @ vectors.T
