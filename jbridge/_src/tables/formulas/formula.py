"""A formula, which turns a frame into the table that `fit` reads.

formulaic's coding of categories is not used: a factor stays one column of labels, so that all its
levels are shrunk alike.
"""

import copy
import dataclasses
import decimal
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jbridge._src.errors.messages import listed
from jbridge._src.tables import frames, labels
from jbridge._src.tables.columns import Column, as_array
from jbridge._src.tables.formulas import bars, grammar, independence, outcomes, smooths, version_2
from jbridge._src.tables.formulas.evaluation import Evaluator, Learner
from jbridge._src.tables.formulas.expressions import Expression, Names
from jbridge._src.tables.formulas.grammar import Factor
from jbridge._src.tables.formulas.terms import Evaluated, add_term
from jbridge._src.tables.labels import Label

_SAMPLE_ROWS = 8


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    variables: tuple[str, ...]  # the frame's columns that the right side reads
    state: dict[str, Any]  # what its code remembers, such as knots
    levels: dict[str, tuple[Label, ...]]  # of the factors that are in products
    # A few rows' variables and what they became, which show that the user's code is unchanged.
    sample: tuple[dict[str, list[Any]], dict[str, list[Any]]] | None = None
    dot: tuple[str, ...] = ()  # the columns that a dot stands for
    responses: tuple[str, ...] = ()  # those that the left side reads
    is_literal: bool = False  # whether it is read as in format version 2
    context: dict[str, Any] | None = None  # the user's names. Without it nothing is evaluated.

    @classmethod
    def parse(
        cls, text: Any, frame: frames.Table, reserved: Collection[Any], context: Mapping[str, Any]
    ) -> "Formula":
        """A dot stands for the columns that are not `reserved`, nor in the outcome or an offset."""
        if not isinstance(text, str):
            raise TypeError(f'formula must be text, such as "y ~ x + site", but is {text!r}.')
        code = grammar.with_powers(text)
        sides = grammar.parse(code, grammar.ANY_COLUMNS)
        grammar.require_meant(code, frame.has)
        factors = [x for term in sides.terms for x in term]
        responses = _variables([sides.response], frame)
        taken = [*responses, *_variables(filter(_is_offset, factors), frame)]
        # A dot would otherwise repeat a grouping column, or the straight part of a smooth.
        curves = [x for x in factors if smooths.is_smooth(_expression(x, frame.has), context)]
        taken += _variables([*curves, *(x for bar in sides.bars for x in bar.group)], frame)
        left_out, dot = {*reserved, *map(frame.key, taken)}, []
        if any(x.text in grammar.ANY_COLUMNS for x in factors):
            dot = [x for x in frame.names() if frame.key(x) not in left_out]
        variables = _variables(grammar.parse(code, tuple(dot)).factors, frame)
        state: dict[str, Any] = {"transforms": {}, "statistics": {}, "kinds": {}, "labels": {}}
        formula = cls(text, variables, state, {}, None, tuple(dot), responses)
        return formula._seeing(text, context)

    @property
    def has_intercept(self) -> bool:
        return self._sides.has_intercept

    @property
    def bars(self) -> list[Any]:
        """For each block of random effects: its group, columns, effects, and whether correlated."""
        return [] if self.is_literal else self.state.get("bars", [])

    @property
    def smooths(self) -> dict[str, list[float]]:
        """The knots of each `s(x)`."""
        return {} if self.is_literal else self.state.get("smooths", {})

    @property
    def unnamed(self) -> list[str]:
        """The variables that only a dot brings in."""
        factors = grammar.parse(self._code, grammar.ANY_COLUMNS).factors
        named = {x for factor in factors for x in self._expression(factor).variables}
        return [x for x in self.variables if x not in named]

    @property
    def supplies(self) -> tuple[str, ...]:
        """The inputs of `fit` that it gives, beside X."""
        if self.is_literal or self.context is None:
            return ("y",)
        return (*outcomes.parts(self._left), *["offset"] * bool(self._offsets))

    def terms_reading(self, variables: set[str], with_bars: bool = False) -> list[str]:
        """The names of the terms that read any of them."""
        terms = [(":".join(x.text for x in term), term) for term in self._sides.terms]
        for bar in self._sides.bars * with_bars:
            terms.append((f"(... | {bar.name})", (*itertools.chain(*bar.effects), *bar.group)))
        return [
            name
            for name, term in terms
            if any(variables.intersection(self._expression(x).variables) for x in term)
        ]

    def learn_outcome(
        self, frame: frames.Table, repeats: np.ndarray
    ) -> tuple["Formula", dict[str, Column]]:
        """With what its left side takes from these rows, each repeated so often; and `outcome`."""
        learner = self._learner(frame, repeats)
        outcome = outcomes.evaluate(self._left, learner)
        return dataclasses.replace(self, state=learner.state), outcome

    def learn_terms(self, frame: frames.Table, repeats: np.ndarray) -> tuple["Formula", Evaluated]:
        """The same for its right side; and what `evaluate` gives."""
        learner, levels = self._learner(frame, repeats), dict[str, Any]()
        evaluated = self._evaluate(learner, levels)
        grammar.require_nested_in_factors(self._code, levels.__contains__)
        sample = self._sample(learner, evaluated)
        return dataclasses.replace(
            self, state=learner.state, levels=levels, sample=sample
        ), evaluated

    def supplied(self, text: Any, context: Mapping[str, Any]) -> "Formula":
        """A saved one, which the user has now vouched for by passing it again."""
        if not isinstance(text, str) or text.split() != self.text.split():
            raise ValueError(f"formula differs from the one that the run used, {self.text!r}.")
        formula = self._seeing(text, context)
        formula._require_unchanged()
        return formula

    def evaluate(self, frame: frames.Table, used: Any = True) -> Evaluated:
        """Rows that are not `used`, or that lack a variable, are left missing."""
        if self.context:  # a function of the user's may read a variable that has since changed
            self._require_unchanged()
        return self._evaluate(self._evaluator(frame, used), dict(self.levels))

    def outcome(self, frame: frames.Table, used: Any = True) -> dict[str, Column]:
        """y, and any other input that the left side gives."""
        evaluator, response = self._evaluator(frame, used), self._sides.response
        if not response.is_code:
            return {"y": evaluator.named(response.text).retitled("y")}
        if self.is_literal:  # whose file does not say which names are columns
            return {"y": outcomes.one_column("y", _expression(response, frame.has), evaluator)}
        return outcomes.evaluate(self._left, evaluator)

    @property
    def _code(self) -> str:
        return self.text if self.is_literal else grammar.with_powers(self.text)

    @property
    def _sides(self) -> grammar.Sides:
        if self.context is None:
            raise ValueError(
                "A formula is code, so the one in a file is never evaluated. To use new rows, pass "
                "it again: jbridge.load(path, formula=...). The summary shows it."
            )
        return grammar.parse(self._code, self.dot)

    @property
    def _left(self) -> Expression:
        return self._expression(self._sides.response)

    @property
    def _offsets(self) -> list[tuple[Factor, ...]]:
        terms = () if self.is_literal else self._sides.terms
        return [term for term in terms if len(term) == 1 and _is_offset(term[0])]

    @functools.cached_property
    def _columns(self) -> set[str]:
        return {*self.variables, *self.responses}

    def _expression(self, factor: Factor) -> Expression:
        return _expression(factor, self._columns.__contains__)

    def _seeing(self, text: str, context: Mapping[str, Any]) -> "Formula":
        formula = dataclasses.replace(self, text=text, context=(names := Names()))
        for factor in {formula._sides.response, *formula._sides.factors}:
            names |= self._expression(factor).needs(context) if factor.is_code else {}
        return formula

    def _evaluator(self, frame: frames.Table, used: Any, is_checked: bool = True) -> Evaluator:
        used, state = np.broadcast_to(used, frame.num_rows), copy.deepcopy(self.state)
        kind = version_2.Evaluator if self.is_literal else Evaluator
        return kind(frame, used, self.context or {}, state, is_checked)

    def _learner(self, frame: frames.Table, repeats: np.ndarray) -> Learner:
        state = copy.deepcopy(self.state)
        return Learner(frame, repeats > 0, self.context or {}, state, repeats=repeats)

    def _evaluate(self, evaluator: Evaluator, levels: dict[str, Any]) -> Evaluated:
        offsets, result = self._offsets, Evaluated({}, {}, [], self._offset(evaluator))
        wanted = [x for x in self._sides.terms if x not in offsets]
        if not (wanted or self._sides.bars):
            raise ValueError("The formula's right side has no column to regress on.")
        values = {
            x: self._columns_of(x, evaluator, all(len(term) == 1 for term in wanted if x in term))
            for x in dict.fromkeys(itertools.chain(*wanted))
        }
        # A variable is a factor in new rows if it was one in the fit, whatever its dtype is now.
        in_products = {x for term in wanted if len(term) > 1 for x in term}
        if isinstance(evaluator, Learner) or self.is_literal:
            for part in (values[x] for x in in_products):
                if all(column.is_categorical for column in part.values()):
                    levels |= {x: _levels(part[x], evaluator.used) for x in part if x not in levels}
        for term in wanted:
            name, before = ":".join(x.text for x in term), len(result.table)
            if name in result.terms:
                raise ValueError(f"{name} is both a column and a term, so rename the column.")
            add_term(result, name, [values[x] for x in term], evaluator.used, levels)
            result.terms[name] = tuple(itertools.islice(result.table, before, None))
        if self._sides.bars:
            evaluator.state["bars"] = self._add_bars(result, evaluator, levels)
        return result

    def _columns_of(
        self, factor: Factor, evaluator: Evaluator, is_alone: bool = False
    ) -> dict[str, Column]:
        if not factor.is_code:
            return {factor.text: evaluator.named(factor.text)}
        if is_alone and smooths.is_smooth(
            expression := self._expression(factor), evaluator.context
        ):
            return smooths.evaluate(expression, evaluator)
        return evaluator.columns(self._expression(factor))

    def _add_bars(self, result: Evaluated, evaluator: Evaluator, levels: Any) -> list[Any]:
        values, blocks = functools.partial(self._columns_of, evaluator=evaluator), list[Any]()
        for bar in self._sides.bars:
            effects = bars.evaluate(bar, values, evaluator.used, levels)
            for name, column in effects.values():
                if name in result.table or name in result.terms:
                    raise ValueError(f"The formula has {name} twice. Leave it in one place.")
                result.table[name] = column
            own = [bar.name, [name for name, _ in effects.values()], list(effects)]
            is_correlated = bar.is_correlated and len(effects) > 1
            if blocks and blocks[-1][0] == bar.name and not (is_correlated or blocks[-1][3]):
                earlier = blocks.pop()  # so (1 | g) + (0 + x | g) is (x || g)
                own[1:] = earlier[1] + own[1], earlier[2] + own[2]
            blocks.append([*own, is_correlated])
        return blocks

    def _offset(self, evaluator: Evaluator) -> Column | None:
        total = None
        for (factor,) in self._offsets:
            if list(arguments := self._expression(factor).arguments()) != [0]:
                raise ValueError(f"The formula's {factor.text} must have one argument.")
            values = outcomes.one_column(factor.text, arguments[0], evaluator)
            total = values.numbers(evaluator.used) + (0 if total is None else total)
        return None if total is None else Column("offset", total)

    def _sample(self, evaluator: Evaluator, evaluated: Evaluated) -> Any:
        if not self.context:  # so that there is nothing of the user's that could change
            return None
        rows = np.flatnonzero(evaluator.used)
        raw = {name: evaluator.named(name) for name in self.variables}
        coded = [raw[name].take(rows) for name in self.state["kinds"] if name in raw]
        extremes = [row for column in coded for row in independence.extremes(column)]
        rows = np.union1d(rows[:: -(-len(rows) // _SAMPLE_ROWS)], rows[extremes[:_SAMPLE_ROWS]])
        return _listed_rows(raw, rows), _listed_rows(_made(evaluated), rows)

    def _require_unchanged(self) -> None:
        if changed := self._unlike_sample():
            raise ValueError(
                f"The formula's {listed(changed)} gives other values than it did in the run. A "
                "function or a number that it uses has changed."
            )

    def _unlike_sample(self) -> list[str]:
        if self.sample is None:
            return []
        inputs, expected = self.sample
        frame: Any = frames.as_table("X", inputs)
        evaluator = self._evaluator(frame, True, is_checked=False)
        try:
            found = _listed_rows(_made(self._evaluate(evaluator, dict(self.levels))), slice(None))
        except (ValueError, TypeError) as error:
            if isinstance(error.__cause__, NameError):
                raise
            return [self.text]
        return [x for x in expected if x not in found or not _agree(found[x], expected[x])]


def _expression(factor: Factor, is_column: Any) -> Expression:
    if factor.is_code:
        return Expression.parse(factor.text, is_column)
    return Expression.of_column(factor.text)


def _variables(factors: Iterable[Factor], frame: frames.Table) -> tuple[str, ...]:
    each = (_expression(x, frame.has).variables for x in dict.fromkeys(factors))
    return tuple(filter(frame.has, dict.fromkeys(itertools.chain(*each))))


def _is_offset(factor: Factor) -> bool:
    return factor.is_code and _expression(factor, lambda name: False).function == "offset"


def _levels(column: Column, used: np.ndarray) -> tuple[Label, ...]:
    if column.categories is None and not column.is_literal:
        column.refuse_numbers_as_text(used)
    return column.levels(used)


def _made(evaluated: Evaluated) -> dict[str, Column]:
    each = ((name, x.multiplier) for name, x in evaluated.table.items())
    table = evaluated.table | {f"{name}()": Column("", x) for name, x in each if x is not None}
    return table | ({"offset()": evaluated.offset} if evaluated.offset else {})


def _listed_rows(table: dict[str, Column], rows: Any) -> dict[str, list[Any]]:
    return {name: _plain(column.take(rows)) for name, column in table.items()}


def _plain(column: Column) -> list[Any]:
    if column.is_categorical or not isinstance(column.values[0], decimal.Decimal):
        return list(map(labels.as_label, column.values))
    return column.numbers().tolist()


def _agree(found: list[Any], expected: list[Any]) -> bool:
    """Loosely, since a saved run may be opened on another machine."""
    first, second = (Column("", as_array("", x)) for x in (found, expected))
    return bool(independence.agree(first, second, rounding=1e-6, size=1e-6).all())
