"""A run as the header and the arrays of `schema.py`, and back."""

import math
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.builders import shorthand
from jbridge._src.core.family import row_rules
from jbridge._src.core.state import State
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.scaling import Scaling, Shear
from jbridge._src.families.catalogue import FAMILIES
from jbridge._src.io import byte_matrices, migrations, origins, schema, tuning, user_code, values
from jbridge._src.io.user_code import code_of, supply
from jbridge._src.runs.problem import FIRST_LEVELS, GUARDS, INCLUDED, Guard, Problem
from jbridge._src.runs.record import Record, Schedule
from jbridge._src.runs.tally import Tally, Totals
from jbridge._src.samplers.choice import SAMPLERS
from jbridge._src.tables.data import Data
from jbridge._src.tables.encoding import Encoding, Unweighted

__all__ = ["code_of", "pack", "supply", "unpack"]

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

_COLUMN_PRIORS = ("slab", "intercept_prior", "unshrunk_prior")
_HIDDEN_DRAWS = {"first_levels": FIRST_LEVELS, "guard/effects": GUARDS, "included": INCLUDED}
_STORED = {key: name for name, key in _HIDDEN_DRAWS.items()}


def pack(record: Record) -> tuple[Header, Arrays]:
    problem, schedule, state = record.problem, record.schedule, record.state
    data, scaling, parts = problem.data, problem.scaling, user_code.parts_of(record)
    priors = {name: x for name, x in problem.priors.items() if name not in parts}
    settings = shorthand.family_keywords(problem.family)[1]
    own = {keyword: user_code.describe(part, record) for keyword, part in parts.items()}
    header = {
        "version": schema.VERSION,
        "family": own["family"]["name"] if "family" in own else problem.family.name,
        "settings": {name: values.pack(x) for name, x in settings.items()},
        "priors": {name: values.pack(x) for name, x in priors.items()},
        "own": own,
        "intercept": problem.intercept,
        "standardize": problem.standardize,
        "unshrunk": problem.unshrunk,
        "guarded": problem.guarded,
        "factors": scaling.factors,
        "shears": [(x.factor, x.product, x.amount) for x in scaling.shears],
        "merged": problem.merges_rows,
        "solver": problem.solver,
        "sampler": schedule.sampler.name,
        "seed": schedule.seed,
        "num_warmup": schedule.num_warmup,
        "thin": schedule.thin,
        "record": schedule.record,
        **pack_encoding(data.encoding),
        "classes": data.classes,
        "row_levels": dict(data.row_levels),
        "y_epsilon": data.y_epsilon,
        **origins.pack(data.origin),
    }
    code = {name: x for name, x in priors.items() if callable(x)} | parts
    arrays = {
        **_pack_design(data),
        **({} if data.gaps is None else {"data/gaps": data.gaps}),
        "data/y": data.y,
        "data/weights": data.weights,
        "data/offset": data.offset,
        **{f"per_row/{name}": x for name, x in data.per_row.items()},
        "scaling/x_centre": scaling.x_centre,
        "scaling/x_scale": scaling.x_scale,
        "scaling/kept": scaling.kept,
        "scaling/y_centre": scaling.y_centre,
        "scaling/y_scale": scaling.y_scale,
        **{_STORED.get(name, f"draws/{name}"): x for name, x in record.draws.items()},
        **{f"info/{name}": x for name, x in record.info.items()},
        **{f"position/{name}": x for name, x in state.position.items()},
        **{f"step_size/{name}": x for name, x in state.step_size.items()},
        "state/sweep": state.sweep,
        **tuning.pack(state.memory),
        **{f"functions/{name}": user_code.probe(x, record) for name, x in code.items()},
    }
    if record.tally:
        arrays |= _pack_tally(record.tally)
    if guard := problem.guard:
        arrays |= {"guard/fits": guard.fits, "guard/coefficients": guard.coefficients}
    return header, arrays


