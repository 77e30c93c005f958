"""Threads, devices, hosts and the GPU's lowering."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jbridge
from examples.split_rows import load_part
from experiments.datasets import load
from tests import references
from tests.monte_carlo import assert_same_moments

ROOT = Path(__file__).parents[1]
TIME_LIMIT = 300


def run_together(*commands):
    """Each process's last line of output. None outlives this call."""
    processes = [
        subprocess.Popen([sys.executable, *command], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=TIME_LIMIT)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [output.splitlines()[-1] for output in outputs]


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_the_number_of_workers_changes_no_draw():
    X, y = load("diabetes_x2")
    one, three = (jbridge.fit(X, y, num_chains=5, num_workers=n).draws for n in (1, 3))
    assert len(np.unique(one["beta"][:, 0, 0])) == 5
    for name in one:
        np.testing.assert_array_equal(one[name], three[name])


def test_a_mesh_of_two_devices():
    assert run_together(["-m", "tests.on_two_devices"]) == ["done"]


def test_rows_split_over_devices():
    assert run_together(["-m", "tests.on_split_rows"]) == ["done"]


def on_two_hosts(program):
    with socket.socket() as placeholder:
        placeholder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{placeholder.getsockname()[1]}"
    command = [program, "--coordinator", address, "--processes", "2", "--process"]
    return map(json.loads, run_together([*command, "0"], [*command, "1"]))


def test_two_hosts_each_load_their_own_rows():
    first, second = on_two_hosts("examples/split_rows.py")
    assert first == second and sorted(first) == ["gaussian", "logistic"]
    X, responses = jax.tree.map(lambda *parts: np.concatenate(parts), load_part(0), load_part(1))
    for family, draws in first.items():
        model = jbridge.model(X, responses[family], family, intercept=True)
        assert_same_moments(draws, jbridge.sample(jax.random.key(1), model, "stable").draws["beta"])


def test_the_gpu_benchmark_runs_small():
    assert run_together(["-m", "benchmarks.gpu", "--small"])[0].startswith("logistic: ")


def test_two_hosts_share_one_fit():
    first, second = on_two_hosts("examples/multi_host.py")
    assert first == second and first["devices"] == 2
    means = np.array(first["chain means"])
    assert len(np.unique(means[:, 0])) == 5
    reference = references.ENTRIES["diabetes_alpha_0.5"]["values"]["beta"]
    # Each chain has a 250th of the reference's draws, so √250 times its error.
    scores = (means - reference["mean"]) / (np.sqrt(250) * np.array(reference["mcse"]))
    assert abs(scores).max() < 4.8  # a false alarm once in 10,000, over 50 scores


def test_workers_and_a_mesh_exclude_each_other():
    with pytest.raises(ValueError, match="num_workers or mesh"):
        jbridge.fit(*load("diabetes"), num_workers=2, mesh=jax.make_mesh((1,), ("chain",)))


BUILDERS = {
    "gaussian": jbridge.linear_model,
    "logistic": jbridge.logistic_model,
    "quantile": lambda X, y, **options: jbridge.quantile_model(X, y, 0.9, **options),
    "power": lambda X, y, **options: jbridge.exponential_power_model(X, y, 1.5, **options),
}


@pytest.mark.parametrize(
    ("sampler", "family", "solver"),
    [
        *[
            ("stable", family, solver)
            for family in BUILDERS
            for solver in ("cholesky", "wide", "cg")
        ],
        *[("triangle", family, "cholesky") for family in BUILDERS],
        ("stable", "gaussian", "diagonal"),
        ("triangle", "gaussian", "diagonal"),
        ("penalty", "gaussian", "cholesky"),
    ],
)
def test_the_sweep_lowers_for_cuda_in_float32_with_no_call_to_the_host(sampler, family, solver):
    prior = {"alpha": jbridge.Beta(1, 1)}
    if sampler == "penalty":
        sampler, prior = "triangle", {"penalty": jnp.sqrt, "tau": lambda tau: -tau}
    algorithm = getattr(jbridge, sampler)

    def build(X, y):
        X = BCOO.fromdense(X, nse=500) if solver == "cg" else X
        return BUILDERS[family](X, y, solver=solver, intercept=True, **prior)

    def start(model):
        keys = jax.random.split(jax.random.key(0), 8)
        return keys, jax.vmap(
            lambda key: algorithm.init(jbridge.initial_position(key, model), model)
        )(keys)

    data = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(80, 70), (80,)])
    model = jax.eval_shape(build, *data)
    keys, states = jax.eval_shape(start, model)
    sweep = jax.jit(jax.vmap(algorithm.build_kernel(), (0, 0, None)))
    with jax.numpy_rank_promotion("raise"):
        traced = sweep.trace(keys, states, model)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program and "lapack_" not in program
    assert {x.dtype for x in traced.out_info[0].position.values()} == {np.dtype("float32")}
