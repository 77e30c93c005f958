"""A run as the named arrays and header of docs/file-format.md, which every later version must read.

Names are spelled out here, so that renaming a field in the code cannot change the format.
"""

import dataclasses
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.files import archive, origins, own, values, version_1
from jbridge._src.model import shorthand
from jbridge._src.moves.samplers import SAMPLERS
from jbridge._src.protocols.family import Family, row_rules
from jbridge._src.protocols.parametric import with_defaults
from jbridge._src.protocols.part import built_in, fields_of
from jbridge._src.protocols.state import State
from jbridge._src.runs.absent import Absent, AbsentFunction
from jbridge._src.runs.plain import plain
from jbridge._src.runs.problem import FIRST_LEVELS, GUARDS, Guard, Problem
from jbridge._src.runs.record import Record, Schedule
from jbridge._src.tables.data import Data
from jbridge._src.tables.encoding import Encoding, Unweighted
from jbridge._src.tables.scaling import Scaling, Shear

Arrays = dict[str, np.ndarray]

_ROWS = ("y", "weights", "offset")
_SCALING = ("x_centre", "x_scale", "y_centre", "y_scale", "kept")
_GUARD = ("fits", "coefficients")
_CSR = ("data", "indices", "indptr")
_COLUMN_PRIORS = ("slab", "intercept_prior", "unshrunk_prior")


def pack(record: Record) -> tuple[dict[str, Any], Arrays]:
    problem, schedule, state = record.problem, record.schedule, record.state
    data, encoding, parts = problem.data, problem.data.encoding, own.parts_of(record)
    priors = {name: x for name, x in problem.priors.items() if name not in parts}
    settings = shorthand.family_keywords(problem.family)[1]
    header = {
        "version": archive.VERSION,
        "family": problem.family.name,
        "settings": {name: values.pack(x) for name, x in settings.items()},
        "intercept": problem.intercept,
        "standardize": problem.standardize,
        "unshrunk": problem.unshrunk,
        "priors": {name: values.pack(prior) for name, prior in priors.items()},
        "own": {keyword: own.describe(part, record) for keyword, part in parts.items()},
        "solver": problem.solver,
        "sampler": schedule.sampler.name,
        "seed": schedule.seed,
        "num_warmup": schedule.num_warmup,
        "thin": schedule.thin,
        "record": schedule.record,
        "columns": encoding.sources,
        "categories": encoding.levels,
        "named": encoding.is_named,
        "classes": data.classes,
        "factors": problem.scaling.factors,
        "shears": problem.scaling.shears,
        "random": encoding.random,
        "guarded": problem.guarded,
        "unweighted": encoding.unweighted,
        "merged": problem.merges_rows,
        "y_epsilon": data.y_epsilon,
        "row_levels": dict(data.row_levels),
        "terms": dict(encoding.terms),
        **origins.pack(data.origin),
    }
    is_dense = isinstance(data.X, np.ndarray)
    groups = {
        "data": _fields(data, (*_ROWS, "X") if is_dense else _ROWS),
        "per_row": data.per_row,
        "sparse_X": {} if is_dense else _fields(data.X, _CSR),
        "scaling": _fields(problem.scaling, _SCALING),
        "guard": _fields(problem.guard, _GUARD) if problem.guard else {},
        "functions": {name: values.probe(f) for name, f in priors.items() if callable(f)}
        | {keyword: own.probe(part, record) for keyword, part in parts.items()},
        "draws": record.draws,
        "info": record.info,
        "position": state.position,
        "step_size": state.step_size,
        "state": {"sweep": state.sweep},
        "memory": state.memory,
    }
    return header, _flatten(groups)


