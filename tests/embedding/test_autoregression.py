"""`examples/vector_autoregression.py`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from examples import vector_autoregression as var
from tests.monte_carlo import assert_moments


def test_its_sweep_keeps_the_joint_distribution():
    lagged = np.random.default_rng(0).normal(size=(4, 2))
    sweep = var.build_sweep(lagged)

    def step(state, key):
        noise_key, key = jax.random.split(key)
        noise = jnp.exp(state.log_variances / 2) * jax.random.normal(noise_key, (3, 4))
        state, _ = sweep(key, state, state.coefficients @ lagged.T + noise)
        nu = state.prior["nu"]
        size = nu * jnp.sqrt(abs(state.coefficients[0, 0]))  # which is Gamma(2, 1)
        return state, jnp.array([jnp.log(nu), state.log_variances[1, 2], size])

    start = var.State(jnp.full((3, 2), 0.1), jnp.zeros((3, 4)), {"nu": jnp.array(8.0)})
    draws = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 41_000))[1][None, 1000:]
    means = special.digamma(4) + np.log(2), 0, 2
    assert_moments(draws, means, np.sqrt([special.polygamma(1, 4), 1.5, 2]))


def test_it_recovers_the_coefficients_and_the_volatility():
    lagged, series, coefficients, log_variances = var.simulate()
    draws = var.sample(jax.random.key(0), lagged, series)
    least_squares = np.linalg.lstsq(lagged, series.T)[0].T
    ours, theirs = (
        ((x - coefficients) ** 2).sum() for x in (draws.coefficients.mean(0), least_squares)
    )
    assert ours < theirs / 5
    # These were drawn from their prior. Each series has a dozen or more independent stretches.
    lower, upper = np.quantile(draws.log_variances, [0.05, 0.95], axis=0)
    covered = ((lower < log_variances) & (log_variances < upper)).mean(axis=1)
    assert abs(covered.mean() - 0.9) < 4 * covered.std() / len(covered) ** 0.5
