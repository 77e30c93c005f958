"""Opening what the user gave as columns: a data frame of any library, a dict, or an array."""

import collections
import dataclasses
import functools
import numbers
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jbridge._src.design import matrices
from jbridge._src.errors import alignment
from jbridge._src.errors.messages import listed
from jbridge._src.tables import labels
from jbridge._src.tables.columns import Column, as_array, title

_MAX_BLOCK_ROWS = 2000
_PLAIN = np.ndarray | jax.Array | list | tuple | numbers.Number | str | Column | None


class Shaped(Protocol):
    """A data frame or a sparse matrix, of any library."""

    @property
    def shape(self) -> tuple[int, ...]: ...


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns by key. Each is converted when it is first asked for, and only then."""

    keys: Sequence[Any]
    num_rows: int
    column: Callable[[Any], Column]
    # All of them at once, since there may be thousands: an array, or a wide frame of float64.
    block: Callable[[], Any] | None = None
    is_frame: bool = True  # an array's columns hold no labels, and no input can name one
    given: Any = None  # what it was opened from

    @classmethod
    def of(cls, columns: Mapping[Any, Column], num_rows: int) -> "Table":
        return cls(list(columns), num_rows, columns.__getitem__)

    @classmethod
    def of_array(cls, matrix: Any, keys: Sequence[Any]) -> "Table":
        places = functools.cache(lambda: {key: j for j, key in enumerate(keys)})

        def column(key: Any) -> Column:
            return Column(title(key), matrix[:, places()[key]])

        return cls(keys, matrix.shape[0], column, lambda: matrix, is_frame=False)

    @property
    def listed(self) -> str:
        """Its names, for an error that says that one is lacking."""
        names = list(map(str, self.keys))
        if len(names) == 1 and any(x in names[0] for x in ",;\t|"):
            return f"{listed(names)} alone, so its file may need another sep="
        has_title = sum(x.startswith("Unnamed: ") for x in names) >= len(names) / 2
        return listed(names) + ", so its file may need skiprows=" * has_title

    def has(self, name: str) -> bool:
        return self.is_frame and (name in self._keys or _bare(name) in self._keys)

    def key(self, name: str) -> Any:
        """Spaces around a name do not count, unless they alone tell two columns apart."""
        return self._keys[name if name in self._keys else _bare(name)]

    def named(self, name: str) -> Column:
        return self.column(self.key(name))

    def names(self) -> list[str]:
        """The shortest that finds each column."""
        bare = [_bare(key) for key in self.keys]
        pairs = zip(bare, self.keys, strict=True)
        return [x if self._keys.get(x) == key else str(key) for x, key in pairs]

    def columns(self) -> list[Column]:
        return list(map(self.column, self.keys))

    def select(self, keys: Sequence[Any]) -> "Table":
        if list(keys) == list(self.keys):
            return self
        places, whole = {key: j for j, key in enumerate(self.keys)}, self.block
        block = whole and functools.cache(lambda: whole()[:, [places[key] for key in keys]])
        return dataclasses.replace(self, keys=keys, block=block)

    def without(self, keys: Collection[Any]) -> "Table":
        left_out = set(keys)
        return self.select([x for x in self.keys if x not in left_out]) if left_out else self

    def only(self, names: Collection[str]) -> "Table":
        return self.without(set(self.keys) - set(map(self.key, names)))

    def require_aligned(self, inputs: Mapping[str, Any]) -> None:
        """Rows are paired by place, so any pandas indexes must agree."""
        X = self.given
        parts = {f"X[{key!r}]": x for key, x in X.items()} if isinstance(X, Mapping) else {"X": X}
        alignment.require_one_index(**parts, **inputs)

    @functools.cached_property
    def _keys(self) -> dict[str, Any]:
        counts = collections.Counter(map(_bare, self.keys))
        bare = {_bare(key): key for key in self.keys if counts[_bare(key)] == 1}
        return bare | {str(key): key for key in self.keys}


def open_table(X: Any, names: Any = None, *, is_row: bool = False) -> Table:
    """`names` are for an array's columns. A flat array is one column, unless `is_row`."""
    table = as_table("X", X)
    if table is None:
        matrix = _as_matrix(X, is_row)
        table = dataclasses.replace(Table.of_array(matrix, range(matrix.shape[1])), given=X)
    require_matrix((table.num_rows, len(table.keys)))
    return table if names is None else _with_names(table, names)


