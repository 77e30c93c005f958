"""A pickle names an object's class by its public path, so that moving a module breaks none.

Such a pickle is a call of `jbridge._unpickle(path, fields)`.
"""

import copyreg
import dataclasses
import functools
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Callable
from typing import Any

from jbridge._src.core.placement import ByColumn, as_hashable
from jbridge._src.core.state import State
from jbridge._src.families.from_function import FromFunction, from_log_likelihood
from jbridge._src.io import fileformat, tuning, user_code, values
from jbridge._src.model.model import Model
from jbridge._src.posterior.posterior import Posterior
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.samplers.choice import SAMPLERS, tuned
from jbridge._src.samplers.sweep import Sampler, sweep
from jbridge._src.tables.encoding import Encoding
from jbridge._src.tables.formulas.expressions import Names

Fields = dict[str, Any]

_NAMESPACES = ("jbridge", "jbridge.families", "jbridge.priors", "jbridge.moves")
_LEFT_ALONE = (
    Posterior,
    Model,
    BaseException,
    int,
)  # the first pickles itself; the rest are not kept


def _sampler_fields(sampler: Sampler) -> Fields:
    if user_code.has_name(sampler):
        return {"name": sampler.name}
    # What `sweep` made is made again. What `dataclasses.replace` put in its place is kept.
    made, parts = sampler._sweep.sampler(), ("init", "build_kernel", "require_supported")
    changed = {x: getattr(sampler, x) for x in parts if getattr(sampler, x) != getattr(made, x)}
    return {"name": sampler.name, "moves": sampler.moves, **changed}


def as_sampler(name: str, moves: Any = None, **changed: Any) -> Sampler:
    return (
        SAMPLERS[name]
        if moves is None
        else dataclasses.replace(sweep(*moves, name=name), **changed)
    )


def as_context(values: Fields, modules: dict[str, str]) -> Names:
    return Names(values | {x: importlib.import_module(name) for x, name in modules.items()})


def _context_fields(names: Names) -> Fields:
    modules = {x: each.__name__ for x, each in names.items() if inspect.ismodule(each)}
    return {"values": {x: names[x] for x in names if x not in modules}, "modules": modules}


# By a stored name, each class that has no public path, or has fields that are none of a pickle's
# business: the class, its fields, and what makes it again from those.
_DESCRIBED: dict[str, tuple[type, Callable[[Any], Fields], Callable[..., Any]]] = {
    "sampler": (Sampler, _sampler_fields, as_sampler),
    "state": (
        State,
        lambda x: _fields(x) | {"memory": tuning.pack(x.memory)},
        lambda memory, **x: State(memory=tuning.unpack(memory), **x),
    ),
    "tuned move": (type(tuned.moves[0]), lambda _: {}, lambda: tuned.moves[0]),
    "from_log_likelihood": (
        FromFunction,
        lambda x: values.keywords_of(x) | {"parameters": x.parameters()},
        from_log_likelihood,
    ),
    "blocks": (
        Blockwise,
        lambda x: {"blocks": x.as_dict()},
        lambda blocks: Blockwise.from_dict(blocks),
    ),
    "by column": (
        ByColumn,
        lambda x: {"values": dict(iter(x))},
        lambda values: as_hashable(values),
    ),
    "encoding": (Encoding, fileformat.pack_encoding, lambda **x: fileformat.unpack_encoding(x)),
    "formula context": (Names, _context_fields, as_context),
}


def _unpickle(path: str, fields: Fields) -> Any:
    if path in _DESCRIBED:
        return _DESCRIBED[path][2](**fields)
    cls = pkgutil.resolve_name(path)
    items = [fields.pop(name) for name in getattr(cls, "_fields", ())]  # of a named tuple
    instance = cls(*items) if items else object.__new__(cls)
    if fields:
        vars(instance).update(fields)
    return instance


def _fields(instance: Any) -> Fields:
    if isinstance(instance, tuple):
        return instance._asdict() | getattr(instance, "__dict__", {})  # type: ignore[attr-defined]
    return dict(instance.__getstate__() or {})


def _reduce(path: str, fields: Callable[[Any], Fields], instance: Any) -> tuple[Any, ...]:
    return _unpickle, (path, fields(instance))


def install() -> None:
    _unpickle.__module__ = "jbridge"
    vars(sys.modules["jbridge"])["_unpickle"] = _unpickle
    for namespace in _NAMESPACES:
        for name, cls in vars(sys.modules[namespace]).items():
            if isinstance(cls, type) and not issubclass(cls, _LEFT_ALONE):
                copyreg.pickle(cls, functools.partial(_reduce, f"{namespace}:{name}", _fields))
    for name, (cls, fields, _) in _DESCRIBED.items():
        copyreg.pickle(cls, functools.partial(_reduce, name, fields))
