"""Changing a model's data, outside a sweep and within one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jbridge
from jbridge import moves
from tests import two_coefficients as two
from tests.monte_carlo import assert_moments, cusp_grid, grid_moments

RNG = np.random.default_rng(0)
X, NEW_X = RNG.normal(size=(2, 12, 3))
Y, NEW_Y = RNG.integers(0, 3, (2, 12)).astype(float)
ROWS = {"weights": RNG.integers(0, 3, 12) * 1.0, "offset": RNG.normal(size=12)}
SPARSE = {"X": scipy.sparse.csr_array(X)}
CASES = {
    "weights": ("gaussian", {}, {"weights": ROWS["weights"]}),
    "offset": ("gaussian", {}, {"offset": ROWS["offset"]}),
    "precision": ("gaussian", {}, {"precision": 1 + NEW_Y}),
    "all": ("gaussian", {"intercept": True}, {"X": NEW_X, "y": NEW_Y, **ROWS}),
    "wide": ("gaussian", {"solver": "wide"}, {"X": NEW_X, **ROWS}),
    "orthogonal": ("gaussian", {"X": np.linalg.qr(X)[0]}, ROWS),
    "sparse": ("gaussian", SPARSE, ROWS),
    "sparse X": ("gaussian", SPARSE, {"X": NEW_X}),
    "counts": ("negative_binomial", {"intercept": True}, {"X": NEW_X, **ROWS}),
    "trials": ("logistic", {"trials": 2}, {"trials": 2 + NEW_Y}),
    "classes": ("multinomial", {"intercept": True}, {"X": NEW_X, "y": NEW_Y}),
    "survival": ("cox", {"y": 1 + Y}, {"y": 1 + NEW_Y, "event": Y > 0, **ROWS}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_model_that_would_be_built(name):
    family, options, changes = CASES[name]
    options = {"X": X, "y": Y, "family": family} | options
    old, built = jbridge.model(**options), jbridge.model(**options | changes)
    position = {x: np.full(each.shape, 0.3) for x, each in built.sampled.items()}
    position["beta"] = RNG.normal(size=position["beta"].shape)
    expected = jbridge.logdensity(built, position)
    assert abs(jbridge.logdensity(old, position) - expected) > 1e-3
    traced = jax.jit(lambda x: jbridge.logdensity(old.with_data(**x), position))(changes)
    eager = jbridge.logdensity(old.with_data(**changes), position)
    np.testing.assert_allclose([eager, traced], [expected] * 2, rtol=1e-10)


def test_changes_add_up():
    position = {"beta": np.ones(3), "nu": 1.0, "sigma2": 1.0}
    changed = jbridge.linear_model(X, Y).with_data(X=NEW_X).with_response(NEW_Y).with_data(**ROWS)
    expected = jbridge.logdensity(jbridge.linear_model(NEW_X, NEW_Y, **ROWS), position)
    assert jbridge.logdensity(changed, position) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"X": X[:5]}, ValueError, "must keep its shape"),
        ({"weights": -np.ones(12)}, ValueError, r"weights\[0\] is -1"),
        ({"precision": np.zeros(12)}, ValueError, r"precision\[0\] is 0"),
        ({"trials": 2}, TypeError, "gaussian family has only"),
        ({"X": X[:, [0, 0, 1]]}, ValueError, "linearly dependent"),
        ({"X": np.c_[X[:, :2], Y]}, ValueError, "fits y exactly"),
    ],
)
def test_bad_data_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        jbridge.linear_model(X, Y, unshrunk=[0, 1]).with_data(**changes)


def test_a_row_that_was_missing_cannot_come_back_unnoticed():
    weights, gappy = np.r_[0, np.ones(11)], np.r_[np.nan, Y[1:]]
    model = jbridge.linear_model(X, gappy, weights=weights)
    with pytest.raises(ValueError, match="y is missing in a row whose weight was 0"):
        model.with_data(weights=np.ones(12))
    assert not jax.jit(lambda x: model.with_data(weights=x).valid)(np.ones(12))
    assert model.with_data(weights=np.ones(12), y=Y).valid
    assert model.with_response(Y).with_data(weights=np.ones(12)).valid


def test_statistics_have_no_rows_to_change():
    with pytest.raises(ValueError, match="statistics and no rows"):
        jbridge.gram_model(X.T @ X, Y @ X, Y @ Y, 12).with_data(weights=2)


MOVES = {
    "tuned": jbridge.tuned,
    "triangle": jbridge.triangle,
    **{
        move.name: jbridge.sweep(move)
        for move in (moves.Nested(1, 2), moves.Blocks(1), moves.Hamiltonian())
    },
}


@pytest.mark.parametrize("name", MOVES)
def test_every_move_stays_exact_when_the_data_change_in_every_sweep(name):
    """Gamma precisions make Student's t. Warm-up saw other data altogether."""
    priors, sampler = {"alpha": 1, "tau": 1.0, "sigma2": 1.0}, MOVES[name]
    model = jbridge.linear_model(1.5 * two.X[::-1], two.Y / 2, **priors)
    kernel = sampler.build_kernel()

    def step(state, key):
        gamma_key, key = jax.random.split(key)
        squares = (two.Y - two.X @ state.position["beta"]) ** 2
        precision = jax.random.chisquare(gamma_key, 4, (6,)) / (3 + squares)
        state, _ = kernel(key, state, model.with_data(X=two.X, y=two.Y, precision=precision))
        return state, state.position["beta"]

    state = jbridge.warm_up(jax.random.key(0), model, sampler)
    draws = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 40_100))[1]

    def log_density(*beta):
        residuals = two.Y - np.stack(beta, axis=-1) @ two.X.T
        return -2 * np.log1p(residuals**2 / 3).sum(axis=-1) - abs(beta[0]) - abs(beta[1])

    assert_moments(draws[None, 100:], *grid_moments(log_density, *[cusp_grid(14)] * 2))


def test_a_state_outlives_the_orthogonality_of_its_design():
    design = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 80)))[0]
    model = jbridge.linear_model(design, np.ones(100), sigma2=1.0)
    state = jbridge.tuned.init({"beta": np.ones(80), "nu": 1.0}, model)
    changed = model.with_data(precision=np.linspace(1, 2, 100))
    after, info = jax.jit(jbridge.tuned.build_kernel())(jax.random.key(0), state, changed)
    assert jax.tree.structure(after) == jax.tree.structure(state) and not info.failure
    assert jnp.all(after.position["beta"] != 1)
