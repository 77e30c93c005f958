"""A saved run reads new rows as it read the rows that it was fitted to."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import jbridge
from tests.released.readings import FORMULAS, FRAME

FOLDER = Path(__file__).parent / "cd271dd" / "readings"


@pytest.mark.parametrize("name", ["operators", "labels", "dot", "table"])
def test_a_run_keeps_its_meaning(name, tmp_path):
    posterior = jbridge.load(FOLDER / f"{name}.npz", formula=FORMULAS.get(name))
    posterior.save(tmp_path / "again")
    again = jbridge.load(tmp_path / "again", formula=FORMULAS.get(name))
    with np.load(FOLDER / "expected.npz") as expected:
        for each in (posterior, again, pickle.loads(pickle.dumps(posterior))):
            np.testing.assert_allclose(each.predict(FRAME), expected[name])
            np.testing.assert_allclose(each.predict(FRAME[1:2]), expected[name][1:2])
            np.testing.assert_allclose(each.log_likelihood(FRAME), each.log_likelihood())


@pytest.mark.parametrize("size", [1, 3])
def test_a_run_that_kept_no_statistic_refuses_new_rows(size):
    posterior = jbridge.load(FOLDER / "forgetful.npz", formula=FORMULAS["forgetful"])
    with np.load(FOLDER / "expected.npz") as expected:
        np.testing.assert_allclose(posterior.predict(), expected["forgetful"])
    with pytest.raises(ValueError, match="depends on the other rows"):
        posterior.predict(FRAME.tail(size))
