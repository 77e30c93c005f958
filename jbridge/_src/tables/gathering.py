"""Sorting what `fit` was given into predictors and other inputs, and the rows that take no part."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import alignment, checks
from jbridge._src.messages import warn
from jbridge._src.protocols.family import RowKeyword
from jbridge._src.tables import frames, leaks, leftovers
from jbridge._src.tables.encoding import as_matrix, require_matrix, title
from jbridge._src.tables.formula import Formula
from jbridge._src.tables.gaps import gaps_in, require_none
from jbridge._src.tables.origin import FormulaCall, Origin

_COUNTS = ("weights", "trials")
_MAX_REPEATS = 10**6  # of rows in all, for what a formula learns


class Gathered(NamedTuple):
    X: Any
    inputs: dict[str, Any]  # y, the weights, the offset and the row keywords
    origin: Origin
    is_absent: np.ndarray | None = None  # the rows that are to leave no trace
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()


def gather(
    X: Any,
    inputs: dict[str, Any],
    rules: Mapping[str, RowKeyword],
    missing: str = "error",
    held_out: np.ndarray | None = None,
    reserved: tuple[str, ...] = (),
    is_survey: bool = False,
) -> Gathered:
    """y may be a `FormulaCall`. The columns that are `reserved` are no predictors."""
    checks.require_choice("missing", missing, ("error", "drop"))
    parts = {f"X[{key!r}]": x for key, x in X.items()} if isinstance(X, Mapping) else {"X": X}
    alignment.require_one_index(**parts, **inputs)
    call = inputs["y"] if isinstance(inputs["y"], FormulaCall) else None
    table = frames.as_table("X", X)
    if table is None:
        if call:
            raise TypeError(f"A formula needs a data frame, not a {type(X).__name__}.")
        _names(None, inputs, rules, reserved)
        if missing == "error" and held_out is None:
            return Gathered(X, inputs, Origin())
        matrix = as_matrix(X, is_row=False)
        gaps = _gaps(matrix, inputs, matrix.shape[0]) if missing == "drop" else {}
        return _dropping(X, inputs, gaps, np.zeros(matrix.shape[0], bool), held_out)

    require_matrix((table.num_rows, len(table.keys)))
    events = [name for name, rule in rules.items() if rule.is_event]
    own = {x: leaks.own_column(inputs.get(x), table) for x in ("y", *events, *_COUNTS)}
    hints = {x: leaks.name_of(inputs.get(x), table) for x in own}
    inputs = inputs | {name: column for name, column in own.items() if column}
    named = _names(table, inputs, rules, reserved)
    inputs = Origin().new_inputs(table, inputs) | ({"y": None} if call else {})
    taken = [table.key(x) for x in (*named.values(), *reserved)]
    is_empty = np.ones(table.num_rows, bool)
    if not call:
        is_empty = frames.read_column("y", inputs["y"], table.num_rows).is_missing
    is_empty = leftovers.empty_rows(table, is_empty)
    if is_empty.all():
        raise ValueError("X has no rows but empty ones.")

    formula = call and Formula.parse(call.text, table, taken, call.context)
    unnamed = _only(table, formula.unnamed) if formula else table.without(taken)
    if extra := leftovers.columns(unnamed, ~is_empty, is_quiet=held_out is not None):
        unnamed = unnamed.without(extra)
        formula = call and Formula.parse(call.text, table, taken + extra, call.context)
    read = _only(table, [*formula.variables, *formula.responses]) if formula else unnamed
    gaps = _gaps(read, inputs, table.num_rows) if missing == "drop" or formula else {}
    if missing == "drop" and not read.block:  # which would keep these rows, as one more level
        for column in (read.column(key, title(key)) for key in read.keys):
            if column.is_text:
                column.refuse_markers(~is_empty)
    result = _dropping(read, inputs, gaps if missing == "drop" else {}, is_empty, held_out)
    origin = dataclasses.replace(result.origin, named=tuple(named.items()))
    result = result._replace(origin=origin)
    used = np.ones(table.num_rows, bool) if result.is_absent is None else ~result.is_absent
    if formula:
        _require_supplied_once(formula, inputs, rules)
        result = _through(formula, table, result, used, gaps, is_survey)
    if held_out is None and unnamed.keys:  # a fold has less evidence than the whole table had
        _refuse_leaks(result, unnamed, used, hints)
    return result


def _refuse_leaks(
    given: Gathered, predictors: frames.Table, used: np.ndarray, hints: dict[str, str | None]
) -> None:
    """`hints` has the name of each input's series."""
    counted = used & np.all([used, *_counts(given.inputs, used).values()], axis=0)
    for name in (x for x in hints if given.inputs.get(x) is not None):
        values, is_outcome = (
            frames.each_row(name, given.inputs[name], len(used)),
            name not in _COUNTS,
        )
        rows = counted if is_outcome else used
        if (key := leaks.source_of(values, hints[name], predictors, rows, is_outcome)) is not None:
            column = key if str(key).isidentifier() else f"`{key}`"
            remedy = f"Write . - {column}" if given.origin.formula else "Drop it from X"
            if name == "y":
                remedy += "." if given.origin.formula else f", or if it is y, pass y={key!r}."
            else:
                remedy += f'. If it is meant to be one, name it in a formula: "y ~ {column} + .".'
            raise ValueError(
                f"{title(key)} would be a predictor, but the values of {name} are made from it. "
                + remedy
            )


