"""A formula, which turns a frame into the table that `fit` reads.

formulaic parses it and supplies the transforms. Its coding of categories is not used: a factor
stays one column of labels, so that all its levels are shrunk alike.
"""

import copy
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbridge._src.messages import listed, warn
from jbridge._src.tables import expressions, frames
from jbridge._src.tables.columns import Column
from jbridge._src.tables.labels import Label
from jbridge._src.tables.terms import Evaluated, add_term

_MAX_SAMPLE_ROWS = 3


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    variables: tuple[str, ...]  # the frame's columns that the right side reads
    state: dict[str, Any]  # what the transforms remember, such as knots
    levels: dict[str, tuple[Label, ...]]  # of the factors that multiply a number
    # A few rows' variables and what they became, by which `load` knows that nothing has changed.
    sample: tuple[dict[str, list[Any]], dict[str, list[Any]]] | None = None
    context: dict[str, Any] | None = None  # the user's names. Without it nothing is evaluated.

    @classmethod
    def parse(
        cls, text: Any, columns: Sequence[str], reserved: Sequence[str], context: Mapping[str, Any]
    ) -> "Formula":
        """A dot stands for all the `columns` but those that are `reserved`."""
        if not isinstance(text, str):
            raise TypeError(f'formula must be text, such as "y ~ x + site", but is {text!r}.')
        parsed = expressions.parse(text, tuple(x for x in columns if x not in reserved))
        used = expressions.variables_in(parsed.rhs, columns)
        return cls(text, used, {}, {}, context=expressions.needed(text, context, columns))

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self._sides.rhs)

    def response_variables(self, columns: Sequence[str]) -> tuple[str, ...]:
        return expressions.variables_in(self._sides.lhs, columns)

    def learnt(self, frame: frames.Table, used: np.ndarray) -> "Formula":
        """With what its transforms take from the rows that are `used`."""
        formula = dataclasses.replace(self, state={}, levels={})
        formula._response(frame, used, formula.state)
        table = formula._evaluate(frame, used, formula.state, formula.levels).table
        rows = np.flatnonzero(used)[:_MAX_SAMPLE_ROWS]
        raw = {name: frame.named(name) for name in self.variables}
        if not all(x.values.dtype.kind in "biuf" or x.is_text for x in raw.values()):
            return formula
        sample = _listed_rows(raw, rows), _listed_rows(table, rows)
        formula = dataclasses.replace(formula, sample=sample)
        if changed := formula._unlike_sample():
            warn(
                f"The formula's {listed(changed)} depends on the other rows, so it means something "
                "else for new ones. Use a transform that remembers, such as center() or scale()."
            )
        return dataclasses.replace(formula, sample=None) if changed else formula

    def supplied(self, text: Any, context: Mapping[str, Any]) -> "Formula":
        """A saved one, which the user has now vouched for by passing it again."""
        if not isinstance(text, str) or text.split() != self.text.split():
            raise ValueError(f"formula differs from the one that the run used, {self.text!r}.")
        formula = dataclasses.replace(
            self, text=text, context=expressions.needed(text, context, self.variables)
        )
        if changed := formula._unlike_sample():
            raise ValueError(
                f"The formula's {listed(changed)} gives other values than it did in the run. A "
                "function or a number that it uses has changed."
            )
        return formula

    def evaluate(self, frame: frames.Table, used: Any = True) -> Evaluated:
        """Rows that are not `used`, or that lack a variable, are left missing."""
        return self._evaluate(frame, used, copy.deepcopy(self.state), dict(self.levels))

    def response(self, frame: frames.Table, used: Any = True) -> Column:
        return self._response(frame, used, copy.deepcopy(self.state))

    @property
    def _sides(self) -> Any:
        if self.context is None:
            raise ValueError(
                "A formula is code, so the one in a file is never evaluated. To use new rows, pass "
                "it again: jbridge.load(path, formula=...). The summary shows it."
            )
        return expressions.parse(self.text, self.variables)

    def _response(self, frame: frames.Table, used: Any, state: dict[str, Any]) -> Column:
        factors = [factor for term in self._sides.lhs for factor in term.factors]
        columns = [*self._factor(factors[0], frame, used, state).values()] if factors else []
        if len(factors) != 1 or len(columns) != 1:
            raise ValueError(
                "The formula's left side must be one column. Name others by event= or trials=."
            )
        return dataclasses.replace(columns[0], title="y")

    def _evaluate(self, frame: frames.Table, used: Any, state: Any, levels: Any) -> Evaluated:
        result, wanted = Evaluated({}, {}, []), [term for term in self._sides.rhs if term.degree]
        if not wanted:
            raise ValueError("The formula's right side has no column to regress on.")
        if absent := [x for x in self.variables if x not in map(str, frame.keys)]:
            raise ValueError(f"X lacks columns that the formula uses: {listed(absent)}.")
        factors = {x.expr: x for term in wanted for x in term.factors}
        values = {name: self._factor(x, frame, used, state) for name, x in factors.items()}
        for term in wanted:
            parts = [values[x.expr] for x in term.factors]
            name, before = ":".join(x.expr for x in term.factors), len(result.table)
            add_term(result, name, parts, used, levels)
            result.terms[name] = tuple(itertools.islice(result.table, before, None))
        return result

    def _factor(self, factor: Any, frame: frames.Table, used: Any, state: Any) -> dict[str, Column]:
        name, keys = factor.expr, list(map(str, frame.keys))
        if factor.eval_method.value == "lookup":
            if name not in keys:
                raise ValueError(f"The formula uses {name!r}, but the frame has {listed(keys)}.")
            return {name: frame.named(name)}
        raw = {x: frame.named(x) for x in keys if expressions.mentions(name, x)}
        rows = np.broadcast_to(used, frame.num_rows) & ~frames.any_missing(raw, frame.num_rows)
        value = expressions.run(name, raw, rows, self.context or {}, state)
        return dict(expressions.as_columns(name, value, rows))

    def _unlike_sample(self) -> list[str]:
        if self.sample is None:
            return []
        inputs, expected = self.sample
        frame: Any = frames.as_table("X", inputs)
        try:
            found = _listed_rows(self.evaluate(frame).table, slice(None))
        except (ValueError, TypeError) as error:
            if isinstance(error.__cause__, NameError):
                raise
            return [self.text]
        return [x for x in expected if x not in found or not _agree(found[x], expected[x])]


def _listed_rows(table: dict[str, Column], rows: Any) -> dict[str, list[Any]]:
    return {name: column.labels_in(rows) for name, column in table.items()}


def _agree(first: list[Any], second: list[Any]) -> bool:
    return all(
        np.isclose(x, y, rtol=1e-6, atol=1e-12)
        if isinstance(x, float) and isinstance(y, float)
        else x == y
        for x, y in zip(first, second, strict=True)
    )
