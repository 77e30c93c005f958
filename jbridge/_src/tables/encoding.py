"""How a table becomes a design matrix, so that new rows are read just as the first ones were."""

import dataclasses
import difflib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.design import matrices
from jbridge._src.errors import alignment
from jbridge._src.errors.memory import require_room
from jbridge._src.errors.messages import listed, warn
from jbridge._src.tables import columns, frames, genotypes, missing_values
from jbridge._src.tables.columns import Column, title
from jbridge._src.tables.frames import Table
from jbridge._src.tables.labels import Label

# A design that is nearly all indicators is kept sparse beyond either of these.
_MAX_DENSE_ENTRIES, _MAX_DENSE_INDICATORS = 2**27, 1000
_MAX_DENSE_EFFECTS = 64  # or this, for random effects, whose move never factorises X


class Unweighted(NamedTuple):
    """A factor's labels that occur only in rows of weight 0. Each is coded as the average row."""

    source: str
    labels: tuple[Label, ...]
    shares: tuple[float, ...]  # of each level


@dataclasses.dataclass(frozen=True)
class Encoding:
    """A numeric column is taken as it is. Categories get an indicator each, except the first."""

    sources: tuple[str, ...]  # the table's columns
    levels: dict[str, tuple[Label, ...]]  # for those that are categorical
    is_named: bool  # whether the names are the user's, so that a frame must match them
    unweighted: tuple[Unweighted, ...] = ()
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()  # a formula's, that have other names
    random: tuple[str, ...] = ()  # the factors with no reference, such as random intercepts
    # Those whose levels are merely in alphabetical order. Only the checks before a fit need it.
    alphabetical: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """One for each column of the design."""
        return tuple(name for source in self.sources for name in self._names_of(source))

    def spans(self) -> Iterator[tuple[str, range]]:
        """Each column of the table, and its columns in the design."""
        start = 0
        for source in self.sources:
            width = len(self._names_of(source))
            yield source, range(start, start + width)
            start += width

    def factors(self) -> dict[str, range]:
        """The same for the categorical ones that have several levels."""
        spans = self.spans() if self.levels else ()
        return {name: span for name, span in spans if len(self.levels.get(name, ())) > 1}

    def references(self) -> dict[str, range]:
        """The same for those whose first level has no column."""
        return {name: span for name, span in self.factors().items() if name not in self.random}

    def read(self, X: Any, used: Any = True) -> Any:
        """New rows, as a design with these columns."""
        table = self.match(frames.open_new_rows(X, self.sources))
        matrix, used = self.code(table, used), np.broadcast_to(used, table.num_rows)
        missing_values.refuse(self.missing(matrix), used)
        return genotypes.for_new_rows(matrix, None)

    def match(self, table: Table) -> Table:
        """The columns of new rows that stand for `sources`, in that order."""
        if not table.is_frame and table.block:
            if self.levels:
                raise TypeError(
                    f"X must be a data frame, because of the categorical columns "
                    f"{listed(list(self.levels))}."
                )
            self._require_width(table)
            return Table.of_array(table.block(), self.sources) if self.is_named else table
        keys = {str(key): key for key in table.keys}
        if not self.is_named and not keys.keys() >= set(self.sources):
            self._require_width(table)
            numbers = list(map(str, range(len(keys))))
            if list(keys) != numbers and set(keys) == set(numbers):
                warn("The columns of X are numbered out of order. They are taken as they stand.")
            return table
        keys |= {x: table.key(x) for x in self.sources if x not in keys and table.has(x)}
        if absent := [source for source in self.sources if source not in keys]:
            raise ValueError(f"X lacks columns that the model was fitted to: {listed(absent)}.")
        return table.select([keys[source] for source in self.sources])

    def code(self, table: Table, used: Any = True, copies: int = 1) -> Any:
        """A float64 copy, with NaN for what is missing. `copies` of it must fit in memory.

        An array of bytes gives a `ByteMatrix` instead, whose missing calls are still to be filled.
        """
        block: Any = table.block() if table.block and not self.levels else None
        if matrices.is_sparse(block):
            return self._code_sparse(block, used)
        if genotypes.is_bytes(block):
            return genotypes.read(block)
        if block is not None and columns.is_real(block.dtype):
            copy = _allocate(table.num_rows, len(table.keys), copies)
            copy[...] = block
            if not np.isinf(copy).any():
                return copy
        # One column at a time, which finds whatever is wrong and names it.
        return self._code_columns(table.columns(), used, copies)

    def missing(self, matrix: Any) -> missing_values.Missing:
        """What a design lacks, by the table's columns."""
        found = missing_values.in_matrix(matrix)
        spans = enumerate(self.spans()) if found else ()
        return {self._title(i): found[span[0]] for i, (_, span) in spans if span[0] in found}

    def place(self, column: Any) -> int:
        """The number of a column of the design, given by name or number."""
        places = self._places(column)
        if len(places) > 1:
            names = listed([self.names[j] for j in places])
            kind = "categorical" if column in self.levels else "a term"
            raise ValueError(f"Column {column!r} is {kind}. Name one of {names}.")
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
                return list(dict(self.spans())[column])
            if column in self._numbers:
                return [self._numbers[column]]
            if column in dict(self.terms):
                return list(self.places(dict(self.terms)[column]))
            names = dict.fromkeys([*self.levels, *self.names, *dict(self.terms)])
            if len(alike := [x for x in names if _spelling(x) == _spelling(column)]) == 1:
                return self._places(alike[0])
            close = difflib.get_close_matches(column, [*self.levels, *self.names], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"X has {listed(self.names)}."
            raise ValueError(f"There is no column {column!r}. {hint}")
        is_number = isinstance(column, int) and not isinstance(column, bool)
        is_label = str(column) in self._numbers or str(column) in self.levels
        if not is_number or not -len(self.names) <= column < len(self.names):
            hint = f" For the one with that label, pass {str(column)!r}." * is_label
            raise ValueError(f"There is no column {column!r} among X's {len(self.names)}.{hint}")
        if is_label and self.names[column] != str(column):
            alignment.warn_of_clash(column, self.names[column], f"pass {str(column)!r}")
        return [column % len(self.names)]

    @functools.cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: j for j, name in reversed(list(enumerate(self.names)))}

    def _names_of(self, source: str) -> list[str]:
        if source not in self.levels:
            return [source]
        # A lone category keeps its indicator, to be reported like any constant column.
        is_whole = source in self.random or len(self.levels[source]) == 1
        return [f"{source}[{level}]" for level in self.levels[source][not is_whole :]]

    def _title(self, number: int) -> str:
        return title(self.sources[number] if self.is_named else number)

    def _require_width(self, table: Table) -> None:
        if (width := len(table.keys)) != len(self.sources):
            raise ValueError(
                f"X has {width} columns, but the model was fitted to {len(self.sources)}."
            )

    def _code_columns(self, table: list[Column], used: Any, copies: int) -> Any:
        num_rows, width = len(table[0].values), len(self.names)
        pairs = zip(self.spans(), table, strict=True)
        is_large = num_rows * width > _MAX_DENSE_ENTRIES or width > _MAX_DENSE_INDICATORS
        is_large |= width > _MAX_DENSE_EFFECTS and any(x.multiplier is not None for x in table)
        if is_large and width > 4 * len(table):
            from scipy.sparse import csr_array, hstack

            parts = [csr_array(self._part(name, column, used)) for (name, _), column in pairs]
            return hstack(parts, "csr")
        matrix = _allocate(num_rows, width, copies)
        for (source, span), column in pairs:
            part = self._part(source, column, used)
            matrix[:, span.start : span.stop] = part.toarray() if source in self.levels else part
        return matrix

    def _part(self, source: str, column: Column, used: Any) -> Any:
        """One column's part of the design, which for a factor is sparse."""
        if source not in self.levels:
            return column.numbers(used)[:, None]
        from scipy.sparse import csr_array, eye_array, vstack

        levels, codings = self.levels[source], [eye_array(len(self.levels[source]))]
        known = levels
        for each in self.unweighted:
            if each.source == source:
                known, codings = known + each.labels, [*codings, csr_array([each.shares])]
        blank, width = np.full((1, len(levels)), np.nan), len(self._names_of(source))
        if column.multiplier is not None:  # one NaN marks the row, and keeps it sparse
            blank[0, 1:] = 0
        codings.append(csr_array(blank))
        codes = np.minimum(column.codes(known, used), len(levels))
        part = vstack(codings, "csr")[:, -width:][codes]
        return part if column.multiplier is None else csr_array(part * column.multiplier[:, None])

    def _code_sparse(self, matrix: Any, used: Any) -> Any:
        if not columns.is_real(matrix.dtype):
            raise TypeError(f"X must hold real numbers, but has dtype {matrix.dtype}.")
        matrix = matrices.as_csr(matrix).astype(np.float64, copy=False)
        entries = np.flatnonzero(np.isinf(matrix.data))
        rows = np.searchsorted(matrix.indptr, entries, "right") - 1
        for i in np.flatnonzero(np.broadcast_to(used, matrix.shape[0])[rows])[:1]:
            name = self._title(int(matrix.indices[entries[i]]))
            raise columns.infinite_error(name, rows[i], matrix.data[entries[i]])
        matrix.data[entries] = np.nan
        return matrix


def _spelling(name: str) -> str:
    """A formula's terms are named with Python's spacing, quotes and powers."""
    return "".join(name.split()).replace("^", "**").replace('"', "'")


def _allocate(num_rows: int, width: int, copies: int) -> np.ndarray:
    more = " with its working copies" * (copies > 1)
    require_room(
        f"X, as {num_rows:,} by {width:,} dense numbers{more},",
        8 * copies * num_rows * width,
        "Pass a SciPy sparse matrix, or fewer rows.",
    )
    return np.empty((num_rows, width))
