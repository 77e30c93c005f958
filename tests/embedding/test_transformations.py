"""The pure layer under JAX's transformations and debugging modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jbridge
from jbridge import random, updates
from jbridge._src.sampling import flattening
from tests import two_coefficients as two
from tests.monte_carlo import assert_mean

VARIATES = {
    "tilted_stable": lambda key, x, **options: random.tilted_stable(key, 0.7, x, **options),
    "inverse_gaussian": lambda key, x, **options: random.inverse_gaussian(key, x, 1.0, **options),
    "exponential_power": lambda key, x, **options: random.exponential_power(key, x, **options),
    "truncated_normal": lambda key, x, **options: random.truncated_normal(key, x, 3.0, **options),
    "polya_gamma": lambda key, x, **options: random.polya_gamma(key, 1.0, x, **options),
}
POSITION = {"beta": np.ones(2), "nu": 1.0, "sigma2": 1.0}


@pytest.mark.parametrize("name", VARIATES)
def test_a_variate_takes_a_dtype_and_refuses_a_gradient(name):
    key, draw = jax.random.key(0), VARIATES[name]
    assert jax.eval_shape(lambda: draw(key, 1.0, dtype=jnp.float32)).dtype == np.float32
    with pytest.raises(TypeError, match="differenti"):
        jax.eval_shape(jax.grad(lambda x: draw(key, x)), 1.0)


def test_a_sweep_refuses_a_gradient():
    def draw(y):
        model = jbridge.linear_model(two.X, y)
        state = jbridge.stable.init(POSITION, model)
        return jbridge.stable.build_kernel()(jax.random.key(0), state, model)[0].position["beta"][0]

    with pytest.raises(TypeError, match="differenti"):
        jax.eval_shape(jax.grad(draw), two.Y)


def test_update_beta_reports_what_it_was_given():
    @jax.jit
    def update(weights, precision):
        model = jbridge.linear_model(two.X, two.Y, weights=weights)
        position, info = updates.update_beta(jax.random.key(0), model, POSITION, precision)
        return info.failure, jnp.isnan(position["beta"]).all()

    ones, invalid = np.ones(6), (jbridge.Failure.INVALID_INPUT, True)
    assert update(ones, np.ones(2)) == (0, False)
    assert update(ones, np.array([1, -0.01])) == invalid
    assert update(np.r_[ones[1:], np.inf], np.ones(2)) == invalid
    with pytest.raises(ValueError, match=r"local_precision must have shape \(2,\)"):
        update(ones, np.ones(3))


def in_shard_map(function):
    mesh, spec = (
        jax.sharding.Mesh(np.array(jax.devices()[:1]), ("device",)),
        PartitionSpec("device"),
    )
    mapped = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec)
    return jax.eval_shape(mapped, jax.random.split(jax.random.key(0), 2))


@pytest.mark.parametrize("name", VARIATES)
def test_a_variate_works_in_a_checked_shard_map(name):
    assert in_shard_map(lambda key: VARIATES[name](key, jnp.ones(3))).shape == (2, 3)


@pytest.mark.parametrize(
    ("family", "sampler", "options"),
    [
        ("gaussian", "stable", {"alpha": 0.7}),
        ("gaussian", "triangle", {"alpha": jbridge.Beta(1, 1)}),
        ("gaussian", "auto", {"solver": "cg"}),
        ("logistic", "auto", {"solver": "wide"}),
    ],
)
def test_a_run_works_in_a_checked_shard_map(family, sampler, options):
    model = jbridge.model(two.X, 1.0 * (two.Y > 0), family, **options)
    draws = in_shard_map(lambda key: jbridge.sample(key, model, sampler, num_samples=3).draws)
    assert draws["beta"].shape == (2, 4, 3, 2)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_key_may_be_used_once(kind):
    model = jbridge.linear_model(two.X, two.Y)
    state = jbridge.stable.init(POSITION, model)
    users = [
        lambda key: VARIATES["inverse_gaussian"](key, 1.0),
        lambda key: jbridge.stable.build_kernel()(key, state, model),
    ]
    with jax.debug_key_reuse(True):
        for use in users:
            jax.jit(use).trace(jax.random.key(0, impl=kind))
            with pytest.raises(jax.errors.KeyReuseError):
                jax.jit(lambda key, use=use: (use(key), use(key))).trace(
                    jax.random.key(0, impl=kind)
                )


def test_polya_gamma_takes_a_traced_list_and_uneven_shapes():
    @jax.jit
    def draw(key, large):
        return random.polya_gamma(key, [1.0, 0.5, large], 1.0)

    draws = jax.vmap(draw, (0, None))(jax.random.split(jax.random.key(0), 1000), 40.5)
    assert_mean(draws, np.array([1, 0.5, 40.5]) * np.tanh(0.5) / 2)


def test_another_number_of_rows_compiles_nothing(compilations):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(61, 4)), rng.normal(size=61)
    jbridge.fit(X, y)
    compilations.clear()
    jbridge.fit(X[:43], y[:43])
    assert compilations == []


@pytest.mark.parametrize("limit", [0, 2**21])
def test_nested_vmaps_give_the_same_result_merged_or_not(limit, monkeypatch):
    monkeypatch.setattr(flattening, "_MAX_COPIED", limit)

    def function(key, pair, shared):
        return {"x": jax.random.normal(key, (2,)) + pair[0] @ shared * pair[1]}

    def nested(function):
        for axes in [(0, (None, 0), None), (0, (0, None), None), (0, (None, None), None)]:
            function = jax.vmap(function, axes)
        keys = jax.random.split(jax.random.key(0), (2, 3, 4))
        return function(keys, (np.arange(6.0).reshape(3, 2), np.arange(4.0)), np.eye(2))["x"]

    merged = nested(lambda *arguments: flattening.call(function, *arguments))
    np.testing.assert_allclose(merged, nested(function))
