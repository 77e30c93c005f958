"""Runs whose formula or labels a fit now reads in another way, or refuses.

`python -m tests.released.readings FOLDER` saved them, in a checkout of cd271dd.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jbridge

_RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": _RNG.integers(20, 70, 48),
        "body mass": _RNG.uniform(1, 2, 48),
        "dose": np.resize([1.0, 2.0, 3.0], 48),
        "site": np.resize(["east", "east ", "East", ""], 48),
        "y": _RNG.normal(size=48),
    }
)
FORMULAS = {
    "operators": "y ~ age**2 + I(age^2) + I(~age) + exp10(center(`body mass`)) - dose",
    "labels": "y ~ site + C(dose):site + age:site + I(site == 'east')",
    "dot": "center(exp(y)) ~ . + bs(age, knots=[50, 30])",
    "forgetful": "y ~ I(age - age.min()) + dose",
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, lengths = Path(sys.argv[1]), {"num_chains": 1, "num_samples": 4, "num_warmup": 20}
    fits = {name: jbridge.fit_formula(x, FRAME, **lengths) for name, x in FORMULAS.items()}
    fits["table"] = jbridge.fit(FRAME, "y", **lengths)
    for name, posterior in fits.items():
        posterior.save(folder / f"{name}.npz")
    np.savez(folder / "expected.npz", **{name: x.predict(FRAME) for name, x in fits.items()})
