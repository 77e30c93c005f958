"""The wide solver's move on τ and σ² with β integrated out. How ν follows τ depends on α."""

import jax
import numpy as np
import pytest

import jbridge
from tests.two_coefficients import NOISE, NU, X, Y, assert_matches, exact_moments


@pytest.mark.parametrize(
    "alpha", [1, 0.7, jbridge.Beta(8, 3)], ids=["closed form", "general", "estimated"]
)
def test_the_posterior_matches_quadrature(alpha):
    model = jbridge.linear_model(X[:1], Y[:1], alpha=alpha, nu=NU, sigma2=NOISE, solver="wide")
    run = jbridge.sample(jax.random.key(0), model, "stable", num_samples=20_000)
    # The other updates alone would give the right posterior too.
    assert all(np.mean(run.info.acceptance_rate[move]) > 0.2 for move in ("tau", "noise"))
    exact = exact_moments(X[:1], lambda fit: ((Y[:1] - fit) ** 2).sum(-1) / 2, 1 / 2, alpha)
    assert_matches(run.draws, exact)
