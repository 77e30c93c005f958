"""The posterior mode, against grids, quadrature, exhaustive search and convex solvers."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy import integrate, optimize, special, stats
from sklearn.linear_model import QuantileRegressor

import jbridge
from experiments import datasets


@pytest.fixture(scope="module", autouse=True)
def _compile_quickly():
    """Each family compiles its own search, which then runs for milliseconds."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="module")
def plane():
    """Two collinear columns, so that there is a mode on each axis."""
    random = np.random.default_rng(0)
    X = random.standard_normal((30, 1)) + 0.4 * random.standard_normal((30, 2))
    return X, X @ [1.0, 0.6] + random.standard_normal(30)


def log_prior(beta, alpha=0.5):
    """With ν ~ Gamma(2, 2) integrated out, less a constant."""
    return -(2 + beta.shape[-1] / alpha) * np.log(2 + (abs(beta) ** alpha).sum(axis=-1))


def gaussian_height(X, y, beta):
    return log_prior(beta) - len(y) / 2 * np.log(((y - beta @ X.T) ** 2).sum(axis=-1))


def assert_tops_the_grid(mode, height):
    axis = np.arange(-100, 301) / 100
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = grid[grid.any(axis=1)]
    heights, beta = height(grid), np.asarray(mode.beta)
    assert mode.converged
    assert height(beta) > heights.max() - 1e-4  # what rounding off a kink may cost
    np.testing.assert_allclose(beta, grid[heights.argmax()], atol=0.03)
    np.testing.assert_array_equal(beta == 0, grid[heights.argmax()] == 0)
    np.testing.assert_allclose(
        mode.logdensity - mode.logdensity_at_zero, height(beta) - height(0 * beta)
    )


def test_gaussian_modes_top_a_grid_under_vmap(plane):
    X, y = plane
    responses = np.array([y, y + X[:, 1], y - X[:, 0], np.full(30, np.nan)])
    modes = jax.vmap(lambda y: jbridge.posterior_mode(jbridge.linear_model(X, y)))(responses)
    for i, y in enumerate(responses[:3]):
        mode = jax.tree.map(lambda x, i=i: x[i], modes)
        assert_tops_the_grid(mode, lambda beta, y=y: gaussian_height(X, y, beta))
    assert not modes.converged[3]
    assert np.isnan(modes.beta[3]).all()

    def joint(log_nu, log_sigma2, beta=np.asarray(modes.beta[0])):  # noqa: B008
        nu, sd = np.exp(log_nu), np.exp(log_sigma2 / 2)
        prior = stats.gennorm.logpdf(beta, 0.5, scale=nu[..., None] ** -2).sum(axis=-1)
        fit = stats.norm.logpdf(responses[0], X @ beta, sd[..., None]).sum(axis=-1)
        return np.exp(prior + fit + log_nu + stats.gamma.logpdf(nu, 2, scale=1 / 2))

    axis = np.linspace(-6, 6, 201)
    mass = integrate.trapezoid(integrate.trapezoid(joint(axis[:, None], axis[None]), axis), axis)
    np.testing.assert_allclose(modes.logdensity[0], np.log(mass))


@pytest.mark.parametrize("power", [0.7, 1.4])
def test_the_exponential_power_mode_tops_a_grid(plane, power):
    X, y = plane
    mode = jbridge.posterior_mode(jbridge.exponential_power_model(X, y, power))

    def height(beta):
        return log_prior(beta) - len(y) / power * np.log((abs(y - beta @ X.T) ** power).sum(-1))

    assert_tops_the_grid(mode, height)


@pytest.mark.parametrize("alpha", [0.6, 1.0, 1.5])
def test_with_tau_fixed_it_is_the_papers_logistic_estimator(plane, alpha):
    X, y = plane
    mode = jbridge.posterior_mode(jbridge.logistic_model(X, y > 0, alpha=np.array(alpha), tau=0.8))

    def height(beta):
        fit = special.log_expit(np.sign(y) * (beta @ X.T)).sum(axis=-1)
        return fit - (abs(beta / 0.8) ** alpha).sum(axis=-1)

    assert_tops_the_grid(mode, height)