def unpack(header: Header, arrays: Arrays) -> Record:
    """Of any version. Raises KeyError, TypeError or ValueError if the parts do not make a run."""
    header, arrays = migrations.upgrade(header, arrays)
    header = {key: header[key] for key in schema.HEADER}
    parts = {
        keyword: user_code.restore(keyword, saved, arrays[f"functions/{keyword}"])
        for keyword, saved in header["own"].items()
    }
    keywords = {
        name: values.unpack(packed, lambda name=name: arrays[f"functions/{name}"])
        for name, packed in (header["priors"] | header["settings"]).items()
    }
    column_priors = {name: keywords.pop(name) for name in _COLUMN_PRIORS if name in keywords}
    shrinkage = {name: keywords.pop(name) for name in shorthand.PRIOR_KEYWORDS if name in keywords}
    problem = Problem(
        data=_unpack_data(header, arrays),
        scaling=_unpack_scaling(header, arrays),
        family=parts.get("family") or FAMILIES[header["family"]](**keywords),
        prior=parts.get("prior") or shorthand.from_prior_keywords(shrinkage),
        column_priors=column_priors,
        intercept=header["intercept"],
        standardize=header["standardize"],
        unshrunk=tuple(header["unshrunk"]),
        solver=header["solver"],
        merges_rows=header["merged"],
        guard=_unpack_guard(header, arrays),
    )
    schedule = Schedule(
        sampler=parts.get("sampler") or SAMPLERS[header["sampler"]],
        seed=header["seed"],
        num_warmup=header["num_warmup"],
        thin=header["thin"],
        record=tuple(header["record"]),
        keep="moments" if "moments/beta/count" in arrays else "draws",
    )
    sweep: Any = arrays["state/sweep"]
    position, step_size = _group(arrays, "position/"), _group(arrays, "step_size/")
    state = State(position, step_size, sweep, tuning.unpack(arrays))
    hidden = {key: arrays[name] for name, key in _HIDDEN_DRAWS.items() if name in arrays}
    _require_shapes(problem, arrays)
    draws = _group(arrays, "draws/") | hidden
    tally = _unpack_tally(arrays, draws) if schedule.keep == "moments" else None
    return Record(problem, schedule, state, draws, _group(arrays, "info/"), tally)


def pack_encoding(encoding: Encoding) -> Header:
    return {
        "columns": encoding.sources,
        "named": encoding.is_named,
        "categories": encoding.levels,
        "random": encoding.random,
        "unweighted": [(x.source, x.labels, x.shares) for x in encoding.unweighted],
        "terms": dict(encoding.terms),
    }


def unpack_encoding(header: Header) -> Encoding:
    return Encoding(
        sources=tuple(header["columns"]),
        is_named=header["named"],
        levels={name: tuple(labels) for name, labels in header["categories"].items()},
        random=tuple(header["random"]),
        unweighted=tuple(Unweighted(x, tuple(y), tuple(z)) for x, y, z in header["unweighted"]),
        terms=tuple((name, tuple(x)) for name, x in header["terms"].items()),
    )


def _unpack_data(header: Header, arrays: Arrays) -> Data:
    encoding = unpack_encoding(header)
    data = Data(
        X=_unpack_design(arrays, (len(arrays["data/y"]), len(encoding.names))),
        y=arrays["data/y"],
        weights=arrays["data/weights"],
        offset=arrays["data/offset"],
        per_row=_group(arrays, "per_row/"),
        encoding=encoding,
        classes=tuple(header["classes"]) if header["classes"] else None,
        row_levels=tuple((name, tuple(x)) for name, x in header["row_levels"].items()),
        y_epsilon=float(header["y_epsilon"]),
        origin=origins.unpack(header),
        gaps=arrays.get("data/gaps"),
    )
    byte_matrices.restore_moments(data, arrays)
    return data


def _unpack_scaling(header: Header, arrays: Arrays) -> Scaling:
    return Scaling(
        x_centre=arrays["scaling/x_centre"],
        x_scale=arrays["scaling/x_scale"],
        kept=arrays["scaling/kept"],
        y_centre=float(arrays["scaling/y_centre"]),
        y_scale=float(arrays["scaling/y_scale"]),
        factors=tuple((start, stop) for start, stop in header["factors"]),
        shears=tuple(Shear(factor=x, product=y, amount=z) for x, y, z in header["shears"]),
    )


