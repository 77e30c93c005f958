"""Rao-Blackwellised densities, and the sandwich adjustment."""

import numpy as np
import pytest
import scipy.sparse
from scipy import integrate, stats

import jbridge
from tests.monte_carlo import assert_unbiased, cusp_grid

X = np.array([[1, 0.9], [0.5, 0.7], [-1, -0.6], [0.2, -0.1], [1.5, 1.2], [-0.3, 0.4]])
Y = 2 * np.array([2.1, 0.4, -1.7, 0.9, 2.2, -0.8])
PLAIN = {"standardize": False, "intercept": False, "sigma2": 1.0, "tau": 0.2}
JEFFREYS = jbridge.InverseGamma(0, 0)
POINTS = np.array([0, 1e-3, 0.5, 2, 3.5])


def square_root(t):
    return t**0.5


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (X, {}),
        (scipy.sparse.csr_array(X), {}),
        (X, {"penalty": square_root}),
    ],
    ids=["stable", "sparse", "triangle"],
)
def test_the_density_matches_quadrature_through_the_cusp(design, options):
    # A penalty holds the other coefficient at its draws. Under a strong signal a few rare draws
    # then make up the whole cusp, and the estimate is too noisy to test.
    signal, thin, max_draws, resolution = (0.5, 5, 8000, 0.05) if options else (1, 1, 2000, 0.03)
    y, points, axis = signal * Y, signal * POINTS, cusp_grid(12, 1201)
    beta = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    joint = np.exp(-((y - beta @ X.T) ** 2).sum(-1) / 2 - np.sqrt(abs(beta) / 0.2).sum(-1))
    exact = np.trapezoid(joint, axis)
    exact /= np.trapezoid(exact, axis)

    estimates = []
    for seed in range(40):
        posterior = jbridge.fit(
            design, y, seed=seed, num_samples=2000, thin=thin, **PLAIN, **options
        )
        grid, density = posterior.marginal(0, max_draws=max_draws)
        assert 0 in grid and np.trapezoid(density, grid) == pytest.approx(1)
        estimates.append(np.interp(points, grid, density) / np.interp(points, axis, exact))
    assert_unbiased(estimates, resolution)


def test_one_coefficient_has_its_exact_density_and_both_modes_in_its_own_units():
    x, y = np.array([-20.0, 0, 20]), np.array([4.0, 7, 10])
    posterior = jbridge.fit(x, y, sigma2=2.0, tau=0.05)
    unit = y.std() / x.std()

    def height(beta):
        return np.exp(-((0.15 - beta) ** 2) * 800 / 4 - np.sqrt(abs(beta / unit) / 0.05))

    grid, density = posterior.marginal("x0")
    mass = integrate.quad(height, -1, 1, points=[0])[0]
    np.testing.assert_allclose(density, height(grid) / mass, rtol=1e-3, atol=1e-12)
    fine = np.linspace(0.05, 0.3, 10_001)
    modes = np.sort(posterior.marginal_modes(0))
    assert modes[0] == 0 and len(modes) == 2
    assert modes[1] == pytest.approx(fine[height(fine).argmax()], abs=np.diff(grid).max())


def test_sandwich_intervals_have_the_sampling_sd_of_quantile_regression():
    """The asymptotic sd is √(q(1 − q)/n) / f(F⁻¹(q)). For normal errors the unadjusted is 1/√n."""
    rng, num_rows, quantile = np.random.default_rng(0), 2000, 0.9
    exact = np.sqrt(quantile * (1 - quantile) / num_rows) / stats.norm.pdf(stats.norm.ppf(quantile))

    def sds(draws, x):
        """Of the effect of one sd, and of the level at x's mean. Their limits are equal."""
        slope = draws["beta"][..., 0]
        return np.array([slope.std() * x.std(), (draws["intercept"] + slope * x.mean()).std()])

    ratios, options = [], {"scale": JEFFREYS, "num_chains": 2, "thin": 3}
    for _ in range(30):
        x = 5 + 3 * rng.standard_normal(num_rows)
        y = x + rng.standard_normal(num_rows)
        posterior = jbridge.fit(x, y, "quantile", quantile=quantile, **options)
        plain, adjusted = sds(posterior.draws, x), sds(posterior.sandwich_draws(), x)
        ratios.append([plain.mean() * np.sqrt(num_rows), adjusted.mean() / exact])
    assert_unbiased(ratios, resolution=[0.1, 0.2])


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_sandwich_draws_keep_the_mean_and_have_the_sandwich_covariance(convert):
    """That is q(1 − q) Σ X′WX Σ / s², in any units. Unlike means and sds show a slip in scaling."""
    rng = np.random.default_rng(0)
    design = rng.normal([2, -30, 0.5], [1, 10, 0.1], (200, 3)) * (rng.random((200, 3)) < 0.4)
    y, weights = design @ [1, 0.1, 0] + 3 * rng.standard_normal(200), rng.integers(0, 3, 200)
    options = {"quantile": 0.7, "scale": JEFFREYS, "weights": weights}
    posterior = jbridge.fit(convert(design), y, "quantile", **options)
    plain, adjusted = (
        np.dstack([draws["beta"], draws["intercept"]]).reshape(-1, 4)
        for draws in (posterior.draws, posterior.sandwich_draws())
    )
    full, bread = np.c_[design, np.ones(200)], np.cov(plain.T)
    filling = 0.7 * 0.3 * (full.T * weights) @ full / posterior.draws["scale"].mean() ** 2
    np.testing.assert_allclose(adjusted.mean(axis=0), plain.mean(axis=0))
    np.testing.assert_allclose(np.cov(adjusted.T), bread @ filling @ bread)
