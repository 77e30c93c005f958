"""Reading a user's table into checked float64 arrays. All that takes data goes through here."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jbridge._src import checks
from jbridge._src.protocols.inputs import Inputs
from jbridge._src.tables import columns
from jbridge._src.tables.columns import Column, Label
from jbridge._src.tables.encoding import Encoding, encode

# For each row keyword: its default, a test of its values, and the words for what passes.
Rules = Mapping[str, tuple[float, Callable[[Any], Any], str]]


class Rows(NamedTuple):
    """What a prediction needs."""

    X: Any
    offset: np.ndarray
    per_row: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Data:
    """In the user's units. The arrays are copies, so later changes to the inputs do no harm."""

    X: Any  # a NumPy array or a SciPy CSR array
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    per_row: dict[str, np.ndarray]  # the family's row keywords
    encoding: Encoding
    classes: tuple[Label, ...] | None = None  # the labels that were coded as 0, 1, ...

    @property
    def rows(self) -> Rows:
        return Rows(self.X, self.offset, self.per_row)

    def take(self, rows: np.ndarray) -> "Data":
        taken = {name: getattr(self, name)[rows] for name in ("X", "y", "weights", "offset")}
        per_row = {name: values[rows] for name, values in self.per_row.items()}
        return dataclasses.replace(self, **taken, per_row=per_row)

    def new_rows(self, X: Any, offset: Any, given: dict[str, Any], rules: Rules) -> Rows:
        """Rows to predict. An offset or trials that the fit had cannot be guessed for them."""
        _require_one_index(X=X, offset=offset, **given)
        matrix = self.encoding.read(X)
        if offset is None and self.offset.any():
            raise ValueError("The model was fitted with an offset, so pass offset= (0 for none).")
        for name, (default, *_) in rules.items():
            if name not in given and (self.per_row[name] != default).any():
                raise ValueError(f"The model was fitted with {name}, so pass {name}=.")
        return _with_rows(matrix, offset, given, rules)

    def new_data(
        self, X: Any, y: Any, weights: Any, offset: Any, given: Any, rules: Rules, labels: bool
    ) -> "Data":
        """Other observations, coded as these were."""
        _require_one_index(X=X, y=y, weights=weights, offset=offset, **given)
        rows = self.new_rows(X, offset, given, rules)
        return _assemble(rows, y, weights, self.encoding, self.classes if labels else None)


def read_data(
    X: Any,
    y: Any,
    *,
    labels: bool = False,
    weights: Any = None,
    offset: Any = None,
    given: dict[str, Any] | None = None,
    rules: Rules | None = None,
    names: Any = None,
) -> Data:
    """With `labels`, y is coded as 0, 1, ... `given` are row keywords, which follow `rules`."""
    _require_one_index(X=X, y=y, weights=weights, offset=offset, **(given or {}))
    matrix, encoding = encode(X, names)
    classes = _column("y", y, matrix.shape[0]).levels() if labels else None
    rows = _with_rows(matrix, offset, given or {}, rules or {})
    return _assemble(rows, y, weights, encoding, classes)


def read_rows(name: str, values: Any, num_rows: int, default: float) -> np.ndarray:
    """One finite number for each row. A single number stands for all of them."""
    values = default if values is None else values
    if np.isscalar(values) or getattr(values, "shape", None) == ():
        return np.repeat(_column(name, [values], 1).numbers(), num_rows)
    return _column(name, values, num_rows).numbers()


def read_number(name: str, value: Any, holds: Callable[[Any], Any], allowed: str) -> float:
    return float(Inputs(np.dtype(float)).array(name, value, (), holds, allowed))


def read_prob(prob: Any) -> float:
    return read_number("prob", prob, lambda x: (x > 0) & (x < 1), "in (0, 1)")


def _with_rows(matrix: Any, offset: Any, given: dict[str, Any], rules: Rules) -> Rows:
    per_row = {}
    for name, (default, holds, allowed) in rules.items():
        per_row[name] = read_rows(name, given.get(name), matrix.shape[0], default)
        checks.require(name, per_row[name], holds, allowed)
    return Rows(matrix, read_rows("offset", offset, matrix.shape[0], default=0), per_row)


def _assemble(
    rows: Rows, y: Any, weights: Any, encoding: Encoding, classes: tuple[Label, ...] | None
) -> Data:
    response = _column("y", y, rows.X.shape[0])
    y = response.codes(classes).astype(np.float64) if classes else response.numbers()
    weights = read_rows("weights", weights, len(y), default=1)
    checks.require("weights", weights, checks.is_nonnegative, "non-negative")
    checks.require("The sum of weights", weights.sum(), checks.is_positive, "positive")
    return Data(rows.X, y, weights, rows.offset, rows.per_row, encoding, classes)


def _column(name: str, values: Any, num_rows: int) -> Column:
    frame = columns.as_frame(name, values)
    values = columns.as_array(name, values) if frame is None else frame
    if values.shape not in ((num_rows,), (num_rows, 1)):
        shape = values.shape[:1] if values.shape[1:] == (1,) else values.shape
        raise ValueError(
            f"{name} must have one value for each of X's {num_rows} rows, but has shape {shape}."
        )
    if frame is None:
        return Column(name, values.ravel())
    return columns.from_series(name, frame.get_column(frame.columns[0]))


def _require_one_index(**given: Any) -> None:
    """Rows are paired by position, which is wrong if pandas' labels say otherwise."""
    indexes = {
        name: value.index
        for name, value in given.items()
        if hasattr(getattr(value, "index", None), "equals")
    }
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if len(index) == len(indexes[first]) and not index.equals(indexes[first]):
            raise ValueError(
                f"{first} and {name} have different indexes. Align them with {name}.loc[{first}"
                f".index], or pass {name}.to_numpy() to pair the rows by position."
            )
