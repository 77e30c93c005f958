"""Settings for the tests and the doctests."""

import collections
import os
import shutil
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge

jax.config.update("jax_enable_x64", True)

# The tests' time is nearly all compilation, which JAX 0.10's older code generator halves.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )


def pytest_configure(config):
    """Share compiled programs among the workers, for this run only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jbridge-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """So that CI ends in time, it runs every fourth of a slow test's cases. The rest are long."""
    seen = collections.Counter()
    for item in items:
        marks, test = {mark.name for mark in item.iter_markers()}, item.nodeid.partition("[")[0]
        if "slow" in marks and not marks & {"long", "every_case"}:
            if seen[test] % 4:
                item.add_marker(pytest.mark.long)
            seen[test] += 1


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jbridge=jbridge)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: -x)(1.0)
    assert seen, "JAX has renamed the event, so this would count nothing"
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