def unpack(header: dict[str, Any], arrays: Arrays) -> Record:
    """Raises KeyError, TypeError or ValueError if the parts do not make a run."""
    if header["version"] == 1:
        header, arrays = version_1.upgrade(header, arrays)

    def group(name: str) -> Any:
        return _nest(arrays, f"{name}/")

    parts = {
        x: own.restore(x, saved, arrays[f"functions/{x}"]) for x, saved in header["own"].items()
    }
    keywords = {
        name: values.unpack(packed, lambda name=name: arrays[f"functions/{name}"])
        for name, packed in (header["priors"] | header["settings"]).items()
    }
    column_priors = {name: keywords.pop(name) for name in _COLUMN_PRIORS if name in keywords}
    short = {name: keywords.pop(name) for name in shorthand.PRIOR_KEYWORDS if name in keywords}

    levels = {name: tuple(labels) for name, labels in header["categories"].items()}
    unweighted = tuple(
        Unweighted(x, tuple(y), tuple(z)) for x, y, z in header.get("unweighted", ())
    )
    terms = tuple((name, tuple(x)) for name, x in header.get("terms", {}).items())
    random = tuple(header.get("random", ()))
    encoding = Encoding(
        tuple(header["columns"]), levels, header["named"], unweighted, terms, random
    )
    shears = tuple(Shear(*each) for each in header.get("shears", ()))
    guarded = tuple(header.get("guarded", ()))
    factors = tuple((start, stop) for start, stop in header.get("factors", ()))
    y, weights, offset = (arrays[f"data/{name}"] for name in _ROWS)
    X = _unpack_design(arrays, (len(y), len(encoding.names)))
    row_levels = tuple((name, tuple(x)) for name, x in header.get("row_levels", {}).items())
    classes = tuple(header["classes"]) if header["classes"] else None
    x_centre, x_scale, y_centre, y_scale, kept = (arrays[f"scaling/{name}"] for name in _SCALING)
    problem = Problem(
        data=Data(
            X,
            y,
            weights,
            offset,
            group("per_row"),
            encoding,
            classes,
            row_levels,
            y_epsilon=float(header.get("y_epsilon", Data.y_epsilon)),
            origin=origins.unpack(header),
        ),
        scaling=Scaling(x_centre, x_scale, float(y_centre), float(y_scale), kept, factors, shears),
        family=parts.get("family") or built_in(Family)[header["family"]](**keywords),
        prior=parts.get("prior") or shorthand.from_prior_keywords(short),
        column_priors=column_priors,
        intercept=header["intercept"],
        standardize=header["standardize"],
        unshrunk=tuple(header["unshrunk"]),
        solver=header["solver"],
        merges_rows=header.get("merged", False),
        guard=Guard(guarded, *(arrays[f"guard/{name}"] for name in _GUARD)) if guarded else None,
    )
    schedule = Schedule(
        sampler=parts.get("sampler") or SAMPLERS[header["sampler"]],
        seed=header["seed"],
        num_warmup=header["num_warmup"],
        thin=header["thin"],
        record=tuple(header["record"]),
    )
    sweep: Any = arrays["state/sweep"]
    state = State(group("position"), group("step_size"), sweep, group("memory"))
    record = Record(problem, schedule, state, group("draws"), group("info"))
    _require_shapes(record, arrays)
    return record


def code_of(record: Record) -> dict[str, Any]:
    """What `load` would have to be given."""
    functions = {name: x for name, x in record.problem.priors.items() if callable(x)}
    code = functions | own.parts_of(record)
    if (formula := record.problem.data.origin.formula) and formula.context is not None:
        code["formula"] = formula.text, formula.context
    return {name: x for name, x in code.items() if not isinstance(x, Absent | AbsentFunction)}


def supply(record: Record, code: dict[str, Any]) -> Record:
    """The record with the user's functions and objects in place, if they are the ones it had."""
    if "formula" in code:
        code, record = dict(code), _with_formula(record, *code["formula"])
        del code["formula"]
    problem, schedule, family = record.problem, record.schedule, record.problem.family
    priors, parts = shorthand.prior_keywords(problem.prior), own.parts_of(record)
    if not problem.shrinks:  # so the prior that `fit` was given went unused
        code = {name: x for name, x in code.items() if name not in shorthand.PRIOR_KEYWORDS}
    if "prior" in code:
        code = code | {"prior": shorthand.read_prior(code["prior"])}
    if "prior" in code and "prior" in priors:  # it may lack the defaults that `fit` gave it
        whole = dataclasses.replace(problem, family=code.get("family", family))
        code["prior"] = whole.posed(plain(code["prior"]))
    for name, value in code.items():
        if name in parts:
            own.require_same(name, value, parts[name], record)
        elif name in ("family", "sampler"):
            _require_same_built_in(name, value, record)
            fields = fields_of(value) if name == "family" else {}
            for keyword in (x for x in fields if callable(fields[x])):
                _require_same_function(keyword, fields[keyword], getattr(family, keyword))
                family = family.replace(**{keyword: fields[keyword]})
        elif name == "prior":  # a built-in one, which may hold the functions
            priors |= _functions_in(value, priors)
        elif name in shorthand.family_keywords(family)[0]:
            _require_same_function(name, value, getattr(family, name))
            family = family.replace(**{name: value})
        else:
            _require_same_function(name, value, priors.get(name))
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


