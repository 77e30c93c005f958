"""Labels: what they are known by, the order that they plainly have, and when they are numbers."""

import collections
import datetime
import decimal
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

Label = str | int | float | bool

# With a currency sign, a per cent sign, or any way of separating digits.
_NUMBER_AS_TEXT = re.compile(
    r"[-+−–(]?[$€£¥]?\s*[-−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[-%€£$)]?"
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_LEADING_NUMBER = re.compile(r"([<>≤≥]?)=?\s*[(\[]?([-+−]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")
_GROUPED_DIGITS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")
_GAP = re.compile(r"\W*|#.*|n\W?[ad]\W?|nan|none|null|missing|unknown|refused", re.IGNORECASE)
_MARKER = re.compile(r"\?|\.|NA|#?N/A|n/a|NaN|nan|NULL|null")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?([^\d\s.,-][^\d\s]*)")
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})\b")
_INVISIBLE = "\u200b\ufeff"  # which str.strip does not count as spaces
_TRUTH = dict.fromkeys(("no", "n", "false", "f"), 0) | dict.fromkeys(("yes", "y", "true", "t"), 1)
_SIDES = _TRUTH | dict.fromkeys(("neg", "negative", "-"), 0)
_SIDES |= dict.fromkeys(("pos", "positive", "+"), 1)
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


def tidy(value: Any) -> Label | None:
    """`as_label`, without what cannot be seen. Blank text is missing, and 2.0 is 2."""
    label = as_label(value)
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label).strip().strip(_INVISIBLE).strip() or None
    is_whole = isinstance(label, float) and label.is_integer() and abs(label) <= 2**53
    return int(label) if is_whole else label  # type: ignore[arg-type]


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return True
    return (value != value) is True or (value != value) is np.True_


def lookalikes(labels: Iterable[Any]) -> tuple[str, str] | None:
    """The first two that differ only by case, spacing, the width of letters or a full stop."""
    seen: dict[str, str] = {}
    for label in (x for x in labels if isinstance(x, str)):
        words = unicodedata.normalize("NFKC", label).casefold().rstrip(".").split()
        if (first := seen.setdefault(" ".join(words), label)) != label:
            return first, label
    return None


def in_plain_order(labels: Collection[Label]) -> tuple[Label, ...]:
    """Sorted; but text that starts with a number goes by that number, and no comes before yes."""
    ordered: list[Any] = sorted(labels)
    if all(isinstance(label, str) for label in ordered):
        if all(label.casefold() in _SIDES for label in ordered):
            ordered.sort(key=lambda label: _SIDES[label.casefold()])
        elif all(_LEADING_NUMBER.match(label) for label in ordered):
            ordered.sort(key=_leading_number)
    return tuple(ordered)


def are_alphabetical(levels: Sequence[Any]) -> bool:
    """Whether they are words, in no other order than that."""
    is_text = all(isinstance(x, str) for x in levels)
    return (
        is_text and list(levels) == sorted(levels) and not all(map(_LEADING_NUMBER.match, levels))
    )


def as_number(label: Label) -> float | None:
    """What it plainly stands for, if it is a number, yes or no, or true or false."""
    if not isinstance(label, str) or _PLAIN_NUMBER.fullmatch(label):
        return float(label)
    return _TRUTH.get(label.casefold())


def numbers_among(labels: Sequence[str], counts: Sequence[int]) -> list[str]:
    """The labels that are numbers, if the column is one of numbers. "1", "2", "3+" is not."""
    is_number = np.array([_NUMBER_AS_TEXT.fullmatch(label) is not None for label in labels])
    if 2 * np.dot(is_number, counts) <= sum(counts):
        return []
    others = list(itertools.compress(zip(labels, counts, strict=True), ~is_number))
    # A word that stands once among many numbers is a slip, and not a category.
    is_small = sum(counts) <= 2 * _FEW_NUMBERS
    has_word = any(not _GAP.fullmatch(x) and (count > 1 or is_small) for x, count in others)
    is_short = is_number.sum() <= max(_FEW_NUMBERS, min(_MAX_NUMBERED, sum(counts) / 2))
    return [] if has_word and is_short else list(itertools.compress(labels, is_number))


def culprit(texts: Sequence[str]) -> tuple[str, str]:
    """Of the texts in a column of numbers, the least like a number, and what to do about it."""
    for text in texts:
        if not _NUMBER_AS_TEXT.fullmatch(text.strip()):
            return text, marker_remedy(text)
    for text in texts:
        if not _PLAIN_NUMBER.fullmatch(text.strip()):
            return text, (
                "Remove the signs and convert the column to numbers. pandas can read them with "
                "decimal= or thousands=."
            )
    return texts[0], "Convert the column to numbers."


def is_yes_or_no(labels: Sequence[Any]) -> bool:
    return len(labels) == 2 and all(str(x).casefold() in _TRUTH for x in labels)


def is_marker(label: Label) -> bool:
    return isinstance(label, str) and _MARKER.fullmatch(label) is not None


def marker_remedy(text: Any) -> str:
    return (
        "Correct that cell, or if it stands for a missing value, read the file with "
        f"na_values=[{text!r}] (null_values= in Polars)."
    )


def are_quantities(labels: Sequence[Any]) -> bool:
    """Whether they are many, and all dates, or all numbers with one unit."""
    if len(labels) <= _MAX_NUMBERED:
        return False
    units = {match and match[1] for match in (_WITH_UNIT.fullmatch(str(x)) for x in labels)}
    return all(_DATE.match(str(x)) for x in labels) or (len(units) == 1 and None not in units)


def respelled(labels: Iterable[Label | None], levels: Collection[Label]) -> dict[Any, Label]:
    """The level that each new label stands for, where one is a number and the other its text."""

    def value(label: Any) -> Any:
        is_number = isinstance(label, str) and _PLAIN_NUMBER.fullmatch(label)
        return decimal.Decimal(str(label)) if is_number or type(label) in (int, float) else None

    known = set(levels)
    if not (new := [x for x in labels if x not in known and value(x) is not None]):
        return {}
    alike = collections.defaultdict(list)
    for level in levels:
        alike[value(level), not isinstance(level, str)].append(level)
    found = {x: alike[value(x), isinstance(x, str)] for x in new}
    return {label: each[0] for label, each in found.items() if len(each) == 1}


def _leading_number(label: str) -> tuple[float, int]:
    match = _LEADING_NUMBER.match(_GROUPED_DIGITS.sub("", label))
    assert match
    side = 0 if not match[1] else -1 if match[1] in "<≤" else 1
    return float(match[2].replace("−", "-")), side
