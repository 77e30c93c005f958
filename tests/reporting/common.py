"""One table with an outcome for each family, and stand-in draws of each that the tests share."""

import functools

import numpy as np
import pandas as pd

import jbridge
from tests.stand_in import stand_in

_RNG = np.random.default_rng(0)
SIZE = 240
FRAME = pd.DataFrame(
    {
        "dose": _RNG.uniform(1, 9, SIZE),
        "age": _RNG.normal(50, 10, SIZE),
        "treated": _RNG.integers(0, 2, SIZE),
        "site": _RNG.choice(["east", "north", "west"], SIZE),
    }
)
_ETA = (0.3 * (FRAME.dose - 5) + 0.8 * (FRAME.site == "west") - 0.5 * FRAME.treated).to_numpy()
_LIVES, _ENDS = _RNG.exponential(np.exp(-_ETA)), _RNG.uniform(0, 4, SIZE)
_GRADES = np.digitize(_ETA + _RNG.logistic(size=SIZE), [-0.7, 0.7])
_HEALTH = ["fine", "sick"]
OUTCOMES = {
    "gaussian": {"y": _ETA + _RNG.normal(size=SIZE)},
    "logistic": {
        "y": pd.Categorical.from_codes(1 * (_RNG.logistic(size=SIZE) < _ETA), _HEALTH, True)
    },
    "poisson": {"y": _RNG.poisson(np.exp(_ETA))},
    "cox": {"y": np.minimum(_LIVES, _ENDS), "event": _LIVES < _ENDS},
    "ordinal": {"y": _GRADES},
    "multinomial": {"y": np.array(["low", "mid", "top"])[_GRADES]},
}
Y = OUTCOMES["gaussian"]["y"]


@functools.cache
@stand_in()
def fitted(family):
    return jbridge.fit(FRAME, family=family, **OUTCOMES[family])
