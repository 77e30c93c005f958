"""Running one piece of a formula on a frame, to give columns."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jbridge._src.tables import frames, independence, transforms, variables, version_2
from jbridge._src.tables.columns import Column, is_real
from jbridge._src.tables.encoding import title
from jbridge._src.tables.expressions import Expression


@dataclasses.dataclass(frozen=True)
class Evaluator:
    frame: frames.Table
    used: np.ndarray
    context: Mapping[str, Any]
    state: dict[str, Any]
    is_literal: bool = False  # as for a run of format version 2
    repeats: np.ndarray | None = None  # in a fit, how often each row counts in what is learnt
    is_checked: bool = True

    def named(self, name: str) -> Column:
        if not self.frame.has(name):
            hint = f" Code goes inside I(), as in I({name})." * self.frame.has(name.split(".")[0])
            raise ValueError(
                f"The formula uses {name!r}, but the frame has {self.frame.listed}.{hint}"
            )
        column = self.frame.named(name)
        return dataclasses.replace(column, is_literal=True) if self.is_literal else column

    def columns(self, expression: Expression) -> dict[str, Column]:
        """Rows that are not `used`, or that lack a variable, are left missing."""
        if column := self._as_it_stands(expression):
            return {expression.text: column}
        raw = {name: self.named(name) for name in expression.variables}
        if expression.fills_gaps and not self.is_literal and self.repeats is not None:
            _refuse_gaps(expression.text, raw)
        rows = self.used & ~frames.any_missing(raw, self.frame.num_rows)
        if not rows.any():
            return {expression.text: Column(title(expression.text), np.full(len(rows), np.nan))}
        series, function = self._prepared(expression, raw, rows)

        def run(places: np.ndarray) -> dict[str, Column]:
            value = _attempt(expression.text, function, _taken(series, places), raw, rows)
            return dict(_as_columns(expression.text, value, len(places)))

        places = np.flatnonzero(rows)
        whole = run(np.arange(len(places)))
        if self.is_checked:
            inputs = [column.take(rows) for column in raw.values()]
            if (row := independence.dependent_row(whole, run, inputs)) is not None:
                raise _dependence_error(expression.text, int(places[row]))
            if self.is_literal and len(places) == 1:
                version_2.require_no_statistic(expression, series, self.context)
        whole = {name: self._spread(column, rows) for name, column in whole.items()}
        for row in np.flatnonzero(frames.any_missing(whole, len(rows)) & rows)[:1].tolist():
            where = " and ".join(
                f"{x} is {each.take([row]).labels[0]!r}" for x, each in raw.items()
            )
            raise ValueError(
                f"The formula's {expression.text} has no value in row {row}, where {where}."
            )
        return whole

    def _as_it_stands(self, expression: Expression) -> Column | None:
        """A column or its C(), whose labels then pass through no arithmetic."""
        if self.is_literal or expression.function in self.context:
            return None
        if expression.column:
            return self.named(expression.column)
        if transforms.offered().get(expression.function or "") is transforms.as_factor:
            arguments = list(expression.arguments().values())
            if len(arguments) == 1 and arguments[0].column:
                column = self.named(arguments[0].column)
                return dataclasses.replace(column, categories=column.categories or [])
        return None

    def _prepared(
        self, expression: Expression, raw: dict[str, Column], rows: np.ndarray
    ) -> tuple[dict[str, Any], Callable[[Any], Any]]:
        if self.is_literal:
            series = {name: version_2.as_series(column, rows) for name, column in raw.items()}
            return series, version_2.compiled(expression.text, self.context, self.state)
        kinds = self.state["kinds"]
        kinds |= {x: variables.kind_of(raw[x], rows) for x in raw if x not in kinds}
        series = {name: variables.as_series(x, rows, kinds[name]) for name, x in raw.items()}
        for name in (x for x in expression.compared if kinds[x] == "text"):
            if self.repeats is None:
                raw[name].unseen(tuple(self.state["labels"].get(name, ())), rows)
            else:
                raw[name].refuse_lookalikes(rows)
                self.state["labels"][name] = raw[name].present(rows)
        if self.repeats is not None:
            seen = _taken(series, np.repeat(np.arange(rows.sum()), self.repeats[rows]))
            learn = lambda each: expression.learn(each, self.context, self.state)  # noqa: E731
            _attempt(expression.text, learn, seen, raw, rows)
        return series, expression.compiled(self.context, self.state)

    def _spread(self, column: Column, rows: np.ndarray) -> Column:
        values = column.values
        if not rows.all():
            is_number = values.dtype.kind == "f" and not column.is_categorical
            values = np.full(len(rows), np.nan if is_number else None)
            values[rows] = column.values
        return dataclasses.replace(column, values=values, is_literal=self.is_literal)


def _refuse_gaps(text: str, raw: dict[str, Column]) -> None:
    for column in (x for x in raw.values() if x.is_missing.any()):
        raise ValueError(
            f"{column.title} is missing in row {np.argmax(column.is_missing)}, which the formula's "
            f"{text} would never see. Fill the column, and mark its gaps, in the frame."
        )


def _taken(series: dict[str, Any], places: np.ndarray) -> dict[str, Any]:
    return {name: each.iloc[places].reset_index(drop=True) for name, each in series.items()}


def _attempt(text: str, function: Any, series: Any, raw: dict[str, Column], rows: Any) -> Any:
    try:
        with np.errstate(all="ignore"):  # what is not finite is named later, with its row
            return function(series)
    except Exception as error:
        for column in (x for x in raw.values() if x.is_text and x.categories is None):
            column.refuse_numbers_as_text(rows)  # the likelier cause
        reason = str(error)
        if reason.startswith("The truth value of"):
            reason = "To act on each row, write pmax, pmin, ifelse, &, | or ~."
        raise ValueError(f"The formula's {text} raised {type(error).__name__}: {reason}") from error


def _as_columns(name: str, value: Any, num_rows: int) -> Iterator[tuple[str, Column]]:
    first = int(getattr(value, "__formulaic_metadata__", None) is not None)  # poly counts from 1
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, np.ndarray) and value.ndim == 2:
        value = dict(enumerate(value.T, first))
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        for key, each in value.items():
            yield from _as_columns(f"{name}[{key}]", each, num_rows)
    else:
        if isinstance(dtype := getattr(value, "dtype", None), np.dtype) and is_real(dtype):
            value = np.asarray(value)  # which is read ten times faster than a series
        yield name, frames.read_column(title(name), value, num_rows)


def _dependence_error(text: str, row: int) -> ValueError:
    return ValueError(
        f"The formula's {text} depends on the other rows: it gives row {row} another value when "
        "that is passed apart from them. Add it to the frame as a column. Or write it with "
        "what a fit remembers: center(), scale(), or statistics such as x.mean() and x.quantile()."
    )
