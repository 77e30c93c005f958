"""A run in ArviZ's form: an InferenceData in 0.23, and a DataTree from 1.0."""

from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.errors.extras import import_extra
from jbridge._src.posterior import description, prediction, sandwich
from jbridge._src.runs.problem import Draws
from jbridge._src.runs.record import Record


def convert(record: Record, reported: Draws, log_likelihood: bool, predictive: bool) -> Any:
    """The posterior group has the `reported` draws. LOO needs those for scoring."""
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    problem, draws, data = record.problem, record.draws, record.problem.data
    # A row of weight 0 is absent, and would give LOO a constant to smooth.
    rows = np.flatnonzero(data.counts)
    present = data.present
    coordinates = {
        "chain": np.arange(record.shape[0]),
        "draw": np.arange(record.shape[1]),
        "coefficient": _as_texts(data.encoding.names),
        "shrunk": _as_texts(problem.shrunk_names),
        "row": rows,
    }
    last_axis: dict[str, tuple[str, ...]] = {"beta": ("coefficient",), "y": ("row",)}
    if problem.predictor_labels:
        axis = "class" if problem.predictor_labels == data.classes else "predictor"
        coordinates[axis] = np.array(problem.predictor_labels)
        last_axis |= {"beta": ("coefficient", axis), "intercept": (axis,)}
    names = [*(each.name for each in record.varying), *record.schedule.record]
    labels = {each.name: each.labels for each in record.varying}
    for name in set(names) - set(last_axis):
        shape = draws[name].shape[2:]
        if shape == (len(problem.shrunk_names),) and labels.get(name, True) in (
            True,
            problem.shrunk_names,
        ):
            last_axis[name] = ("shrunk",)
            continue
        last_axis[name] = tuple(f"{name}_dim_{i}" for i in range(len(shape)))
        for axis, length in zip(last_axis[name], shape, strict=True):
            coordinates[axis] = np.array(labels.get(name) or range(length))

    attrs = {"inference_library": "jbridge"}
    if description.modelled_class(problem) and data.classes:
        attrs["modelled_class"] = str(data.classes[1])

    def dataset(arrays: dict[str, np.ndarray], lead: tuple[str, ...] = ("chain", "draw")) -> Any:
        variables = {name: (lead + last_axis.get(name, ()), x) for name, x in arrays.items()}
        used = {axis: coordinates[axis] for axes, _ in variables.values() for axis in axes}
        return xarray.Dataset(variables, used, attrs=attrs)

    groups = {
        "posterior": dataset({name: reported[name] for name in ("beta", *names)}),
        "observed_data": dataset({"y": present.y}, lead=()),
    }
    if record.info:
        groups["sample_stats"] = dataset(record.info)
    # If a row's term depends on the other rows, LOO cannot leave one out.
    if log_likelihood and not capabilities.compares_rows(problem.present_family()):
        advice = "Pass log_likelihood=False."
        scored = sandwich.for_scoring(record).draws
        values = prediction.log_likelihood(problem, scored, present, advice)
        groups["log_likelihood"] = dataset({"y": values})
    if predictive:
        values = prediction.simulate(problem, reported, present.rows, True, record.schedule.seed)
        groups["posterior_predictive"] = dataset({"y": values})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _as_texts(names: tuple[str, ...]) -> np.ndarray:
    """NumPy's own text drops a last NUL, which could make two names one."""
    return np.array(names, object if any(name.endswith("\0") for name in names) else str)
