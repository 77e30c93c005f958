"""The terms that a formula's text stands for. An operator that would lose a variable is refused.

formulaic parses the text. Its operators work on sets of terms, so `x**2` is x, and `a - b` is a.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jbridge._src.errors.extras import import_extra

ANY_COLUMNS = ("\0a", "\0b")  # for a dot, where it does not matter what it stands for
_ONE = "\0one"  # for a column named 1, which formulaic would merge with the intercept
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_CARET = re.compile(rf"({QUOTED})|(?<![\w.])([\d.]+\s*)\^|\^(?=[\s(+-]*\.?\d)")
_BAR = "\0bar"  # and a number, for each term with a bar
_BAR_HINT = (
    " A bar goes in brackets, in a term by itself: y ~ x + (x | group). It is for random effects."
    " A family with two predictors gives every term to both."
)
_PYTHON_HINT = 'C(x) for as.factor, ~x for !x, x.isin([1, 2]), and Q("class") for any name.'
_SUM_HINT = " Arithmetic goes inside I(), as in I(x**2) or I(a / b)."


class Factor(NamedTuple):
    """A column's name, or Python code."""

    text: str
    is_code: bool


class Bar(NamedTuple):
    """Random effects, such as (x | group)."""

    effects: tuple[tuple[Factor, ...], ...]
    has_intercept: bool
    group: tuple[Factor, ...]
    is_correlated: bool

    @property
    def name(self) -> str:
        return ":".join(x.text for x in self.group)