def _counts(inputs: dict[str, Any], used: np.ndarray) -> dict[str, np.ndarray]:
    given = [name for name in _COUNTS if inputs.get(name) is not None]
    return {name: frames.each_row(name, inputs[name], len(used)).numbers(used) for name in given}


def _names(
    table: frames.Table | None, inputs: dict[str, Any], rules: Any, reserved: tuple[str, ...]
) -> dict[str, str]:
    """The inputs that name a column. One that takes labels may be a single label instead."""
    named = {
        name: x
        for name, x in inputs.items()
        if isinstance(x, str)
        and ((table and table.has(x)) or not (name in rules and rules[name].is_label))
    }
    for name, column in [*named.items(), *(("folds or groups", x) for x in reserved)]:
        if not (table and table.has(column)):
            has = f"X has {table.listed}" if table else "X is not a data frame"
            raise ValueError(f"{name}={column!r} names a column, but {has}.")
    return named


def _only(table: frames.Table, names: list[str]) -> frames.Table:
    return table.without(set(table.keys) - set(map(table.key, names)))


def _dropping(
    X: Any, inputs: Any, gaps: dict[str, np.ndarray], is_empty: np.ndarray, held_out: Any
) -> Gathered:
    gaps = {name: rows & ~is_empty for name, rows in gaps.items() if (rows & ~is_empty).any()}
    is_dropped = np.any([is_empty, *gaps.values()], axis=0)
    if is_dropped.all():
        raise ValueError(f"Every row has a missing value, in {_described(gaps)}.")
    if gaps and held_out is None:
        warn(
            f"Dropped {(is_dropped & ~is_empty).sum():,} of {(~is_empty).sum():,} rows for missing "
            f"values, in {_described(gaps)}. They are listed in `dropped_rows`."
        )
    is_absent = is_dropped if held_out is None else is_dropped | held_out
    origin = Origin(dropped=tuple(np.flatnonzero(is_dropped).tolist()))
    return Gathered(X, inputs, origin, is_absent if is_absent.any() else None)


def _require_supplied_once(formula: Formula, inputs: dict[str, Any], rules: Any) -> None:
    for name in formula.supplies:
        if inputs.get(name) is not None:
            raise ValueError(f"The formula gives the {name}, so leave out {name}=.")
        if name not in ("y", "offset", *rules):
            family = "logistic" if name == "trials" else "cox"
            raise ValueError(
                f"The formula's left side gives each row's {name}, which this family does not "
                f'take. Pass family="{family}".'
            )


def _through(
    formula: Formula,
    frame: frames.Table,
    given: Gathered,
    used: np.ndarray,
    gaps: Any,
    is_survey: bool,
) -> Gathered:
    counts = _counts(given.inputs, used)
    if "trials" in formula.supplies:
        counts["trials"] = formula.outcome(frame, used)["trials"].numbers()
    used = used & np.all([np.ones(frame.num_rows), *counts.values()], axis=0)
    if not used.any():
        raise ValueError("Every row has weight 0 or no trials, so there is nothing to fit.")
    require_none(gaps_in({name: np.where(x, np.nan, 0) for name, x in gaps.items()}, used))
    times = [x for name, x in counts.items() if name != "weights" or not is_survey]
    formula, evaluated = formula.learnt(frame, _repeats(times, used))
    inputs = given.inputs | formula.outcome(frame, used)
    if "offset" in formula.supplies:
        inputs["offset"] = formula.offset(frame, used)
    return given._replace(
        X=evaluated.table,
        inputs=inputs,
        origin=dataclasses.replace(given.origin, formula=formula),
        terms=tuple((x, each) for x, each in evaluated.terms.items() if each != (x,)),
    )


def _repeats(counts: list[np.ndarray], used: np.ndarray) -> np.ndarray:
    """So that a row of weight 2 moves a mean or a knot as two rows do."""
    total = np.where(used, np.prod([np.ones(len(used)), *counts], axis=0), 0)
    if (total % 1).any() or (total < 0).any():
        return used.astype(int)
    return np.ceil(total * min(1, _MAX_REPEATS / total.sum())).astype(int)


def _gaps(X: Any, inputs: dict[str, Any], num_rows: int) -> dict[str, np.ndarray]:
    """By title, the rows that each column or input lacks."""
    if not isinstance(X, frames.Table):
        gaps = {title(j): rows for j, rows in frames.missing_by_column(X)}
    elif X.block:
        gaps = {title(X.keys[j]): rows for j, rows in frames.missing_by_column(X.block())}
    else:
        gaps = {title(key): X.column(key, title(key)).is_missing for key in X.keys}
    for name, values in inputs.items():
        if values is not None:
            gaps[name] = frames.each_row(name, values, num_rows).is_missing
    return {name: rows for name, rows in gaps.items() if rows.any()}


def _described(gaps: dict[str, np.ndarray], limit: int = 8) -> str:
    short = {x.removeprefix("Column ").removesuffix(" of X"): rows for x, rows in gaps.items()}
    parts = [f"{name} ({rows.sum():,})" for name, rows in short.items()]
    return ", ".join(parts[:limit]) + f" and {len(parts) - limit:,} more" * (len(parts) > limit)
