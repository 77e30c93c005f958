"""A table as checked float64 arrays. All that takes data goes through here.

A table is read in one pass. `frames` opens it as columns, `gathering` picks the model's variables
from those, and this module encodes them. A fit infers the encoding, and new rows reuse it.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.core.inputs import Inputs
from jbridge._src.core.rounding import epsilon_of
from jbridge._src.design import matrices
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.errors import checks
from jbridge._src.errors.messages import listed
from jbridge._src.tables import frames, genotypes, missing_values, type_inference, unseen
from jbridge._src.tables.columns import NEW_LEVELS_HINT, Column
from jbridge._src.tables.encoding import Encoding
from jbridge._src.tables.labels import Label, as_number, numbers_among
from jbridge._src.tables.model_frame import ModelFrame, Rules, gather, gather_new
from jbridge._src.tables.origin import Origin
from jbridge._src.tables.unseen import Unseen

_FEW_CLASSES = 100
_EPSILON = float(np.finfo(float).eps)


class Rows(NamedTuple):
    """What a prediction needs."""

    X: Any
    offset: np.ndarray
    per_row: dict[str, np.ndarray]
    unseen: tuple[Unseen, ...] = ()  # X's last columns
    gaps: np.ndarray | None = None  # as in `Data`
    imputer: Any = None
    ignored: Any = None  # like `gaps`: the entries that those are imputed without


@dataclasses.dataclass(frozen=True)
class Data:
    """In the user's units. The arrays are copies, so later changes to the inputs do no harm.

    A row that does not count may hold NaN, so a model is built from `present`.
    """

    X: Any  # a NumPy array, a SciPy CSR array or a `ByteMatrix`
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    per_row: dict[str, np.ndarray]  # the family's row keywords
    encoding: Encoding
    classes: tuple[Label, ...] | None = None  # the labels that were coded as 0, 1, ...
    row_levels: tuple[tuple[str, tuple[Label, ...]], ...] = ()  # the same for row keywords
    # The rounding that the columns and y came with. Only the choice of scaling needs it.
    x_epsilon: Any = _EPSILON
    y_epsilon: float = _EPSILON
    origin: Origin = Origin()  # noqa: RUF009 (it is frozen)
    unseen: tuple[Unseen, ...] = ()  # only in new rows
    gaps: np.ndarray | None = None  # in a fit that imputes, where X was missing and has a mean
    imputer: Any = None  # in a posterior, what draws a row's gaps

    @property
    def rows(self) -> Rows:
        rows = Rows(self.X, self.offset, self.per_row, self.unseen)
        if self.gaps is None:
            return rows
        ignored = np.zeros_like(self.gaps)
        for each in self.unseen:  # which is coded as the first level, but is not
            ignored[np.ix_(each.values.nonzero()[0], each.siblings)] = True
        return rows._replace(gaps=self.gaps, imputer=self.imputer, ignored=ignored)

    @property
    def counts(self) -> np.ndarray:
        """How many observations each row stands for."""
        return _counts(self.weights, self.per_row)

    @property
    def emphasis(self) -> np.ndarray:
        """How much each row weighs in a mean."""
        return np.where(self.counts > 0, self.counts * self.per_row.get("precision", 1), 0)

    @property
    def mean_precision(self) -> float:
        return float(self.emphasis.sum() / self.counts.sum())

    @property
    def present(self) -> "Data":
        return self if self.counts.all() else self.take(np.flatnonzero(self.counts))

    def slopes(self) -> Iterator[tuple[str, list[int]]]:
        """Each time that a formula multiplies a number by a factor: the factor, and the columns."""
        levels = self.origin.formula.levels if self.origin.formula else {}
        for _, names in self.encoding.terms:
            for group, labels in levels.items():
                if names[0].endswith(f":{group}[{labels[0]}]"):
                    places = np.reshape(self.encoding.places(names), (-1, len(labels)))
                    yield from ((group, each) for each in places.tolist())
                    break

    def take(self, rows: np.ndarray) -> "Data":
        taken = {name: getattr(self, name)[rows] for name in ("y", "weights", "offset")}
        taken["X"] = matrices.take_rows(self.X, rows)
        taken["gaps"] = None if self.gaps is None else self.gaps[rows]
        per_row = {name: values[rows] for name, values in self.per_row.items()}
        return dataclasses.replace(self, **taken, per_row=per_row)

    def widened(self) -> "Data":
        """With no `ByteMatrix`, for work that needs all of X at once."""
        return dataclasses.replace(self, X=self.X[:]) if isinstance(self.X, ByteMatrix) else self

    def column_means(self) -> np.ndarray:
        data = self.present
        if isinstance(data.X, ByteMatrix):
            return data.X.moments(data.emphasis).mean
        return data.emphasis @ data.X / data.emphasis.sum()

    def new_rows(
        self, X: Any, offset: Any, given: dict[str, Any], rules: Rules, new_levels: str = "error"
    ) -> Rows:
        """Rows to predict."""
        return self.new_data(X, 0.0, 1, offset, given, rules, False, new_levels).rows

    def new_data(
        self,
        X: Any,
        y: Any,
        weights: Any,
        offset: Any,
        given: Any,
        rules: Rules,
        labels: bool,
        new_levels: str = "error",
    ) -> "Data":
        """Other observations, coded as these were. What the fit had cannot be guessed for them."""
        checks.require_choice("new_levels", new_levels, ("error", "prior"))
        formula, encoding = self.origin.formula, self.encoding
        table = frames.open_new_rows(X, formula.variables if formula else encoding.sources)
        inputs = {"y": y, "weights": weights, "offset": offset} | {x: given.get(x) for x in rules}
        frame = gather_new(table, inputs, self.origin, self.gaps is not None)
        table = encoding.match(frame.X)
        self._require_given(frame, rules)
        weights, per_row, _ = _read_counts(frame, rules, dict(self.row_levels))
        used, added = _counts(weights, per_row) != 0, unseen.of_slopes(encoding, frame.new_slopes)
        if new_levels == "prior":
            table, levels = unseen.set_aside(encoding, table, used)
            added = levels + added
        matrix, classes = encoding.code(table, used), self.classes if labels else None
        matrix = genotypes.for_new_rows(matrix, self.column_means)
        if added and new_levels == "error":
            source, label, *_ = added[0]
            raise ValueError(f"{source!r} has the new category {label!r}.{NEW_LEVELS_HINT}")
        gaps = None
        if self.gaps is not None:
            matrix, gaps = missing_values.filled(matrix, used, encoding.names, self.column_means())
        data = _assemble(matrix, frame, weights, per_row, rules, encoding, classes)
        more = {"unseen": tuple(added), "gaps": gaps, "imputer": self.imputer}
        return dataclasses.replace(data, X=unseen.appended(data.X, added), **more)

    def _require_given(self, frame: ModelFrame, rules: Rules) -> None:
        is_present = self.counts > 0
        if "offset" not in frame.inputs and self.offset[is_present].any():
            raise ValueError("The model was fitted with an offset, so pass offset= (0 for none).")
        for name in rules.keys() & self.per_row.keys() - frame.inputs.keys():
            if (self.per_row[name][is_present] != rules[name].default).any():
                raise ValueError(f"The model was fitted with {name}, so pass {name}=.")


def read_data(
    X: Any,
    y: Any,
    *,
    names: Any = None,
    weights: Any = None,
    **options: Any,
) -> Data:
    """The whole pass, where there are no row keywords. The `options` are those of `encode`."""
    inputs = {"y": y, "weights": weights}
    return encode(gather(frames.open_table(X, names), inputs, {}), {}, **options)


def encode(
    frame: ModelFrame,
    rules: Rules,
    *,
    labels: bool = False,
    class_kind: str | None = None,
    positive: Any = None,
    copies: int = 1,
    is_random: Callable[[str], bool] = lambda name: False,
    has_intercept: bool = True,
    is_quiet: bool = False,
    imputes: bool = False,
) -> Data:
    """For a fit. With `labels`, y is coded as 0, 1, ... Row keywords follow the `rules`.

    A dense X is refused, before it is copied, unless `copies` of it fit in memory. A factor that
    `is_random` has a column for every level, and so has the first other one unless the model
    `has_intercept`.
    """
    table, y = frame.X, frame.inputs["y"]
    frames.require_matrix((table.num_rows, len(table.keys)))  # the inputs may have taken them all
    if not labels and y.is_text and len(y.present()) <= _FEW_CLASSES:
        _refuse_classes(y)
    weights, per_row, row_levels = _read_counts(frame, rules, {})
    counts = np.nan_to_num(_counts(weights, per_row), nan=1).clip(min=0)
    if not counts.any() and per_row.get("trials", weights).min() >= 0:
        raise ValueError("Every row has weight 0 or no trials, so there is nothing to fit.")
    encoding = type_inference.infer_encoding(frame, counts, is_random, has_intercept)
    matrix = encoding.code(table, counts > 0, copies)
    gaps = None
    if imputes:
        matrix, gaps = missing_values.filled(matrix, counts > 0, encoding.names)
    classes = type_inference.infer_classes(y, counts > 0, class_kind, positive) if labels else None
    data = _assemble(matrix, frame, weights, per_row, rules, encoding, classes)
    return dataclasses.replace(
        data,
        X=genotypes.for_fit(matrix, data.emphasis, is_quiet),
        row_levels=tuple(row_levels.items()),
        x_epsilon=type_inference.infer_epsilon(table, encoding),
        y_epsilon=epsilon_of(y.values),
        origin=frame.origin,
        gaps=gaps,
    )


def read_rows(name: str, values: Any, num_rows: int, default: float) -> np.ndarray:
    """One finite number for each row. A single number stands for all of them."""
    numbers = frames.each_row(name, default if values is None else values, num_rows).numbers()
    missing_values.refuse(missing_values.in_arrays({name: numbers}))
    return numbers


def read_number(name: str, value: Any, holds: Callable[[Any], Any], allowed: str) -> float:
    return float(Inputs(np.dtype(float)).array(name, value, (), holds, allowed))


def read_prob(prob: Any) -> float:
    return read_number("prob", prob, lambda x: (x > 0) & (x < 1), "in (0, 1)")


def without(is_absent: np.ndarray, weights: Any, name: str = "weights") -> np.ndarray:
    """The weights, by default 1, with 0 for the rows that are absent."""
    each = frames.each_row(name, 1 if weights is None else weights, len(is_absent))
    return np.where(is_absent, 0, each.numbers(~is_absent))


def _refuse_classes(y: Column) -> None:
    if not numbers_among(present := y.present(), [1] * len(present)) and present:  # type: ignore[arg-type]
        raise TypeError(
            f"y must hold numbers, but has the labels {listed(present)}. For classes, pass "
            'family="logistic", "multinomial" or "ordinal".'
        )


def _as_events(column: Column, used: np.ndarray) -> Column:
    """Yes and no, or true and false, as 1 and 0."""
    if not column.is_text:
        if set(column.present(used)) == {1, 2}:
            raise ValueError(
                f"{column.title} must be 1 for an event, or 0 if censored, but holds 1 and 2. If 2 "
                "is an event, subtract 1, or write Surv(time, status) in a formula."
            )
        return column
    numbers = {label: as_number(label) for label in column.present(used)}
    for label in (x for x in numbers if numbers[x] is None):
        raise ValueError(
            f"{column.title} must be 1 or 0, or yes or no, but row "
            f"{np.argmax((column.labels == label) & used)} is {label!r}. Say which label is an "
            f'event, as in {column.title}=frame["status"] == {label!r}.'
        )
    return Column(column.title, np.array([numbers.get(x, np.nan) for x in column.labels], float))


def _counts(weights: np.ndarray, per_row: dict[str, np.ndarray]) -> np.ndarray:
    return np.where(weights > 0, weights * per_row.get("trials", 1), 0)


def _as_numbers(column: Column, levels: tuple[Label, ...] | None, used: Any) -> np.ndarray:
    if levels is None:
        return column.numbers(used)
    codes = column.codes(levels, used)
    return np.where(codes < 0, np.nan, codes)


def _read_counts(
    frame: ModelFrame, rules: Rules, levels: dict[str, Any]
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
    """The weights; the row keywords; and the `levels` of those that are labels, found if new."""
    given, num_rows = frame.inputs, frame.X.num_rows
    weights = without(frame.is_absent, given.get("weights"))
    missing_values.refuse(missing_values.in_arrays({"weights": weights}))
    checks.require("weights", weights, checks.is_nonnegative, "non-negative")
    checks.require("The sum of weights", weights.sum(), checks.is_positive, "positive")
    per_row = {}
    for name, rule in rules.items():
        if name in given or not rule.is_optional:
            column = frames.each_row(name, given.get(name, rule.default), num_rows)
            column = _as_events(column, weights > 0) if rule.is_event else column
            if rule.is_outcome and any(isinstance(x, bool) for x in column.present(weights > 0)):
                raise TypeError(f"{name} must be {rule.allowed}. True and false do not say which.")
            if rule.is_label and name not in levels:
                levels = levels | {name: column.levels(weights > 0)}
            per_row[name] = _as_numbers(column, levels.get(name), weights > 0)
    return weights, per_row, levels


def _assemble(
    X: Any,
    frame: ModelFrame,
    weights: np.ndarray,
    per_row: dict[str, np.ndarray],
    rules: Rules,
    encoding: Encoding,
    classes: tuple[Label, ...] | None,
) -> Data:
    used = _counts(weights, per_row) != 0
    y = _as_numbers(frames.read_column("y", frame.inputs.get("y"), len(used)), classes, used)
    offset = frames.each_row("offset", frame.inputs.get("offset", 0), len(used)).numbers(used)
    others = missing_values.in_arrays({"y": y, "offset": offset} | per_row)
    missing_values.refuse(encoding.missing(X) | others, used)
    for name, values in per_row.items():
        rule = rules[name]
        checks.require(name, values, lambda x, r=rule: r.holds(x) | (weights == 0), rule.allowed)  # type: ignore[misc]
    return Data(X, y, weights, offset, per_row, encoding, classes)
