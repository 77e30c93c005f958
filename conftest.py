"""Settings for the tests and the doctests."""

import os
import shutil
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge
from tests import tiers
from tests.stand_in import stand_in

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption(
        "--tier",
        choices=[*tiers.TIERS, "oldest", "all"],
        default="quick",
        help="which tests of tests/tiers.toml to run (default: quick)",
    )


def pytest_configure(config):
    """Share compiled programs among the workers, for this run only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jbridge-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_collection_modifyitems(config, items):
    kept, others = [], []
    for item in items:
        (kept if tiers.is_in(config.getoption("tier"), item.nodeid) else others).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = kept


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jbridge=jbridge)


@pytest.fixture
def no_sampler():
    """Every fit in the test takes its draws from the stand-in."""
    with stand_in():
        yield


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
