"""What a file says of a user's functions and objects, and how it knows them when passed again."""

import dataclasses
import json
import math
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.core.family import Family
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.parameter import Parameter
from jbridge._src.core.parametric import with_defaults
from jbridge._src.core.part import fields_of, require_part
from jbridge._src.core.prior import Prior, Setting, blocks_of
from jbridge._src.io import values
from jbridge._src.priors.blockwise import Blockwise
from jbridge._src.runs.plain_numbers import plain
from jbridge._src.runs.record import Record
from jbridge._src.runs.unsaved_code import Unsaved, UnsavedFamily, UnsavedFunction, UnsavedPrior
from jbridge._src.samplers.choice import SAMPLERS
from jbridge._src.samplers.sweep import Sampler, sweep

_PROBE_POINTS = (0.01, 0.3, 1.0, 3.0, 100.0)


def parts_of(record: Record) -> dict[str, Any]:
    """The family, the prior and the sampler, unless a name and keywords stand for them."""
    family, prior, sampler = record.problem.family, record.problem.prior, record.schedule.sampler
    is_own = {
        "family": values.identify(family)[0] != "family",
        "prior": "prior" in shorthand.prior_keywords(prior) and _holds_code(prior),
        "sampler": not has_name(sampler),
    }
    parts = {"family": family, "prior": prior, "sampler": sampler}
    return {keyword: part for keyword, part in parts.items() if is_own[keyword]}


def has_name(sampler: Any) -> bool:
    """Whether it is the built-in sampler of its name."""
    if isinstance(sampler, Unsaved) or sampler.name not in SAMPLERS or sampler.is_changed:
        return False
    return values.pack(sampler.moves) == values.pack(SAMPLERS[sampler.name].moves)


def _holds_code(prior: Any) -> bool:
    priors = [block.prior for block in blocks_of(prior)]
    return any(
        values.identify(x)[0] != "prior" or any(map(callable, fields_of(x).values()))
        for x in priors
    )


def describe(part: Any, record: Record) -> dict[str, Any]:
    """Its entry in the header's `own`."""
    if isinstance(part, Unsaved):
        return part.saved
    description = {"name": part.name, "text": repr(part)}
    if isinstance(part, Sampler):
        description |= {"moves": list(map(values.pack, part.moves)), "changed": part.is_changed}
    elif isinstance(part, Prior):
        declared = capabilities.placed(part, record.problem.placement).parameters()
        description |= {"name": "blockwise"} if isinstance(part, Blockwise) else {}
        description["object"] = values.pack(shorthand.prior_keywords(part))
        description["parameters"] = list(map(_describe_parameter, declared))
    else:
        kind, name = values.identify(part)
        description |= {} if kind == "own" else {"name": name}
        description["object"] = values.pack(part)
        description["parameters"] = list(map(_describe_parameter, part.parameters()))
        description["predictors"] = part.predictors
    return json.loads(json.dumps(description))


def _describe_parameter(parameter: Parameter) -> dict[str, Any]:
    return {
        "name": parameter.name,
        "shape": parameter.shape,
        "support": "real" if callable(parameter.support) else parameter.support,
        "units": parameter.units,
        "shift": parameter.shift,
        "labels": parameter.labels,
        "kind": parameter.kind,
    }


def restore(keyword: str, saved: dict[str, Any], probed: np.ndarray) -> Any:
    """A sweep of built-in moves is rebuilt. Anything else needs the user's code."""
    if keyword != "sampler":
        return {"family": UnsavedFamily, "prior": UnsavedPrior}[keyword](saved, probed)
    moves = saved["moves"]
    kinds = {x["kind"] for move in moves for x in (move, *move["fields"].values())}
    if not saved["changed"] and kinds <= {"move", "number", "plain"}:
        return sweep(*map(values.unpack, moves), name=saved["name"])
    return Unsaved(saved, probed)


def probe(code: Any, record: Record) -> np.ndarray:
    """A few of its values, or of its log densities. They tell it from other code."""
    if isinstance(code, Unsaved | UnsavedFunction):
        return code.probed
    if isinstance(code, Sampler):
        return np.zeros(0)
    with jax.enable_x64(True):
        if not isinstance(code, Family | Prior):
            return np.array([code(jax.numpy.float64(x)) for x in _PROBE_POINTS], np.float64)
        problem, data, draw = record.problem, record.problem.data, _first_draw(record)
        if isinstance(code, Family):
            rows = np.flatnonzero(data.counts)[:5]
            given = code.values(draw) | draw | {name: x[rows] for name, x in data.per_row.items()}
            shape = len(rows), *capabilities.predictor_shape(code)
            eta = jax.numpy.linspace(-1, 1, math.prod(shape)).reshape(shape)
            densities = code.log_likelihood(eta, jax.numpy.asarray(data.y[rows]), given)
        else:
            beta = jax.numpy.linspace(0.1, 3, len(problem.shrunk_names))
            setting = Setting(len(beta), lambda: 1.0)  # without the family, which may be absent
            code = capabilities.placed(code, problem.placement).checked(Inputs(beta.dtype), setting)
            each = code.log_density(beta, draw)
            densities = np.concatenate([each[block.index][-5:] for block in blocks_of(code)])
        return np.append(densities, code.log_prior(draw))


def _first_draw(record: Record) -> dict[str, Any]:
    """Or the first chain's position, if the run is still warming up."""
    if any(x.size for x in record.draws.values()):
        return {name: jax.numpy.asarray(x[0, 0]) for name, x in record.draws.items()}
    return {name: jax.numpy.asarray(x[0]) for name, x in record.state.position.items()}


