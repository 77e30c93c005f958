"""What is found out by trying a family's methods, which need say nothing of it."""

import dataclasses

import jax
import numpy as np
import pytest

import jbridge
from jbridge._src.posterior import probing
from tests.reporting.common import FRAME, SIZE, fitted

TRIALS = 1.0 + np.arange(SIZE) % 5


def with_mean(mean, like="gaussian", **per_row):
    """Another fit's draws, under a user's family with that mean and those row keywords."""

    class Own(jbridge.Family):
        row_keywords = dict.fromkeys(per_row, 1)

        def mean(self, eta, values):
            return mean(eta, values)

    record = fitted(like)._record
    data = dataclasses.replace(record.problem.data, per_row=per_row)
    problem = dataclasses.replace(record.problem, family=Own(), data=data)
    return jbridge.Posterior(dataclasses.replace(record, problem=problem))


def test_a_users_linear_mean_predicts_a_new_level_as_the_gaussians_does():
    new = {"X": FRAME[:2].assign(site="south"), "new_levels": "prior"}
    expected = fitted("gaussian").predict(**new)
    np.testing.assert_array_equal(with_mean(lambda eta, _: eta).predict(**new), expected)


@pytest.mark.parametrize(
    ("mean", "is_read"),
    [
        (lambda eta, values: eta, False),
        (lambda eta, values: eta * values["dose"], True),
        (lambda eta, values: eta * values.get("dose", 1), True),
        (lambda eta, values: eta if values["dose"].max() == 1 else eta * values["dose"], True),
        (lambda eta, values: eta * (values | {})["dose"], True),
        (jax.jit(lambda eta, values: eta * values["dose"]), True),
    ],
)
def test_new_rows_need_just_the_keywords_that_the_mean_reads(mean, is_read):
    posterior, plain = with_mean(mean, dose=TRIALS), fitted("gaussian").predict()
    assert probing.is_linear(posterior._problem, posterior.draws) != is_read
    np.testing.assert_allclose(posterior.predict(FRAME, dose=3), plain * 3**is_read)
    if is_read:
        with pytest.raises(ValueError, match="so pass dose="):
            posterior.predict(FRAME)
    else:
        np.testing.assert_allclose(posterior.predict(FRAME), plain)


def test_trials_count_once_whether_or_not_the_mean_has_them():
    each = with_mean(lambda eta, _: np.exp(eta), "poisson", trials=TRIALS)
    total = with_mean(lambda eta, x: x["trials"] * np.exp(eta), "poisson", trials=TRIALS)
    rows = FRAME.assign(treated=1), FRAME.assign(treated=0)
    gaps = [x.contrast(*rows, trials=TRIALS).draws["contrast"] for x in (each, total)]
    np.testing.assert_allclose(gaps[0] * TRIALS.mean(), gaps[1])
    np.testing.assert_allclose(each.r_squared(), total.r_squared())
