"""Reading one column of a user's data, whatever holds it, as numbers or as labels."""

import decimal
import numbers
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from jbridge._src import matrices
from jbridge._src.messages import listed

Label = str | int | float | bool

# With a currency sign, a per cent sign, or any way of separating digits.
_NUMBER_AS_TEXT = re.compile(r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,' \xa0]*([eE][-+]?\d+)?\s*[%€)]?\s*")


class Column(NamedTuple):
    """One-dimensional values, with what a message calls them."""

    title: str
    values: np.ndarray
    categories: list[Label] | None = None  # their order, if the dtype declares them

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind in "OUT" and all(isinstance(x, str) for x in self.values)

    def numbers(self) -> np.ndarray:
        """The values as a new, finite float64 array."""
        if self.values.dtype.kind in "OUST":
            for row, value in enumerate(self.values.tolist()):
                if value is None:
                    raise missing_error(self.title, row)
                if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
                    kind = "the text" if isinstance(value, str) else f"the {type(value).__name__}"
                    raise TypeError(
                        f"{self.title} must hold numbers, but row {row} is {kind} {value!r}."
                    )
        elif not is_real(self.values.dtype):
            raise TypeError(
                f"{self.title} must hold real numbers, but has dtype {self.values.dtype}. Convert "
                "it to numbers first."
            )
        values = self.values.astype(np.float64)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise not_finite_error(self.title, row, values[row])
        return values

    def levels(self) -> tuple[Label, ...]:
        """The labels that occur: in the declared order if there is one, or else sorted."""
        present = set(self._labels())
        if self.categories:
            return tuple(label for label in self.categories if label in present)
        if len({isinstance(label, str) for label in present}) > 1:
            raise TypeError(f"{self.title} mixes text and numbers. Convert it to one or the other.")
        return tuple(sorted(present))

    def codes(self, levels: tuple[Label, ...]) -> np.ndarray:
        """Each row's place among `levels`."""
        places, labels = {level: i for i, level in enumerate(levels)}, self._labels()
        codes = np.array([places.get(label, -1) for label in labels], dtype=int)
        if (codes < 0).any():
            row = np.argmin(codes)
            raise ValueError(
                f"{self.title} has the category {labels[row]!r} in row {row}, but the model was "
                f"fitted to {listed(levels)}."
            )
        return codes

    def refuse_numbers_as_text(self) -> None:
        """Such a column would quietly become one category for each number."""
        rows = [i for i, text in enumerate(self.values) if _NUMBER_AS_TEXT.fullmatch(text)]
        if 2 * len(rows) > len(self.values):
            raise TypeError(
                f"{self.title} holds numbers stored as text, such as {str(self.values[rows[0]])!r} "
                f"in row {rows[0]}. Convert it to numbers, or to a categorical dtype if they are "
                "labels."
            )

    def _labels(self) -> list[Label]:
        labels = self.values.tolist()
        for row, label in enumerate(labels):
            if label is None:
                raise missing_error(self.title, row)
            if isinstance(label, float) and not abs(label) < np.inf:
                raise not_finite_error(self.title, row, label)
        return [_as_label(label) for label in labels]


def as_frame(name: str, value: Any) -> Any:
    """A narwhals frame if `value` is a frame or series, or else None. Arrays import nothing."""
    plain = np.ndarray | jax.Array | list | tuple | numbers.Number | None
    if isinstance(value, plain) or matrices.is_sparse(value):
        return None
    import narwhals.stable.v2 as narwhals

    pandas = narwhals.dependencies.get_pandas()
    if pandas and isinstance(value, pandas.api.extensions.ExtensionArray):
        value = pandas.Series(value)  # as from `series.values`, which keeps its categories
    wrapped = narwhals.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    if isinstance(wrapped, narwhals.Series):
        return wrapped.alias("x0" if wrapped.name in (None, "") else wrapped.name).to_frame()
    return wrapped if isinstance(wrapped, narwhals.DataFrame) else None


def as_array(name: str, value: Any) -> np.ndarray:
    """`value` as NumPy sees it, except that masked entries are missing, not revealed."""
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        return np.where(value.mask, None, value.data)  # type: ignore[call-overload]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ: {error}") from None
    # NumPy turns a list's numbers into text if one entry is, which would hide the culprit.
    return np.asarray(value, dtype=object) if array.dtype.kind == "U" else array


def from_series(title: str, series: Any) -> Column:
    import narwhals.stable.v2 as narwhals

    if series.null_count():
        raise missing_error(title, series.is_null().arg_true()[0])
    if series.dtype.is_temporal() or series.dtype.is_nested():
        raise TypeError(f"{title} has dtype {series.dtype}. Convert it to numbers or categories.")
    if series.dtype not in (narwhals.Categorical, narwhals.Enum):
        return Column(title, series.to_numpy())
    # pandas and a Polars Enum declare an order. A Polars Categorical has none that means anything.
    is_ordered = series.dtype == narwhals.Enum or series.implementation.is_pandas_like()
    declared = getattr(series.to_native().dtype, "categories", []) if is_ordered else []
    return Column(title, series.to_numpy(), list(dict.fromkeys(map(_as_label, declared))))


def is_float64(frame: Any) -> bool:
    import narwhals.stable.v2 as narwhals

    return all(dtype == narwhals.Float64 for dtype in frame.schema.dtypes())


def is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" or jax.dtypes.issubdtype(dtype, np.floating)


def missing_error(title: str, row: Any) -> ValueError:
    return ValueError(f"{title} is missing (null or NaN) in row {row}. Drop or fill such rows.")


def not_finite_error(title: str, row: Any, value: float) -> ValueError:
    if np.isnan(value):
        return missing_error(title, row)
    return ValueError(f"{title} must be finite, but row {row} is {value}.")


def _as_label(value: Any) -> Label:
    """A value that a saved run can hold. An interval or a date is known by its text."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, Label) else str(value)