def code_of(record: Record) -> dict[str, Any]:
    """What `load` would have to be given."""
    functions = {name: x for name, x in record.problem.priors.items() if callable(x)}
    code = functions | parts_of(record)
    if (formula := record.problem.data.origin.formula) and formula.context is not None:
        code["formula"] = formula.text, formula.context
    return {name: x for name, x in code.items() if not isinstance(x, Unsaved | UnsavedFunction)}


def supply(record: Record, code: dict[str, Any]) -> Record:
    """The record with the user's functions and objects in place, if they are the ones it had."""
    if "formula" in code:
        code, record = dict(code), _with_formula(record, *code["formula"])
        del code["formula"]
    problem, schedule, family = record.problem, record.schedule, record.problem.family
    priors, parts = shorthand.prior_keywords(problem.prior), parts_of(record)
    if not problem.shrinks:  # so the prior that `fit` was given went unused
        code = {name: x for name, x in code.items() if name not in shorthand.PRIOR_KEYWORDS}
    if "prior" in code:
        code = code | {"prior": shorthand.read_prior(code["prior"])}
    if "prior" in code and "prior" in priors:  # it may lack the defaults that `fit` gave it
        whole = dataclasses.replace(problem, family=code.get("family", family))
        fixed, learnt = (whole.posed(plain(code["prior"]), x) for x in (False, True))
        sampled = capabilities.placed(learnt, whole.placement).sampled
        code["prior"] = learnt if set(sampled) <= set(record.state.position) else fixed
    for name, value in code.items():
        if name in parts:
            _require_same(name, value, parts[name], record)
        elif name in ("family", "sampler"):
            _require_same_named(name, value, record)
            fields = fields_of(value) if name == "family" else {}
            for keyword in (x for x in fields if callable(fields[x])):
                _require_same_function(keyword, fields[keyword], getattr(family, keyword), record)
                family = family.replace(**{keyword: fields[keyword]})
        elif name == "prior":  # a built-in one, which may hold the functions
            priors |= _functions_in(value, priors, record)
        elif name in shorthand.family_keywords(family)[0]:
            _require_same_function(name, value, getattr(family, name), record)
            family = family.replace(**{name: value})
        else:
            _require_same_function(name, value, priors.get(name), record)
            priors[name] = value
    parts |= {name: value for name, value in code.items() if name in parts}
    prior = parts.get("prior") or shorthand.from_prior_keywords(priors)
    return dataclasses.replace(
        record,
        problem=dataclasses.replace(problem, family=parts.get("family", family), prior=prior),
        schedule=dataclasses.replace(schedule, sampler=parts.get("sampler", schedule.sampler)),
    )


def _with_formula(record: Record, text: str, context: Any) -> Record:
    data = record.problem.data
    if data.origin.formula is None:
        raise ValueError("The saved run had no formula.")
    origin = dataclasses.replace(data.origin, formula=data.origin.formula.supplied(text, context))
    problem = dataclasses.replace(record.problem, data=dataclasses.replace(data, origin=origin))
    return dataclasses.replace(record, problem=problem)


def _require_same_named(name: str, value: Any, record: Record) -> None:
    """It need not be passed, but may be. A family may lack the defaults that `fit` gave it."""
    family, sampler = record.problem.family, record.schedule.sampler
    is_same = value == sampler
    if name == "family" and (is_same := type(value) is type(family)):
        is_same = values.pack(with_defaults(value, fields_of(family))) == values.pack(family)
    if not is_same:
        raise ValueError(
            f"{name} differs from the built-in one that the run used, and cannot change."
        )


def _functions_in(prior: Any, saved: dict[str, Any], record: Record) -> dict[str, Any]:
    keywords = shorthand.prior_keywords(prior)
    for name, value in keywords.items():
        if callable(value):
            _require_same_function(name, value, saved.get(name), record)
        elif name not in saved or values.pack(value) != values.pack(saved[name]):
            raise ValueError(f"prior differs from the one that the run used, which had {saved}.")
    return {name: value for name, value in keywords.items() if callable(value)}


def _require_same_function(name: str, function: Any, saved: Any, record: Record) -> None:
    if not isinstance(saved, UnsavedFunction):
        raise ValueError(f"The saved run had no function for {name}, and its priors cannot change.")
    if not callable(function):
        raise TypeError(f"{name} must be the function that the run used, but is {function!r}.")
    if not _agree(function, saved, record):
        raise ValueError(
            f"{name} gives other values than the function that the run used ({saved.__name__}), so "
            "new draws would come from another posterior."
        )


def _require_same(keyword: str, part: Any, old: Any, record: Record) -> None:
    if keyword != "sampler":
        require_part(keyword, part, Family if keyword == "family" else Prior)
    elif not isinstance(part, Sampler):
        raise TypeError(f"sampler must be the object that the run used, but is {part!r}.")
    # Its text may hold a function's address, which differs from process to process.
    new, saved = (values.comparable(describe(x, record) | {"text": None}) for x in (part, old))
    if new != saved or not _agree(part, old, record):
        raise ValueError(
            f"{keyword} differs from the one that the run used, {old!r}, in its class, its fields "
            "or its values. New draws would not continue the old ones."
        )


def _agree(new: Any, old: Any, record: Record) -> bool:
    # Loose enough for a function that holds float32 constants, on other hardware.
    return np.allclose(probe(new, record), probe(old, record), rtol=1e-6, equal_nan=True)
