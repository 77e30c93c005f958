"""A few small runs in version 3, which between them have what version 2 had no name for.

`python -m tests.released.runs_3 FOLDER` saved them. Never remake them.
"""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jbridge
from jbridge.sklearn import BridgeRegressor
from tests.released import freeze, objects, runs

LENGTHS = {"num_chains": 1, "num_samples": 4, "num_warmup": 100}
_TWINS = np.column_stack([runs.X, runs.X[:, 0] + 0.01 * runs.NOISE[0, :30]])
_SWEEP = jbridge.sweep(*jbridge.stable.moves, jbridge.moves.Jump())
CASES = {
    "formula": runs.Case(
        runs.STUDY,
        "health ~ dose * age + center(exposure) + I(accuracy - accuracy.min()) + site",
        {"family": "logistic", "positive": "ill", "unshrunk": ["center(exposure)"]},
    ),
    "collinear": runs.Case(_TWINS, runs.Y, {"sampler": _SWEEP}),
    "own": runs.CASES["own"],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    (folder := Path(sys.argv[1])).mkdir()
    fits, expected = {name: case.fit(**LENGTHS) for name, case in CASES.items()}, {}
    for name, posterior in fits.items():
        posterior.save(folder / f"{name}.npz")
        answers = freeze.predictions(posterior, CASES[name].table)
        answers |= freeze.leaves({"memory": posterior._record.state.memory})
        expected |= {f"{name}/{key}": x for key, x in answers.items()}
    np.savez_compressed(folder / "expected.npz", **expected)
    pickled = objects.parameters() | {
        "estimator": BridgeRegressor(sampler=objects.samplers()[-1]),
        "posterior": fits["collinear"],
        "summary": fits["collinear"].summary(),
        "selection": fits["collinear"].select(size=2),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickled))
