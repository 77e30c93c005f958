"""Priors, families and moves as JSON. A user's code is only described."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jbridge._src.core.frozen_matrix import FrozenMatrix
from jbridge._src.core.part import Part, fields_of
from jbridge._src.core.placement import ByColumn
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.families.from_function import FromFunction
from jbridge._src.io import schema
from jbridge._src.priors.catalogue import PRIORS
from jbridge._src.runs.unsaved_code import UnsavedFunction

_CATALOGUES: dict[str, Any] = {"family": FAMILIES, "prior": PRIORS, "move": schema.MOVES}


def pack(value: Any) -> dict[str, Any]:
    if isinstance(value, Part):
        kind, name = identify(value)
        fields = {keyword: pack(x) for keyword, x in keywords_of(value).items()}
        return {"kind": kind, "name": name, "fields": fields}
    if callable(value):
        return {"kind": "function", "name": getattr(value, "__name__", "a function")}
    for kind, distribution in schema.DISTRIBUTIONS.items():
        if type(value) is distribution:
            return {"kind": kind} | {
                name: np.asarray(x).tolist() for name, x in vars(value).items()
            }
    if isinstance(value, float | int) and not isinstance(value, bool) and value > -math.inf:
        return {"kind": "infinite"} if value == math.inf else {"kind": "number", "value": value}
    if value is None or isinstance(value, str | bool):
        return {"kind": "plain", "value": value}
    if isinstance(value, FrozenMatrix):
        return {"kind": "matrix"} | {name: list(x) for name, x in vars(value).items()}
    if isinstance(value, dict | ByColumn):
        return {
            "kind": "dict",
            "keys": pack(list(dict(value))),
            "values": pack(list(dict(value).values())),
        }
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == float:
        return {"kind": "array", "value": [None if x == math.inf else x for x in value.tolist()]}
    if isinstance(value, list | tuple):
        if all(x is None or type(x) in (str, int, bool) for x in value):  # most long ones
            return {"kind": "plain", "value": list(value)}
        return {"kind": "list", "items": list(map(pack, value))}
    # Anything else is only ever compared.
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(value)]
    return {"kind": "other", "value": [repr(x.tolist()) for x in leaves if x.dtype != object]}


def unpack(packed: dict[str, Any], function_values: Any = None) -> Any:
    kind = packed["kind"]
    if kind in _CATALOGUES:
        return _CATALOGUES[kind][packed["name"]](
            **{x: unpack(y) for x, y in packed["fields"].items()}
        )
    if kind == "function":
        return UnsavedFunction(packed["name"], function_values())
    if kind == "dict":
        return dict(zip(unpack(packed["keys"]), unpack(packed["values"]), strict=True))
    if kind == "list":
        return tuple(map(unpack, packed["items"]))
    if kind == "array":
        return np.array([math.inf if x is None else x for x in packed["value"]], float)
    if kind == "matrix":
        return FrozenMatrix(*(tuple(packed[name]) for name in ("shape", "places", "values")))
    if kind == "infinite":
        return math.inf
    if kind in ("number", "plain"):
        return packed["value"]
    fields = {
        name: np.array(x) if np.ndim(x) else x for name, x in packed.items() if name != "kind"
    }
    return schema.DISTRIBUTIONS[kind](**fields)


def identify(part: Any) -> tuple[str, str]:
    """Its stored kind and name."""
    for kind, catalogue in _CATALOGUES.items():
        for name, cls in catalogue.items():
            if type(part) is cls:
                return kind, name
    if type(part) is FromFunction:
        return "from_log_likelihood", "from_function"
    return "own", type(part).__name__


def keywords_of(part: Any) -> dict[str, Any]:
    """Those that a user would make it with."""
    if type(part) is FromFunction:
        return {
            "function": part.own_log_likelihood,
            "log_prior": part.own_log_prior,
            "mean": part.own_mean,
            "simulate": part.own_simulate,
        }
    # The fields of `tuned` pick only its first state, and the state is stored.
    return {} if type(part) is schema.MOVES["tuned"] else fields_of(part)


def comparable(packed: Any) -> Any:
    """The same for one object, whatever keywords its class or its base has gained since."""
    if isinstance(packed, list | tuple):
        return list(map(comparable, packed))
    if not isinstance(packed, dict):
        return packed
    if packed.keys() != {"kind", "name", "fields"}:
        return {key: comparable(x) for key, x in packed.items()}
    cls = _CATALOGUES.get(packed["kind"], {}).get(packed["name"])
    defaults = {x.name: pack(x.default) for x in dataclasses.fields(cls)} if cls else {}
    unset = pack(None)
    fields = {x: comparable(y) for x, y in packed["fields"].items() if y != defaults.get(x, unset)}
    return packed | {"fields": fields}
