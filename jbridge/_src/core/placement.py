"""Where the columns that a user names stand among a prior's coefficients."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.core.inputs import as_numbers
from jbridge._src.errors import checks


class Listing(NamedTuple):
    """One way to give a value for each column: `places` has each column's in the list, or −1."""

    shape: tuple[int, ...]
    places: np.ndarray


@dataclasses.dataclass(frozen=True)
class Placement:
    """Columns are numbered as in X. After those come the first levels of any factors.

    A column may have several coefficients, one for each class, or none, if it is not shrunk.
    """

    owners: np.ndarray  # each coefficient's column
    width: int  # of X
    listings: tuple[Listing, ...]
    find: Callable[[Any], Any]  # the columns that one name or number stands for
    names: Sequence[str] | None = None
    factors: tuple[np.ndarray, ...] = ()  # the columns of each, with any first level last
    unshrunk: tuple[int, ...] = ()
    predictors: tuple[Any, ...] = ()  # their labels, if there are several

    @classmethod
    def numbered(cls, width: int) -> "Placement":
        def find(column: Any) -> list[int]:
            is_number = isinstance(column, numbers.Integral) and not isinstance(column, bool)
            if not is_number or not -width <= column < width:
                hint = " Only fit knows columns by name." * isinstance(column, str)
                raise ValueError(f"There is no column {column!r} among X's {width}.{hint}")
            return [int(column) % width]

        return cls(np.arange(width), width, (Listing((width,), np.arange(width)),), find)

    @classmethod
    def of_array(cls, shape: tuple[int, ...]) -> "Placement":
        """Each entry is a column by itself, and a number stands for all those in that row."""
        entries, rows = np.arange(np.prod(shape)).reshape(shape), cls.numbered(shape[0])
        by_row = np.repeat(rows.owners, entries.size // shape[0])
        listings = Listing(shape, entries.ravel()), Listing(shape[:1], by_row)
        return cls(entries.ravel(), shape[0], listings, lambda x: entries[rows.find(x)].ravel())

    def shrinking(self, unshrunk: Sequence[int], copies: int) -> "Placement":
        """Without the coefficients at those places, and with that many of each of the rest."""
        places = np.array(unshrunk, int)
        owners, left_out = np.delete(self.owners, places), tuple(self.owners[places].tolist())
        listings = (*self.listings, self._listing(owners[:, None]))
        return dataclasses.replace(
            self, owners=np.repeat(owners, copies), listings=listings, unshrunk=left_out
        )

    def keys(self, chosen: Any) -> list[Any]:
        """Names or numbers, from one of them, a collection, a slice or a mask."""
        if checks.is_traced(chosen):
            raise TypeError("Which columns a block has is compiled in, so it cannot be traced.")
        if isinstance(chosen, slice):
            return list(range(self.width)[chosen])
        keys = as_list([chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen)
        is_mask = len(keys) == self.width and all(isinstance(key, bool) for key in keys)
        return np.flatnonzero(keys).tolist() if is_mask else keys

    def columns(self, keys: Sequence[Any]) -> np.ndarray:
        """In the order given. A factor's first level goes with all its others."""
        found = [j for key in keys for j in self.find(key)]
        known = set(found)
        firsts = [x[-1] for x in self.factors if x[-1] not in known and known >= set(x[:-1])]
        return np.array(found + [j for j in firsts if j >= self.width], int)

    def within(self, keys: Sequence[Any] | None, places: np.ndarray) -> "Placement":
        """For the coefficients at those places, which are those of the columns `keys`."""
        owners = self.owners[places]
        spans: Any = np.unique(owners)[:, None] if keys is None else list(map(self.find, keys))
        each = [[j] for span in spans for j in span if j < self.width]
        listings = (self._listing(spans), self._listing(each), *self.listings)
        return dataclasses.replace(self, owners=owners, listings=listings)

    def spread(self, name: str, given: Any, default: Any) -> Any:
        """A value for each coefficient, from a list with one for each column, or a dict."""
        if is_by_column(given):
            values, places = [default], np.full(self._count, -1)
            for key, value in given.items():
                places[list(self.find(key))] = len(values)
                values.append(value)
        elif checks.is_traced(given):
            given = as_numbers(name, given)
            return given.ravel()[self._fitting(name, given.shape).places[self.owners]]
        else:
            checks.refuse_mask(name, given)
            places = self._fitting(name, np.shape(given)).places + 1
            values = [default, *as_list(np.array(given, object).ravel())]
            places = np.where(places > 0, places, -1)
        for *others, first in self.factors:
            if places[first] < 0 and first in self.owners and (places[others] >= 0).all():
                places[first] = self._shared(name, values, places[others], first)
        return [values[i] for i in places[self.owners].clip(min=0)]

    def title(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column)

    @property
    def _count(self) -> int:
        return len(self.listings[0].places)

    def _listing(self, spans: Any) -> Listing:
        places = np.full(self._count, -1)
        if isinstance(spans, np.ndarray):
            places[spans] = np.arange(len(spans))[:, None]
        else:
            for i, span in enumerate(spans):
                places[list(span)] = i
        return Listing((len(spans),), places)

    def _fitting(self, name: str, shape: tuple[int, ...]) -> Listing:
        for listing in self.listings:
            if shape == listing.shape:
                return listing
        raise ValueError(
            f"{name} must have a value for each column, in shape {self.listings[0].shape}, or be a "
            f"dict by column, but has shape {shape}."
        )

    def _shared(self, name: str, values: list[Any], places: np.ndarray, first: int) -> int:
        if any(values[i] != values[places[0]] for i in places):
            raise ValueError(
                f"{name} differs among a factor's levels, so it needs a value for the first level "
                f"too. Give a dict by name, with {self.title(first)} in it."
            )
        return int(places[0])


def as_list(values: Any) -> list[Any]:
    """With NumPy's scalars as Python's."""
    values = sorted(values) if isinstance(values, set | frozenset) else values
    values = values.tolist() if hasattr(values, "tolist") else values
    return [x.item() if getattr(x, "shape", None) == () else x for x in values]


class ByColumn(tuple[tuple[Any, Any], ...]):
    """A dict's items, which unlike a dict can be hashed, and so compiled in."""

    def items(self) -> "ByColumn":
        return self

    def __repr__(self) -> str:
        return repr(dict(iter(self)))


def as_hashable(given: Any) -> Any:
    """Values for columns, as a tuple or a `ByColumn`."""
    if isinstance(given, str) or not np.iterable(given) or checks.is_traced(given):
        return given
    if is_by_column(given):
        items: Any = given
        return ByColumn(tuple(as_list(item)) for item in items.items())
    checks.refuse_mask("A value for each column", given)
    return tuple(tuple(x) if isinstance(x, list) else x for x in as_list(given))


def is_by_column(given: Any) -> bool:
    """A dict, or a series unless its index is 0, 1, ... and so says nothing."""
    index = getattr(given, "index", None)
    is_plain = np.iterable(index) and list(index) == list(range(len(given)))
    return hasattr(given, "items") and not is_plain
