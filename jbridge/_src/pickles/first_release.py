"""The first release pickled a `Posterior` as its private objects, which hold a version 1 file."""

from typing import Any

import numpy as np

from jbridge._src.core.state import State
from jbridge._src.io import fileformat, tuning, user_code, values
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.runs.unsaved_code import UnsavedFunction


class Fields:
    """Takes the attributes of any private object."""


class OldPosterior:
    def __setstate__(self, fields: dict[str, Any]) -> None:
        record, priors = fields["_record"], fields["_record"].problem.priors
        code = {
            x: f for x, f in priors.items() if callable(f) and not isinstance(f, UnsavedFunction)
        }
        loaded = fileformat.unpack(_header(record), _arrays(record))
        self.__class__ = Posterior  # type: ignore[assignment]
        Posterior.__init__(self, fileformat.supply(loaded, code))  # type: ignore[arg-type]


class OldFunction:
    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.__class__ = UnsavedFunction  # type: ignore[assignment]
        UnsavedFunction.__init__(self, fields["__name__"], fields["values"])  # type: ignore[arg-type]


class StableState:
    def __new__(cls, position: Any, step_size: Any, sweep: Any) -> Any:
        return State(position, step_size, sweep, maker="stable")


class TriangleState:
    def __new__(cls, position: Any, step_size: Any, sweep: Any, omega: Any, given: Any) -> Any:
        arrays = {"tuning/box/omega": omega, "tuning/box/omega_given": given}
        memory = {} if omega is None else tuning.unpack(arrays)
        return State(position, step_size, sweep, memory, maker="triangle")


def _header(record: Any) -> dict[str, Any]:
    problem, schedule = record.problem, record.schedule
    return {
        "version": 1,
        "family": problem.family,
        "setting": problem.setting,
        "intercept": problem.intercept,
        "standardize": problem.standardize,
        "unshrunk": problem.unshrunk,
        "priors": {name: values.pack(prior) for name, prior in problem.priors.items()},
        "solver": problem.solver,
        "classes": problem.data.classes,
        **vars(schedule),
        **fileformat.pack_encoding(problem.data.encoding),
    }


def _arrays(record: Any) -> dict[str, Any]:
    problem, data, state = record.problem, record.problem.data, record.state
    is_dense = isinstance(data.X, np.ndarray)
    groups = {
        "data": {
            x: getattr(data, x) for x in ("y", "weights", "offset", "trials", *["X"] * is_dense)
        },
        "sparse_X": {x: getattr(data.X, x) for x in ("data", "indices", "indptr") if not is_dense},
        "scaling": vars(problem.scaling),
        "functions": {
            x: user_code.probe(f, record) for x, f in problem.priors.items() if callable(f)
        },
        "draws": record.draws,
        "info": record.info,
        "position": state.position,
        "step_size": state.step_size,
        "state": {"sweep": state.sweep},
    }
    arrays = {f"{group}/{name}": x for group in groups for name, x in groups[group].items()}
    return arrays | tuning.pack(state.memory)
