"""What each release since the first saved still opens, predicts the same, and can go on.

Later code may add to what a run holds, and may change any default. Neither may touch these runs.
"""

import functools
import json
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jbridge
from jbridge._src.io import migrations
from tests.released import freeze, runs
from tests.released.going_on import assert_goes_on, assert_tuning_is_kept
from tests.workflow.common import mean_and_error

pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning", "ignore:Trying to unp")

RECOMPUTED = "/backup/data|/nested/ordered/|/last/"
HERE = Path(__file__).parent
FACTS = {x.parent.name: json.loads(x.read_text()) for x in sorted(HERE.glob("*/facts.json"))}
# The mean of beta and its Monte Carlo error, when the release itself went on for 20,000 draws.
LONG_RUNS = json.loads((HERE / "cd271dd" / "long_runs.json").read_text())
RUNS = [(release, name) for release in FACTS for name in FACTS[release]]
ESTIMATORS = [(release, name) for release, name in RUNS if name in runs.ESTIMATORS]


def expected(release, group):
    with np.load(HERE / release / "expected.npz") as file:
        return {x.partition("/")[2]: file[x] for x in file if x.startswith(f"{group}/")}


@functools.cache
def pickled(release):
    return pickle.loads((HERE / release / "objects.pickle").read_bytes())


def again(value):
    return pickle.loads(pickle.dumps(value))


def opened(release, name):
    if name in runs.ESTIMATORS:
        return pickled(release)[name].posterior_
    return runs.CASES[name].load(HERE / release / f"{name}.npz")


def assert_holds(now, released, slack=0.0, path=""):
    """All that the release had, and perhaps more. `slack` is for numbers that are computed anew."""
    if isinstance(released, dict):
        assert [name for name in released if name not in now] == [], path
        for name, value in released.items():
            assert_holds(now[name], value, slack, f"{path}/{name}")
    elif isinstance(released, list):
        assert len(now) == len(released), path
        for place, value in enumerate(released):
            assert_holds(now[place], value, slack, f"{path}/{place}")
    elif isinstance(released, np.ndarray) and released.dtype.kind == "f":
        assert np.shape(now) == released.shape, path
        np.testing.assert_allclose(now, released, rtol=slack, atol=slack, err_msg=path)
    else:
        np.testing.assert_array_equal(now, released, err_msg=path)


def assert_repeats(now, release, group, slack=1e-8):
    released = expected(release, group)
    assert released, f"{release} has no {group}"
    assert_holds(now, released, slack, group)


def assert_is_whole(posterior, release, name):
    if name in runs.ESTIMATORS:
        header, arrays = {}, expected(release, f"{name} arrays")
    else:
        header, arrays = freeze.read(HERE / release / f"{name}.npz")
    assert_holds(freeze.facts(posterior), FACTS[release][name])
    shown = {f"{x}/{y}": z for x in ("draws", "info") for y, z in getattr(posterior, x).items()}
    reported = [x for x in arrays if x.startswith(("draws/", "info/")) and "first levels" not in x]
    assert_holds(shown, {x: arrays[x] for x in reported})

    # The moves have their tuning where they had it. No migration is trusted to say what that is.
    memory = freeze.leaves({"memory": posterior._record.state.memory})
    learnt = [x for x in arrays if x.startswith("memory/") and not re.search(RECOMPUTED, x)]
    assert_holds(memory, {x: arrays[x] for x in learnt})

    # All else that has no public name shows in what it would save.
    new_header, new_arrays = freeze.stored(posterior)
    assert new_header["version"] == 3
    probes = {x: arrays.pop(x) for x in list(arrays) if x.startswith("functions/")}
    kept = {x.replace("draws/first ", "first_"): arrays[x] for x in arrays if "memory/" not in x}
    assert_holds(new_arrays, kept)
    assert_holds(new_arrays, probes, 1e-8)
    if header:
        upgraded = json.loads(json.dumps(migrations.upgrade(header, {})[0]))
        for part in upgraded["own"].values():
            del part["text"]  # a repr
        assert_holds(new_header, {x: upgraded[x] for x in upgraded if x != "arrays"})
    assert_repeats(freeze.predictions(posterior, runs.TABLES[name]), release, f"{name} predictions")


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_run_opens_whole_predicts_the_same_and_can_be_saved_again(release, name, tmp_path):
    posterior = opened(release, name)
    assert_is_whole(posterior, release, name)
    posterior.save(tmp_path / "again.npz")
    load = runs.CASES[name].load if name in runs.CASES else jbridge.load
    assert_is_whole(load(tmp_path / "again.npz"), release, name)


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_run_keeps_the_model_that_it_was_saved_with(release, name):
    assert_repeats(freeze.log_density(opened(release, name)), release, f"{name} log density")


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_run_goes_on_with_its_tuning(release, name):
    assert_goes_on(opened(release, name))


def test_a_memory_that_was_reset_would_be_noticed():
    posterior = opened("cd271dd", "logistic")
    posterior._record.state.memory["tuned"]["hamiltonian"]["seen"]["theta"][:] = 0
    with pytest.raises(AssertionError, match="memory/tuned/hamiltonian/seen/theta"):
        assert_is_whole(posterior, "cd271dd", "logistic")


@pytest.mark.parametrize(("release", "name"), ESTIMATORS)
def test_a_pickled_estimator_opens(release, name):
    cls, table, _, options = runs.ESTIMATORS[name]
    for estimator in (pickled(release)[name], again(pickled(release)[name])):
        assert type(estimator) is getattr(jbridge.sklearn, cls)
        assert_holds(estimator.get_params(), options | freeze.LENGTHS)
        assert_repeats(freeze.estimates(estimator, table), release, f"{name} estimates")


@pytest.mark.parametrize("release", FACTS)
def test_other_pickled_results_open(release):
    for objects in (pickled(release), again(pickled(release))):
        for name, posterior in objects["posteriors"].items():
            assert_is_whole(posterior, release, name)
        assert_repeats(freeze.results(objects), release, "results")
        run = {x: y for x, y in expected(release, "run").items() if not re.search(RECOMPUTED, x)}
        assert_holds(freeze.leaves(objects["run"]), run)
        assert "dose" in str(objects["summary"])


@pytest.mark.parametrize("release", FACTS)
def test_a_pickled_run_goes_on(release):
    state = pickled(release)["run"].state
    more = jbridge.sample(jax.random.key(1), runs.logistic_model(), state=state, num_samples=3)
    np.testing.assert_array_equal(more.state.sweep, state.sweep + 3)
    assert_tuning_is_kept(more.state, state)


@pytest.mark.parametrize("name", LONG_RUNS)
def test_a_run_that_goes_on_agrees_with_its_release_in_distribution(name):
    longer = opened("cd271dd", name).extend(4000)
    (new, new_error), (old, old_error) = mean_and_error(longer.draws["beta"]), LONG_RUNS[name]
    np.testing.assert_array_less(abs(new - old), 4 * np.hypot(new_error, old_error))
