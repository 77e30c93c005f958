"""An `Origin` in a file's header. A formula's text is kept to be shown and compared, never run."""

from typing import Any

import numpy as np

from jbridge._src.io import schema
from jbridge._src.tables.formulas.formula import Formula
from jbridge._src.tables.origin import Origin


def pack(origin: Origin) -> dict[str, Any]:
    return {
        "named_inputs": dict(origin.named),
        "dropped": origin.dropped,
        "survey": origin.is_survey,
        "formula": origin.formula and _pack_formula(origin.formula),
    }


def unpack(header: dict[str, Any]) -> Origin:
    return Origin(
        named=tuple(header["named_inputs"].items()),
        dropped=tuple(header["dropped"]),
        formula=header["formula"] and _unpack_formula(header["formula"]),
        is_survey=header["survey"],
    )


def _pack_formula(formula: Formula) -> dict[str, Any]:
    stored = {key: name for name, key in schema.FORMULA_STATE.items()}
    # A literal formula's state is that of its transforms alone.
    state = (
        {schema.FORMULA_STATE["transforms"]: formula.state} if formula.is_literal else formula.state
    )
    return {
        "text": formula.text,
        "variables": formula.variables,
        "state": {stored[key]: _pack_state(x) for key, x in state.items()},
        "levels": formula.levels,
        "sample": formula.sample,
        "dot": formula.dot,
        "responses": formula.responses,
        "literal": formula.is_literal,
    }


def _unpack_formula(saved: dict[str, Any]) -> Formula:
    state = {schema.FORMULA_STATE[name]: _unpack_state(x) for name, x in saved["state"].items()}
    return Formula(
        text=str(saved["text"]),
        variables=tuple(saved["variables"]),
        state=state[schema.FORMULA_STATE["transforms"]] if saved["literal"] else state,
        levels={name: tuple(labels) for name, labels in saved["levels"].items()},
        sample=saved["sample"] and tuple(saved["sample"]),
        dot=tuple(saved["dot"]),
        responses=tuple(saved["responses"]),
        is_literal=saved["literal"],
    )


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
