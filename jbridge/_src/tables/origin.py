"""How a fit's inputs were got from the user's frame, so that new rows are got in the same way."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import alignment, checks
from jbridge._src.messages import listed, warn
from jbridge._src.tables import frames
from jbridge._src.tables.encoding import as_matrix, title
from jbridge._src.tables.formula import Formula
from jbridge._src.tables.gaps import gaps_in, require_none
from jbridge._src.tables.terms import Evaluated


class FormulaCall(NamedTuple):
    """A formula as the user gave it, and the names that it can see."""

    text: str
    context: Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Origin:
    named: tuple[tuple[str, str], ...] = ()  # each input that was given as a column's name
    dropped: tuple[int, ...] = ()  # the rows that were given a weight of 0 for a missing value
    formula: Formula | None = None
    is_survey: bool = False  # whether the weights were a survey's, before they were scaled

    def new_inputs(self, X: Any, inputs: dict[str, Any]) -> dict[str, Any]:
        """Those that are None come from the same columns as before, if X has them."""
        table = frames.as_table("X", X) if self.named or _has_text(inputs) else None
        keys = set(map(str, table.keys)) if table else set()
        known = {name: column for name, column in self.named if column in keys and name in inputs}
        inputs = inputs | {name: x for name, x in known.items() if inputs[name] is None}
        return inputs | {
            name: dataclasses.replace(table.named(x), title=name)
            for name, x in inputs.items()
            if table and isinstance(x, str) and x in keys
        }


class Gathered(NamedTuple):
    X: Any
    inputs: dict[str, Any]  # y, the weights, the offset and the row keywords
    origin: Origin
    is_absent: np.ndarray | None = None  # the rows that are to leave no trace
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()


def gather(
    X: Any, inputs: dict[str, Any], missing: str, labelled: Any, held_out: Any, reserved: Any
) -> Gathered:
    """y may be a `FormulaCall`. An input that is `labelled` may be one label, or a column's name.

    The columns that are `reserved` are no predictors.
    """
    checks.require_choice("missing", missing, ("error", "drop"))
    call = inputs["y"] if isinstance(inputs["y"], FormulaCall) else None
    if not (call or _has_text(inputs) or missing == "drop" or held_out is not None or reserved):
        return Gathered(X, inputs, Origin())
    alignment.require_one_index(X=X, **inputs)
    table = frames.as_table("X", X)
    keys = list(map(str, table.keys)) if table else []
    named = {
        name: x
        for name, x in inputs.items()
        if isinstance(x, str) and (x in keys or name not in labelled)
    }
    for name, column in [*named.items(), *(("folds or groups", x) for x in reserved)]:
        if column not in keys:
            has = f"X has {listed(keys)}" if table else "X is not a data frame"
            raise ValueError(f"{name}={column!r} names a column, but {has}.")
    inputs = Origin().new_inputs(X, inputs)
    formula, sources = None, [x for x in keys if x not in (*named.values(), *reserved)]
    if call:
        if table is None:
            raise TypeError(f"A formula needs a data frame, not a {type(X).__name__}.")
        formula = Formula.parse(call.text, keys, [*named.values(), *reserved], call.context)
        sources = [*formula.variables, *formula.response_variables(keys)]
        inputs = inputs | {"y": None}
    if table and (named or call or reserved):
        X = {name: table.named(name) for name in sources}

    gaps = _gaps(X, inputs) if missing == "drop" or call else {}
    num_rows = table.num_rows if table else as_matrix(X, is_row=False).shape[0]
    is_out = np.zeros(num_rows, bool) if held_out is None else held_out
    is_dropped = np.any(
        [np.zeros(num_rows, bool), *(gaps.values() if missing == "drop" else ())], 0
    )
    if is_dropped.all():
        raise ValueError(f"Every row has a missing value, in {_described(gaps)}.")
    if is_dropped.any() and held_out is None:
        warn(
            f"Dropped {is_dropped.sum():,} of {num_rows:,} rows for missing values, in "
            f"{_described(gaps)}. They are listed in `dropped_rows`."
        )
    origin = Origin(tuple(named.items()), tuple(np.flatnonzero(is_dropped).tolist()))
    result = Gathered(X, inputs, origin, is_dropped | is_out)
    return _through(formula, table, result, gaps) if formula and table else result


def _through(formula: Formula, frame: frames.Table, given: Gathered, gaps: Any) -> Gathered:
    assert given.is_absent is not None
    used = ~given.is_absent
    for name in {"weights", "trials"} & {x for x in given.inputs if given.inputs[x] is not None}:
        used &= frames.each_row(name, given.inputs[name], frame.num_rows).numbers() != 0
    require_none(gaps_in({name: np.where(x, np.nan, 0) for name, x in gaps.items()}, used))
    formula = formula.learnt(frame, used)
    evaluated: Evaluated = formula.evaluate(frame, used)
    return given._replace(
        X=evaluated.table,
        inputs=given.inputs | {"y": formula.response(frame, used)},
        origin=dataclasses.replace(given.origin, formula=formula),
        terms=tuple((x, each) for x, each in evaluated.terms.items() if each != (x,)),
    )


def _has_text(inputs: dict[str, Any]) -> bool:
    return any(isinstance(x, str) for x in inputs.values())


def _gaps(X: Any, inputs: dict[str, Any]) -> dict[str, np.ndarray]:
    """By title, the rows that each column or input lacks."""
    table = frames.as_table("X", X)
    if table and not table.block:
        gaps = {title(key): table.column(key, "").is_missing for key in table.keys}
    else:
        matrix = as_matrix(table.block() if table and table.block else X, is_row=False)
        names = table.keys if table else range(matrix.shape[1])
        gaps = {title(names[j]): rows for j, rows in frames.missing_by_column(matrix)}
    num_rows = table.num_rows if table else matrix.shape[0]
    for name, values in inputs.items():
        if values is not None:
            gaps[name] = frames.each_row(name, values, num_rows).is_missing
    return {name: rows for name, rows in gaps.items() if rows.any()}


def _described(gaps: dict[str, np.ndarray], limit: int = 8) -> str:
    short = {x.removeprefix("Column ").removesuffix(" of X"): rows for x, rows in gaps.items()}
    parts = [f"{name} ({rows.sum():,})" for name, rows in short.items()]
    return ", ".join(parts[:limit]) + f" and {len(parts) - limit:,} more" * (len(parts) > limit)
