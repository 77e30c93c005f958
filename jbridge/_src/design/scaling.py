"""The centring and scaling that a design has, and how its coefficients return to X's units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.design import row_blocks
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.matrices import ScaledSparse, aligned_empty


class Shear(NamedTuple):
    """The column `product` of the scaled design, less so much of the column `factor`."""

    factor: int
    product: int
    amount: float


@dataclasses.dataclass(frozen=True)
class Scaling:
    """The scaled problem has columns (X − x_centre) / x_scale, for those that are `kept`.

    After them comes an indicator for the first level of each of the `factors`, so that all levels
    are shrunk alike. The user's coefficients are differences from that level's. Any `shears` come
    between centring and scaling. A column's number in the scaled design is its place.
    """

    x_centre: np.ndarray
    x_scale: np.ndarray
    y_centre: float
    y_scale: float
    kept: np.ndarray  # False for a constant column that was dropped
    factors: tuple[tuple[int, int], ...] = ()  # where each one's indicators start and stop in X
    shears: tuple[Shear, ...] = ()  # a product's own come before those that it is a factor in

    @property
    def width(self) -> int:
        """Of the scaled design."""
        return int(self.kept.sum()) + len(self.factors)

    def by_place(self, values: np.ndarray) -> np.ndarray:
        """From a value for each column of X. A first level has that of the next."""
        return np.append(values[self.kept], values[self._starts])

    @property
    def centres(self) -> np.ndarray:
        return np.append(self.x_centre[self.kept], self._first_centres)

    @property
    def scales(self) -> np.ndarray:
        return self.by_place(self.x_scale)

    def columns(self, X: Any, more: np.ndarray | None = None) -> Any:
        """Those of the scaled design, in the user's units, then any `more`. It copies a dense X."""
        X = X[:] if isinstance(X, row_blocks.ByRows) else X
        firsts = [1 - X[:, start:stop].sum(axis=1)[:, None] for start, stop in self.factors]
        after = firsts if more is None or not more.size else [*firsts, more]
        X = X if self.kept.all() else X[:, np.flatnonzero(self.kept)]
        if isinstance(X, np.ndarray):
            shape = len(X), sum(each.shape[1] for each in (X, *after))
            return np.concatenate([X, *after], axis=1, out=aligned_empty(shape))
        from scipy.sparse import csr_array, hstack

        return hstack([X, *map(csr_array, after)], "csr") if after else X

    def design(self, X: Any, more: np.ndarray | None = None) -> Any:
        """The scaled design. Any `more` columns follow as they are."""
        if isinstance(X, ByteMatrix) and not self.shears:
            return X.scaled(self.kept, self.centres, self.scales, more)
        whole = self.columns(X, more)
        zeros = np.zeros(whole.shape[1] - self.width)
        centres, scales = np.append(self.centres, zeros), np.append(self.scales, zeros + 1)
        if isinstance(whole, np.ndarray):
            whole -= centres
            for factor, product, amount in reversed(self.shears):
                whole[:, product] -= amount * whole[:, factor]
            return np.divide(whole, scales, out=whole)
        if self.shears:
            from scipy.sparse import csr_array

            factors, products, amounts = zip(*self.shears, strict=True)
            taken = csr_array((amounts, (factors, products)), shape=(len(scales),) * 2)
            whole, centres = whole - whole @ taken, centres - centres @ taken
        return ScaledSparse(whole, centres, scales)

    def shear_matrix(self) -> Any:
        """A sparse A, where X − X A has the centred products, up to a constant for each column."""
        from scipy.sparse import dok_array

        columns, matrix = np.flatnonzero(self.kept), dok_array((len(self.kept),) * 2)
        for factor, product, amount in self.shears:
            if factor < len(columns):
                matrix[columns[factor], columns[product]] += amount
            else:  # a first level's indicator is 1 less the others
                for j in range(*self.factors[factor - len(columns)]):
                    matrix[j, columns[product]] -= amount
        return matrix.tocsc()

    def lazy_columns(self, X: Any) -> Any:
        """`columns`, to be read and not written. A large dense X is not copied."""
        if isinstance(X, ByteMatrix):
            return X.scaled(self.kept, 0.0, 1.0, None)
        if not row_blocks.is_large(X):
            return self.columns(X)
        sources = np.append(np.flatnonzero(self.kept), self._starts)

        def pick(places: Any) -> np.ndarray:
            chosen = X[:, sources[places]]
            for i, (start, stop) in enumerate(self.factors, int(self.kept.sum())):
                if (is_first := np.equal(places, i)).any():
                    chosen[:, is_first] = 1 - X[:, start:stop].sum(axis=1)[:, None]
            return chosen

        return row_blocks.Lazy(X, self.columns, pick)

    def lazy_design(self, X: Any) -> Any:
        """The same for `design`."""
        is_lazy = row_blocks.is_large(X) and (self.shears or not isinstance(X, ByteMatrix))
        return row_blocks.Lazy(X, self.design) if is_lazy else self.design(X)

    def response(self, y: np.ndarray) -> np.ndarray:
        return (y - self.y_centre) / self.y_scale

    @property
    def beta_scale(self) -> np.ndarray:
        """The user's units of each coefficient, for one scaled unit."""
        return self.y_scale / self.x_scale

    def unscale(self, beta: np.ndarray, intercept: Any = 0.0) -> tuple[np.ndarray, ...]:
        """In the user's units: the coefficients, the intercept, and each first level's own effect.

        A column that was dropped has 0. It may overwrite `beta`.
        """
        beta *= self.by_place(self.beta_scale)
        for factor, product, amount in self.shears:
            beta[..., factor] -= amount * beta[..., product]
        firsts = beta[..., int(self.kept.sum()) :].copy()
        if self.factors or not self.kept.all():
            effects, beta = beta, np.zeros((*beta.shape[:-1], len(self.kept)))
            beta[..., self.kept] = effects[..., : int(self.kept.sum())]
        for i, (start, stop) in enumerate(self.factors):
            beta[..., start:stop] -= firsts[..., i, None]
        # One dot product for each draw: a matrix product's rounding depends on how many there are.
        level = self.y_centre + self.y_scale * intercept - np.vecdot(beta, self.x_centre)
        return beta, level + self._uncentred_total(firsts), firsts

    def scale(
        self, beta: np.ndarray, intercept: Any = 0.0, firsts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `unscale`."""
        firsts = beta[..., :0] if firsts is None else firsts
        level = intercept - self._uncentred_total(firsts) + beta @ self.x_centre
        beta = beta.copy()
        for i, (start, stop) in enumerate(self.factors):
            beta[..., start:stop] += firsts[..., i, None]
        beta = np.concatenate([beta[..., self.kept], firsts], axis=-1)
        for factor, product, amount in reversed(self.shears):
            beta[..., factor] += amount * beta[..., product]
        return beta / self.by_place(self.beta_scale), (level - self.y_centre) / self.y_scale

    def contrast(self, column: int) -> np.ndarray:
        """The weights of the scaled coefficients in that column's, over its `beta_scale`."""
        weights = np.zeros(self.width)
        weights[self.kept[:column].sum()] = 1
        weights[self.kept.sum() :] -= [start <= column < stop for start, stop in self.factors]
        for factor, product, amount in reversed(self.shears):
            weights[product] -= amount * weights[factor]
        return weights * self.x_scale[column] / self.scales

    @property
    def _starts(self) -> np.ndarray:
        return np.array([start for start, _ in self.factors], dtype=int)

    @property
    def _first_centres(self) -> np.ndarray:
        totals = np.array([self.x_centre[start:stop].sum() for start, stop in self.factors])
        return np.where(totals > 0, 1 - totals, 0)

    def _uncentred_total(self, firsts: np.ndarray) -> np.ndarray:
        """Centred indicators sum to 0, so an effect that all levels share leaves the intercept."""
        return firsts[..., self.x_centre[self._starts] == 0].sum(axis=-1)
