"""Whatever holds named columns: pandas, Polars, PyArrow, a dict, or one row of any of them."""

import collections
import dataclasses
import functools
import itertools
import numbers
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jbridge._src import matrices
from jbridge._src.messages import listed
from jbridge._src.tables import labels
from jbridge._src.tables.columns import Column, as_array, is_real

_MAX_BLOCK_ROWS = 2000


class Shaped(Protocol):
    """A data frame or a sparse matrix, of any library."""

    @property
    def shape(self) -> tuple[int, ...]: ...


@dataclasses.dataclass(frozen=True)
class Table:
    keys: list[Any]
    num_rows: int
    column: Callable[[Any, str], Column]  # from its key and its title
    # If every column is float64, all at once, since there may be thousands.
    block: Callable[[], np.ndarray] | None = None

    @property
    def listed(self) -> str:
        """Its names, for an error that says that one is lacking."""
        names = list(map(str, self.keys))
        if len(names) == 1 and any(x in names[0] for x in ",;\t|"):
            return f"{listed(names)} alone, so its file may need another sep="
        has_title = sum(x.startswith("Unnamed: ") for x in names) >= len(names) / 2
        return listed(names) + ", so its file may need skiprows=" * has_title

    def has(self, name: str) -> bool:
        return name in self._keys or _bare(name) in self._keys

    def key(self, name: str) -> Any:
        """Spaces around a name do not count, unless they alone tell two columns apart."""
        return self._keys[name if name in self._keys else _bare(name)]

    def named(self, name: str) -> Column:
        return self.column(self.key(name), f"Column {self.key(name)!r} of X")

    def names(self) -> list[str]:
        """The shortest that finds each column."""
        bare = [_bare(key) for key in self.keys]
        pairs = zip(bare, self.keys, strict=True)
        return [x if self._keys.get(x) == key else str(key) for x, key in pairs]

    def without(self, keys: Collection[Any]) -> "Table":
        if not (left_out := set(keys)):
            return self
        is_kept, block = [key not in left_out for key in self.keys], self.block
        kept = list(itertools.compress(self.keys, is_kept))
        return Table(kept, self.num_rows, self.column, block and (lambda: block()[:, is_kept]))

    @functools.cached_property
    def _keys(self) -> dict[str, Any]:
        counts = collections.Counter(map(_bare, self.keys))
        bare = {_bare(key): key for key in self.keys if counts[_bare(key)] == 1}
        return bare | {str(key): key for key in self.keys}


def as_table(name: str, value: Any) -> Table | None:
    """None for an array, which imports nothing."""
    if isinstance(value, Table):
        return value
    plain = np.ndarray | jax.Array | list | tuple | numbers.Number | str | None
    if isinstance(value, plain) or matrices.is_sparse(value):
        return None
    if isinstance(value, Mapping):
        return _from_mapping(name, value)
    frame = _as_frame(name, value)
    if frame is None:
        return None
    import narwhals.stable.v2 as narwhals

    is_float64 = all(dtype == narwhals.Float64 for dtype in frame.schema.dtypes())
    is_tall = len(frame) > max(_MAX_BLOCK_ROWS, 4 * frame.shape[1])  # so a copy would cost more
    return Table(
        list(frame.columns),
        len(frame),
        functools.cache(lambda key, title: _from_series(title, frame.get_column(key))),
        frame.to_numpy if is_float64 and not is_tall else None,
    )


def as_row(X: Any, sources: Sequence[str]) -> Any:
    """A pandas series that is one row of a frame with these columns, as a dict. Else X itself."""
    if not (hasattr(X, "to_frame") and hasattr(getattr(X, "index", None), "is_unique")):
        return X
    is_by_name = X.index.dtype.kind not in "iu" and any(
        _bare(key) in map(_bare, sources) for key in X.index
    )
    if len(sources) == 1 and not is_by_name:
        return X
    if not X.index.is_unique:
        raise ValueError("X is one row, so its labels must be distinct.")
    return dict(X.items())


