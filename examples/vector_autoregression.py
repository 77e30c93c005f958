"""A sparse vector autoregression with stochastic volatility: 20 series, 4 lags, 1,600 coefficients.

Series i at time t is the lagged series times row i of `coefficients`, plus noise whose log variance
is an autoregression about an unknown level. The equations are vmapped, and share one bridge prior.
"""

from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jbridge
from jbridge import updates

PRIOR = jbridge.priors.Bridge(alpha=0.5, nu=jbridge.Gamma(4.0, 0.5))


class State(NamedTuple):
    coefficients: jax.Array  # (series, lagged series)
    log_variances: jax.Array  # (series, time)
    prior: dict[str, jax.Array]


def volatility_covariance(length: int) -> np.ndarray:
    gaps = abs(np.subtract.outer(np.arange(length), np.arange(length)))
    return 1 + 0.5 * 0.97**gaps


def build_sweep(lagged: np.ndarray) -> Any:
    """A function of a key, a state and the series, of shape (series, time)."""
    length = len(lagged)
    # Only its shapes and its unit noise count: each sweep brings its own data and prior.
    template = jbridge.linear_model(lagged, np.zeros(length), sigma2=1.0, tau=1.0)
    stiffness = np.linalg.inv(volatility_covariance(length))
    inverse_mass = np.linalg.inv(stiffness + np.eye(length) / 2)  # with a row's information

    def equation(key: Any, y: Any, beta: Any, log_variance: Any, local_precision: Any) -> Any:
        beta_key, volatility_key = jax.random.split(key)
        model = template.with_data(y=y, precision=jnp.exp(-log_variance))
        position, info = updates.update_beta(beta_key, model, {"beta": beta}, local_precision)
        squares = (y - lagged @ position["beta"]) ** 2

        def log_density(h: jax.Array) -> jax.Array:
            return -(h + squares * jnp.exp(-h) + h * (stiffness @ h)).sum() / 2

        hmc = blackjax.hmc(log_density, 0.3, inverse_mass, num_integration_steps=5)
        moved, _ = hmc.step(volatility_key, hmc.init(log_variance))
        return position["beta"], moved.position, info.failure

    def sweep(key: jax.Array, state: State, series: jax.Array) -> tuple[State, jax.Array]:
        prior_key, local_key, *keys = jax.random.split(key, 2 + len(series))
        prior, info = updates.update_prior(prior_key, PRIOR, state.coefficients, state.prior)
        local = updates.draw_prior_precision(local_key, PRIOR, state.coefficients, prior)
        coefficients, log_variances, failures = jax.vmap(equation)(
            jnp.stack(keys), series, state.coefficients, state.log_variances, local
        )
        return State(coefficients, log_variances, prior), info.failure.any() | failures.any()

    return sweep


def simulate(num_series: int = 20, num_lags: int = 4, length: int = 400) -> tuple[Any, ...]:
    """The lagged series, the series, and the true coefficients and log variances."""
    rng = np.random.default_rng(0)
    coefficients = np.zeros((num_series, num_series * num_lags))
    coefficients[:, :num_series] = 0.5 * np.eye(num_series) + 0.3 * np.eye(num_series, k=1)
    covariance = volatility_covariance(length)
    log_variances = rng.multivariate_normal(np.zeros(length), covariance, num_series)
    lagged, series = np.zeros((length + 1, coefficients.shape[1])), []
    for time, sds in enumerate(np.exp(log_variances.T / 2)):
        series.append(coefficients @ lagged[time] + sds * rng.normal(size=num_series))
        lagged[time + 1] = np.append(series[-1], lagged[time, :-num_series])
    return lagged[:-1], np.transpose(series), coefficients, log_variances


def sample(key: jax.Array, lagged: np.ndarray, series: np.ndarray, num_sweeps: int = 400) -> State:
    """The second half of one chain."""
    sweep, (start_key, key) = build_sweep(lagged), jax.random.split(key)
    least_squares = np.linalg.lstsq(lagged, series.T)[0].T
    level = np.log((series - least_squares @ lagged.T).var(axis=1, keepdims=True))
    prior = updates.init_prior(start_key, PRIOR, least_squares)
    start = State(jnp.asarray(least_squares), jnp.broadcast_to(level, series.shape), prior)

    def step(state: State, key: jax.Array) -> Any:
        state, failed = sweep(key, state, series)
        return state, (state, failed)

    draws, failed = jax.lax.scan(step, start, jax.random.split(key, num_sweeps))[1]
    assert not failed.any()
    return jax.tree.map(lambda x: x[num_sweeps // 2 :], draws)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lagged, series, truth, _ = simulate()
    estimates = {
        "least squares": np.linalg.lstsq(lagged, series.T)[0].T,
        "the posterior mean": sample(jax.random.key(0), lagged, series).coefficients.mean(axis=0),
    }
    for name, estimate in estimates.items():
        print(f"The squared error of {name} is {((estimate - truth) ** 2).sum():.2f}.")
