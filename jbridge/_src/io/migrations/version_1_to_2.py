"""Version 1 had a fixed place for what only the first release's families and samplers need."""

from typing import Any

# The setting of each family that it can hold.
_SETTINGS = {
    "gaussian": None,
    "logistic": None,
    "quantile": "quantile",
    "exponential_power": "power",
}
_MOVED = {"state/omega": "memory/box/omega", "state/omega_given": "memory/box/omega_given"}


def upgrade(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    header, setting = dict(header), _SETTINGS[header["family"]]
    value = {"kind": "number", "value": header.pop("setting")}
    header |= {"version": 2, "settings": {setting: value} if setting else {}, "own": {}}
    arrays = {_MOVED.get(name, name): x for name, x in arrays.items()}
    trials = arrays.pop("data/trials")
    return header, arrays | ({"per_row/trials": trials} if header["family"] == "logistic" else {})
