"""A regression on two columns whose posterior is known by quadrature, with ν and the noise free.

Given β, both ν and 1 / dispersion are gamma variates, so only β and α need a grid. The tails of β
are polynomial, so it is compared as arcsinh β, and the scales as logarithms.
"""

import numpy as np
from scipy import special, stats

import jbridge
from tests.monte_carlo import assert_moments, cusp_grid

X = np.array([[1, 0.9], [0.5, 0.7], [-1, -0.6], [0.2, -0.1], [1.5, 1.2], [-0.3, 0.4]])
Y = np.array([2.1, 0.4, -1.7, 0.9, 2.2, -0.8])
NU, NOISE = jbridge.Gamma(4, 2), jbridge.InverseGamma(3, 2)


def exact_moments(X, loss, count, alpha, temperature=1):
    """Each statistic's (mean, sd), for the likelihood exp(−loss(Xβ) / v) / v^count, tempered.

    With `count=None` the dispersion v is 1.
    """
    is_free = isinstance(alpha, jbridge.Beta)
    axis = cusp_grid(12, 301 if is_free else 801)
    alphas = (np.arange(30) + 0.5) / 30 if is_free else np.array([alpha])
    first, second, alphas = np.meshgrid(axis, axis, alphas, indexing="ij", sparse=True)
    beta = np.sinh(np.stack(np.broadcast_arrays(first, second), axis=-1))
    losses = temperature * loss(beta @ X.T)

    shape, rate = NU.shape + 2 / alphas, NU.rate + (abs(beta) ** alphas[..., None]).sum(-1)
    height = special.gammaln(shape) - shape * np.log(rate) - 2 * special.gammaln(1 + 1 / alphas)
    # Each statistic's mean and variance at a point of the grid.
    given = {"first": (first, 0), "second": (second, 0), "nu": log_gamma_moments(shape, rate)}
    if is_free:
        height += stats.beta.logpdf(alphas, alpha.a, alpha.b)
        given["alpha"] = alphas, 0
    if count is None:
        height -= losses
    else:
        shape, rate = NOISE.shape + temperature * count, NOISE.scale + losses
        height -= shape * np.log(rate)
        given["precision"] = log_gamma_moments(shape, rate)

    widths = np.cosh(axis) * np.gradient(axis)
    mass = np.exp(height - height.max()) * np.outer(widths, widths)[..., None]
    mass /= mass.sum()
    moments = {}
    for name, (means, variances) in given.items():
        mean = (mass * means).sum()
        moments[name] = mean, np.sqrt((mass * (variances + (means - mean) ** 2)).sum())
    return moments


def log_gamma_moments(shape, rate):
    return special.digamma(shape) - np.log(rate), special.polygamma(1, shape)


def assert_matches(draws, moments, power=1):
    """`power` turns a family's `scale` into its dispersion."""
    first, second = np.moveaxis(np.arcsinh(np.asarray(draws["beta"])), -1, 0)
    ours = {"first": first, "second": second, "nu": np.log(draws["nu"])}
    if "alpha" in moments:
        ours["alpha"] = draws["alpha"]
    if "precision" in moments:
        ours["precision"] = -power * np.log(draws["sigma2" if "sigma2" in draws else "scale"])
    mean, sd = np.transpose([moments[name] for name in ours])
    assert_moments(np.stack(list(ours.values()), axis=-1), mean, sd)
