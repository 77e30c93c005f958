"""A contrast of rows counts each as often as it stands for."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from scipy.special import expit

import jbridge
from tests.stand_in import stand_in

# The treatment helps the large group, and harms the two small ones.
FRAME = pd.DataFrame({"treated": [0, 1] * 3, "age": np.repeat([0, 1, 2], 2)})
TRIALS = np.array([40_000, 30_000, 2000, 3000, 500, 600])
EVENTS = np.round(TRIALS * [0.10, 0.12, 0.30, 0.25, 0.60, 0.45])


def design(frame, treated=None):
    frame = frame if treated is None else frame.assign(treated=treated)
    return frame.assign(both=frame.treated * frame.age)


@functools.cache
@stand_in()
def fitted(is_named):
    if is_named:
        return jbridge.fit(design(FRAME).assign(n=TRIALS), EVENTS, "logistic", trials="n")
    return jbridge.fit(design(FRAME), EVENTS, "logistic", trials=TRIALS)


def by_hand(posterior, frame, counts):
    eta = posterior.draws["beta"] @ frame.to_numpy().T + posterior.draws["intercept"][..., None]
    return np.average(expit(eta), axis=2, weights=counts)


@pytest.mark.parametrize("source", ["column", "keyword", "the fit's"])
def test_the_risk_difference_is_that_of_the_people(source):
    arms = [design(FRAME, x) for x in (1, 0)]
    outcome, binomial = np.c_[EVENTS, TRIALS - EVENTS], sm.families.Binomial()
    reference = sm.GLM(outcome, design(FRAME).assign(one=1), binomial).fit()
    gaps = np.subtract(*(reference.predict(x.assign(one=1)) for x in arms))
    expected = np.average(gaps, weights=TRIALS)
    assert gaps.mean() < 0 < expected
    if source == "column":
        contrast = fitted(True).contrast(*(x.assign(n=TRIALS)[::-1] for x in arms))
    else:
        contrast = fitted(False).contrast(*arms, trials=TRIALS if source == "keyword" else None)
    row = contrast["contrast"]
    assert abs(row["mean"] - expected) < 4 * row["sd"] / np.sqrt(row["ess_bulk"]) + row["sd"] / 10


def test_each_set_may_have_its_own_counts():
    posterior, sets = fitted(False), (design(FRAME)[:2], design(FRAME)[2:])
    contrast = posterior.contrast(*sets, trials=(TRIALS[:2], TRIALS[2:]), weights=2, ratio=True)
    expected = by_hand(posterior, sets[0], TRIALS[:2]) / by_hand(posterior, sets[1], TRIALS[2:])
    np.testing.assert_allclose(contrast.draws["contrast"], expected)


def test_unknown_counts_are_asked_for_if_they_matter():
    arms = [design(FRAME, x)[::-1] for x in (1, 0)]
    with pytest.raises(ValueError, match=r"fitted with trials.* pass trials="):
        fitted(False).contrast(*arms)
    with pytest.raises(ValueError, match="the column 'n'"):
        fitted(True).contrast(*arms)
    with pytest.raises(ValueError, match="trials must be non-negative"):
        fitted(False).contrast(*arms, trials=-TRIALS)
    posterior = fitted(False)
    for sets, options in [(arms, {"trials": 1}), ([x[:1] for x in arms], {})]:
        expected = np.subtract(*(by_hand(posterior, x, None) for x in sets))
        np.testing.assert_allclose(posterior.contrast(*sets, **options).draws["contrast"], expected)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@stand_in()
def test_a_weight_is_a_repeated_row(convert):
    weights = np.array([9, 7, 0, 3, 1, 2])
    X, *arms = (design(FRAME, x).to_numpy(float) for x in (None, 1, 0))
    posterior = jbridge.fit(convert(X), [1, 2, 4, 3, 9, 5], "poisson", weights=weights)
    repeated = posterior.contrast(*(np.repeat(x, weights, axis=0) for x in arms), weights=1)
    weighted = posterior.contrast(*map(convert, arms))
    np.testing.assert_allclose(weighted.draws["contrast"], repeated.draws["contrast"], atol=1e-12)
