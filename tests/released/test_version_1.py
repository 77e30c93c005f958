"""What the first release saved still opens, predicts the same, and can go on.

The files in a release's folder were written by that release. Never remake them.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jbridge
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.released import freeze, runs
from tests.released.going_on import assert_goes_on, assert_tuning_is_kept

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not mixed", "ignore:Trying to unp", "ignore:select chose no"
)

FOLDER = Path(__file__).with_name("9426d10")
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
TABLES = dict.fromkeys(("labels", "trials", "omega", "function", "penalty"), runs.X)
TABLES |= {"quantile": runs.X, "power": runs.X}
TABLES |= {"categories": runs.FRAME, "sparse": runs.SPARSE, "wide": runs.WIDE}
FUNCTIONS = {
    "function": {"nu": runs.log_normal},
    "penalty": {"penalty": runs.double_pareto, "tau": runs.log_normal},
}
# The release split factors, took no account of trials, and found too little when p > n.
WRONGLY_SELECTED = ("categories", "trials", "wide")


def opened(name, path=None):
    return jbridge.load(path or FOLDER / f"{name}.npz", **FUNCTIONS.get(name, {}))


def assert_answers(name, posterior, table):
    answers = {
        "predict": posterior.predict(table, offset=0),
        "predict_draws": posterior.predict_draws(seed=0)[:, :2],
        "log_likelihood": posterior.log_likelihood()[:, :2],
        **({} if name in WRONGLY_SELECTED else {"select": posterior.select().beta}),
    }
    for key, values in answers.items():
        expected = EXPECTED[f"{name}/{key}"]
        np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-8, err_msg=key)
    for key, values in posterior.draws.items():  # the release recorded the last, and three more
        np.testing.assert_array_equal(values[:, -1], EXPECTED[f"{name}/draws {key}"][:, 0])


@pytest.mark.parametrize("name", TABLES)
def test_a_run_opens_whole_predicts_the_same_and_can_be_saved_again(name, tmp_path):
    header, arrays = freeze.read(FOLDER / f"{name}.npz")
    opened(name).save(tmp_path / "again")
    trials = arrays.pop("data/trials")
    arrays |= {"per_row/trials": trials} if header["family"] == "logistic" else {}
    for posterior in (opened(name), opened(name, tmp_path / "again")):
        assert_answers(name, posterior, TABLES[name])
        new_header, new_arrays = freeze.stored(posterior)
        for key in header.keys() - {"version", "setting", "arrays"}:
            assert new_header[key] == header[key]
        for key, values in arrays.items():
            now = new_arrays[key.replace("state/omega", "tuning/box/omega")]
            np.testing.assert_allclose(now, values, rtol=1e-12 * key.startswith("functions/"))


@pytest.mark.parametrize("name", TABLES)
def test_a_run_goes_on_with_its_tuning(name):
    assert_goes_on(opened(name))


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
    for objects in (pickled, pickle.loads(pickle.dumps(pickled))):
        assert_answers("omega", objects["posterior"], runs.X)
        assert_tuning_is_kept(objects["posterior"]._record.state, opened("omega")._record.state)
        assert_answers("function", objects["absent function"], runs.X)
        np.testing.assert_array_equal(
            objects["summary"].draws["x0"], opened("wide").draws["beta"][..., 0]
        )
        assert "sigma2" in str(objects["summary"])
        np.testing.assert_array_equal(objects["selection"].beta, EXPECTED["wide/select"])
        assert repr(objects["selection"])
        prediction = objects["classical"].predict(runs.FRAME)
        np.testing.assert_allclose(prediction, EXPECTED["classical/predict"])
        assert not objects["run"].info.failure.any() and objects["run"].info.counts == {}


def test_a_pickled_run_goes_on(pickled):
    model, state = jbridge.linear_model(runs.X, runs.Y, tau=0.1), pickled["run"].state
    more = jbridge.sample(jax.random.key(0), model, state=state, num_samples=3)
    np.testing.assert_array_equal(more.state.sweep, state.sweep + 3)
    assert_tuning_is_kept(more.state, state)
