"""Posteriors of one and two parameters, against numerical integration of densities written here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jbridge
from tests.monte_carlo import assert_mean, assert_moments, cusp_grid, grid_moments

KEY = jax.random.key(0)
X = np.array([[1, 0.9], [0.5, 0.7], [-1, -0.6], [0.2, -0.1], [1.5, 1.2], [-0.3, 0.4]])
Y = np.array([2.1, 0.4, -1.7, 0.9, 2.2, -0.8])
WEIGHTS, OFFSET = np.array([1, 2, 0.5, 0, 1, 3]), np.linspace(-0.3, 0.4, 6)


def draws_of(model, sampler="auto", **options):
    return jbridge.sample(KEY, model, sampler, num_samples=20_000, **options).draws


@pytest.mark.parametrize("sampler", ["stable", "triangle"])
def test_one_observation_of_one_coefficient(sampler):
    model = jbridge.linear_model([[1.0]], [3.0], alpha=0.5, tau=1.0, sigma2=1.0)
    assert_moments(draws_of(model, sampler)["beta"], [2.6737], [1.0359])


def test_the_square_root_penalty_is_the_bridge():
    model = jbridge.linear_model([[1.0]], [3.0], penalty=lambda t: t**0.5, tau=1.0, sigma2=1.0)
    assert_moments(draws_of(model)["beta"], [2.6737], [1.0359])


@pytest.mark.parametrize(
    ("sampler", "alpha"),
    [
        ("stable", 0.125),
        ("stable", 0.1),
        ("stable", 1.7),
        ("stable", 2),
        ("triangle", 0.7),
        ("triangle", 1.0),
    ],
)
def test_two_coefficients_from_a_start_at_zero(sampler, alpha):
    def log_density(first, second):
        beta = np.stack([first, second], axis=-1)
        rss, total = ((Y - beta @ X.T) ** 2).sum(-1), (abs(beta) ** alpha).sum(-1)
        return -(3 + 6 / 2) * np.log(2 + rss / 2) - (2 + 2 / alpha) * np.log(0.5 + total)

    # The spike at zero is very narrow for small α, hence the seventh power.
    axis = 15 * np.linspace(-1, 1, 1201) ** 7
    priors = {"nu": jbridge.Gamma(2, 0.5), "sigma2": jbridge.InverseGamma(3, 2)}
    model = jbridge.linear_model(X, Y, alpha=alpha, **priors)
    start = {"beta": np.zeros(2), "nu": 1.0, "sigma2": 1.0}
    draws = draws_of(model, sampler, initial_position=start, num_warmup=2000, thin=5)
    assert_moments(draws["beta"], *grid_moments(log_density, axis, axis))


def test_duplicate_columns_with_the_triangle_sampler():
    def log_density(first, second):
        rss = ((Y - (first + second)[..., None] * X[:, 0]) ** 2).sum(-1)
        return -(3 + 6 / 2) * np.log(2 + rss / 2) - (9 + 2 / 0.7) * np.log(
            4 + abs(first) ** 0.7 + abs(second) ** 0.7
        )

    priors = {"nu": jbridge.Gamma(9, 4), "sigma2": jbridge.InverseGamma(3, 2)}
    model = jbridge.linear_model(X[:, [0, 0]], Y, alpha=0.7, **priors)
    draws = draws_of(
        model, "triangle", initial_position={"beta": np.zeros(2), "nu": 1.0, "sigma2": 1.0}, thin=5
    )
    assert_moments(draws["beta"], *grid_moments(log_density, cusp_grid(40), cusp_grid(40)))


LOSSES = {
    "gaussian": lambda r, s: r**2 / (2 * s) + np.log(s) / 2,
    "quantile": lambda r, s: r * (0.7 - (r < 0)) / s + np.log(s),
    "power": lambda r, s: abs(r / s) ** 0.5 + np.log(s),
    "power 2": lambda r, s: r**2 / (2 * (s**2 / 2)) + np.log(s**2 / 2) / 2,  # σ² = s² / 2
}


@pytest.mark.parametrize(
    ("family", "sampler"),
    [
        ("gaussian", "stable"),
        ("quantile", "triangle"),
        ("power", "triangle"),
        ("power 2", "stable"),
    ],
)
def test_weights_and_offset_with_the_scale_free(family, sampler):
    power, prior = {"power": 0.5, "power 2": 2}.get(family, 1), jbridge.InverseGamma(8, 6)
    options = {"alpha": 1, "tau": 2.0, "weights": WEIGHTS, "offset": OFFSET}
    if family == "gaussian":
        model = jbridge.linear_model(X[:, 0], Y, sigma2=prior, **options)
    elif family == "quantile":
        model = jbridge.quantile_model(X[:, 0], Y, 0.7, scale=prior, **options)
    else:
        model = jbridge.exponential_power_model(X[:, 0], Y, power, scale=prior, **options)

    def log_density(beta, log_scale):
        residual, scale = Y - OFFSET - beta[..., None] * X[:, 0], np.exp(log_scale)
        loss = LOSSES[family](residual, scale[..., None]) @ WEIGHTS
        return -loss - abs(beta) / 2 - 8 * power * log_scale - 6 / scale**power

    draws = draws_of(model, sampler)
    log_scale = np.log(draws["sigma2" if family == "gaussian" else "scale"])
    expected = grid_moments(log_density, np.linspace(-20, 20, 4001), np.linspace(-5, 5, 201))
    assert_moments(np.stack([draws["beta"][..., 0], log_scale], axis=-1), *expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_logistic_with_fractional_weights_and_a_flat_intercept(dtype):
    trials, successes = np.array([1, 3, 2, 1, 4, 2]), np.array([1, 1, 0, 1, 3, 1])

    def log_density(beta, intercept):
        logit = beta[..., None] * X[:, 0] + intercept[..., None] + OFFSET
        rows = successes * special.log_expit(logit) + (trials - successes) * special.log_expit(
            -logit
        )
        return rows @ WEIGHTS - (2 + 2) * np.log(2 + abs(beta) ** 0.5) - beta**2 / 8

    model = jbridge.logistic_model(
        X[:, 0].astype(dtype),
        successes,
        trials=trials,
        weights=WEIGHTS,
        offset=OFFSET,
        intercept=True,
        slab=2,
    )
    draws = draws_of(model)
    both = np.stack([draws["beta"][..., 0], draws["intercept"]], axis=-1)
    assert_moments(both, *grid_moments(log_density, cusp_grid(12), np.linspace(-8, 8, 201)))


@pytest.mark.parametrize("nu", [1.0, jbridge.Gamma(1e12, 1e12)], ids=["three steps", "joint draw"])
def test_recorded_omega_and_component_have_their_prior(nu):
    """With no data, ω has density ∝ ω^(1/α) (αω + 1 − α) e^−ω."""
    alpha = 0.6
    model = jbridge.linear_model([[0.0]], [0.0], alpha=alpha, nu=nu, sigma2=1.0)
    draws = draws_of(model, "triangle", record=("omega", "component"), thin=40)
    omega, component = (np.ravel(draws[name]) for name in ("omega", "component"))
    # Given ω, a = ω V^α for a uniform V, so E(ω − a) = ωα / (1 + α).
    chance = alpha * (omega * alpha / (1 + alpha)) / (alpha * omega + 1 - alpha)
    expected = 1 / alpha + (1 + alpha) + (1 - alpha) / 2
    assert_mean(np.c_[omega, (component == 2) - chance], [expected, 0])


def test_a_prior_on_nu_far_from_what_the_data_suggest():
    def narrow(nu):
        return jnp.where((nu > 40) & (nu < 60), 0.0, -jnp.inf)

    def log_density(beta, nu):
        return -((3 - beta) ** 2) / 2 + np.log(nu) - nu * abs(beta)

    draws = draws_of(jbridge.linear_model([[1.0]], [3.0], alpha=1, nu=narrow, sigma2=1.0))
    both = np.stack([draws["beta"][..., 0], draws["nu"]], axis=-1)
    assert_moments(both, *grid_moments(log_density, cusp_grid(1), np.linspace(40.01, 59.99, 1000)))
