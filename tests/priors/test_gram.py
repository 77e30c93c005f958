"""`gram_model`: the same posterior as the rows give, and an error if no rows could."""

import jax
import numpy as np
import pytest

import jbridge
from experiments.datasets import load
from tests import references

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 4)) * [1, 1e-4, 1e5, 1]
Y = X[:, 0] + RNG.normal(size=30)


def statistics(X, y):
    return X.T @ X, y @ X, y @ y, len(y)


@pytest.mark.parametrize(
    "X", [X, X[:3], X[:4], X[:5], X[:, [0, 0, 1]], X * [1, 0, 1, 1], X[[0, 0, 1]]], ids=np.shape
)
def test_the_log_density_is_that_of_the_rows(X):
    y, options = Y[: len(X)], {"sigma2": jbridge.InverseGamma(1, 1), "slab": 1e5}
    beta = RNG.normal(size=X.shape[1]) / (abs(X).max(axis=0) + 1)
    position = {"beta": beta, "nu": 1.3, "sigma2": 0.7}
    models = jbridge.gram_model(*statistics(X, y), **options), jbridge.model(X, y, **options)
    ours, exact = (float(jbridge.logdensity(model, position)) for model in models)
    assert ours == pytest.approx(exact, rel=1e-9)


def test_it_samples_the_reference_posterior_under_jit():
    @jax.jit
    def run(*statistics):
        return jbridge.sample(
            jax.random.key(0), jbridge.gram_model(*statistics), num_samples=10_000
        )

    references.assert_matches("diabetes_alpha_0.5", run(*statistics(*load("diabetes"))).draws)


XTX, XTY, YTY, N = statistics(X, Y)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((np.triu(XTX), XTY, YTY, N), "could have produced.*not symmetric"),
        (([[1.0, 2.0], [2.0, 1.0]], [0.0, 0.0], 1.0, N), "could have produced.*negative eigen"),
        ((XTX, XTY, YTY / 100, N), "could have produced.*negative sum of squares"),
        (([[1.0, 1.0], [1.0, 1.0]], [1.0, 0.0], 9.0, N), "could have produced.*too large"),
        ((XTX, XTY, YTY, 4), "could have produced.*rank is more than n"),
        ((XTX, XTY, -1.0, N), "yty must be non-negative"),
        ((XTX, XTY, YTY, 0), "n must be positive"),
        ((XTX, XTY[:2], YTY, N), r"Xty must have shape \(4,\)"),
        ((XTX[:2], XTY, YTY, N), "square"),
        (statistics(X, X[:, 0] + X[:, 3]), "fits y exactly"),
    ],
)
def test_bad_statistics_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        jbridge.gram_model(*given)


def test_bad_traced_statistics_are_flagged():
    def height(yty):
        position = {"beta": np.zeros(4), "nu": 1.0, "sigma2": 1.0}
        return jbridge.logdensity(jbridge.gram_model(XTX, XTY, yty, N), position)

    assert np.isnan(jax.jit(jax.vmap(height))(np.array([YTY, YTY / 100]))).tolist() == [False, True]


@pytest.mark.parametrize("keyword", ["intercept", "weights", "offset", "precision"])
def test_what_needs_rows_is_refused(keyword):
    with pytest.raises(ValueError, match=keyword):
        jbridge.gram_model(XTX, XTY, YTY, N, **{keyword: True})
