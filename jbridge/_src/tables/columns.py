"""One column of a user's data, as numbers or as labels. What is missing becomes NaN."""

import dataclasses
import decimal
import functools
import numbers
from typing import Any

import jax
import numpy as np

from jbridge._src.messages import listed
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
    # For a categorical dtype, their declared order, or an empty list if it has none.
    categories: list[Any] | None = None
    stored_order: tuple[Label, ...] = ()  # one that the dtype has, but does not vouch for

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

    def labels_in(self, rows: Any) -> list[Any]:
        return list(map(labels.as_label, self.values[rows]))

    def unseen(self, known: tuple[Label, ...], used: Any) -> tuple[Label, ...]:
        """The labels that occur and are not `known`, as they first do."""
        seen = {*known, None}
        return tuple(x for x, count in self._tally(used) if count and x not in seen)  # type: ignore[misc]

    def numbers(self, used: Any = True) -> np.ndarray:
        """The values as a new float64 array."""
        values = self.values
        if values.dtype.kind in "OUST":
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
        present = {label for label, count in self._tally(used) if count and label is not None}
        if self.categories:
            return tuple(label for label in self.categories if label in present)
        if len({isinstance(label, str) for label in present}) > 1:
            raise TypeError(f"{self.title} mixes text and numbers. Convert it to one or the other.")
        for label in present & {np.inf, -np.inf}:
            raise infinite_error(self.title, self._first_row(label, used), label)
        return labels.in_plain_order(present)

    def codes(self, levels: tuple[Label, ...], used: Any = True) -> np.ndarray:
        """Each row's place among `levels`, or −1 if it is missing."""
        places: dict[Any, int] = {level: i for i, level in enumerate(levels)} | {None: -1}
        for label, count in self._tally(used):
            if count and label not in places:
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
        for label in labels.numbers_among(*zip(*tally, strict=True))[:1] if tally else ():
            raise TypeError(
                f"{self.title} holds numbers stored as text, such as {label!r} in row "
                f"{self._first_row(label, used)}. Convert it to numbers, or to a categorical dtype "
                "if they are labels."
            )

    def _number(self, row: int, value: Any) -> float:
        if labels.is_missing(value):
            return np.nan
        if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
            kind = "the text" if isinstance(value, str) else f"the {type(value).__name__}"
            raise TypeError(f"{self.title} must hold numbers, but row {row} is {kind} {value!r}.")
        return float(value)

    @functools.cached_property
    def _factorised(self) -> tuple[list[Label | None], np.ndarray]:
        """The distinct labels as they first occur, and each row's place among them."""
        values = self.values if self.values.dtype.kind in "Mm" else self.values.tolist()
        places: dict[Any, int] = {}
        codes = np.fromiter((places.setdefault(x, len(places)) for x in values), int, len(values))
        return list(map(labels.as_label, places)), codes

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


def epsilon(dtype: Any) -> float:
    """The relative rounding of numbers that came in this dtype and are now float64."""
    is_float = isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, np.floating)
    return max(float(jax.numpy.finfo(dtype).eps) if is_float else 0, float(np.finfo(float).eps))


def infinite_error(title: str, row: Any, value: Any) -> ValueError:
    return ValueError(f"{title} must be finite, but row {row} is {value}.")
