"""Missing entries of X, and which columns the model for X has. `moves/imputation.py` samples them.

That model is a factor analysis: each variable is its mean, plus its loadings times a row's normal
scores, plus noise of its own. A number is a variable, once standardised. A factor has a hidden
variable of noise 1 for each level, and takes the level whose variable is largest.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jbridge._src.core.inputs import Inputs
from jbridge._src.core.placement import as_list
from jbridge._src.errors import checks
from jbridge._src.xla.namespaces import namespace
from jbridge._src.xla.pytree import pytree, static

_MAX_RANK = 20


@dataclasses.dataclass(frozen=True)
class Impute:
    """For `jbridge.model`'s `missing`, where "impute" is `Impute()`.

    Args:
        factors: For each, the column of each level's indicator, or None for a level with none. So
            a column 3 of 0s and 1s is `[None, 3]`. Other columns are taken as measurements.
        ignored: Columns with no gaps that the model for X leaves out, such as random effects.
        rank: How many scores a row has. By default enough for any covariance, but at most 20.
    """

    factors: Any = ()
    ignored: Any = ()
    rank: int | None = None


@pytree
class Variables:
    """The measurements, then any sums of ignored columns, then the factors' levels."""

    centre: Any
    scale: Any
    sums: Any  # (column, sum)
    ends: Any  # (2, level): its indicator's two values
    numbers: tuple[int, ...] = static()  # columns of X
    factors: tuple[tuple[int | None, ...], ...] = static()
    rank: int = static()

    @classmethod
    def of(cls, inputs: Inputs, X: Any, weights: Any, how: Impute, sums: Any = None) -> Self:
        """X has NaN for what is missing."""
        xp, width = namespace(X, weights)[0], X.shape[1]
        factors = tuple(tuple(as_list(each)) for each in how.factors)
        indicators = [j for each in factors for j in each if j is not None]
        listed = [*indicators, *as_list(how.ignored)]
        is_odd = any(len(x) < 2 or x.count(None) > 1 for x in factors)
        if is_odd or len(set(listed) & set(range(width))) < len(listed):
            raise ValueError(
                f"Impute's factors and ignored must list different columns from 0 to {width - 1}, "
                "and each factor needs two levels or more, of which only one may be None."
            )
        is_seen = (weights > 0)[:, None] & ~xp.isnan(X)
        inputs.check("Each column's count of values", is_seen.sum(0), lambda x: x > 0, "above 0")
        inputs.require(
            (is_seen | (weights == 0)[:, None])[:, np.array(how.ignored, int)].all(),
            "A column that Impute ignores has a missing value.",
        )
        numbers = tuple(np.setdiff1d(range(width), listed).astype(int).tolist())
        sums = np.zeros((width, 0), X.dtype) if sums is None else sums
        values = _measurements(X, numbers, sums)
        is_known = (weights > 0)[:, None] & ~xp.isnan(values)
        centre = xp.mean(values, axis=0, where=is_known)
        scale = xp.sqrt(xp.mean((values - centre) ** 2, axis=0, where=is_known))

        ends = xp.stack([xp.where(is_seen, X, xp.inf).min(0), xp.where(is_seen, X, -xp.inf).max(0)])
        holds = ((ends[0] == X) != (ends[1] == X)) | ~is_seen
        inputs.require(
            holds[:, np.array(indicators, int)].all(),
            "Each column of a factor in Impute must have exactly two values, such as 0 and 1.",
        )
        levels = np.array([j or 0 for each in factors for j in each], int)
        rank = _rank(len(centre) + len(levels) - len(factors)) if how.rank is None else how.rank
        fields = centre, xp.where(scale > 0, scale, 1), sums, ends[:, levels], numbers, factors
        return cls(*fields, checks.require_count("rank", rank, 1))

    @property
    def owners(self) -> np.ndarray:
        """Each level's factor."""
        return np.repeat(np.arange(len(self.factors)), list(map(len, self.factors)) or 0)

    @property
    def indicators(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels that have a column, and those columns."""
        pairs = enumerate(j for each in self.factors for j in each)
        levels, columns = np.reshape([x for x in pairs if x[1] is not None], (-1, 2)).astype(int).T
        return levels, columns

    def read(self, X: Any) -> tuple[Any, Any]:
        """The standardised numbers; and for each level, 1 if it is the row's, and else 0.

        Both have NaN for what is missing.
        """
        xp, first = namespace(X, self.centre)[0], 0
        parts = [xp.zeros((len(X), 0), X.dtype)]
        for each in self.factors:
            own = [i for i, j in enumerate(each) if j is not None]
            values, ends = X[:, [each[i] for i in own]], self.ends[:, first + np.array(own)]
            flags = values > ends.mean(axis=0)
            if None in each:
                flags = xp.insert(flags, each.index(None), ~flags.any(axis=1), axis=1)
            parts.append(xp.where(xp.isnan(values).any(axis=1, keepdims=True), np.nan, flags))
            first += len(each)
        numbers = (_measurements(X, self.numbers, self.sums) - self.centre) / self.scale
        return numbers, xp.hstack(parts).astype(X.dtype)


@pytree
class Gaps:
    variables: Variables
    numbers: Any  # as `read` gives them, with 0 in each gap
    levels: Any  # as `read` gives them
    # For each gap among the numbers. If X is traced, every entry is listed, and most are idle.
    rows: Any
    places: Any
    is_real: Any

    @classmethod
    def of(cls, inputs: Inputs, X: Any, weights: Any, how: Impute, sums: Any = None) -> Self:
        xp = namespace(X, weights)[0]
        inputs.check("X", X, lambda x: ~xp.isinf(x) | (weights == 0)[:, None], "finite or NaN")
        inputs.require(
            ((weights == 0) | (weights == 1)).all(),
            'With missing="impute", each weight must be 0 or 1, since each copy of a row would '
            "have missing values of its own. Repeat the rows instead.",
        )
        X = xp.where((weights > 0)[:, None], X, np.nan).astype(inputs.dtype)
        with np.errstate(all="ignore"):
            variables = Variables.of(inputs, X, weights, how, sums)
        numbers, levels = variables.read(X)
        is_gap = xp.isnan(numbers) & (weights > 0)[:, None]
        if checks.is_traced(is_gap):
            flat = np.arange(is_gap.size)
            is_real = is_gap.ravel()
        else:  # padded, so that similar tables share compiled code
            flat = np.flatnonzero(is_gap)
            step = 2 ** max(len(flat).bit_length() - 3, 0)
            is_real = np.arange(-(-len(flat) // step) * step) < len(flat)
            flat = np.pad(flat, (0, len(is_real) - len(flat)), constant_values=is_gap.size - 1)
        rows, places = np.divmod(flat.astype(np.int32), max(is_gap.shape[1], 1))
        return cls(variables, xp.nan_to_num(numbers), levels, rows, places, is_real)

    @property
    def columns(self) -> jax.Array:
        """Each gap's, in X."""
        known = self.variables
        return jnp.array([*known.numbers, *[0] * known.sums.shape[1]], jnp.int32)[self.places]

    @property
    def real_rows(self) -> jax.Array:
        """An idle gap's is past the end."""
        return jnp.where(self.is_real, self.rows, len(self.numbers))


def filled(X: Any, weights: Any) -> Any:
    """With a column's mean in each gap, and in each row that does not count."""
    xp = namespace(X, weights)[0]
    is_seen = (weights > 0)[:, None] & ~xp.isnan(X)
    return xp.where(is_seen, X, xp.mean(X, axis=0, where=is_seen))


def _measurements(X: Any, numbers: tuple[int, ...], sums: Any) -> Any:
    xp = namespace(X, sums)[0]
    return xp.hstack([X[:, np.array(numbers, int)], xp.nan_to_num(X) @ sums])


def _rank(size: int) -> int:
    """The least with as many parameters as a covariance matrix has (Ledermann, 1937)."""
    return min(max(math.ceil(size + (1 - math.sqrt(8 * size + 1)) / 2), 1), _MAX_RANK)
