"""A user's own family, prior or sampler in a file, and how it is recognised when passed again."""

import json
import math
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.files import values
from jbridge._src.model.shorthand import prior_keywords
from jbridge._src.moves.samplers import is_built_in
from jbridge._src.moves.sweep import Sampler, sweep
from jbridge._src.protocols.family import Family
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.protocols.parameter import Parameter
from jbridge._src.protocols.part import fields_of, require_part
from jbridge._src.protocols.prior import Prior, Setting, blocks_of
from jbridge._src.runs.absent import Absent
from jbridge._src.runs.record import Record


def parts_of(record: Record) -> dict[str, Any]:
    """Those that no name and keywords stand for."""
    family, prior, sampler = record.problem.family, record.problem.prior, record.schedule.sampler
    is_own = {
        "family": not family.is_built_in,
        "prior": "prior" in prior_keywords(prior) and _holds_code(prior),
        "sampler": isinstance(sampler, Absent) or not is_built_in(sampler),
    }
    parts = {"family": family, "prior": prior, "sampler": sampler}
    return {keyword: part for keyword, part in parts.items() if is_own[keyword]}


def _holds_code(prior: Any) -> bool:
    if isinstance(prior, Absent):
        return True
    priors = [block.prior for block in blocks_of(prior)]
    return any(not x.is_built_in or any(map(callable, fields_of(x).values())) for x in priors)


def describe(part: Any, record: Record) -> dict[str, Any]:
    if isinstance(part, Absent):
        return part.saved
    description = {"name": part.name, "text": repr(part)}
    if isinstance(part, Sampler):
        description |= {"moves": list(map(values.pack, part.moves)), "changed": part.is_changed}
    else:
        is_prior = isinstance(part, Prior)
        declared = (
            capabilities.placed(part, record.problem.placement) if is_prior else part
        ).parameters()
        description["object"] = values.pack(prior_keywords(part) if is_prior else part)
        description["parameters"] = list(map(values.pack_parameter, declared))
        description |= {"class_shape": [len(x)]} if (x := getattr(part, "predictors", ())) else {}
    return json.loads(json.dumps(description))


def probe(part: Any, record: Record) -> np.ndarray:
    """Its log densities at the first draw. They stand in for its code, to tell it from another."""
    if isinstance(part, Absent | Sampler):
        return getattr(part, "values", np.zeros(0))
    problem, data = record.problem, record.problem.data
    with jax.enable_x64(True):
        draw = {name: jax.numpy.asarray(x[0, 0]) for name, x in record.draws.items()}
        if isinstance(part, Family):
            rows = np.flatnonzero(data.counts)[:5]
            given = draw | {name: x[rows] for name, x in data.per_row.items()}
            eta = jax.numpy.linspace(
                -1, 1, len(rows) * math.prod(capabilities.predictor_shape(part))
            )
            eta = eta.reshape(-1, *capabilities.predictor_shape(part))
            heights = part.log_likelihood(eta, jax.numpy.asarray(data.y[rows]), given)
        else:
            beta = jax.numpy.linspace(0.1, 3, len(problem.shrunk_names))
            setting = Setting(len(beta), lambda: 1.0)  # without the family, which may be absent
            part = capabilities.placed(part, problem.placement).checked(Inputs(beta.dtype), setting)
            each = part.log_density(beta, draw)
            heights = np.concatenate([each[block.index][-5:] for block in blocks_of(part)])
        return np.append(heights, part.log_prior(draw))


def restore(keyword: str, saved: dict[str, Any], probed: np.ndarray) -> Any:
    """A sweep of built-in moves is rebuilt. Anything else needs the user's code."""
    moves = saved.get("moves", ())
    if moves and not saved["changed"] and all(move["kind"] == "built_in" for move in moves):
        return sweep(*map(values.unpack, moves), name=saved["name"])
    if moves:  # a built-in one may have gained a field since, which then has its default
        again = [values.pack(values.unpack(x)) if x["kind"] == "built_in" else x for x in moves]
        saved = saved | {"moves": again}
    declared = tuple(Parameter(**each) for each in saved.get("parameters", ()))
    return Absent(keyword, saved["name"], saved["text"], saved, probed, declared)


def require_same(keyword: str, part: Any, old: Any, record: Record) -> None:
    if keyword != "sampler":
        require_part(keyword, part, Family if keyword == "family" else Prior)
    elif not isinstance(part, Sampler):
        raise TypeError(f"sampler must be the object that the run used, but is {part!r}.")
    # Its text may hold a function's address, which differs from process to process.
    new, saved = (describe(each, record) | {"text": None} for each in (part, old))
    if new != saved or not values_agree(probe(part, record), probe(old, record)):
        raise ValueError(
            f"{keyword} differs from the one that the run used, {old!r}, in its class, its fields "
            "or its values. New draws would not continue the old ones."
        )


def values_agree(first: np.ndarray, second: np.ndarray) -> bool:
    # Loose enough for a function that holds float32 constants, on other hardware.
    return np.allclose(first, second, rtol=1e-6, equal_nan=True)