def read_column(name: str, values: Any, num_rows: int) -> Column:
    """y, or another input with a value for each of X's rows."""
    if isinstance(values, Column):
        return values
    table = None if isinstance(values, Mapping) else as_table(name, values)
    array = as_array(name, values) if table is None else None
    shape = array.shape if array is not None else (table.num_rows, len(table.keys))  # type: ignore[union-attr]
    if shape not in ((num_rows,), (num_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of X's {num_rows} rows, but has shape "
            f"{shape[:1] if shape[1:] == (1,) else shape}."
        )
    return table.column(table.keys[0], name) if table else Column(name, np.ravel(array))  # type: ignore[arg-type]


def each_row(name: str, values: Any, num_rows: int) -> Column:
    """`read_column`, where one value stands for all of them."""
    if np.isscalar(values) or getattr(values, "shape", None) == ():
        return Column(name, np.repeat(as_array(name, [values]), num_rows))
    return read_column(name, values, num_rows)


def any_missing(columns: Mapping[str, Column], num_rows: int) -> np.ndarray:
    return np.any([np.zeros(num_rows, bool), *(x.is_missing for x in columns.values())], axis=0)


def missing_by_column(matrix: Any) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each column that may have gaps, and its rows that do."""
    if matrices.is_sparse(matrix):
        matrix = matrices.as_csr(matrix).tocsc()
        for j in np.flatnonzero(np.isnan(matrix.sum(axis=0))).tolist():
            yield j, np.isnan(matrix[:, [j]].toarray()[:, 0])
        return
    is_suspect = np.isnan(matrix).any(axis=0) if is_real(matrix.dtype) else [True] * matrix.shape[1]
    for j in np.flatnonzero(is_suspect).tolist():
        yield j, Column("", matrix[:, j]).is_missing


def _bare(key: Any) -> str:
    return unicodedata.normalize("NFKC", str(key)).strip()  # as Python reads a formula's names


def _from_mapping(name: str, mapping: Mapping[Any, Any]) -> Table:
    def is_single(value: Any) -> bool:
        return isinstance(value, str | bytes) or not (
            np.iterable(value) or isinstance(value, Column)
        )

    whole = [x.values if isinstance(x, Column) else x for x in mapping.values() if not is_single(x)]
    lengths = sorted(set(map(len, whole))) or [1]
    if len(lengths) > 1:
        raise ValueError(f"The columns of {name} must have one length, not {listed(lengths)}.")

    @functools.cache
    def column(key: Any, title: str) -> Column:
        value = mapping[key]
        return read_column(title, [value] * lengths[0] if is_single(value) else value, lengths[0])

    return Table(list(mapping), lengths[0], column)


def _as_frame(name: str, value: Any) -> Any:
    import narwhals.stable.v2 as narwhals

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
    if isinstance(wrapped, narwhals.Series):
        return wrapped.alias("x0" if wrapped.name in (None, "") else wrapped.name).to_frame()
    return wrapped if isinstance(wrapped, narwhals.DataFrame) else None


def _from_series(title: str, series: Any) -> Column:
    import narwhals.stable.v2 as narwhals

    dtype = series.dtype
    if dtype.is_nested():
        raise TypeError(f"{title} has dtype {dtype}. Convert it to numbers or categories.")
    if dtype in (narwhals.Int128, narwhals.UInt128):  # which NumPy lacks
        series = series.cast(narwhals.Float64)
    is_categorical = dtype in (narwhals.Categorical, narwhals.Enum)
    is_plain = dtype.is_numeric() or dtype == narwhals.Boolean
    if is_plain and (not series.null_count() or dtype == narwhals.Float32):  # to keep its rounding
        return Column(title, series.to_numpy())
    # As Python objects, since NumPy would drop a text's last NUL and count a date's nanoseconds.
    values = np.fromiter(series.to_list(), object, len(series))
    if not is_categorical:
        return Column(title, values)
    order, is_ordered = _categories(series.to_native())
    return Column(title, values, order, is_declared=True, is_ordered=is_ordered)


def _categories(native: Any) -> tuple[list[Any], bool]:
    """The order in which a categorical dtype lists its labels, and whether it is meant."""
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
        native = native.array.__arrow_array__()
    if hasattr(native, "unify_dictionaries"):
        chunks = native.unify_dictionaries().chunks
        order = _distinct(chunks[0].dictionary.to_pylist() if chunks else [])
        return (order, True) if native.type.ordered else ([], False)
    if hasattr(native.dtype, "ordered"):  # pandas, which sorts text that was given no order
        order, is_ordered = _distinct(native.dtype.categories), bool(native.dtype.ordered)
        is_text = all(isinstance(x, str) for x in native.dtype.categories)
        return [] if is_text and not is_ordered and order == sorted(order) else order, is_ordered
    # A Polars Categorical has no order that means anything.
    is_enum = type(native.dtype).__name__ == "Enum"
    return _distinct(native.dtype.categories) if is_enum else [], is_enum


def _distinct(values: Any) -> list[Any]:
    return [x for x in dict.fromkeys(map(labels.as_label, values)) if x is not None]
