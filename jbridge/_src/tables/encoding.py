"""How a table becomes a design matrix, so that new rows are read just as the first ones were."""

import collections
import dataclasses
import difflib
import functools
from typing import Any

import numpy as np

from jbridge._src import matrices
from jbridge._src.memory import require_room
from jbridge._src.messages import listed
from jbridge._src.tables import columns
from jbridge._src.tables.columns import Column, Label

MAX_CATEGORIES = 1000
_MIN_IDENTIFIERS = 20  # fewer distinct texts than this may be a tiny table's categories


@dataclasses.dataclass(frozen=True)
class Encoding:
    """A numeric column is taken as it is. Categories get an indicator each, except the first."""

    sources: tuple[str, ...]  # the table's columns
    levels: dict[str, tuple[Label, ...]]  # for those that are categorical
    is_named: bool  # whether the names are the user's, so that a frame can be matched to them

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """One for each column of the design."""
        return tuple(name for source in self.sources for name in self._names_of(source))

    def read(self, X: Any) -> Any:
        """New rows, as a design with these columns."""
        frame = columns.as_frame("X", X)
        if frame is None:
            if self.levels:
                raise TypeError(
                    f"X must be a data frame, because of the categorical columns "
                    f"{listed(list(self.levels))}."
                )
            matrix = _as_matrix(X, is_row=len(self.sources) > 1)
            self._require_width(matrix.shape[1])
            return self._copy(matrix)
        keys = {str(key): key for key in frame.columns}
        if not self.is_named:
            self._require_width(len(keys))
            keys = dict(zip(self.sources, keys.values(), strict=True))
        if absent := [source for source in self.sources if source not in keys]:
            raise ValueError(f"X lacks columns that the model was fitted to: {listed(absent)}.")
        if not self.levels and columns.is_float64(frame):
            places = {key: j for j, key in enumerate(frame.columns)}
            return self._copy(frame.to_numpy()[:, [places[keys[name]] for name in self.sources]])
        return self._code([_take(frame, keys[source]) for source in self.sources])

    def place(self, column: Any) -> int:
        """The number of a column of the design, given by name or number."""
        places = self._places(column)
        if len(places) > 1:
            names = listed([self.names[j] for j in places])
            raise ValueError(f"Column {column!r} is categorical. Name one of {names}.")
        return places[0]

    def places(self, chosen: Any) -> tuple[int, ...]:
        """For one column or several. A categorical one stands for all its indicators."""
        is_single = isinstance(chosen, str) or not np.iterable(chosen)
        chosen = [chosen] if is_single else sorted(chosen) if isinstance(chosen, set) else chosen
        return tuple(j for column in chosen for j in self._places(column))

    def _places(self, column: Any) -> list[int]:
        column = column.item() if getattr(column, "shape", None) == () else column
        if isinstance(column, str):
            if column in self.levels:
                return [self.names.index(name) for name in self._names_of(column)]
            if column in self.names:
                return [self.names.index(column)]
            close = difflib.get_close_matches(column, [*self.levels, *self.names], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"X has {listed(self.names)}."
            raise ValueError(f"There is no column {column!r}. {hint}")
        is_number = isinstance(column, int) and not isinstance(column, bool)
        if not is_number or not -len(self.names) <= column < len(self.names):
            raise ValueError(f"There is no column {column!r} among X's {len(self.names)}.")
        return [column % len(self.names)]

    def _names_of(self, source: str) -> list[str]:
        if source not in self.levels:
            return [source]
        # A lone category keeps its indicator, to be reported like any constant column.
        return [f"{source}[{level}]" for level in self.levels[source][1:] or self.levels[source]]

    def _require_width(self, width: int) -> None:
        if width != len(self.sources):
            raise ValueError(
                f"X has {width} columns, but the model was fitted to {len(self.sources)}."
            )

    def _code(self, table: list[Column]) -> np.ndarray:
        matrix, start = _allocate(len(table[0].values), len(self.names)), 0
        for source, column in zip(self.sources, table, strict=True):
            width = len(self._names_of(source))
            if levels := self.levels.get(source):
                indicated = np.arange(len(levels))[-width:]
                matrix[:, start : start + width] = column.codes(levels)[:, None] == indicated
            else:
                matrix[:, start] = column.numbers()
            start += width
        return matrix

    def _copy(self, matrix: Any) -> Any:
        """A checked float64 copy of an array or a sparse matrix."""
        titles = self.sources if self.is_named else range(len(self.sources))
        if not isinstance(matrix, np.ndarray):
            if not columns.is_real(matrix.dtype):
                raise TypeError(f"X must hold real numbers, but has dtype {matrix.dtype}.")
            matrix = matrices.as_csr(matrix).astype(np.float64, copy=False)
            if bad := matrices.first_bad_entry(matrix):
                raise columns.not_finite_error(_title(titles[bad[1]]), bad[0], bad[2])
            return matrix
        if columns.is_real(matrix.dtype):
            copy = _allocate(*matrix.shape)
            copy[...] = matrix
            if np.isfinite(copy).all():
                return copy
        # One column at a time, which finds whatever is wrong and names it.
        return self._code([Column(_title(name), matrix[:, j]) for j, name in enumerate(titles)])


def encode(X: Any, names: Any = None) -> tuple[Any, Encoding]:
    """The design, as a NumPy array or a SciPy CSR array, and how it was made."""
    frame = columns.as_frame("X", X)
    if frame is None:
        matrix = _as_matrix(X, is_row=False)
        encoding = Encoding(_array_names(names, matrix.shape[1]), {}, names is not None)
        return encoding._copy(matrix), encoding
    if names is not None:
        raise ValueError("names is for arrays. X is a data frame, so rename its columns instead.")
    _require_matrix(frame.shape)
    _require_distinct([str(key) for key in frame.columns])
    if columns.is_float64(frame):  # read as one block, since it may have thousands of columns
        return encode(frame.to_numpy(), frame.columns)
    table = {str(key): _take(frame, key) for key in frame.columns}
    levels = {
        source: _levels(column)
        for source, column in table.items()
        if column.categories is not None or column.is_text
    }
    encoding = Encoding(tuple(table), levels, is_named=True)
    _require_distinct(encoding.names)
    return encoding._code(list(table.values())), encoding


def _levels(column: Column) -> tuple[Label, ...]:
    levels = column.levels()
    if column.categories is None:
        column.refuse_numbers_as_text()
        if len(levels) == len(column.values) >= _MIN_IDENTIFIERS:
            raise ValueError(
                f"{column.title} has a different text in every row, like an identifier. Drop it."
            )
    if len(levels) > MAX_CATEGORIES:
        raise ValueError(
            f"{column.title} has {len(levels):,} categories, and the limit is {MAX_CATEGORIES:,}. "
            "Drop it, merge its rare categories, or code X as a SciPy sparse matrix."
        )
    return levels


def _as_matrix(X: Any, is_row: bool) -> Any:
    """X with two dimensions, unchecked. One dimension is a column unless `is_row`."""
    matrix = X if matrices.is_sparse(X) else columns.as_array("X", X)
    if matrix.ndim == 0:
        raise TypeError(f"X must be a matrix or a data frame, not a {type(X).__name__}.")
    if matrix.ndim == 1:
        matrix = matrix.reshape((1, *matrix.shape) if is_row else (*matrix.shape, 1))
    _require_matrix(matrix.shape)
    return matrix


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"X must be a matrix or a data frame, but has shape {shape}.")
    if 0 in shape:
        raise ValueError(f"X has no {'columns' if shape[0] else 'rows'}: its shape is {shape}.")


def _array_names(names: Any, width: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{j}" for j in range(width))
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != width:
        raise ValueError(f"names has {len(names)} entries, but X has {width} columns.")
    _require_distinct(names)
    return names


def _require_distinct(names: Any) -> None:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"Columns of X need distinct names, but {listed(repeated)} is repeated.")


def _allocate(num_rows: int, width: int) -> np.ndarray:
    _require_matrix((num_rows, width))
    require_room(
        f"X, as {num_rows:,} by {width:,} dense numbers,",
        8 * num_rows * width,
        "Pass a SciPy sparse matrix, or fewer rows.",
    )
    return np.empty((num_rows, width))


def _take(frame: Any, key: Any) -> Column:
    return columns.from_series(_title(key), frame.get_column(key))


def _title(name: Any) -> str:
    return f"Column {name!r} of X"
