"""Picking a model's variables from a table: its predictors, its other inputs, and its rows.

The result is what R calls a model frame. `data.py` then encodes it as numbers.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.core.family import RowKeyword
from jbridge._src.errors import checks
from jbridge._src.errors.messages import listed
from jbridge._src.tables import cleaning, frames, leakage, missing_values
from jbridge._src.tables.columns import Column
from jbridge._src.tables.formulas.formula import Formula
from jbridge._src.tables.formulas.terms import Evaluated, NewSlope
from jbridge._src.tables.frames import Table
from jbridge._src.tables.missing_values import Missing
from jbridge._src.tables.origin import FormulaCall, Origin

Rules = Mapping[str, RowKeyword]
_COUNTS = ("weights", "trials")
_MAX_REPEATS = 10**6  # of rows in all, for what a formula learns


class ModelFrame(NamedTuple):
    X: Table  # the predictors, or the columns of a formula's terms
    inputs: dict[str, Column]  # y, and any weights, offset and row keywords
    origin: Origin
    is_absent: np.ndarray  # the rows that are to leave no trace
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()  # as in `Encoding`
    new_slopes: Sequence[NewSlope] = ()


def gather(
    X: Any,
    inputs: dict[str, Any],
    rules: Rules,
    missing: str = "error",
    held_out: np.ndarray | None = None,
    reserved: tuple[str, ...] = (),
    is_survey: bool = False,
) -> ModelFrame:
    """For a fit. y may be a `FormulaCall`. The columns that are `reserved` are no predictors."""
    checks.require_choice("missing", missing, ("error", "drop", "impute"))
    table, is_fold = frames.open_table(X), held_out is not None
    call = inputs["y"] if isinstance(inputs["y"], FormulaCall) else None
    if call and not table.is_frame:
        raise TypeError(f"A formula needs a data frame, not a {type(table.given).__name__}.")
    columns, named = _read_inputs(table, inputs, rules, reserved)
    taken = [table.key(x) for x in (*named.values(), *reserved)]
    used = ~cleaning.empty_rows(table, columns.get("y"))
    if not used.any():
        raise ValueError("X has no rows but empty ones.")
    formula, implied = _predictors(table, call, taken, used, is_fold)

    variables = table.only([*formula.variables, *formula.responses]) if formula else implied
    lacking: Missing = {}
    if missing != "error" or formula:
        needed = (
            table.only(formula.responses if formula else []) if missing == "impute" else variables
        )
        lacking = missing_values.in_table(needed) if needed.keys else {}
        lacking |= missing_values.in_columns(columns.values())
    if missing != "error":
        for column in () if variables.block else variables.columns():
            if column.is_text:  # such rows would be kept, as one more level
                column.refuse_markers(used)
        used = missing_values.drop(lacking, used, is_fold)
    dropped = tuple(np.flatnonzero(~used).tolist())
    used = used if held_out is None else used & ~held_out

    frame = ModelFrame(implied, columns, Origin(tuple(named.items()), dropped), ~used)
    if formula:
        _require_supplied_once(formula, columns, rules)
        frame = _with_formula(frame, formula, table, lacking, is_survey)
        if missing == "impute":
            _require_imputable(frame, table, _counted(frame.inputs, used))
    if not is_fold and implied.is_frame and implied.keys:  # a fold has less evidence of a leak
        _refuse_leaks(frame, implied, rules)
    return frame


def gather_new(
    table: Table, inputs: dict[str, Any], origin: Origin, imputes: bool = False
) -> ModelFrame:
    """For new rows. An input that is None comes from where it did in the fit, if it can."""
    formula = origin.formula
    table.require_aligned(inputs)
    if formula and not table.is_frame:
        raise TypeError("The model has a formula, so X must be a data frame.")
    given = {name: x for name, x in origin.new_inputs(table, inputs).items() if x is not None}
    columns = {name: frames.each_row(name, x, table.num_rows) for name, x in given.items()}
    is_empty = cleaning.empty_new_rows(table, table.num_rows)
    if not formula:
        return ModelFrame(table, columns, origin, is_empty)

    if absent := [x for x in formula.variables if not table.has(x)]:
        raise ValueError(f"X lacks columns that the formula uses: {listed(absent)}.")
    if "offset" in formula.supplies and "offset" in columns:
        raise ValueError("The formula gives the offset, so leave out offset=.")
    wanted = {*formula.supplies} & inputs.keys() - {"offset", *columns}
    if "y" in wanted or (wanted and all(map(table.has, formula.responses))):
        outcome = formula.outcome(table, _counted(columns, ~is_empty))
        columns |= {name: column for name, column in outcome.items() if name in wanted}
    evaluated = formula.evaluate(table, _counted(columns, ~is_empty))
    frame = _with_terms(ModelFrame(table, columns, origin, is_empty), evaluated)
    if imputes:
        _require_imputable(frame, table, _counted(columns, ~is_empty))
    return frame


def _require_imputable(frame: ModelFrame, table: Table, used: np.ndarray) -> None:
    """Columns are imputed apart, so two that are made from one variable would disagree."""
    formula, terms = frame.origin.formula, dict(frame.terms)
    assert formula is not None
    for name in (x for x in formula.variables if (table.named(x).is_missing & used).any()):
        readers = formula.terms_reading({name}, with_bars=True)
        if (
            len(readers) > 1
            or len(terms.get(readers[0], "x")) > 1
            or not _is_column(frame, readers[0])
        ):
            raise ValueError(
                f"{name!r} has missing values, and the formula uses it in {listed(readers)}. To be "
                "imputed it must be in one term of one column, such as x, log(x) or a factor. "
                "Otherwise fill it, or drop those rows."
            )


def _is_column(frame: ModelFrame, term: str) -> bool:
    return frame.X.has(term) or term in dict(frame.terms)


def _never_predictors(rules: Rules) -> tuple[str, ...]:
    return "y", *(name for name, x in rules.items() if x.is_event or x.is_outcome), *_COUNTS


def _read_inputs(
    table: Table, inputs: dict[str, Any], rules: Rules, reserved: tuple[str, ...]
) -> tuple[dict[str, Column], dict[str, str]]:
    """Each as a column; and for those that are among the table's, which one."""
    table.require_aligned(inputs)
    for name in reserved:
        _require_column(table, "folds or groups", name)
    columns, named = {}, {}
    for name, x in inputs.items():
        if isinstance(x, FormulaCall) or (x is None and name != "y"):
            continue
        # A keyword that takes labels may be given one label for all the rows.
        if isinstance(x, str) and (table.has(x) or not (name in rules and rules[name].is_label)):
            _require_column(table, name, x)
            columns[name], named[name] = table.named(x).retitled(name), x
            continue
        read = frames.read_column if name == "y" else frames.each_row
        columns[name] = read(name, x, table.num_rows)
        if name in _never_predictors(rules) and (own := leakage.own_column(columns[name], table)):
            named[name] = own
    return columns, named


