"""Memory, files, interrupts, threads and processes."""

import os
import signal
import stat
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl

import jbridge
from jbridge._src.errors import memory
from jbridge._src.posterior import posterior as posterior_module
from jbridge._src.runs.problem import Problem
from jbridge._src.sampling import runner
from jbridge.sklearn import BridgeRegressor
from tests.workflow.common import assert_same_draws, fitted, posed, simulate

X, Y = simulate()


def assert_refused(entry, *arguments, **keywords):
    with pytest.raises(MemoryError):
        entry(*arguments, **keywords)


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@pytest.mark.parametrize("entry", [jbridge.fit, jbridge.classical, jbridge.linear_model])
def test_a_billion_empty_columns_are_refused_before_any_is_allocated(entry, monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: 10**11)
    wide = scipy.sparse.csr_array((np.ones(100), (range(100), range(100))), shape=(100, 10**9))
    assert peak_megabytes(lambda: assert_refused(entry, wide, Y[:100])) < 1


def test_a_million_rows_of_a_thousand_levels_stay_sparse(monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: 15 * 10**9)
    labels = np.array([f"s{i}" for i in range(1000)], object)
    table, y = {"site": np.tile(labels, 1000)}, np.sin(np.arange(10**6))
    assert peak_megabytes(lambda: posed(table, y)) < 200
    assert peak_megabytes(lambda: assert_refused(posed, table, y, solver="cholesky")) < 200
    assert peak_megabytes(lambda: assert_refused(jbridge.classical, table, y)) < 200


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_least_limit_of_nested_groups_is_found(line, folder, name, tmp_path):
    for path, limit in {"slurm/job/step": "max", "slurm/job": 5, "slurm": 9, "other": 1}.items():
        (tmp_path / folder / path).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / path / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{line}\n")
    assert memory.cgroup_limits(tmp_path / "cgroup", tmp_path) == [5, 9]


def test_saving_keeps_a_files_mode_and_replaces_nothing_else(tmp_path):
    path = tmp_path / "run.npz"
    path.touch()
    for mode in (0o600, 0o664):
        path.chmod(mode)
        fitted().save(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode
    path.chmod(0o444)
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "folder").mkdir()
    for name in ("run.npz", "pipe", "folder", "run.npz/below", "x" * 300):
        with pytest.raises(OSError, match=f"Cannot save to {tmp_path / name}: "):
            fitted().save(tmp_path / name)
    assert (tmp_path / "pipe").is_fifo() and len(list(tmp_path.iterdir())) == 3


class Impatient:
    def __array__(self, *arguments, **keywords):
        raise KeyboardInterrupt


def test_ctrl_c_while_reading_has_a_posterior_of_none():
    for entry in (jbridge.fit, BridgeRegressor().fit):
        with pytest.raises(KeyboardInterrupt) as caught:
            entry(Impatient(), Y)
        assert caught.value.posterior is None


@pytest.mark.parametrize(
    ("owner", "name"), [(posterior_module, "check_mixing"), (Problem, "unscale")]
)
def test_ctrl_c_after_the_last_sweep_loses_nothing(owner, name, monkeypatch, request):
    expected, original = fitted(), getattr(owner, name)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    monkeypatch.setattr(owner, name, lambda *x: signal.raise_signal(signal.SIGINT) or original(*x))
    with pytest.raises(KeyboardInterrupt) as caught:
        jbridge.fit(X, Y)
    assert_same_draws(caught.value.posterior, expected)


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_many_trials_in_one_row_cost_few_exact_draws_and_start_with_a_short_round(monkeypatch):
    trials, y = np.r_[10_000, np.ones(99)], np.r_[6000, np.arange(99) % 2]
    # With no warm-up to say otherwise, the period is the mean of the trials.
    for num_warmup, expected in ((0, range(101, 1000, 101)), (500, [])):
        posterior = jbridge.fit(X[:100], y, "logistic", trials=trials, num_warmup=num_warmup)
        for chain in posterior.info["fallbacks"]:
            assert list(np.flatnonzero(chain)) == list(expected)

    lengths, original = [], runner._next_round
    monkeypatch.setattr(runner, "_next_round", lambda *x: lengths.append(x[1]) or original(*x))
    options = {"sampler": "stable", "num_warmup": 0, "num_samples": 1}
    jbridge.fit(X[:100], y, "logistic", trials=trials, **options)
    jbridge.fit(X[:100], y.clip(0, 1), "logistic", trials=trials.clip(0, 1), **options)
    many, one = lengths
    assert many == one // 101


def test_a_forked_child_is_told_to_spawn():
    code = """if True:
        import multiprocessing, jbridge
        def fit():
            jbridge.fit([1, 2, 4], [1, 3, 2], num_samples=2)
        fit()
        child = multiprocessing.get_context("fork").Process(target=fit)
        child.start()
        child.join(60)
        child.kill()
    """
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "RuntimeError: This process was forked" in output and '"spawn"' in output


def test_fits_that_overlap_leave_blas_as_it_was():
    def threads():
        return {
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"), jax.enable_x64(True):
        first, second = runner.numerics(), runner.numerics()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == {2}
