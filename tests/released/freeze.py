"""Record what a release saves, for the tests beside this to hold later ones to.

Run it once, in a checkout of the release: `python -m tests.released.freeze FOLDER`, for a new
folder here that is named after the commit. First add to `runs.py` whatever is new in its files.
Then run `objects.py` there too.
"""

import dataclasses
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jbridge
import jbridge.sklearn
from tests.released import runs

LENGTHS = {"num_chains": 2, "num_samples": 8, "num_warmup": 100}
ROWS = 8  # the first ones, which have no missing value and no level that the fit did not see


def read(path):
    """The header and the arrays of a saved run, by NumPy alone."""
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


def stored(posterior):
    """What `read` finds once it is saved."""
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(Path(folder, "run.npz"))
        return read(Path(folder, "run.npz"))


def plain(value):
    """A prior as JSON holds it, whatever its `repr` becomes."""
    if dataclasses.is_dataclass(value):
        names = [each.name for each in dataclasses.fields(value) if not each.name.startswith("_")]
        return {"class": type(value).__name__} | {x: plain(getattr(value, x)) for x in names}
    if isinstance(value, dict):
        return {name: plain(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.__name__ if callable(value) else np.asarray(value).tolist()


def facts(posterior):
    names = "names", "classes", "dropped_rows", "priors", "sampler", "solver"
    return {name: plain(getattr(posterior, name)) for name in names}


def predictions(posterior, table):
    """For the rows that were fitted, and for the same read again as new ones."""
    answers = {}
    for name, rows in {"fitted": None, "new": table[:ROWS]}.items():
        answers[f"{name} predict"] = posterior.predict(rows)[:ROWS]
        if "event" in posterior._record.problem.data.per_row:
            curves = posterior.survival(rows, times=[1.2, 2.0])
            answers[f"{name} survival"] = np.stack(curves[1:])[:, :ROWS]
        else:
            answers[f"{name} predict_draws"] = posterior.predict_draws(rows, seed=0)[:, :2, :ROWS]
    return answers | {"log_likelihood": posterior.log_likelihood()[:, :2, :ROWS]}


def log_density(posterior):
    """At each draw, of the model that `extend` would sample. No public name gives that model."""
    record = posterior._record
    scaled, model = record.problem.scale(record.draws), record.problem.model()
    positions = {name: np.concatenate(scaled[name]) for name in record.state.position}
    return {"value": jax.jit(jax.vmap(jbridge.logdensity, (None, 0)))(model, positions)}


def estimates(estimator, table):
    methods = [x for x in ("predict", "predict_proba") if hasattr(estimator, x)]
    attributes = {name: getattr(estimator, name) for name in ("coef_", "intercept_")}
    return attributes | {name: getattr(estimator, name)(table) for name in methods}


def results(pickled):
    """What a summary, a selection and a cross-validation hold, and what follows from that alone."""
    summary, selection, validation = (pickled[x] for x in ("summary", "selection", "validation"))
    chosen = "names", "beta", "intercept", "size", "loss"
    scores = "log_score", "prediction", "fold", "total", "standard_error"
    return {
        **{f"summary {name}": x for name, x in summary.draws.items()},
        **{f"summary dose {x}": summary["dose"][x] for x in ("mean", "sd", "lower", "upper")},
        **{f"selection {name}": getattr(selection, name) for name in chosen},
        **{f"selection path {name}": x for name, x in selection.path.items()},
        "selection predict": selection.predict(runs.CASES["logistic"].table),
        **{f"validation {name}": getattr(validation, name) for name in scores},
        "validation compare": validation.compare(validation),
    }


def leaves(run):
    """Each array of a `Run`, by its path."""
    paths = jax.tree.leaves_with_path(run)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): x for path, x in paths}


def pickled_objects(posteriors):
    logistic, wide = posteriors["logistic"], runs.CASES["wide"]
    estimators = {
        name: getattr(jbridge.sklearn, cls)(**options, **LENGTHS).fit(table, y)
        for name, (cls, table, y, options) in runs.ESTIMATORS.items()
    }
    run = jbridge.sample(jax.random.key(0), runs.logistic_model(), **LENGTHS)
    return estimators | {
        "posteriors": {name: posteriors[name] for name in runs.PICKLED},
        "summary": logistic.summary(),
        "selection": logistic.select(size=2),
        "validation": jbridge.cross_validate(wide.table, wide.y, folds=2, **LENGTHS),
        "run": jax.device_get(run),
    }


def main(folder):
    warnings.simplefilter("ignore", jbridge.MixingWarning)
    jax.config.update("jax_enable_x64", True)
    folder.mkdir()  # so that nothing frozen is ever remade

    posteriors = {name: case.fit(**LENGTHS) for name, case in runs.CASES.items()}
    pickled = pickled_objects(posteriors)
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickled))
    for name, posterior in posteriors.items():
        posterior.save(folder / f"{name}.npz")

    # Every answer is from an object that has never been saved, so that a lossy `save` shows.
    run = pickled["run"]
    expected = {"results": results(pickled), "run": leaves(run)}
    for name in runs.ESTIMATORS:
        posteriors[name] = pickled[name].posterior_
        expected[f"{name} estimates"] = estimates(pickled[name], runs.TABLES[name])
        expected[f"{name} arrays"] = stored(posteriors[name])[1]
    for name, posterior in posteriors.items():
        expected[f"{name} predictions"] = predictions(posterior, runs.TABLES[name])
        expected[f"{name} log density"] = log_density(posterior)
    write_json(folder / "facts.json", {name: facts(x) for name, x in posteriors.items()})
    flat = {f"{group}/{name}": x for group, each in expected.items() for name, x in each.items()}
    np.savez_compressed(folder / "expected.npz", **flat)


def write_json(path, contents):
    lines = [f" {json.dumps(name)}: {json.dumps(each)}" for name, each in contents.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
