"""Where no column matters, τ and β can shrink together without end, and must still mix."""

import numpy as np
import pytest

import jbridge
from jbridge._src.moves.rescaling import FunnelRescaling
from tests.defaults.common import posed
from tests.tuned.test_exactness import EVERYTHING, joint_score

pytestmark = pytest.mark.filterwarnings("error::jbridge.MixingWarning")


def data(family, effect=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 40))
    latent = effect * X[:, 1] + rng.logistic(size=1000)
    return X, latent if family == "gaussian" else latent > 0, family


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_tau_mixes_and_a_saved_run_keeps_the_move(family, tmp_path):
    posterior = jbridge.fit(*data(family))
    assert posterior.summary()["tau"]["ess_bulk"] > 400  # without the move, 50 to 180
    posterior.save(tmp_path / "run.npz")
    runs = (x.extend(3).draws["tau"] for x in (posterior, jbridge.load(tmp_path / "run.npz")))
    np.testing.assert_array_equal(*runs)


def test_only_data_without_signal_pay_for_it():
    assert posed(*data("gaussian")).is_faint
    assert not posed(*data("gaussian", 1)).is_faint
    assert posed(*data("gaussian", 1), unshrunk=1).is_faint


def test_the_move_keeps_the_joint_distribution():
    assert joint_score(EVERYTHING, jbridge.sweep(FunnelRescaling(min_size=1)), mixes=False) < 1
