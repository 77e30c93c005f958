"""Run by `test_scaling_out.py` in a process of its own, on four devices."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jbridge
from tests.monte_carlo import assert_same_moments


def data(num_rows, family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(num_rows, 3))
    y = X[:, 0] + rng.logistic(size=num_rows)
    return X, y if family == "gaussian" else 1.0 * (y > 0)


def split(mesh, *arrays):
    return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec("row")))


def sizes_sent(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile().as_text()
    found = re.findall(
        r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)\(", program
    )
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(found))
    return sorted(math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes)


def check_posteriors(mesh):
    for family in ("gaussian", "logistic"):
        X, y = data(200, family)
        alone = jbridge.sample(jax.random.key(1), jbridge.model(X, y, family, intercept=True))
        model = jbridge.model(*split(mesh, X, y), family, intercept=True)
        run = jbridge.sample(jax.random.key(0), model, mesh=mesh)
        assert_same_moments(run.draws["beta"], alone.draws["beta"])
        held = [x for x in jax.tree.leaves(model) if x.size >= 3 * len(X)]
        assert held and all(x.addressable_data(0).size < x.size for x in held)
    more = jbridge.sample(jax.random.key(0), model, state=run.state, mesh=mesh)
    assert_same_moments(more.draws["beta"], alone.draws["beta"])


def check_what_is_sent(mesh):
    def sample(model):
        return jbridge.sample(jax.random.key(0), model, num_samples=2, mesh=mesh).draws

    # A design of the second size is large enough for the Hamiltonian move to copy and carry.
    small, large = (
        sizes_sent(sample, jbridge.model(*split(mesh, *data(n, "logistic")), "logistic"))
        for n in (400, 80_000)
    )
    assert 0 < max(large) <= max(small) < 100
    rows = NamedSharding(jax.sharding.Mesh(mesh.devices, mesh.axis_names), PartitionSpec("row"))
    build = sizes_sent(jbridge.linear_model, *jax.device_put(data(8000, "gaussian"), rows))
    assert 0 < max(build) < 100


def check_errors(mesh):
    X, y = data(200, "logistic")
    with pytest.raises(ValueError, match=r"cannot stay split.*normal_mixture"):
        jbridge.sample(
            jax.random.key(0), jbridge.logistic_model(*split(mesh, X, y)), "stable", mesh=mesh
        )
    with pytest.raises(ValueError, match="linearly dependent"):
        jbridge.linear_model(*split(mesh, X[:, [0, 0, 1]], y), unshrunk=[0, 1])
    with pytest.raises(ValueError, match="X fits y exactly"):
        jbridge.quantile_model(*split(mesh, X, X[:, 0]), 0.5)
    X[150, 2] = np.nan
    with pytest.raises(ValueError, match=r"X\[row 150, column 2\] is nan"):
        jbridge.linear_model(*split(mesh, X, y))


def check_inside_a_set_mesh():
    mesh, (X, y) = jax.make_mesh((4,), ("chain",)), data(50, "gaussian")
    outside = jbridge.linear_model(X, y)
    expected = jbridge.sample(jax.random.key(0), outside, mesh=mesh).draws["beta"]
    with jax.set_mesh(mesh):
        model = jbridge.linear_model(X, y)
        eager = jbridge.sample(jax.random.key(0), model, mesh=mesh)
        jitted = jax.jit(lambda key, x: jbridge.sample(key, x, mesh=mesh))(jax.random.key(0), model)
        doubled = jbridge.map_datasets(lambda x: 2 * x, jnp.arange(5), mesh=mesh)
        fitted = jbridge.fit(X, y, standardize=False, intercept=False, mesh=mesh)
    assert doubled.tolist() == [0, 2, 4, 6, 8]
    for each in (eager, jitted, fitted):
        assert_same_moments(each.draws["beta"], expected)


def check_independent_chains_send_nothing():
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("chain",))
    model = jbridge.linear_model(*data(50, "gaussian"), alpha=0.7, tau=1.0, sigma2=1.0)
    keys = jax.device_put(
        jax.random.split(jax.random.key(0), 8), NamedSharding(mesh, PartitionSpec("chain"))
    )
    state = jbridge.stable.init({"beta": np.ones(3)}, model)
    sweep = jax.vmap(lambda key: jbridge.stable.build_kernel()(key, state, model)[0].position)
    assert sizes_sent(sweep, keys) in ([], [1])  # at most whether any chain's loop is still open


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((2, 2), ("chain", "row"))
    check_errors(mesh)
    check_posteriors(mesh)
    check_what_is_sent(jax.make_mesh((4,), ("row",)))
    check_inside_a_set_mesh()
    check_independent_chains_send_nothing()
    print("done")


if __name__ == "__main__":
    main()
