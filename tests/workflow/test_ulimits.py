"""The refusal of what cannot fit, from what the system reports."""

import os
import subprocess
import sys
from unittest import mock

import psutil
import pytest

from jbridge._src.errors import memory


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
def test_every_entry_point_refuses_what_a_ulimit_has_no_room_for():
    """Of the limit, 4 GB is reserved and unused, so X's copies would pass if that went unseen."""
    code = """if True:
        import mmap, resource, jbridge, numpy as np, psutil
        X, y = np.broadcast_to(1.0, (100_000, 2000)), np.arange(100_000.0)
        reserved = mmap.mmap(-1, 4 * 10**9)
        limits = psutil.Process().memory_info().vms + 10**9, 15 * 10**8
        for kind, limit in zip((resource.RLIMIT_AS, resource.RLIMIT_DATA), limits):
            before = resource.getrlimit(kind)
            resource.setrlimit(kind, (limit, before[1]))
            for entry in (jbridge.fit, jbridge.classical, jbridge.linear_model):
                try:
                    entry(X, y)
                except MemoryError as error:
                    print(error)
            resource.setrlimit(kind, before)
    """
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread has its own buffers
    output = subprocess.check_output([sys.executable, "-c", code], text=True, env=environment)
    assert output.count("under ulimit -v") == output.count("under ulimit -d") == 3


def test_on_windows_the_machines_own_memory_is_the_limit(monkeypatch):
    monkeypatch.setattr(memory, "sys", mock.Mock(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: mock.Mock(total=10**8))
    monkeypatch.setattr(memory, "total_bytes", memory.total_bytes.__wrapped__)
    memory.require_room("This", 10**8, "")
    with pytest.raises(MemoryError, match=r"this machine has 0\.1 GB"):
        memory.require_room("This", 10**8 + 1, "")