def test_with_tau_fixed_it_is_the_papers_quantile_estimator():
    X, y = datasets.load("diabetes")
    model = jbridge.quantile_model(X, y, 0.8, alpha=1, tau=0.2, scale=0.5, intercept=True)
    mode = jbridge.posterior_mode(model, num_starts=2)
    # 2Σρ + ‖β‖₁/τ is a linear program.
    exact = QuantileRegressor(quantile=0.8, alpha=1 / (2 * 0.2 * len(y))).fit(X, y)
    assert mode.converged
    np.testing.assert_allclose(mode.beta, exact.coef_, atol=0.01)
    np.testing.assert_array_equal(mode.beta == 0, exact.coef_ == 0)
    np.testing.assert_allclose(mode.intercept, exact.intercept_, atol=0.01)
    at_zero = {"beta": np.zeros(10), "intercept": np.quantile(y, 0.8, method="inverted_cdf")}
    np.testing.assert_allclose(
        mode.logdensity_at_zero, jbridge.logdensity(model, at_zero), atol=1e-3
    )


def test_separation_by_a_flat_column_is_not_called_convergence(plane):
    X, y = plane
    for labels, has_mode in ((y > 0, True), (X[:, 0] > 0, False)):
        model = jbridge.logistic_model(X, labels, unshrunk=[0], intercept=True)
        assert jbridge.posterior_mode(model, num_starts=2).converged == has_mode


def best_of_supports(X, y, supports):
    """The highest mode with exactly one of these supports, by a fixed-point iteration."""
    beta, gram = 1e4 * supports, X.T @ X
    for _ in range(200):
        nu = (2 + 2 * X.shape[1]) / (2 + np.sqrt(abs(beta)).sum(axis=1))
        sigma2 = ((y - beta @ X.T) ** 2).mean(axis=1)
        variance = 2 * abs(beta) ** 1.5 / (nu * sigma2)[:, None]
        system = gram * variance[..., None, :] + np.eye(len(gram))
        beta = variance * np.linalg.solve(system, y @ X)
    beta = beta[beta.any(axis=1)]
    return beta[gaussian_height(X, y, beta).argmax()]


def test_on_diabetes_it_finds_the_best_of_all_supports():
    X, y = datasets.load("diabetes")
    expected = best_of_supports(X, y, np.array(list(itertools.product([0, 1], repeat=10))))
    mode = jbridge.posterior_mode(jbridge.linear_model(X, y))
    assert mode.converged
    assert mode.logdensity > mode.logdensity_at_zero
    np.testing.assert_allclose(mode.beta, expected, rtol=1e-5)


def test_on_diabetes_x2_zero_is_higher_than_any_other_mode():
    X, y = datasets.load("diabetes_x2")
    mode = jbridge.posterior_mode(jbridge.linear_model(X, y))
    beta = np.asarray(mode.beta)
    assert mode.converged
    assert mode.logdensity_at_zero > mode.logdensity
    np.testing.assert_allclose(beta, best_of_supports(X, y, np.eye(64)), rtol=1e-5)


def test_init_picks_the_mode_in_float32_and_on_a_sparse_design(plane):
    X, y = plane
    model = jbridge.linear_model(scipy.sparse.csr_array(X.astype("f4")), y.astype("f4"))
    for axis in np.eye(2):
        with jax.numpy_rank_promotion("raise"):
            mode = jbridge.posterior_mode(model, axis)
        best = optimize.minimize_scalar(lambda b, e=axis: -gaussian_height(X, y, b * e), (1, 2)).x
        assert mode.converged
        assert mode.beta.dtype == np.float32
        np.testing.assert_allclose(mode.beta, best * axis, rtol=5e-3)
    stuck = jbridge.posterior_mode(model, np.zeros(2))
    assert stuck.logdensity == stuck.logdensity_at_zero


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": jbridge.Beta(1, 1)}, "fixed alpha"),
        ({"nu": lambda nu: -nu}, "nu must be a number or a jbridge.Gamma"),
        ({"penalty": lambda t: t, "tau": 1.0}, "needs the bridge prior"),
    ],
)
def test_what_it_cannot_integrate_is_refused(plane, options, message):
    with pytest.raises(ValueError, match=message):
        jbridge.posterior_mode(jbridge.linear_model(*plane, **options))


def test_a_bad_init_is_named(plane):
    with pytest.raises(ValueError, match=r"init must have shape \(2,\)"):
        jbridge.posterior_mode(jbridge.linear_model(*plane), np.ones(3))
