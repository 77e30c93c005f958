"""A kernel's `temperature` raises the whole likelihood, and nothing else, to that power."""

import jax
import numpy as np
import pytest

import jbridge
from tests.two_coefficients import NOISE, NU, X, Y, assert_matches, exact_moments

TRIALS, SUCCESSES = np.array([1, 3, 2, 1, 4, 2]), np.array([1, 2, 0, 1, 4, 1])
NUM_CHAINS, NUM_WARMUP, NUM_SAMPLES = 4, 500, 20_000


@jax.jit
def tempered_chains(model, start, temperature):
    kernel = jbridge.stable.build_kernel()

    def sweep(state, key):
        state, info = kernel(key, state, model, temperature=temperature)
        return state, (state.position, info)

    def chain(keys):
        return jax.lax.scan(sweep, jbridge.stable.init(start, model), keys)[1]

    keys = jax.random.split(jax.random.key(0), (NUM_CHAINS, NUM_WARMUP + NUM_SAMPLES))
    return jax.lax.map(chain, keys)


def assert_tempers(model, X, loss, count, noise=None, power=1, moves=()):
    start = {"beta": np.ones(2), "nu": 1.0} | ({noise: 1.0} if noise else {})
    for temperature in (0.3, 0.0):
        draws, info = jax.device_get(tempered_chains(model, start, temperature))
        assert not info.failure.any()
        assert all(info.acceptance_rate[move].mean() > 0.1 for move in moves)
        kept = {name: values[:, NUM_WARMUP:] for name, values in draws.items()}
        assert_matches(kept, exact_moments(X, loss, count, 0.5, temperature), power)


# With more rows than columns, part of the loss is out of β's reach, and is tempered separately.
@pytest.mark.parametrize("num_rows", [1, 6])
def test_the_wide_solver_with_its_moves_on_tau_and_sigma2(num_rows):
    rows, y = X[:num_rows], 2 * Y[:num_rows]

    def loss(fit):
        return ((y - fit) ** 2).sum(-1) / 2

    model = jbridge.linear_model(rows, y, nu=NU, sigma2=NOISE, solver="wide")
    assert_tempers(model, rows, loss, num_rows / 2, "sigma2", moves=("tau", "noise"))


def test_logistic():
    def loss(logit):
        return (TRIALS * np.logaddexp(0, logit) - SUCCESSES * logit).sum(-1)

    assert_tempers(jbridge.logistic_model(X, SUCCESSES, trials=TRIALS, nu=NU), X, loss, None)


def test_quantile_with_the_wide_solver():
    def loss(fit):
        return ((Y - fit) * (0.8 - (fit > Y))).sum(-1)

    model = jbridge.quantile_model(X, Y, 0.8, nu=NU, scale=NOISE, solver="wide")
    assert_tempers(model, X, loss, len(Y), "scale", moves=("tau",))


def test_exponential_power():
    def loss(fit):
        return (abs(Y - fit) ** 1.5).sum(-1)

    model = jbridge.exponential_power_model(X, Y, 1.5, nu=NU, scale=NOISE)
    assert_tempers(model, X, loss, len(Y) / 1.5, "scale", power=1.5)