def _require_column(table: Table, keyword: str, name: str) -> None:
    if not table.has(name):
        has = f"X has {table.listed}" if table.is_frame else "X is not a data frame"
        raise ValueError(f"{keyword}={name!r} names a column, but {has}.")


def _predictors(
    table: Table, call: FormulaCall | None, taken: list[Any], rows: np.ndarray, is_quiet: bool
) -> tuple[Formula | None, Table]:
    """Any formula; and the columns that are predictors though the user did not name them."""
    formula = call and Formula.parse(call.text, table, taken, call.context)
    implied = table.only(formula.unnamed) if formula else table.without(taken)
    if extra := cleaning.columns(implied, rows, is_quiet):  # which a dot must not stand for
        formula = call and Formula.parse(call.text, table, taken + extra, call.context)
    return formula, implied.without(extra)


def _require_supplied_once(formula: Formula, inputs: dict[str, Column], rules: Rules) -> None:
    for name in formula.supplies:
        if name in inputs:
            raise ValueError(f"The formula gives the {name}, so leave out {name}=.")
        if name not in ("y", "offset", *rules):
            family = '"logistic"' if name == "trials" else '"cox" or "weibull"'
            raise ValueError(
                f"The formula's left side gives each row's {name}, which this family does not "
                f"take. Pass family={family}."
            )


def _with_formula(
    frame: ModelFrame, formula: Formula, table: Table, lacking: Missing, is_survey: bool
) -> ModelFrame:
    """The left side comes first, since its trials say how often each row counts on the right."""
    used = ~frame.is_absent
    formula, outcome = formula.learn_outcome(table, _repeats(frame.inputs, used, is_survey))
    inputs = frame.inputs | outcome
    missing_values.refuse(lacking, _counted(inputs, used))
    formula, evaluated = formula.learn_terms(table, _repeats(inputs, used, is_survey))
    origin = Origin(frame.origin.named, frame.origin.dropped, formula)
    return _with_terms(frame._replace(inputs=inputs, origin=origin), evaluated)


def _with_terms(frame: ModelFrame, evaluated: Evaluated) -> ModelFrame:
    return frame._replace(
        X=Table.of(evaluated.table, frame.X.num_rows),
        inputs=frame.inputs | ({"offset": evaluated.offset} if evaluated.offset else {}),
        terms=tuple((x, each) for x, each in evaluated.terms.items() if each != (x,)),
        new_slopes=evaluated.new_slopes,
    )


def _refuse_leaks(frame: ModelFrame, predictors: Table, rules: Rules) -> None:
    used, has_formula = ~frame.is_absent, frame.origin.formula is not None
    for name in filter(frame.inputs.__contains__, _never_predictors(rules)):
        is_outcome = name not in _COUNTS
        rows = _counted(frame.inputs, used) if is_outcome else used
        key = leakage.source_of(frame.inputs[name], predictors, rows, is_outcome)
        if key is not None:
            raise leakage.error(name, key, has_formula)


def _counted(inputs: dict[str, Column], used: np.ndarray) -> np.ndarray:
    """Those of the rows that have some weight, and some trials."""
    return np.all([used, *(inputs[x].numbers(used) for x in _COUNTS if x in inputs)], axis=0)


def _repeats(inputs: dict[str, Column], used: np.ndarray, is_survey: bool) -> np.ndarray:
    """So that a row of weight 2 moves a mean or a knot as two rows do."""
    if not (used := _counted(inputs, used)).any():
        raise ValueError("Every row has weight 0 or no trials, so there is nothing to fit.")
    names = [x for x in _COUNTS if x in inputs and not (is_survey and x == "weights")]
    total = np.where(used, np.prod([used, *(inputs[x].numbers(used) for x in names)], axis=0), 0)
    if (total % 1).any() or (total < 0).any():
        return used.astype(int)
    return np.ceil(total * min(1, _MAX_REPEATS / total.sum())).astype(int)
