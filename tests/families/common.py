"""One data set and one fit for each family, which the tests share."""

import functools

import numpy as np
import pandas as pd

import jbridge
from tests.stand_in import stand_in

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 3)) * [1, 0.1, 10] + [0, 5, -20]
ETA = (X - [0, 5, -20]) @ [0.8, 0, -0.05]
WEIGHTS, OFFSET = RNG.integers(1, 3, 400), RNG.normal(0, 0.3, 400)
GRADES = ["poor", "fair", "good", "best"]
_TIMES = np.ceil(10 * RNG.exponential(np.exp(-ETA - OFFSET)))
_UTILITIES = ETA[:, None] * [1, 0, -1] + RNG.gumbel(size=(400, 3))

# For each: y, and its other keywords.
CASES = {
    "poisson": (RNG.poisson(np.exp(1 + ETA + OFFSET)), {}),
    "negative_binomial": (RNG.poisson(RNG.gamma(3, np.exp(1 + ETA + OFFSET) / 3)), {}),
    "probit": (1 * (RNG.normal(size=400) < ETA + OFFSET), {}),
    "student_t": (3 + ETA + OFFSET + RNG.standard_t(3, 400), {}),
    "ordinal": (
        pd.Categorical.from_codes(
            np.digitize(RNG.logistic(ETA + OFFSET), [-1, 0, 1.5]), GRADES, True
        ),
        {},
    ),
    "multinomial": (np.array(["a", "b", "c"])[_UTILITIES.argmax(axis=1)], {"offset": None}),
    "cox": (
        _TIMES,
        {
            "event": RNG.random(400) < 0.7,
            "entry": np.floor(_TIMES * RNG.random(400) * (RNG.random(400) < 0.4)) - 0.5,
            "strata": RNG.choice(["north", "south"], 400),
        },
    ),
}
VAGUE = {"alpha": 2, "tau": 100.0, "slab": 100.0}


def keywords(family):
    return {"weights": WEIGHTS, "offset": OFFSET} | CASES[family][1]


@functools.cache
def fitted(family):
    return jbridge.fit(X, CASES[family][0], family, **keywords(family), **VAGUE)


@functools.cache
@stand_in()
def approximated(family):
    """For what holds of any draws near the truth."""
    return jbridge.fit(X, CASES[family][0], family, **keywords(family), **VAGUE)
