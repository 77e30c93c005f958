"""Version 2 took its names from the classes and from the moves' memory, and left some keys out."""

import re
from typing import Any

# What a missing key meant. The first eight were optional, and the rest are new.
_DEFAULTS: dict[str, Any] = {
    "factors": (),
    "unweighted": (),
    "merged": False,
    "row_levels": {},
    "terms": {},
    "named_inputs": {},
    "dropped": (),
    "formula": None,
    "shears": (),
    "random": (),
    "guarded": (),
    "survey": False,
    "y_epsilon": 2.0**-52,
}
_FAMILIES = (
    *("cox", "exponential_power", "gaussian", "logistic", "multinomial", "negative_binomial"),
    *("ordinal", "poisson", "probit", "quantile", "student_t"),
)
_PRIORS = ("bridge", "horseshoe", "penalty")
_FUNCTIONS = {
    "own_log_likelihood": "function",
    "own_log_prior": "log_prior",
    "own_mean": "mean",
    "own_simulate": "simulate",
}
# For each built-in move, the old and the new names of its tuning. Other memory is a user's.
_TUNING: dict[str, dict[str, str]] = {
    "backup": {
        "period": "period",
        r"(\w+)/size": r"\1/step_size",
        r"(\w+)/acceptance": r"\1/acceptance",
    },
    "blocks": {"signal": "signal"},
    "box": {"omega": "omega", "omega_given": "omega_given"},
    "hamiltonian": {
        "angle": "angle",
        "fit/centre": "centre",
        "fit/slope": "gradient",
        "fit/linear": "linear",
        "fit/frozen/gram": "metric",
        "fit/frozen/diagonal": "metric_diagonal",
        "fit/frozen/weights": "metric_weights",
        "seen/theta": "mean_coefficients",
        "seen/slope": "mean_slope",
        "seen/curvature": "mean_curvature",
    },
    "nested": {"order": "order", "moments/mean": "mean", "moments/variance": "variance"},
}
_MEMORY = re.compile(r"memory/((?:tuned(?:_\d+)?/)?(\w+?)(?:_\d+)?)/(.+)")
# These were not learnt, and are computed again.
_CACHES = re.compile(
    r"memory/tuned(_\d+)?/(last/\w+|backup/data)"
    r"|memory/(tuned(_\d+)?/)?nested(_\d+)?/ordered/(gram|mark|order)"
)


def upgrade(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    header = _DEFAULTS | header | {"version": 3}
    header["priors"] = _value(header["priors"])
    header["own"] = {keyword: _own(keyword, part) for keyword, part in header["own"].items()}
    if formula := header["formula"]:
        header["formula"] = formula | {
            "state": {"transforms": formula["state"]},
            "dot": formula["variables"],
            "responses": (),
            "literal": True,
        }
    return header, upgrade_arrays(arrays)


def upgrade_arrays(arrays: dict[str, Any]) -> dict[str, Any]:
    return {_name(name): x for name, x in arrays.items() if not _CACHES.fullmatch(name)}


def _name(name: str) -> str:
    if name == "draws/first levels":
        return "first_levels"
    if match := _MEMORY.fullmatch(name):
        place, move, entry = match.groups()
        for old, new in _TUNING.get(move, {}).items():
            if found := re.fullmatch(old, entry):
                return f"tuning/{place}/{found.expand(new)}"
    return name


def _own(keyword: str, part: dict[str, Any]) -> dict[str, Any]:
    part = _value(part)
    if keyword != "family":
        return part
    if (
        part["object"]["name"] == "FromFunction"
        and "own_log_likelihood" in part["object"]["fields"]
    ):
        fields = {new: part["object"]["fields"][old] for old, new in _FUNCTIONS.items()}
        part["object"] = {"kind": "from_log_likelihood", "name": part["name"], "fields": fields}
    # Only their number was kept.
    predictors = [str(x) for x in range(sum(part.pop("class_shape", ())))]
    return part | {"predictors": predictors}


def _value(value: Any) -> Any:
    """With each built-in object's kind saying what it is."""
    if isinstance(value, list | tuple):
        return list(map(_value, value))
    if not isinstance(value, dict):
        return value
    value = {key: _value(x) for key, x in value.items()}
    if value.get("kind") != "built_in":
        return value
    name = value["name"]
    kind = "prior" if name in _PRIORS else "family" if name in _FAMILIES else "move"
    return value | {"kind": kind} | ({"fields": {}} if name == "tuned" else {})