def open_new_rows(X: Any, sources: Sequence[str]) -> Table:
    """For a fit to those columns, of which one row may come as a series or a flat array."""
    return open_table(as_row(X, sources), is_row=len(sources) > 1)


def as_table(name: str, value: Any) -> Table | None:
    """None for an array."""
    if isinstance(value, Table):
        return value
    if isinstance(value, Mapping):
        return _from_mapping(name, value)
    if (frame := _wrapped(name, value)) is None:
        return None
    narwhals = _narwhals()
    if isinstance(frame, narwhals.Series):
        frame = frame.alias("x0" if frame.name in (None, "") else frame.name).to_frame()
    is_float64 = all(dtype == narwhals.Float64 for dtype in frame.schema.dtypes())
    is_tall = len(frame) > max(_MAX_BLOCK_ROWS, 4 * frame.shape[1])  # so a copy would cost more
    return Table(
        list(frame.columns),
        len(frame),
        functools.cache(lambda key: _from_series(title(key), frame.get_column(key))),
        functools.cache(frame.to_numpy) if is_float64 and not is_tall else None,
        given=value,
    )


def as_row(X: Any, sources: Sequence[str]) -> Any:
    """A pandas series that is one row of a frame with these columns, as a dict. Else X itself."""
    if isinstance(X, _PLAIN) or not _narwhals().dependencies.is_pandas_like_series(X):
        return X
    row: Any = X
    is_by_name = row.index.dtype.kind not in "iu" and any(
        _bare(key) in map(_bare, sources) for key in row.index
    )
    if len(sources) == 1 and not is_by_name:
        return X
    if not row.index.is_unique:
        raise ValueError("X is one row, so its labels must be distinct.")
    return dict(row.items())


def read_column(name: str, values: Any, num_rows: int) -> Column:
    """y, or another input with a value for each of X's rows."""
    if isinstance(values, Column):
        return values
    opened = _wrapped(name, values)
    opened = as_array(name, values) if opened is None else opened
    if (shape := opened.shape) not in ((num_rows,), (num_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of X's {num_rows} rows, but has shape "
            f"{shape[:1] if shape[1:] == (1,) else shape}."
        )
    if isinstance(opened, np.ndarray):
        return Column(name, np.ravel(opened))
    series = opened if len(shape) == 1 else opened.get_column(opened.columns[0])
    own = None if series.name in (None, "") else str(series.name)
    return dataclasses.replace(_from_series(name, series), series_name=own)


def each_row(name: str, values: Any, num_rows: int) -> Column:
    """`read_column`, where one value stands for all of them."""
    if np.isscalar(values) or getattr(values, "shape", None) == ():
        return Column(name, np.repeat(as_array(name, [values]), num_rows))
    return read_column(name, values, num_rows)


def require_distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"Columns of X need distinct names, but {listed(repeated)} is repeated.")
    return names


def _bare(key: Any) -> str:
    return unicodedata.normalize("NFKC", str(key)).strip()  # as Python reads a formula's names


def _as_matrix(X: Any, is_row: bool) -> Any:
    matrix = X if matrices.is_sparse(X) else as_array("X", X)
    if matrix.ndim == 0:
        raise TypeError(f"X must be a matrix or a data frame, not a {type(X).__name__}.")
    if matrix.ndim == 1:
        matrix = matrix.reshape((1, *matrix.shape) if is_row else (*matrix.shape, 1))
    require_matrix(matrix.shape)
    if matrices.is_sparse(matrix):
        matrices.require_room_for_sparse(matrix.shape)
    return matrix


