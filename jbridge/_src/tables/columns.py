"""One column of a user's data, as numbers or as labels. What is missing becomes NaN."""

import dataclasses
import datetime
import decimal
import functools
import numbers
from typing import Any

import jax
import numpy as np

from jbridge._src.errors.messages import listed
from jbridge._src.tables import labels
from jbridge._src.tables.labels import Label

NEW_LEVELS_HINT = ' To draw its effect from the prior, pass new_levels="prior".'


@dataclasses.dataclass(frozen=True)
class Column:
    """One-dimensional values, with what a message calls them.

    Its methods take `used`, the rows that count. The others may hold anything.
    """

    title: str
    values: np.ndarray
    # For a factor, the order of its levels, or an empty list if it has none.
    categories: list[Any] | None = None
    is_declared: bool = False  # whether the user's dtype makes it a factor, and vouches for labels
    is_ordered: bool = False  # whether that dtype says that its order means something
    is_literal: bool = False  # whether spaces count, as they did for runs of format version 2
    series_name: str | None = None  # that of the series that an input was given as
    multiplier: np.ndarray | None = None  # for a random effect, what its indicators are times

    @property
    def is_text(self) -> bool:
        if self.values.dtype.kind not in "OUT":
            return False
        kinds = set(map(type, self.values))
        if not any(issubclass(kind, str) for kind in kinds):
            return False
        return len(kinds) == 1 or all(
            isinstance(x, str) or labels.is_missing(x) for x in self.values
        )

    @property
    def is_categorical(self) -> bool:
        return self.categories is not None or self.is_text

    @property
    def is_missing(self) -> np.ndarray:
        if is_real(self.values.dtype):
            return np.isnan(self.values)
        distinct, codes = self._factorised
        return np.array([label is None for label in distinct], bool)[codes]

    @property
    def labels(self) -> np.ndarray:
        """Each row's, or None."""
        distinct, codes = self._factorised
        return np.array(distinct, object)[codes]

    @property
    def numbered(self) -> np.ndarray:
        """Each row's label as a number, in the order in which they first occur."""
        return self._factorised[1]

    @property
    def declared(self) -> tuple[Label, ...]:
        """The labels of `categories`."""
        return tuple(
            x for x in dict.fromkeys(map(self._label, self.categories or ())) if x is not None
        )

    def present(self, used: Any = True) -> list[Label]:
        """The labels that occur, as they first do."""
        return [label for label, count in self._tally(used) if count and label is not None]

    def take(self, rows: Any) -> "Column":
        multiplier = None if self.multiplier is None else self.multiplier[rows]
        return dataclasses.replace(self, values=self.values[rows], multiplier=multiplier)

    def retitled(self, title: str) -> "Column":
        """A table's column, as an input."""
        return dataclasses.replace(self, title=title, series_name=None)

    def unseen(self, known: tuple[Label, ...], used: Any) -> tuple[Label, ...]:
        """The labels that occur and are not `known`, as they first do."""
        column, seen = self._spelled_like(known), set(known)
        new = tuple(x for x in column.present(used) if x not in seen)
        if new and not labels.lookalikes(known):
            column.refuse_lookalikes(used, known)
        return new

    def numbers(self, used: Any = True) -> np.ndarray:
        """The values as a new float64 array."""
        values = self.values
        if values.dtype.kind in "OUST":
            self._refuse_text()
            values = np.array([self._number(*each) for each in enumerate(values.tolist())])
        elif not is_real(values.dtype):
            raise TypeError(
                f"{self.title} must hold real numbers, but has dtype {values.dtype}. Convert it to "
                "numbers or categories first."
            )
        values = values.astype(np.float64)
        is_infinite = np.isinf(values)
        for row in np.flatnonzero(is_infinite & used)[:1]:
            raise infinite_error(self.title, row, values[row])
        values[is_infinite] = np.nan
        return values

    def levels(self, used: Any = True) -> tuple[Label, ...]:
        """The labels that occur: in the declared order if there is one, or else sorted."""
        present = set(self.present(used))
        self.refuse_lookalikes(used)
        if self.categories:
            return tuple(label for label in self.declared if label in present)
        if len({isinstance(label, str) for label in present}) > 1:
            raise TypeError(f"{self.title} mixes text and numbers. Convert it to one or the other.")
        for label in present & {np.inf, -np.inf}:
            raise infinite_error(self.title, self._first_row(label, used), label)
        return labels.in_plain_order(present)

    def codes(self, levels: tuple[Label, ...], used: Any = True) -> np.ndarray:
        """Each row's place among `levels`, or −1 if it is missing."""
        if (column := self._spelled_like(levels)) is not self:
            return column.codes(levels, used)
        places: dict[Any, int] = {level: i for i, level in enumerate(levels)} | {None: -1}
        for label, count in self._tally(used):
            if count and label not in places:
                self.unseen(levels, used)  # which names the level that it may be meant for
                raise ValueError(
                    f"{self.title} has the category {label!r} in row "
                    f"{self._first_row(label, used)}, but the model was fitted to {listed(levels)}."
                    + NEW_LEVELS_HINT
                    * self.title.startswith("Column")
                )
        distinct, codes = self._factorised
        return np.array([places.get(label, -1) for label in distinct], dtype=int)[codes]

    def refuse_numbers_as_text(self, used: Any) -> None:
        """Such a column would quietly become one category for each number."""
        tally: list[Any] = [(x, count) for x, count in self._tally(used) if count and x is not None]
        if tally and labels.numbers_among(*zip(*tally, strict=True)):
            row, text, remedy = self._culprit()
            raise TypeError(
                f"{self.title} holds numbers stored as text: row {row} is {text!r}. {remedy} If "
                "they are labels, give the column a categorical dtype."
            )

    def refuse_quantities_as_text(self, used: Any) -> None:
        """Dates, or numbers with a unit, which have too many values to be meant as categories."""
        if labels.are_quantities(present := self.present(used)):
            raise TypeError(
                f"{self.title} holds {len(present):,} dates or amounts as text: row "
                f"{self._first_row(present[0], used)} is {present[0]!r}. Convert it to numbers. If "
                "they are labels, give the column a categorical dtype."
            )

    def refuse_markers(self, used: Any) -> None:
        """Text that usually stands for a missing value, but may be a label, as Namibia's NA is."""
        for label in () if self.is_declared else filter(labels.is_marker, self.present(used)):
            raise ValueError(
                f"{self.title} has {label!r} in row {self._first_row(label, used)}. "
                f"{labels.marker_remedy(label)} If it is a label, give the column a categorical "
                "dtype."
            )

    def refuse_lookalikes(self, used: Any, known: tuple[Label, ...] = ()) -> None:
        """One label that was typed in two ways would quietly become two levels."""
        if not (self.is_declared or self.is_literal) and (
            pair := labels.lookalikes([*known, *self.present(used)])
        ):
            first = "in the fit" if pair[0] in known else f"in row {self._first_row(pair[0], used)}"
            raise ValueError(
                f"{self.title} has {pair[0]!r} {first} and {pair[1]!r} in row "
                f"{self._first_row(pair[1], used)}, which differ only by case or form. Spell "
                "them alike, or if they are distinct, give the column a categorical dtype."
            )

    def _refuse_text(self) -> None:
        if any(isinstance(x, str) and labels.tidy(x) for x in self.values.tolist()):
            row, text, remedy = self._culprit()
            raise TypeError(
                f"{self.title} must hold numbers, but row {row} is the text {text!r}. {remedy}"
            )

    def _culprit(self) -> tuple[int, str, str]:
        values = self.values.tolist()
        text, remedy = labels.culprit(list(dict.fromkeys(x for x in values if isinstance(x, str))))
        return (
            next(i for i, x in enumerate(values) if isinstance(x, str) and x == text),
            text,
            remedy,
        )

    def _number(self, row: int, value: Any) -> float:
        if labels.is_missing(value) or isinstance(value, str):  # which is blank
            return np.nan
        if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
            kind = type(value).__name__
            hint = " For a number of days, take .dt.days." * isinstance(value, datetime.timedelta)
            raise TypeError(
                f"{self.title} must hold numbers, but row {row} is the {kind} {value!r}.{hint}"
            )
        return float(value)

    def _label(self, value: Any) -> Label | None:
        return labels.as_label(value) if self.is_literal else labels.tidy(value)

    def _spelled_like(self, levels: tuple[Label, ...]) -> "Column":
        if self.is_literal:
            return self
        if any(labels.tidy(x) != x for x in levels):  # as a run of format version 2 may have
            return dataclasses.replace(self, is_literal=True)
        if not (spellings := labels.respelled(self._factorised[0], levels)):
            return self
        distinct = np.array([spellings.get(x, x) for x in self._factorised[0]], object)
        return dataclasses.replace(self, values=distinct[self.numbered])

    @functools.cached_property
    def _factorised(self) -> tuple[list[Label | None], np.ndarray]:
        """The distinct labels as they first occur, and each row's place among them."""
        values = self.values if self.values.dtype.kind in "Mm" else self.values.tolist()
        typed: dict[Any, int] = {}
        codes = np.fromiter((typed.setdefault(x, len(typed)) for x in values), int, len(values))
        places: dict[Label | None, int] = {}
        merged = [places.setdefault(self._label(x), len(places)) for x in typed]
        return list(places), np.array(merged, int)[codes]

    def _tally(self, used: Any) -> list[tuple[Label | None, int]]:
        distinct, codes = self._factorised
        counts = np.bincount(codes[np.broadcast_to(used, codes.shape)], minlength=len(distinct))
        return list(zip(distinct, counts.tolist(), strict=True))

    def _first_row(self, label: Label | None, used: Any) -> int:
        distinct, codes = self._factorised
        return int(np.argmax((codes == distinct.index(label)) & used))


def as_array(name: str, value: Any) -> np.ndarray:
    """`value` as NumPy sees it, except that masked entries are missing, not revealed."""
    if isinstance(value, list | tuple) and value and isinstance(value[0], np.ma.MaskedArray):
        value = np.ma.array(value)
    if np.ma.is_masked(value):
        gap: Any = np.nan if value.dtype.kind == "f" else None
        return np.where(value.mask, gap, value.data)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ: {error}") from None
    # NumPy turns a list's numbers into text if one entry is, which would hide the culprit.
    return np.asarray(value, dtype=object) if array.dtype.kind == "U" else array


def is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or jax.dtypes.issubdtype(dtype, np.floating)


def title(key: Any) -> str:
    return f"Column {key!r} of X"


def infinite_error(title: str, row: Any, value: Any) -> ValueError:
    return ValueError(f"{title} must be finite, but row {row} is {value}.")