class Sides(NamedTuple):
    response: Factor
    terms: tuple[tuple[Factor, ...], ...]
    has_intercept: bool
    bars: tuple[Bar, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """All of the right side's."""
        in_bars = (term for bar in self.bars for term in (*bar.effects, bar.group))
        return [factor for term in (*self.terms, *in_bars) for factor in term]


def with_powers(text: str) -> str:
    """A caret beside a number is a power, as in R, and not Python's exclusive or."""
    return _CARET.sub(lambda match: match[1] or f"{match[2] or ''}**", text)


@functools.lru_cache(maxsize=32)
def parse(text: str, dot: tuple[str, ...]) -> Sides:
    left, right = _sides(text)
    # Apart from the left side, since what formulaic takes out of a dot for it varies by version.
    found = right.to_terms(context=_context(tuple(_ONE if x == "1" else x for x in dot)))
    terms = tuple(tuple(map(_factor, term.factors)) for term in found if term.degree)
    response = _factor(next(iter(left.to_terms(context=_context(ANY_COLUMNS)))).factors[0])
    fixed = tuple(term for term in terms if not any(x.text.startswith(_BAR) for x in term))
    written = _without_bars(text)[1]
    if {*terms} - {*fixed} != {(Factor(f"{_BAR}{i}", False),) for i in range(len(written))}:
        raise ValueError(_BAR_HINT.strip())
    bars = tuple(bar for each in written for bar in _bars(*each))
    return Sides(response, fixed, len(terms) < len(found), bars)


def _without_bars(text: str) -> tuple[str, list[tuple[str, str, str]]]:
    """With a name in place of each (a | b); and for each, a, the bar and b."""
    depth = start = end = 0
    bar, kept, found = None, list[str](), list[tuple[str, str, str]]()
    for token in re.finditer(rf"{QUOTED}|[][(){{}}]|\|\|?", text):
        if token[0] in "([{":
            depth += 1
            start, bar = (token.start(), None) if depth == 1 else (start, bar)
        elif token[0] in ("|", "||") and depth == 1:
            is_call = re.search(r"[\w`)\]]\s*$", text[:start]) or text[start] != "("
            bar = None if is_call else token
        elif token[0] in ")]}":
            depth -= 1
            if depth == 0 and bar:
                kept += text[end:start], f"`{_BAR}{len(found)}`"
                found.append(
                    (text[start + 1 : bar.start()], bar[0], text[bar.end() : token.start()])
                )
                end = token.end()
    return "".join([*kept, text[end:]]), found


def _bars(effects: str, bar: str, groups: str) -> Iterator[Bar]:
    """(x | a / b) is (x | a) + (x | a:b)."""
    left, right = (parse(f"y ~ {each}", ANY_COLUMNS) for each in (effects, groups))
    has_dot = any(x.text in ANY_COLUMNS for x in (*left.factors, *right.factors))
    if has_dot or left.bars or not (right.terms and (left.terms or left.has_intercept)):
        raise ValueError(
            f"The formula's ({effects}{bar}{groups}) must name effects before the bar, such as 1 "
            "or x, and a column of groups after it."
        )
    require_meant(f"y ~ {effects}", lambda name: True)
    return (Bar(left.terms, left.has_intercept, group, bar == "|") for group in right.terms)


@functools.lru_cache(maxsize=32)
def _sides(text: str) -> tuple[Any, Any]:
    """The tree of each. This is the one place where text is parsed."""
    errors = import_extra("formulaic", "formula").errors
    parser = import_extra("formulaic.parser", "formula").DefaultFormulaParser()
    plain = _without_bars(text)[0]
    try:
        tree = parser.get_ast(plain.replace("`1`", f"`{_ONE}`"), context=_context(ANY_COLUMNS))
        parsed = parser.get_terms_from_ast(tree, context=_context(ANY_COLUMNS))
    except (errors.FormulaicError, SyntaxError, TypeError, StopIteration) as error:
        if isinstance(error, SyntaxError):
            hint = f" {(error.text or '').strip()} must be Python: {_PYTHON_HINT}"
        else:
            hint = _BAR_HINT if "|" in plain else _SUM_HINT
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(f"The formula cannot be read.{hint} {reason}") from None
    if not hasattr(parsed, "lhs"):
        raise ValueError(f'formula must have two sides, as in "y ~ x", but is {text!r}.')
    if isinstance(parsed.rhs, tuple) or isinstance(parsed.lhs, tuple):
        raise ValueError(_BAR_HINT.strip())
    if sum(len(term.factors) for term in parsed.lhs) != 1:
        raise left_side_error()
    return tuple(tree.args)


def left_side_error() -> ValueError:
    return ValueError(
        "The formula's left side must be one column, Surv(time, event) or cbind(successes, "
        f"failures).{_SUM_HINT}"
    )


def require_meant(text: str, is_column: Callable[[str], bool]) -> None:
    left, right = _sides(text)
    if hasattr(left, "operator") or left.kind.value == "value":
        raise left_side_error()
    for symbol, operands in _operations(right):
        if symbol == "-":
            _require_present(operands, is_column)
        elif symbol in ("**", "^"):
            _require_several(operands)
        else:
            _require_distinct(symbol, operands)


def require_nested_in_factors(text: str, is_factor: Callable[[str], bool]) -> None:
    for symbol, operands in _operations(_sides(text)[1]):
        names = [_factor(x).text for terms in operands for term in terms for x in term.factors]
        if symbol in ("/", "in") and not any(x in ANY_COLUMNS or is_factor(x) for x in names):
            first, second = map(_spelled, operands)
            raise ValueError(
                f"In a formula, {first} {symbol} {second} nests one factor in another, but these "
                f"are numbers. For their ratio write I({first} / {second}), and for group numbers "
                f"C({first}) / C({second})."
            )


def _require_present(operands: list[Any], is_column: Callable[[str], bool]) -> None:
    before = operands[0] if len(operands) == 2 else ()
    for term in operands[-1]:
        is_in_dot = _has_dot(before) and all(is_column(_factor(x).text) for x in term.factors)
        if str(term) != "1" and term not in before and not is_in_dot:
            raise ValueError(
                f"In a formula, a minus removes a term, but {_spelled([term])} is not among those "
                f"before it. For a difference, write I(... - {_spelled([term])})."
            )


def _require_several(operands: list[Any]) -> None:
    if sum(term.degree > 0 for term in operands[0]) < 2:
        base, power = map(_spelled, operands)
        raise ValueError(
            f"In a formula, a power multiplies different terms, so {base}**{power} would be {base} "
            f"alone. For a power of its values, write I({base}**{power})."
        )


def _require_distinct(symbol: str, operands: list[Any]) -> None:
    first, second = map(_spelled, operands)
    names = [{x.expr for term in terms for x in term.factors} - {"1"} for terms in operands]
    has_number = any(not any(term.degree for term in terms) for terms in operands)
    is_repeat = names[0] & names[1] and min(map(len, operands)) == 1
    if has_number or (is_repeat and not any(map(_has_dot, operands))):
        raise ValueError(
            f"In a formula, {first} {symbol} {second} is no arithmetic, and would lose a part. "
            f"Write I({first} {'/' if symbol == '/' else '*'} {second})."
        )


def _operations(root: Any) -> Iterator[tuple[str, list[Any]]]:
    """Each operator but a plus or a dot, and the terms of its operands."""
    nodes = [root]
    while nodes:
        if hasattr(node := nodes.pop(), "operator"):
            nodes += node.args
            if (symbol := node.operator.symbol) not in ("+", "."):
                yield symbol, [x.to_terms(context=_context(ANY_COLUMNS)) for x in node.args]


def _context(dot: tuple[str, ...]) -> dict[str, Any]:
    return {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": ()}


def _factor(factor: Any) -> Factor:
    return Factor(factor.expr.replace(_ONE, "1"), factor.eval_method.value != "lookup")


def _has_dot(terms: Any) -> bool:
    return any(x.expr in ANY_COLUMNS for term in terms for x in term.factors)


def _spelled(terms: Any) -> str:
    text = "." if _has_dot(terms) else " + ".join(map(str, terms)).replace(_ONE, "`1`") or "0"
    return f"({text})" if len(terms) > 1 else text
