"""`tiers.toml` names only tests that exist, and gives every built-in part an exactness test."""

import importlib
import inspect
import pkgutil
import subprocess
import sys

import pytest

import jbridge
from jbridge._src.solvers.base import Solver
from tests import tiers

PROTOCOLS = {
    "families": jbridge.Family,
    "priors": jbridge.Prior,
    "moves": jbridge.Move,
    "solvers": Solver,
}
# These only share code among their subclasses, and never run themselves.
BASES = {"BinomialFamily", "ClassFamily", "CountFamily", "ScaleFamily", "Group"}
BASES |= {"Censored", "ZeroInflated"}
BASES |= {"BridgeDensity", "Composite", "UnsavedFamily", "UnsavedPrior"}


def test_every_entry_names_a_test(pytestconfig):
    # In a process of its own, since this run may have collected only some of the files.
    command = [sys.executable, "-m", "pytest", "--co", "-q", "--assert=plain", "--tier=all"]
    found = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert found.returncode == 0, found.stdout + found.stderr
    tests, entries = found.stdout.splitlines(), [*tiers.EXACT, *tiers.OLDEST]
    for file, names in tiers.LIST["tiers"].items():
        assert set(names.values()) <= set(tiers.TIERS), file
        entries += [f"{file}::{name}" for name in names]
    assert [x for x in entries if not any(tiers.matches(x, test) for test in tests)] == []


@pytest.mark.parametrize("kind", PROTOCOLS)
def test_every_part_has_an_exactness_test(kind):
    parts = {
        name
        for module in pkgutil.walk_packages(jbridge._src.__path__, "jbridge._src.")
        for name, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass)
        if cls.__module__ == module.name and PROTOCOLS[kind] in cls.__mro__[1:]
    }
    listed = {name for name, tests in tiers.LIST["exactness"][kind].items() if tests}
    assert listed == {name for name in parts - BASES if not name.startswith("_")}


def test_the_last_entry_wins_and_no_exactness_test_waits_for_a_release(monkeypatch):
    entries = {"test_a": "release", "test_a[x-*]": "quick", "test_b": "ci"}
    monkeypatch.setitem(tiers.LIST, "tiers", {"file.py": entries})
    monkeypatch.setattr(tiers, "EXACT", {"file.py::test_a[z]"})
    expected = {"test_a[x-1]": "quick", "test_a[y]": "release", "test_a[z]": "ci"}
    expected |= {"test_b": "ci", "test_b_new": "quick"}
    assert {name: tiers.tier_of(f"file.py::{name}") for name in expected} == expected
    assert tiers.tier_of("new.py::test_a") == "quick"
