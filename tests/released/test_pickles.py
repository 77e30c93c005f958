"""Pickles of each kind of object open, from a release and from today, and name nothing private."""

import copy
import dataclasses
import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import jbridge
from jbridge._src.pickles import released
from jbridge.sklearn import BridgeRegressor
from tests.released import objects, runs

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unp")

HERE = Path(__file__).parent
MORE = HERE / "cd271dd" / "more_objects.pickle"


def again(value):
    return pickle.loads(pickle.dumps(value))


def private_names(content):
    texts = (x for _, x, _ in pickletools.genops(content) if isinstance(x, str))
    return {x for x in texts if "jbridge._src" in x}


@pytest.fixture(params=["as released", "pickled again"])
def stored(request):
    contents = pickle.loads(MORE.read_bytes())
    return contents if request.param == "as released" else again(contents)


def test_parameters_are_the_objects_that_were_pickled(stored):
    for kind, made in objects.parameters().items():
        assert stored[kind] == made
    for old, new in zip(stored["samplers"], objects.samplers(), strict=True):
        assert (old.name, old.moves, old.is_changed) == (new.name, new.moves, False)


def test_estimators_predict_and_can_be_cloned(stored):
    for name in ("horseshoe", "blocks"):
        np.testing.assert_allclose(stored[name].predict(runs.X), stored["expected"][name])
    assert clone(stored["horseshoe"]).prior == jbridge.priors.Horseshoe()
    assert stored["horseshoe"].posterior_.sampler == "mine"
    assert stored["blocks"].posterior_.priors["prior"]["a"][1].function is runs.double_pareto


def test_results_hold_what_they_held(stored):
    expected, run = stored["expected"], stored["run"]
    np.testing.assert_allclose(stored["classical"].predict(runs.FRAME), expected["classical"])
    assert isinstance(run.state, jbridge.State) and isinstance(run.info, jbridge.Info)
    np.testing.assert_array_equal(run.state.memory["box"]["omega"], expected["omega"])
    np.testing.assert_array_equal(run.info.failure, expected["failure"])
    comparison, survival, moments, mode, em = stored["tuples"]
    found = comparison.standard_error, survival.upper, moments.mean["beta"], mode.intercept, em.gcv
    assert found == (2, 3, 1, 1, 3)


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/*.pickle")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_no_new_pickle_names_a_private_module(path):
    content = path.read_bytes()
    assert private_names(content) or path.parent.name == "version_3"
    # The unpickler in Python, which joblib uses, imports in its own way.
    assert not private_names(pickle.dumps(pickle._Unpickler(io.BytesIO(content)).load()))


def test_every_public_part_is_pickled_by_its_public_name():
    parts = [jbridge.moves.Jump(), jbridge.LogFlatGaps(2.0), jbridge.Parameter("x", 2)]
    assert again(parts) == parts == copy.deepcopy(parts)
    assert not private_names(pickle.dumps(BridgeRegressor(prior=parts, sampler=jbridge.tuned)))
    assert again(jbridge.tuned) is jbridge.tuned


def own_kernel():
    return jbridge.stable.build_kernel()


def test_a_changed_sampler_stays_changed():
    sampler = again(dataclasses.replace(jbridge.stable, build_kernel=own_kernel))
    assert sampler.is_changed and sampler.build_kernel is own_kernel


def test_every_old_name_leads_to_its_object():
    """It would not if a module of that name now held something else by that name."""
    for (folder, module), names in released.NAMES.items():
        for name, value in names.items():
            found = pickle.loads(f"cjbridge._src.{folder}.{module}\n{name}\n.".encode())
            assert found is value or name in ("_with_modules", "TriangleState")


def test_a_pickle_opens_before_jbridge_is_imported():
    code = "import pickle, sys; print(pickle.loads(b'cjbridge._src.mcmc.base\\nInfo\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "Info"
