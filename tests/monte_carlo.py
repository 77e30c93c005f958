"""Comparisons whose tolerance comes from Monte Carlo error."""

import numpy as np
from scipy import stats

# The chance that one comparison fails a correct sampler, over all the numbers that it checks.
FALSE_ALARM = 1e-4
NUM_BATCHES = 40


def z_limit(count, degrees_of_freedom=NUM_BATCHES - 1):
    return stats.t.isf(FALSE_ALARM / (2 * count), degrees_of_freedom)


def batch_means(draws):
    """The mean of draws of shape (chain, draw, ...), and its standard error."""
    draws = np.asarray(draws, float)
    batches = draws.reshape(NUM_BATCHES, -1, *draws.shape[2:]).mean(axis=1)
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(NUM_BATCHES)


def mean_and_sd(draws):
    """((mean, sd), their standard errors), for correlated draws of shape (chain, draw, ...)."""
    mean, mean_error = batch_means(draws)
    variance, variance_error = batch_means((np.asarray(draws, float) - mean) ** 2)
    sd = np.sqrt(variance)
    return np.array([mean, sd]), np.array([mean_error, variance_error / (2 * sd)])


def assert_moments(draws, mean, sd):
    """The chains have this mean and sd, and mixed well enough for that to mean something."""
    estimate, error = mean_and_sd(draws)
    assert np.all(error < 0.1 * np.asarray(sd)), "too few effective draws to judge"
    scores = (estimate - np.array([mean, sd])) / error
    assert abs(scores).max() < z_limit(scores.size), (estimate, mean, sd)


def assert_mean(values, expected):
    """Independent values, along the first axis, have this mean."""
    values = np.asarray(values, float)
    error = values.std(axis=0) / np.sqrt(len(values))
    scores = (values.mean(axis=0) - expected) / error
    assert abs(scores).max() < z_limit(scores.size, len(values)), (values.mean(axis=0), expected)


def assert_unbiased(ratios, resolution):
    """Independent estimates over the truth average 1, and a bias of `resolution` would show."""
    error = np.std(ratios, axis=0) / np.sqrt(len(ratios))
    tolerance = error * z_limit(error.size, len(ratios))
    assert np.all(tolerance < resolution), f"too noisy to judge: the tolerance is {tolerance}"
    assert_mean(ratios, 1)


def assert_distribution(values, cdf):
    assert stats.kstest(np.asarray(values, float), cdf, method="asymp").pvalue > FALSE_ALARM


def grid_moments(log_density, *axes):
    """The mean and sd along each axis of an unnormalised density, by the trapezoid rule."""
    points = np.meshgrid(*axes, indexing="ij")
    mass = log_density(*points)
    mass = np.exp(mass - mass.max())
    for widths in np.meshgrid(*map(np.gradient, axes), indexing="ij"):
        mass = mass * widths
    means = np.array([np.average(x, weights=mass) for x in points])
    squares = np.array([np.average(x**2, weights=mass) for x in points])
    return means, np.sqrt(squares - means**2)


def cusp_grid(limit, count=801):
    """Points on [−limit, limit] that crowd towards zero."""
    return limit * np.linspace(-1, 1, count) ** 3


def assert_same_moments(draws, others):
    """Two runs have the same means and sds, and mixed well enough for that to mean something."""
    (first, first_error), (second, second_error) = mean_and_sd(draws), mean_and_sd(others)
    error = np.hypot(first_error, second_error)
    assert np.all(error < 0.1 * first[1]), "too few effective draws to judge"
    assert abs((first - second) / error).max() < z_limit(error.size), (first, second)
