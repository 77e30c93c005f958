"""Labels: what they are known by, the order that they plainly have, and when they are numbers."""

import datetime
import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

Label = str | int | float | bool

# With a currency sign, a per cent sign, or any way of separating digits.
_NUMBER_AS_TEXT = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%€)]?\s*")
_LEADING_NUMBER = re.compile(r"\s*([<>≤≥]?)=?\s*[(\[]?([-+−]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")
_GROUPED_DIGITS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")
_GAPS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "n.a.", "nan", "none", "null", "missing"}
_TRUTH = dict.fromkeys(("no", "n", "false", "f", "neg", "negative", "-"), 0)
_TRUTH |= dict.fromkeys(("yes", "y", "true", "t", "pos", "positive", "+"), 1)
_EVENT_FIRST = {("case", "control"), ("high", "low"), ("abnormal", "normal"), ("fraud", "legit")}
_FEW_NUMBERS, _MAX_NUMBERED = 5, 30


def as_label(value: Any) -> Label | None:
    """A value that a saved run can hold, or None if it is missing. A date is known by its text."""
    if is_missing(value):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]")  # in nanoseconds, item() gives a number
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, datetime.timedelta):  # which pandas spells in its own way
        value = datetime.timedelta(value.days, value.seconds, value.microseconds)
    return value if isinstance(value, Label) else str(value)


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return True
    return (value != value) is True or (value != value) is np.True_


def in_plain_order(labels: Collection[Label]) -> tuple[Label, ...]:
    """Sorted; but text that starts with a number goes by that number, and no comes before yes."""
    ordered: list[Any] = sorted(labels)
    if all(isinstance(label, str) for label in ordered):
        if all(_word(label) in _TRUTH for label in ordered):
            ordered.sort(key=lambda label: _TRUTH[_word(label)])
        elif all(_LEADING_NUMBER.match(label) for label in ordered):
            ordered.sort(key=_leading_number)
    return tuple(ordered)


def may_be_reversed(first: Label, second: Label) -> bool:
    """Whether two labels that sort in this order are often meant in the other."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    first, second = _word(first), _word(second)
    if first in _TRUTH or _LEADING_NUMBER.match(first):
        return False
    is_denial = re.fullmatch(rf"(not|non|no|un)[-_ ]?{re.escape(first)}", second) is not None
    return is_denial or (first, second) in _EVENT_FIRST or _padded(first) > _padded(second)


def numbers_among(labels: Sequence[str], counts: Sequence[int]) -> list[str]:
    """The labels that are numbers, if the column is one of numbers. "1", "2", "3+" is not."""
    is_number = np.array([_NUMBER_AS_TEXT.fullmatch(label) is not None for label in labels])
    if 2 * np.dot(is_number, counts) <= sum(counts):
        return []
    has_word = any(_word(x) not in _GAPS for x in itertools.compress(labels, ~is_number))
    is_short = is_number.sum() <= max(_FEW_NUMBERS, min(_MAX_NUMBERED, sum(counts) / 2))
    return [] if has_word and is_short else list(itertools.compress(labels, is_number))


def _word(label: str) -> str:
    return label.strip().casefold()


def _padded(text: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)


def _leading_number(label: str) -> tuple[float, int]:
    match = _LEADING_NUMBER.match(_GROUPED_DIGITS.sub("", label))
    assert match
    side = 0 if not match[1] else -1 if match[1] in "<≤" else 1
    return float(match[2].replace("−", "-")), side
