"""Priors, families and moves as JSON. A user's code is only described."""

import math
from typing import Any

import jax
import numpy as np

from jbridge._src.protocols.distributions import (
    R2,
    Beta,
    Flat,
    Gamma,
    HalfCauchy,
    InverseGamma,
    LogFlatGaps,
    Normal,
)
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.protocols.part import BUILT_IN, Part, fields_of
from jbridge._src.protocols.placement import ByColumn
from jbridge._src.runs.absent import AbsentFunction

_DISTRIBUTIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "beta": (Beta, ("a", "b")),
    "flat": (Flat, ()),
    "gamma": (Gamma, ("shape", "rate")),
    "half_cauchy": (HalfCauchy, ("scale",)),
    "inverse_gamma": (InverseGamma, ("shape", "scale")),
    "log_flat_gaps": (LogFlatGaps, ("scale",)),
    "normal": (Normal, ("loc", "scale")),
    "r2": (R2, ("a", "b")),
}
PROBE_POINTS = (0.01, 0.3, 1.0, 3.0, 100.0)


def probe(function: Any) -> np.ndarray:
    """A function's values at a few points. They stand in for it, to tell it from another."""
    if isinstance(function, AbsentFunction):
        return function.values
    with jax.enable_x64(True):
        return np.array([function(jax.numpy.float64(x)) for x in PROBE_POINTS], np.float64)


def pack(value: Any) -> dict[str, Any]:
    if isinstance(value, Part):
        cls = type(value)
        kind, name = ("built_in", cls.name) if cls.is_built_in else ("own", cls.__name__)
        fields = {field: pack(x) for field, x in fields_of(value).items()}
        return {"kind": kind, "name": name, "fields": fields}
    if callable(value):
        return {"kind": "function", "name": getattr(value, "__name__", "a function")}
    for kind, (distribution, names) in _DISTRIBUTIONS.items():
        if isinstance(value, distribution):
            return {"kind": kind} | {x: np.asarray(getattr(value, x)).tolist() for x in names}
    if isinstance(value, float | int) and not isinstance(value, bool) and value > -math.inf:
        return {"kind": "infinite"} if value == math.inf else {"kind": "number", "value": value}
    if value is None or isinstance(value, str | bool):
        return {"kind": "plain", "value": value}
    if isinstance(value, dict | ByColumn):
        return {
            "kind": "dict",
            "keys": pack(list(dict(value))),
            "values": pack(list(dict(value).values())),
        }
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == float:
        return {"kind": "array", "value": value.tolist()}
    if isinstance(value, list | tuple):
        if all(x is None or type(x) in (str, int, bool) for x in value):  # most long ones
            return {"kind": "plain", "value": list(value)}
        return {"kind": "list", "items": list(map(pack, value))}
    # Anything else is a field of a user's own class, which is only ever compared.
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(value)]
    return {"kind": "other", "value": [repr(x.tolist()) for x in leaves if x.dtype != object]}


def unpack(packed: dict[str, Any], function_values: Any = None) -> Any:
    if packed["kind"] == "built_in":
        return BUILT_IN[packed["name"]](**{x: unpack(each) for x, each in packed["fields"].items()})
    if packed["kind"] == "function":
        return AbsentFunction(packed["name"], function_values())
    if packed["kind"] == "dict":
        return dict(zip(unpack(packed["keys"]), unpack(packed["values"]), strict=True))
    if packed["kind"] == "list":
        return tuple(map(unpack, packed["items"]))
    if packed["kind"] == "array":
        return np.array(packed["value"], float)
    if packed["kind"] == "infinite":
        return math.inf
    if packed["kind"] in ("number", "plain"):
        return packed["value"]
    distribution, names = _DISTRIBUTIONS[packed["kind"]]
    return distribution(*(np.array(packed[x]) if np.ndim(packed[x]) else packed[x] for x in names))


def pack_parameter(parameter: Parameter) -> dict[str, Any]:
    support = "real" if callable(parameter.support) else parameter.support
    names = ("name", "shape", "units", "shift", "labels", "kind")
    return {name: getattr(parameter, name) for name in names} | {"support": support}
