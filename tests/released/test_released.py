"""The two promises: programs written against a release still run, and what it saved still opens.

The files in a release's folder were written by that release. Never remake them. The runs here are
the first release's, and `test_version_2.py` has those of the later ones.
"""

import importlib
import json
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jbridge
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.released import freeze, runs

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not mixed", "ignore:Trying to unp", "ignore:select chose no"
)

FOLDER = Path(__file__).with_name("9426d10")
INTERFACES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(FOLDER.parent.glob("*/interface.json"))
}
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
TABLES = dict.fromkeys(("labels", "trials", "omega", "function", "penalty"), runs.X)
TABLES |= {"quantile": runs.X, "power": runs.X}
TABLES |= {"categories": runs.FRAME, "sparse": runs.SPARSE, "wide": runs.WIDE}
FUNCTIONS = {
    "function": {"nu": runs.log_normal},
    "penalty": {"penalty": runs.double_pareto, "tau": runs.log_normal},
}
NOTE = r"Note: sigma2 leans on its prior.*\n.*\n"
CLASSES = r"(.*) is modelled, against (.*)"
# The release split factors, took no account of trials, and found too little when p > n.
WRONGLY_SELECTED = ("categories", "trials", "wide")


def assert_takes_the_same_calls(function, released):
    now = freeze.parameters_of(function)
    by_place = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_place)] == by_place
    if function is jbridge.Posterior.predict_draws:  # whose default seed made calls share noise
        released = [[*x[:2], "None"] if x[0] == "seed" else x for x in released]
    assert [each for each in released if each not in now] == []
    added = [each for each in now if each not in released and not each[0].startswith("_")]
    assert [name for name, kind, default in added if default is None and "VAR" not in kind] == []


def assert_offers(value, released):
    if "parameters" in released:
        assert_takes_the_same_calls(value, released["parameters"])
    if "fields" in released:  # a tuple must unpack as it did
        assert list(value._fields) == released["fields"]
    for name, member in released.get("members", {}).items():
        assert_offers(getattr(value, name), member)


@pytest.mark.parametrize("name", sorted(set().union(*INTERFACES.values())))
def test_every_public_name_keeps_its_signature(name):
    module, export = name.split(":")
    module = importlib.import_module(module)
    assert export in module.__all__
    for interface in INTERFACES.values():
        assert_offers(getattr(module, export), interface.get(name, {}))


def test_a_changed_signature_would_be_noticed():
    def reordered(model, key): ...

    with pytest.raises(AssertionError):
        assert_offers(reordered, INTERFACES["9426d10"]["jbridge:initial_position"])


def answers_of(posterior, table):
    """What the first release recorded of each run."""
    longer, last = posterior.extend(freeze.MORE_DRAWS), slice(-freeze.MORE_DRAWS - 1, None)
    return {
        "predict": posterior.predict(table, offset=0),
        "predict_draws": posterior.predict_draws(seed=0)[:, :2],
        "log_likelihood": posterior.log_likelihood()[:, :2],
        "select": posterior.select().beta,
        "summary": np.array(str(posterior.summary())),
        **{f"draws {name}": x[:, last] for name, x in longer.draws.items()},
        **{f"info {name}": x[:, last] for name, x in longer.info.items()},
    }


def assert_answers(name, posterior, table):
    answers = answers_of(posterior, table)
    expected = {key.split("/")[1]: x for key, x in EXPECTED.items() if key.startswith(f"{name}/")}
    assert answers.keys() == expected.keys()
    summary = re.sub(NOTE, "", str(answers.pop("summary")))
    assert re.sub(CLASSES, r"\1 is 1, \2 is 0", summary) == expected["summary"]
    if name in WRONGLY_SELECTED:
        del answers["select"]
    for key, values in answers.items():
        # New draws repeat the release's up to rounding, or to the tolerance of an iterative solver.
        slack = 1e-4 if posterior.solver == "cg" else 1e-8
        np.testing.assert_allclose(values, expected[key], rtol=slack, atol=slack, err_msg=key)


@pytest.mark.parametrize("name", TABLES)
def test_a_saved_run_opens_predicts_the_same_and_goes_on_with_the_same_draws(name):
    posterior = jbridge.load(FOLDER / f"{name}.npz", **FUNCTIONS.get(name, {}))
    assert_answers(name, posterior, TABLES[name])


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_a_pickled_estimator_opens(pickled, name):
    estimator = pickle.loads(pickle.dumps(pickled[name]))
    assert type(estimator) in (BridgeRegressor, BridgeClassifier)
    assert estimator.get_params()["num_samples"] == 20
    is_regressor = name == "regressor"
    result = estimator.predict(runs.X) if is_regressor else estimator.predict_proba(runs.X)[:, 1]
    np.testing.assert_allclose(result, EXPECTED[f"{name}/predict"])
    assert_answers(name, estimator.posterior_, runs.X)


def test_other_pickled_results_open(pickled):
    assert_answers("omega", pickled["posterior"], runs.X)
    assert str(pickled["absent function"].summary()) == EXPECTED["function/summary"]
    assert str(pickled["summary"]) == EXPECTED["wide/summary"]
    np.testing.assert_array_equal(pickled["selection"].beta, EXPECTED["wide/select"])
    prediction = pickled["classical"].predict(runs.FRAME)
    np.testing.assert_allclose(prediction, EXPECTED["classical/predict"])


def test_a_pickled_run_goes_on(pickled):
    model, state = jbridge.linear_model(runs.X, runs.Y, tau=0.1), pickled["run"].state
    more = jbridge.sample(jax.random.key(0), model, state=state, num_samples=3)
    np.testing.assert_allclose(more.draws["beta"], EXPECTED["run/beta"], rtol=1e-8)