def _unpack_guard(header: Header, arrays: Arrays) -> Guard | None:
    if not header["guarded"]:
        return None
    return Guard(tuple(header["guarded"]), arrays["guard/fits"], arrays["guard/coefficients"])


def _pack_tally(tally: Tally) -> Arrays:
    totals = {
        f"moments/{_STORED.get(key, key)}/{name}": getattr(x, field)
        for key, x in tally.totals.items()
        for name, field in schema.MOMENTS.items()
    }
    traces = {f"traces/{_STORED.get(key, f'draws/{key}')}": x for key, x in tally.traces.items()}
    return totals | traces | {"moments/limit": np.array(tally.limit)}


def _unpack_tally(arrays: Arrays, draws: Arrays) -> Tally:
    def totals(prefix: str) -> Totals:
        fields: Any = {
            field: arrays[f"moments/{prefix}/{x}"] for x, field in schema.MOMENTS.items()
        }
        return Totals(**fields | {"count": int(fields["count"])})

    long = {"beta": totals("beta")} | ({INCLUDED: totals("included")} if INCLUDED in draws else {})
    traces = {x: arrays[f"traces/{_STORED.get(x, f'draws/{x}')}"] for x in draws if x not in long}
    tally = Tally(long, traces, draws, int(arrays["moments/limit"]))
    shape = len(draws["beta"]), tally.count
    if any(x.shape[:2] != shape for x in traces.values()) or (
        long["beta"].sums.shape[::2] != (shape[0], math.prod(draws["beta"].shape[2:]))
    ):
        raise ValueError("its moments do not match its draws")
    return tally


def _pack_design(data: Data) -> Arrays:
    if isinstance(X := data.X, ByteMatrix):
        return byte_matrices.pack(data)
    if isinstance(X, np.ndarray):
        return {"data/X": X}
    return {"sparse_X/data": X.data, "sparse_X/indices": X.indices, "sparse_X/indptr": X.indptr}


def _unpack_design(arrays: Arrays, shape: tuple[int, int]) -> Any:
    if "byte_X/fills" in arrays:
        return byte_matrices.unpack(arrays, shape)
    if "sparse_X/data" not in arrays:
        return arrays["data/X"]
    import scipy.sparse

    parts = arrays["sparse_X/data"], arrays["sparse_X/indices"], arrays["sparse_X/indptr"]
    X = scipy.sparse.csr_array(parts, shape=shape)
    X.check_format()  # SciPy's products trust the indices
    return X


def _group(arrays: Arrays, prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _require_shapes(problem: Problem, arrays: Arrays) -> None:
    num_draws = arrays["draws/beta"].shape[1:2]
    axes = {
        "rows": (len(problem.data.y),),
        "columns": (len(problem.data.encoding.names),),
        "bytes": (-(-problem.width // 8),),
        "scaled": (problem.scaling.width,),
        "sampled": (problem.scaled_width,),
        "guarded": (len(problem.guarded),),
        "factors": (len(problem.factors),),
        "predictors": capabilities.predictor_shape(problem.family),
        "chains": arrays["draws/beta"].shape[:1],
        "draws": num_draws,
    }
    shapes = {
        name: sum((axes[axis] for axis in names), ())
        for name, names in schema.ARRAYS.items()
        if names is not None
    }
    row_shape, rules = shapes.pop("per_row/NAME"), row_rules(problem.family)
    for name in {*problem.data.per_row, *(x for x in rules if not rules[x].is_optional)}:
        shapes[f"per_row/{name}"] = row_shape
    for each in problem.parameters:
        shapes[f"draws/{each.name}"] = (*axes["chains"], *num_draws, *each.shape)
    for name, shape in shapes.items():
        is_optional = 0 in shape or name in ("data/X", "data/gaps", "included")
        if (name in arrays or not is_optional) and np.shape(arrays[name]) != shape:
            raise ValueError(f"{name} has shape {np.shape(arrays[name])} instead of {shape}")
