"""Centring and scaling the data, and carrying coefficients between the two sets of units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.design import row_blocks
from jbridge._src.design.matrices import ScaledSparse, aligned_empty
from jbridge._src.errors.messages import listed, warn
from jbridge._src.tables import subsets
from jbridge._src.tables.data import Data
from jbridge._src.xla.namespaces import median

_MAX_SD = 1e70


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
        X = X[:] if isinstance(X, row_blocks.Lazy) else X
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

    def lazy_columns(self, X: Any) -> Any:
        """`columns`, to be read and not written. A large dense X is not copied."""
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
        return row_blocks.Lazy(X, self.design) if row_blocks.is_large(X) else self.design(X)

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


def choose_scaling(
    data: Data,
    *,
    centre: bool,
    standardize: bool,
    continuous: bool,
    factors: Any = (),
    robust: bool = False,
    may_be_empty: bool = False,
) -> Scaling:
    """Weighted means and standard deviations, with divisor n. Only a `continuous` y is changed.

    The `factors` are ranges of columns, which get an indicator for their first level too.
    """
    data = subsets.present(data)
    x_mean, x_sd, is_constant = column_moments(data.X, data.emphasis, data.x_epsilon)
    target = (data.y - data.offset)[:, None]
    (y_mean,), (y_sd,), (is_y_constant,) = column_moments(target, data.emphasis, data.y_epsilon)
    has_one_row = len(data.y) == 1
    if continuous and is_y_constant and (centre or standardize or not has_one_row):
        raise ValueError(f"y is constant, at {y_mean:g}, so there is nothing to explain.")

    _require_moderate(data, x_sd, is_constant, y_sd if continuous and not is_y_constant else 1)

    if robust:
        y_mean, y_sd = _robust_moments(target[:, 0], data.emphasis)

    # A constant column adds nothing to an intercept. Without one it acts as a shrunk intercept.
    dropped = is_constant & (centre | (standardize & (x_mean == 0)))
    if dropped.all() and not may_be_empty:
        raise ValueError("Every column of X is constant, so there is nothing to regress on.")
    if is_constant.any() and not has_one_row:
        _warn_of_constants(data, is_constant, dropped)

    x_size = np.where(is_constant, np.where(dropped, 1, abs(x_mean)), x_sd)
    # A factor has one scale, under which its indicators have a variance of 1 on average.
    for span in map(data.encoding.factors().get, data.encoding.random):
        x_size[span] = np.sqrt((x_sd[span] ** 2).mean())
    for span in factors:
        others = x_mean[span].sum()
        x_size[span] = np.sqrt(np.append(x_sd[span] ** 2, abs(others * (1 - others))).mean())
    return Scaling(
        x_centre=x_mean if centre else np.zeros_like(x_mean),
        x_scale=x_size if standardize else np.ones_like(x_sd),
        y_centre=float(y_mean) if centre and continuous else 0.0,
        y_scale=float(y_sd) if standardize and continuous else 1.0,
        kept=~dropped,
        factors=tuple((span.start, span.stop) for span in factors),
    )


def column_sd(data: Data) -> np.ndarray:
    data = subsets.present(data)
    return column_moments(data.X, data.emphasis)[1]


def response_sd(data: Data, robust: bool) -> float:
    used = data.counts > 0
    if robust:
        return _robust_moments((data.y - data.offset)[used], data.emphasis[used])[1]
    return float(column_moments((data.y - data.offset)[used, None], data.emphasis[used])[1][0])


def rounding_of(values: np.ndarray, epsilon: Any) -> np.ndarray:
    """Each column's relative rounding. One that float32 holds exactly was probably made in it."""
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all(axis=0)
    return np.maximum(epsilon, is_single * float(np.finfo(np.float32).eps))


def _robust_moments(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The median, and the median deviation of the rows that are not at it, as a normal's sd."""
    centre = median(y, weights)
    is_off = y != centre
    return centre, 1.4826 * median(abs(y - centre)[is_off], weights[is_off]) if is_off.any() else 1


def _require_moderate(data: Data, x_sd: np.ndarray, is_constant: np.ndarray, y_sd: float) -> None:
    """Beyond this range, the squares of data or of coefficients leave float64."""
    sds = np.append(np.where(is_constant, 1, x_sd), y_sd)
    for j in np.flatnonzero(~((sds > 1 / _MAX_SD) & (sds < _MAX_SD)))[:1]:
        title = f"Column {data.encoding.names[j]!r} of X" if j < len(x_sd) else "y"
        raise ValueError(
            f"{title} must have an sd between {1 / _MAX_SD:g} and {_MAX_SD:g}. Change its units."
        )


@np.errstate(over="ignore", invalid="ignore")  # `_require_moderate` reports it
def column_moments(
    X: Any, weights: np.ndarray, epsilon: Any = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and sd, and whether it is constant but for rounding."""
    shares = weights / weights.sum()
    mean, high, low = shares @ X, X.max(axis=0), X.min(axis=0)
    if row_blocks.is_dense(X):
        # This recovers the digits that a large shift cost.
        mean += row_blocks.total(X, lambda rows, block: shares[rows] @ (block - mean))
        variance = row_blocks.total(X, lambda rows, block: shares[rows] @ (block - mean) ** 2)
    else:
        high, low, stored = high.toarray().ravel(), low.toarray().ravel(), X.copy()
        stored.data = (X.data - mean[X.indices]) ** 2
        variance = shares @ stored
        stored.data = np.ones_like(X.data)
        has_zeros = np.bincount(X.indices, minlength=X.shape[1]) < X.shape[0]
        variance += np.where(has_zeros, abs(1 - shares @ stored) * mean**2, 0)
    return mean, np.sqrt(variance), _is_constant(X, high, low, epsilon)


def _is_constant(X: Any, high: np.ndarray, low: np.ndarray, epsilon: Any) -> np.ndarray:
    size, epsilon = np.maximum(abs(high), abs(low)), np.broadcast_to(epsilon, high.shape)
    is_constant = high == low
    for j in np.flatnonzero(~is_constant & (high - low <= size / 16)):
        values = X[:, j] if row_blocks.is_dense(X) else X[:, [j]].toarray()[:, 0]
        step = rounding_of(values, epsilon[j]) * size[j]
        # Whole numbers that the precision tells apart were counted, not rounded.
        is_exact = step <= 1 and not (values % 1).any()
        # A sum gathers several roundings. In half precision that many would be a real spread.
        is_constant[j] = not is_exact and high[j] - low[j] <= (8 if epsilon[j] < 1e-6 else 2) * step
    return is_constant


def _warn_of_constants(data: Data, is_constant: np.ndarray, dropped: np.ndarray) -> None:
    outcomes = {
        "left out, with a coefficient of 0": dropped,
        "kept and shrunk; intercept=True adds an intercept that is not": is_constant & ~dropped,
    }
    for outcome, columns in outcomes.items():
        if names := [data.encoding.names[j] for j in np.flatnonzero(columns)]:
            warn(f"Constant columns of X ({listed(names)}) are {outcome}.")
