"""Running one piece of a formula on a frame, to give columns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jbridge._src.tables import frames, missing_values
from jbridge._src.tables.columns import Column, is_real, title
from jbridge._src.tables.formulas import independence, transforms, variables
from jbridge._src.tables.formulas.expressions import Expression


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """For new rows, with the `state` that a `Learner` left."""

    frame: frames.Table
    used: np.ndarray
    context: Mapping[str, Any]
    state: dict[str, Any]
    is_checked: bool = True  # for code that depends on the other rows

    def named(self, name: str) -> Column:
        if not self.frame.has(name):
            hint = f" Code goes inside I(), as in I({name})." * self.frame.has(name.split(".")[0])
            raise ValueError(
                f"The formula uses {name!r}, but the frame has {self.frame.listed}.{hint}"
            )
        return self.frame.named(name)

    def columns(self, expression: Expression) -> dict[str, Column]:
        """Rows that are not `used`, or that lack a variable, are left missing."""
        if column := self._as_it_stands(expression):
            return {expression.text: column}
        raw = {name: self.named(name) for name in expression.variables}
        rows = self.used & ~missing_values.in_any(raw.values(), self.frame.num_rows)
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
        whole = {name: _spread(column, rows) for name, column in whole.items()}
        lost = missing_values.in_any(whole.values(), len(rows)) & rows
        for row in np.flatnonzero(lost)[:1].tolist():
            where = " and ".join(
                f"{x} is {each.take([row]).labels[0]!r}" for x, each in raw.items()
            )
            raise ValueError(
                f"The formula's {expression.text} has no value in row {row}, where {where}."
            )
        return whole

    def _as_it_stands(self, expression: Expression) -> Column | None:
        """A column or its C(), whose labels then pass through no arithmetic."""
        if expression.function in self.context:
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
        """Those rows of its variables as pandas series, and the function that takes them."""
        return self._series(expression, raw, rows), expression.compiled(self.context, self.state)

    def _series(
        self, expression: Expression, raw: dict[str, Column], rows: np.ndarray
    ) -> dict[str, Any]:
        kinds = self.state["kinds"]
        kinds |= {x: variables.kind_of(raw[x], rows) for x in raw if x not in kinds}
        series = {name: variables.as_series(x, rows, kinds[name]) for name, x in raw.items()}
        for name in (x for x in expression.compared if kinds[x] == "text"):
            self._check_labels(name, raw[name], rows)
        return series

    def _check_labels(self, name: str, column: Column, rows: np.ndarray) -> None:
        """A comparison would be false, in silence, for a label that is typed in another way."""
        column.unseen(tuple(self.state["labels"].get(name, ())), rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learner(Evaluator):
    """For a fit. It first puts in `state` what the code takes from these rows, such as knots."""

    repeats: np.ndarray  # how often each row counts in that

    def columns(self, expression: Expression) -> dict[str, Column]:
        for column in map(self.named, expression.variables) if expression.fills_missing else ():
            if column.is_missing.any():
                raise ValueError(
                    f"{column.title} is missing in row {np.argmax(column.is_missing)}, which the "
                    f"formula's {expression.text} would never see. Fill the column, and mark its "
                    "gaps, in the frame."
                )
        return super().columns(expression)

    def _prepared(
        self, expression: Expression, raw: dict[str, Column], rows: np.ndarray
    ) -> tuple[dict[str, Any], Callable[[Any], Any]]:
        series = self._series(expression, raw, rows)
        seen = _taken(series, np.repeat(np.arange(rows.sum()), self.repeats[rows]))
        learn = functools.partial(expression.learn, context=self.context, state=self.state)
        _attempt(expression.text, learn, seen, raw, rows)
        return series, expression.compiled(self.context, self.state)

    def _check_labels(self, name: str, column: Column, rows: np.ndarray) -> None:
        column.refuse_lookalikes(rows)
        self.state["labels"][name] = column.present(rows)


def _spread(column: Column, rows: np.ndarray) -> Column:
    """With its values in those rows, and the others missing."""
    if rows.all():
        return column
    is_number = column.values.dtype.kind == "f" and not column.is_categorical
    values = np.full(len(rows), np.nan if is_number else None)
    values[rows] = column.values
    return dataclasses.replace(column, values=values)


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
