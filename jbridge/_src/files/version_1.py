"""Version 1 of the format, which is version 2 with fixed places for what only built-ins have."""

from typing import Any

Contents = tuple[dict[str, Any], dict[str, Any]]

# The setting of each family that it can hold.
_SETTINGS = {
    "gaussian": None,
    "logistic": None,
    "quantile": "quantile",
    "exponential_power": "power",
}
_MOVED = {"memory/box/omega": "state/omega", "memory/box/omega_given": "state/omega_given"}


def upgrade(header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    header, setting = dict(header), _SETTINGS[header["family"]]
    value = {"kind": "number", "value": header.pop("setting")}
    header |= {"version": 2, "settings": {setting: value} if setting else {}, "own": {}}
    moved = {old: new for new, old in _MOVED.items()}
    arrays = {moved.get(name, name): x for name, x in arrays.items()}
    trials = arrays.pop("data/trials")
    return header, arrays | ({"per_row/trials": trials} if header["family"] == "logistic" else {})
