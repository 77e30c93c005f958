"""Posteriors of the diabetes data under any prior, by importance sampling in NumPy.

The proposal is the exact posterior under a flat prior on β and Jeffreys' on σ², so the weight of a
draw is its prior density.
"""

import numpy as np
from scipy import special
from sklearn.datasets import load_diabetes

from tests.monte_carlo import mean_and_sd, z_limit

X, Y = load_diabetes(return_X_y=True)
NUM_PROPOSALS = 200_000


def bridge(shape, rate):
    """The log prior for α = ½, with ν ~ Gamma(shape, rate) integrated out."""
    return lambda beta: -(shape + 2 * beta.shape[1]) * np.log(rate + np.sqrt(abs(beta)).sum(1))


def double_pareto(beta):
    """The log prior Π (1 + |β|/τ)⁻² / τ, with a half-Cauchy τ summed out on a grid of log τ."""
    terms = [
        np.log(tau / (1 + tau**2)) + np.log((tau / (tau + abs(beta)) ** 2).prod(axis=1))
        for tau in np.geomspace(1e-3, 10, 24)
    ]
    return special.logsumexp(terms, axis=0)


def assert_posterior(beta, log_prior, standardize=True):
    """Draws for the columns of X have the right means and sds.

    With `standardize` there is a flat intercept, and the prior is on the scaled problem.
    """
    rng, (num_rows, size), y = np.random.default_rng(0), X.shape, Y - Y.mean()
    centre, (rss,), *_ = np.linalg.lstsq(X, y)
    sigma = np.sqrt(rss / rng.chisquare(num_rows - size - standardize, (NUM_PROPOSALS, 1)))
    root = np.linalg.cholesky(np.linalg.inv(X.T @ X))
    proposals = centre + sigma * rng.standard_normal((NUM_PROPOSALS, size)) @ root.T
    weights = special.softmax(log_prior(proposals * (X.std(0) / y.std() if standardize else 1)))

    mean = weights @ proposals
    squares = (proposals - mean) ** 2
    sd = np.sqrt(weights @ squares)
    their_error = np.sqrt([weights**2 @ squares, weights**2 @ ((squares - sd**2) / (2 * sd)) ** 2])
    ours, our_error = mean_and_sd(beta)
    error = np.hypot(our_error, their_error)
    assert np.all(error < 0.15 * sd), "too few effective draws to judge"
    scores = (ours - [mean, sd]) / error
    assert abs(scores).max() < z_limit(scores.size), (ours, mean, sd)
