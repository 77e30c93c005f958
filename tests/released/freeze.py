"""Record what a release offers and saves, for `test_released.py` to hold later ones to.

Run it once, in a checkout of the release: `python -m tests.released.freeze FOLDER`.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse

import jbridge
from jbridge.sklearn import BridgeClassifier, BridgeRegressor

MORE_DRAWS = 3  # few enough that the chain has not yet amplified another machine's rounding


def log_normal(x):
    return -jnp.log(x) - jnp.log(x) ** 2 / 2


def double_pareto(t):
    return 3 * jnp.log1p(t)


def _tables():
    random = np.random.RandomState(0)  # unlike Generator's, its stream never changes
    X = random.standard_normal((30, 3)) * [1, 0.1, 10] + [0, 5, -20]
    y = 2 * X[:, 0] - 0.1 * X[:, 2] + random.standard_normal(30)
    frame = pd.DataFrame({"dose": X[:, 0], "site": random.choice(["north", "east", "west"], 30)})
    sparse = scipy.sparse.csr_array(X * (random.rand(30, 3) < 0.5))
    return X, y, frame, sparse, random.standard_normal((6, 20))


X, Y, FRAME, SPARSE, WIDE = _tables()
LABELS = np.where(np.median(Y) < Y, "well", "ill")
FITS = {
    "categories": (FRAME, Y, {"alpha": jbridge.Beta(2, 2), "unshrunk": "dose"}),
    "labels": (X, LABELS, {"family": "logistic"}),
    "trials": (X, np.arange(30) % 4, {"family": "logistic", "trials": 3, "thin": 2}),
    "sparse": (SPARSE, Y, {}),
    "wide": (WIDE, Y[:6], {}),
    "omega": (X, Y, {"sampler": "triangle", "tau": 0.1, "record": ("omega", "component")}),
    "function": (X, Y, {"nu": log_normal}),
    "penalty": (X, Y, {"penalty": double_pareto, "tau": log_normal}),
    "quantile": (X, Y, {"family": "quantile", "quantile": 0.8, "weights": 1 + X[:, 0] ** 2}),
    "power": (X, Y, {"family": "exponential_power", "power": 1.5, "offset": X[:, 1]}),
}


def answers(posterior, table):
    """What a saved run must go on saying."""
    longer = posterior.extend(MORE_DRAWS)
    return {
        "predict": posterior.predict(table, offset=0),
        "predict_draws": posterior.predict_draws(seed=0)[:, :2],
        "log_likelihood": posterior.log_likelihood()[:, :2],
        "select": posterior.select().beta,
        "summary": np.array(str(posterior.summary())),
        **{f"draws {name}": x[:, -MORE_DRAWS - 1 :] for name, x in longer.draws.items()},
        **{f"info {name}": x[:, -MORE_DRAWS - 1 :] for name, x in longer.info.items()},
    }


def parameters_of(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(value):
    """A function's parameters; or an object's public members, each described in turn."""
    if inspect.isfunction(value):
        return {"parameters": parameters_of(value)}
    if value is jbridge.Model:
        return {"members": {"with_response": describe(value.with_response)}}
    if not inspect.isclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {"members": {name: {} for name in names}}
    own = {
        name: member
        for cls in value.__mro__
        if cls.__module__.startswith("jbridge")
        for name, member in vars(cls).items()
        if not name.startswith("_")
    }
    members = {name: describe(x) if inspect.isfunction(x) else {} for name, x in own.items()}
    if hasattr(value, "_fields"):
        return {"members": members, "fields": list(value._fields)}
    if dataclasses.is_dataclass(value):
        public = [each for each in parameters_of(value) if not each[0].startswith("_")]
        return {"members": members, "parameters": public}
    return {"members": members}


def interface():
    names = ["jbridge", "jbridge.sklearn"]
    names += [f"jbridge.{x}" for x in jbridge.__all__ if inspect.ismodule(getattr(jbridge, x))]
    modules = {name: importlib.import_module(name) for name in names}
    return {
        f"{name}:{export}": describe(getattr(module, export))
        for name, module in modules.items()
        for export in module.__all__
        if not inspect.ismodule(getattr(module, export))
    }


def main(folder):
    warnings.simplefilter("ignore", jbridge.MixingWarning)
    jax.config.update("jax_enable_x64", True)
    lines = [f" {json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items()]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    short, expected = {"num_chains": 2, "num_samples": 20, "num_warmup": 50}, {}
    for name, (table, y, keywords) in FITS.items():
        posterior = jbridge.fit(table, y, **keywords, **short)
        posterior.save(folder / f"{name}.npz")
        expected |= {f"{name}/{key}": x for key, x in answers(posterior, table).items()}

    model = jbridge.linear_model(X, Y, tau=0.1)
    pickled = {
        "regressor": BridgeRegressor(nu=jbridge.Gamma(2, 1), **short).fit(X, Y),
        "classifier": BridgeClassifier(**short).fit(X, LABELS),
        "posterior": jbridge.load(folder / "omega.npz"),
        "absent function": jbridge.load(folder / "function.npz"),
        "summary": jbridge.load(folder / "wide.npz").summary(),
        "selection": jbridge.load(folder / "wide.npz").select(),
        "classical": jbridge.classical(FRAME, Y, nu=1.0),
        "run": jbridge.sample(jax.random.key(0), model, "triangle", **short),
    }
    for name in ("regressor", "classifier"):
        each = answers(pickled[name].posterior_, X)
        expected |= {f"{name}/{key}": x for key, x in each.items()}
    expected["classical/predict"] = pickled["classical"].predict(FRAME)
    more = jbridge.sample(jax.random.key(0), model, state=pickled["run"].state, num_samples=3)
    expected["run/beta"], pickled["run"] = more.draws["beta"], jax.device_get(pickled["run"])
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickled))
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
