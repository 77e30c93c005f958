"""An `Origin` in a file's header. A formula's text is kept to be shown and compared, never run."""

from typing import Any

import numpy as np

from jbridge._src.tables.formula import Formula
from jbridge._src.tables.origin import Origin


def pack(origin: Origin) -> dict[str, Any]:
    formula = origin.formula
    return {
        "named_inputs": dict(origin.named),
        "dropped": origin.dropped,
        "survey": origin.is_survey,
        "formula": formula
        and {
            "text": formula.text,
            "variables": formula.variables,
            "state": _pack_state(formula.state),
            "levels": formula.levels,
            "sample": formula.sample,
            "dot": formula.dot,
            "responses": formula.responses,
            "literal": formula.is_literal,
        },
    }


def unpack(header: dict[str, Any]) -> Origin:
    formula = None
    if saved := header.get("formula"):
        levels = {name: tuple(labels) for name, labels in saved["levels"].items()}
        state, sample = _unpack_state(saved["state"]), saved["sample"] and tuple(saved["sample"])
        variables = tuple(saved["variables"])
        dot, responses = tuple(saved.get("dot", variables)), tuple(saved.get("responses", ()))
        is_literal = saved.get("literal", True)  # version 2 has none of these three
        formula = Formula(
            str(saved["text"]), variables, state, levels, sample, dot, responses, is_literal
        )
    named = tuple(header.get("named_inputs", {}).items())
    return Origin(named, tuple(header.get("dropped", ())), formula, header.get("survey", False))


def _pack_state(value: Any) -> Any:
    if isinstance(value, dict):  # whose keys need not be text
        return {"pairs": [[_pack_state(key), _pack_state(x)] for key, x in value.items()]}
    if isinstance(value, list | tuple):
        return [_pack_state(x) for x in value]
    if value is None or type(value) in (str, int, float, bool):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"A transform in the formula remembers {value!r}, which cannot be saved.")
    return {"array": array.tolist()}


def _unpack_state(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack_state(x) for x in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])[()]
    return {_unpack_state(key): _unpack_state(x) for key, x in value["pairs"]}
