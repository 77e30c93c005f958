"""A design of bytes gives what the same matrix of floats gives."""

import jax
import numpy as np
import pytest

import jbridge
from jbridge import moves
from jbridge._src.design import coding, compact
from jbridge._src.design.compact import Compact
from jbridge._src.design.dense import Dense
from jbridge._src.model import design

RNG = np.random.default_rng(0)
GENOTYPES = RNG.binomial(2, 0.3, (12, 70)).astype(np.int8)
Y = GENOTYPES[:, :3].sum(axis=1) + RNG.normal(size=12)
OPTIONS = {"alpha": 1, "sigma2": jbridge.InverseGamma(3, 3), "intercept": True}


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(design, "_MIN_COMPACT_ENTRIES", 0)


def decoded(coded):
    return np.asarray(coding.decoded(coded, lambda x: x)).T


def random_columns(rng):
    """Grids of any size, place and scale, some with gaps filled by their mean."""
    levels = rng.choice([1, 2, 3, 3, 10, 255], 40)
    X = rng.integers(0, levels, (2000, 40)).astype(float)
    is_missing = (rng.random(X.shape) < 0.05) & (rng.random(40) < 0.5) & (levels < 255)
    X = np.where(is_missing, X.mean(axis=0, where=~is_missing), X)
    return (X - X.mean(axis=0) * rng.integers(2, size=40)) * 10.0 ** rng.uniform(-9, 9, 40)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_columns_on_a_grid_are_coded_and_any_others_are_kept_as_they_are(dtype, monkeypatch):
    monkeypatch.setattr(coding, "_STRIP", 1)
    rng = np.random.default_rng(1)
    for _ in range(20):
        X = random_columns(rng).astype(dtype)
        others = np.sort(rng.choice(40, 4, replace=False))
        X[:, others] = rng.integers(0, 3, (2000, 4))
        X[:, others[0]] = rng.normal(size=2000)
        X[:, others[1]] = rng.integers(0, 300, 2000)
        X[:2, others[2]] = 0.31, 0.77
        X[:2, others[3]] = 1 + 100 * np.finfo(dtype).eps, 2 + 100 * np.finfo(dtype).eps
        coded = coding.of_floats(X, True)
        np.testing.assert_array_equal(np.flatnonzero(coded.slot), others)
        result = decoded(coded)
        assert result.dtype == dtype and (result[:, -1] == 1).all()
        np.testing.assert_array_equal(result[:, others], X[:, others])
        assert (abs(result[:, :-1] - X) <= 8 * np.finfo(dtype).eps * np.ptp(X, axis=0)).all()


def test_a_matrix_of_many_values_is_not_coded():
    assert coding.of_floats(RNG.normal(size=(50, 9)), False) is None


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_range_that_overflows_loses_nothing():
    X = np.array([[-1e308, 0, 1e308]] * 9).T
    np.testing.assert_array_equal(decoded(coding.of_floats(X, False)), X)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "bool"])
def test_every_byte_is_itself(dtype):
    X = np.arange(256).reshape(64, 4).astype(dtype)
    for code in (coding.of_bytes, jax.jit(coding.of_bytes, static_argnums=(1, 2))):
        np.testing.assert_array_equal(decoded(code(X, True, np.dtype(float))), np.c_[X, [1] * 64])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_run_has_the_draws_of_a_dense_design(dtype, monkeypatch):
    monkeypatch.setattr(compact, "_GRAM_STRIP", 32)
    sampler = jbridge.sweep(moves.Rescaling(), moves.Blocks(3), moves.NormalMixture())
    options = OPTIONS | {"weights": np.arange(12) % 3, "unshrunk": [5]}

    def run(X, kind):
        model = jbridge.linear_model(X, Y.astype(dtype), **options)
        assert isinstance(model.design, kind) and model.dtype == dtype
        lengths = {"num_chains": 1, "num_warmup": 0, "num_samples": 3}
        return jbridge.sample(jax.random.key(0), model, sampler, **lengths).draws["beta"]

    expected = run(GENOTYPES.astype(dtype), Dense)
    monkeypatch.setattr(design, "_MIN_COMPACT_ENTRIES", 0)
    limit = np.finfo(dtype).eps ** 0.5
    np.testing.assert_allclose(run(GENOTYPES, Compact), expected, atol=limit)


def test_a_model_keeps_only_bytes_and_takes_new_data(at_any_size):
    table = GENOTYPES.copy()
    model = jbridge.linear_model(table, Y, **OPTIONS)
    table[:] = 0
    assert max(x.nbytes for x in jax.tree.leaves(model)) < 2 * GENOTYPES.nbytes
    position = {"beta": RNG.normal(size=70), "intercept": 1.0, "nu": 1.0, "sigma2": 1.0}
    density = jax.jit(jax.value_and_grad(lambda model, x: jbridge.logdensity(model, x), 1))
    for change in [{"y": -Y}, {"weights": np.arange(12.0)}, {"X": GENOTYPES[::-1]}]:
        given = {"X": GENOTYPES, "y": Y} | change
        given["X"] = given["X"].astype(float)
        expected = jbridge.linear_model(**given, **OPTIONS, solver="cholesky")
        results = (density(x, position) for x in (model.with_data(**change), expected))
        jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=1e-9), *results)


def test_so_does_one_that_is_built_under_vmap(at_any_size):
    models = jax.jit(jax.vmap(lambda X: jbridge.linear_model(X, Y, **OPTIONS)))(
        np.stack([GENOTYPES, 2 - GENOTYPES])
    )
    second = jax.tree.map(lambda x: x[1], models)
    assert isinstance(second.design, Compact) and second.valid
    np.testing.assert_array_equal(second.design.to_array()[:, :-1], 2 - GENOTYPES)