def require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"X must be a matrix or a data frame, but has shape {shape}.")
    if 0 in shape:
        raise ValueError(f"X has no {'columns' if shape[0] else 'rows'}: its shape is {shape}.")


def _with_names(table: Table, names: Any) -> Table:
    if table.is_frame or not table.block:
        raise ValueError("names is for arrays. X is a data frame, so rename its columns instead.")
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != len(table.keys):
        raise ValueError(f"names has {len(names)} entries, but X has {len(table.keys)} columns.")
    return Table.of_array(table.block(), require_distinct(names))


def _from_mapping(name: str, mapping: Mapping[Any, Any]) -> Table:
    def is_single(value: Any) -> bool:
        return isinstance(value, str | bytes) or not np.iterable(value)

    lengths = sorted({len(x) for x in mapping.values() if not is_single(x)}) or [1]
    if len(lengths) > 1:
        raise ValueError(f"The columns of {name} must have one length, not {listed(lengths)}.")

    @functools.cache
    def column(key: Any) -> Column:
        values = [mapping[key]] * lengths[0] if is_single(mapping[key]) else mapping[key]
        return read_column(title(key), values, lengths[0])

    return Table(list(mapping), lengths[0], column, given=mapping)


def _narwhals() -> Any:
    """Imported late, so that a fit to arrays never pays for it."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def _wrapped(name: str, value: Any) -> Any:
    """A narwhals frame or series, or None if it is neither."""
    if isinstance(value, _PLAIN) or matrices.is_sparse(value):
        return None
    narwhals = _narwhals()
    pandas, arrow = narwhals.dependencies.get_pandas(), narwhals.dependencies.get_pyarrow()
    if pandas and isinstance(value, pandas.api.extensions.ExtensionArray | pandas.Index):
        value = pandas.Series(value)  # as from `series.values`, which keeps its categories
    if arrow and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    if arrow and isinstance(value, arrow.RecordBatch):
        value = arrow.table(value)
    wrapped = narwhals.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    return wrapped if isinstance(wrapped, narwhals.DataFrame | narwhals.Series) else None


def _from_series(name: str, series: Any) -> Column:
    narwhals, dtype = _narwhals(), series.dtype
    if dtype.is_nested():
        raise TypeError(f"{name} has dtype {dtype}. Convert it to numbers or categories.")
    if dtype in (narwhals.Int128, narwhals.UInt128):  # which NumPy lacks
        series = series.cast(narwhals.Float64)
    is_plain = dtype.is_numeric() or dtype == narwhals.Boolean
    if is_plain and (not series.null_count() or dtype == narwhals.Float32):  # to keep its rounding
        return Column(name, series.to_numpy())
    # As Python objects, since NumPy would drop a text's last NUL and count a date's nanoseconds.
    values = np.fromiter(series.to_list(), object, len(series))
    if dtype not in (narwhals.Categorical, narwhals.Enum):
        return Column(name, values)
    order, is_ordered = _categories(series)
    order = [x for x in dict.fromkeys(map(labels.as_label, order)) if x is not None]
    return Column(name, values, order, is_declared=True, is_ordered=is_ordered)


def _categories(series: Any) -> tuple[list[Any], bool]:
    """The order in which a categorical dtype lists its labels, and whether it is meant."""
    if series.dtype == _narwhals().Enum:  # Polars', or an ordered one of pandas'
        return list(series.dtype.categories), True
    if series.implementation.is_polars():  # whose Categorical has no order that means anything
        return [], False
    native = series.to_native()
    if series.implementation.is_pandas_like() and native.dtype.name == "category":
        order = list(native.dtype.categories)  # which pandas sorted, if it was given no order
        is_sorted_text = all(isinstance(x, str) for x in order) and order == sorted(order)
        return [] if is_sorted_text else order, False
    native = native if series.implementation.is_pyarrow() else native.array.__arrow_array__()
    chunks = native.unify_dictionaries().chunks if native.type.ordered else ()
    return chunks[0].dictionary.to_pylist() if chunks else [], native.type.ordered
