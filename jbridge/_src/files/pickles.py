"""Opening pickles from the first release, which name modules that have since moved."""

import importlib
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

import numpy as np

from jbridge._src.model import shorthand
from jbridge._src.moves.samplers import SAMPLERS
from jbridge._src.protocols.family import Family
from jbridge._src.protocols.part import built_in
from jbridge._src.protocols.state import State
from jbridge._src.runs.problem import Problem
from jbridge._src.runs.record import Schedule
from jbridge._src.tables.data import Data


class _Data:
    def __setstate__(self, fields: dict[str, Any]) -> None:
        _become(self, Data, fields, per_row={"trials": fields.pop("trials")})


class _Problem:
    def __setstate__(self, fields: dict[str, Any]) -> None:
        name, setting, priors = fields.pop("family"), fields.pop("setting"), fields.pop("priors")
        noise = [priors.pop(x) for x in ("sigma2", "scale") if x in priors]
        family = built_in(Family)[name](*[setting] * (setting is not None), *noise)
        short = {x: priors.pop(x) for x in shorthand.PRIOR_KEYWORDS if x in priors}
        if "trials" not in family.row_keywords:
            fields["data"].per_row.clear()
        prior = shorthand.read_prior(**short)
        _become(self, Problem, fields, family=family, prior=prior, column_priors=priors)


class _Schedule:
    def __setstate__(self, fields: dict[str, Any]) -> None:
        _become(self, Schedule, fields, sampler=SAMPLERS[fields.pop("sampler")])


class _StableState:
    def __new__(cls, *fields: np.ndarray) -> Any:
        return State(*fields, maker="stable")


class _TriangleState:
    def __new__(cls, *fields: np.ndarray) -> Any:
        *common, omega, given = fields
        memory = {} if omega is None else {"box": {"omega": omega, "omega_given": given}}
        return State(*common, memory, "triangle")


def _become(instance: Any, cls: type, fields: dict[str, Any], **more: Any) -> None:
    vars(instance).update(fields, **more)
    instance.__class__ = cls


# For each old module, its classes that need converting, and where the rest now live.
_MODULES: dict[str, tuple[dict[str, type], str]] = {
    "workflow.data": ({"Data": _Data}, ""),
    "workflow.problem": ({"Problem": _Problem}, "runs.absent"),
    "workflow.record": ({"Schedule": _Schedule}, "runs.record"),
    "mcmc.stable": ({"StableState": _StableState}, ""),
    "mcmc.triangle": ({"TriangleState": _TriangleState}, ""),
    "mcmc.base": ({}, "protocols.state"),
    "models.distributions": ({}, "protocols.distributions"),
    **{f"workflow.{x}": ({}, f"tables.{x}") for x in ("encoding", "scaling")},
    **{f"workflow.{x}": ({}, f"fit.{x}") for x in ("classical", "estimators")},
    **{f"workflow.{x}": ({}, f"posterior.{x}") for x in ("posterior", "selection", "summary")},
    **dict.fromkeys(("workflow", "mcmc", "models"), ({}, "")),
}


class _Finder:
    """Asked last, so only for modules that no longer exist."""

    def find_spec(self, name: str, *_: Any) -> Any:
        if name.startswith("jbridge._src.") and name.removeprefix("jbridge._src.") in _MODULES:
            return importlib.machinery.ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        classes, home = _MODULES[module.__name__.removeprefix("jbridge._src.")]
        moved = vars(importlib.import_module(f"jbridge._src.{home}")) if home else {}
        vars(module).update({x: moved[x] for x in moved if isinstance(moved[x], type)} | classes)


def install() -> None:
    sys.meta_path.append(_Finder())
