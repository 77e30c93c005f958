"""The GPU benchmark keeps its deadline, and passes only what it saw to be right."""

import multiprocessing
import os
import time
import warnings

import pytest

from benchmarks import gpu
from benchmarks.gpu_runner import CRASHED, CUT_OFF, OK, UNDECIDED, WRONG, Case, Row, run_together


def finishes():
    yield None
    yield Row(OK, [1])
    yield Row(OK, [2])


def raises():
    yield None
    raise MemoryError


def dies():
    yield Row(OK)
    os._exit(9)


def hangs():
    time.sleep(600)
    yield Row(OK)


def test_a_crash_spoils_only_its_own_case():
    cases = [Case((), steps) for steps in (raises, dies, finishes)]
    rows = run_together(cases, time.monotonic() + 120, is_timed=True)
    assert list(rows) == [Row(CRASHED), Row(CRASHED), Row(OK, [2])]


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_case_that_overruns_is_killed(is_timed):
    deadline, before = time.monotonic() + 0.3, set(multiprocessing.active_children())
    assert list(run_together([Case((), hangs)] * 2, deadline, is_timed)) == [Row(CUT_OFF)] * 2
    assert time.monotonic() < deadline + 5 and set(multiprocessing.active_children()) <= before


def test_only_a_whole_run_passes():
    expected = {OK: 0, WRONG: 1, CUT_OFF: 2, CRASHED: 2, UNDECIDED: 2}
    assert {x: gpu.conclude({"first": [OK, x], "second": [OK]}) for x in expected} == expected
    assert gpu.conclude({"first": [WRONG], "second": [CUT_OFF]}) == 1


def test_the_judge_sees_a_small_error_and_a_chain_that_has_not_mixed():
    # Imported here, or each process above would import JAX.
    import numpy as np

    from benchmarks.gpu_exactness import judge

    draws = np.random.default_rng(0).normal(size=(40, 1000, 1))
    stuck, spoilt = draws[:, :1].repeat(1000, axis=1), np.where(draws > 4, np.nan, draws)
    statuses = [
        judge(x, [0], [1]).status for x in (draws, draws + 0.05, 1.03 * draws, spoilt, stuck)
    ]
    assert statuses == [OK, WRONG, WRONG, WRONG, UNDECIDED]


@pytest.mark.parametrize("part", ["chains", "markers", "logistic"])
def test_fit_takes_the_data_of_each_cpu_peer_without_complaint(part, no_sampler):
    from benchmarks import gpu_timings

    job = gpu_timings.Job(part, (600, 30), "CPU", "float64", chains=2, length=50)
    with warnings.catch_warnings(action="error"):
        assert gpu_timings._one_posterior(job)().shape == (2, 50, 30)
