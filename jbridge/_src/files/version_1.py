"""Version 1 of the format, which is version 2 with fixed places for what only built-ins have."""

from typing import Any

import numpy as np

Contents = tuple[dict[str, Any], dict[str, Any]]

# The setting of each family that it can hold.
_SETTINGS = {
    "gaussian": None,
    "logistic": None,
    "quantile": "quantile",
    "exponential_power": "power",
}
_MOVED = {"memory/box/omega": "state/omega", "memory/box/omega_given": "state/omega_given"}
_PRIORS = {"alpha", "nu", "tau", "penalty", "sigma2", "scale"}
_PRIORS |= {"slab", "intercept_prior", "unshrunk_prior"}
_LATER: tuple[str, ...] = ("factors", "unweighted", "merged", "row_levels")
_LATER += ("terms", "named_inputs", "dropped", "formula")
_DATA = ("data/", "per_row/", "sparse_X/")


def upgrade(header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    header, setting = dict(header), _SETTINGS[header["family"]]
    value = {"kind": "number", "value": header.pop("setting")}
    header |= {"version": 2, "settings": {setting: value} if setting else {}, "own": {}}
    moved = {old: new for new, old in _MOVED.items()}
    arrays = {moved.get(name, name): x for name, x in arrays.items()}
    trials = arrays.pop("data/trials")
    return header, arrays | ({"per_row/trials": trials} if header["family"] == "logistic" else {})


def downgrade(header: dict[str, Any], arrays: dict[str, Any]) -> Contents:
    """In version 1 if that can hold the run, so that earlier releases open it too."""
    extras = {name for name in arrays if name.startswith(("memory/", "per_row/"))}
    if (
        header["own"]
        or header["family"] not in _SETTINGS
        or header["sampler"] not in ("stable", "triangle")
        or not set(header["priors"]) <= _PRIORS
        or any(prior["kind"] == "r2" for prior in header["priors"].values())
        or any(header[name] for name in _LATER)
        or any(np.isnan(x).any() for name, x in arrays.items() if name.startswith(_DATA))
        or not extras <= {*_MOVED, "per_row/trials"}
    ):
        return header, arrays
    settings = list(header["settings"].values())
    header = {name: x for name, x in header.items() if name not in ("settings", "own", *_LATER)}
    arrays = {_MOVED.get(name, name): x for name, x in arrays.items()}
    arrays["data/trials"] = arrays.pop("per_row/trials", np.ones_like(arrays["data/y"]))
    return header | {"version": 1, "setting": settings[0]["value"] if settings else None}, arrays