def _require_same_built_in(name: str, value: Any, record: Record) -> None:
    """It need not be passed, but may be. A family may lack the defaults that `fit` gave it."""
    family, sampler = record.problem.family, record.schedule.sampler
    is_same = value == sampler
    if name == "family" and (is_same := type(value) is type(family)):
        is_same = values.pack(with_defaults(value, fields_of(family))) == values.pack(family)
    if not is_same:
        raise ValueError(
            f"{name} differs from the built-in one that the run used, and cannot change."
        )


def _functions_in(prior: Any, saved: dict[str, Any]) -> dict[str, Any]:
    keywords = shorthand.prior_keywords(prior)
    for name, value in keywords.items():
        if callable(value):
            _require_same_function(name, value, saved.get(name))
        elif name not in saved or values.pack(value) != values.pack(saved[name]):
            raise ValueError(f"prior differs from the one that the run used, which had {saved}.")
    return {name: value for name, value in keywords.items() if callable(value)}


def _require_same_function(name: str, function: Any, saved: Any) -> None:
    if not isinstance(saved, AbsentFunction):
        raise ValueError(f"The saved run had no function for {name}, and its priors cannot change.")
    if not callable(function):
        raise TypeError(f"{name} must be the function that the run used, but is {function!r}.")
    if not own.values_agree(values.probe(function), saved.values):
        raise ValueError(
            f"{name} gives other values than the function that the run used ({saved.__name__}), so "
            "new draws would come from another posterior."
        )


def _flatten(groups: dict[str, Any], prefix: str = "") -> Arrays:
    flat: Arrays = {}
    for name, x in groups.items():
        flat |= _flatten(x, f"{prefix}{name}/") if isinstance(x, dict) else {prefix + name: x}
    return flat


def _nest(arrays: Arrays, prefix: str) -> dict[str, Any]:
    paths = (key.removeprefix(prefix) for key in arrays if key.startswith(prefix))
    return {
        name: arrays[prefix + name]
        if prefix + name in arrays
        else _nest(arrays, f"{prefix}{name}/")
        for name in dict.fromkeys(path.partition("/")[0] for path in paths)
    }


def _fields(source: Any, names: tuple[str, ...]) -> Arrays:
    return {name: getattr(source, name) for name in names}


def _unpack_design(arrays: Arrays, shape: tuple[int, int]) -> Any:
    if "sparse_X/data" not in arrays:
        return arrays["data/X"]
    import scipy.sparse

    X = scipy.sparse.csr_array(tuple(arrays[f"sparse_X/{name}"] for name in _CSR), shape=shape)
    X.check_format()  # SciPy's products trust the indices
    return X


def _require_shapes(record: Record, arrays: Arrays) -> None:
    problem, (num_chains, num_draws) = record.problem, record.shape
    num_rows, width = len(problem.data.y), len(problem.data.encoding.names)
    classes = capabilities.predictor_shape(problem.family)
    shapes = {"intercept": classes} | {each.name: each.shape for each in problem.parameters}
    shapes |= {FIRST_LEVELS: (len(problem.factors), *classes)} if problem.factors else {}
    shapes |= {GUARDS: (len(problem.guarded), *classes)} if problem.guard else {}
    rules = row_rules(problem.family) if problem.family.is_built_in else {}
    per_row = {*problem.data.per_row, *(name for name in rules if not rules[name].is_optional)}
    wanted: dict[str, tuple[int, ...]] = {
        **{f"data/{name}": (num_rows,) for name in _ROWS},
        **({"data/X": (num_rows, width)} if "data/X" in arrays else {}),
        **{f"scaling/{name}": (width,) for name in ("x_centre", "x_scale", "kept")},
        **{f"draws/{name}": (num_chains, num_draws, *shape) for name, shape in shapes.items()},
        **{f"per_row/{name}": (num_rows,) for name in per_row},
        "draws/beta": (num_chains, num_draws, width, *classes),
        "position/beta": (num_chains, problem.scaled_width, *classes),
        "state/sweep": (num_chains,),
    }
    if problem.guard:
        wanted["guard/coefficients"] = len(problem.guarded), problem.scaling.width
    for name, shape in wanted.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape} instead of {shape}")
