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


class BySd(jbridge.families.ScaleFamily):
    """The Gaussian family, with a parameter that is not the variance itself."""

    noise, exponent, is_least_squares = "scale", 2.0, True
    scale: object = None

    def loss(self, residual, width=None):
        return residual**2 / 2

    def log_height(self):
        return -np.log(2 * np.pi) / 2

    def count(self, total_weight):
        return total_weight / 2

    def augment(self, key, eta, y, weights, values):
        return weights / values["scale"] ** 2, y


def test_so_does_that_of_a_users_least_squares_family():
    model = jbridge.model(X[:1], Y[:1], BySd(NOISE), alpha=1, nu=NU, solver="wide")
    run = jbridge.sample(jax.random.key(0), model, "stable", num_samples=20_000)
    assert np.mean(run.info.acceptance_rate["noise"]) > 0.2
    exact = exact_moments(X[:1], lambda fit: ((Y[:1] - fit) ** 2).sum(-1) / 2, 1 / 2, 1)
    assert_matches(run.draws, exact, power=2)
