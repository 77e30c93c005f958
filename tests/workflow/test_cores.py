"""XLA compiles for the cores that a process has, so each count needs a process of its own."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, sys
os.sched_setaffinity(0, map(int, sys.argv[1:]))
import jbridge
from sklearn.datasets import load_diabetes
posterior = jbridge.fit(*load_diabetes(return_X_y=True), num_samples=50, num_warmup=0)
print(posterior.draws["beta"].tobytes().hex())
"""
CORES = sorted(map(str, os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else []


@pytest.mark.skipif(len(CORES) < 2, reason="needs two cores that a process can be pinned to")
def test_the_core_count_changes_no_draw():
    # A cached program would hide what the other count compiles.
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    one, two = (
        subprocess.check_output([sys.executable, "-c", PROGRAM, *CORES[:count]], env=environment)
        for count in (1, 2)
    )
    assert one and one == two
