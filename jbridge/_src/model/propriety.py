"""Whether a posterior exists: its flat priors need data that pin them down."""

import math
from typing import Any

import numpy as np

from jbridge._src import capabilities
from jbridge._src.capabilities import coupling
from jbridge._src.core.family import Family
from jbridge._src.core.inputs import Inputs
from jbridge._src.core.prior import Prior
from jbridge._src.design import matrices
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.matrices import ScaledSparse
from jbridge._src.errors import checks
from jbridge._src.errors.messages import warn
from jbridge._src.model import on_device
from jbridge._src.model.columns import Columns
from jbridge._src.xla import sharding

_NOT_COUNTS = (
    "weights are counts: 2 repeats a row. If they say how precise each row is, as in R's lm, pass "
    "them as precision= with the Gaussian family. If they are only relative, divide by their mean."
)
_MAX_WIDENED = 2**22  # entries
_MAX_SPARSE_ROWS = 4000  # beyond this, finding a sparse design's rank would take too much memory


def require_independent(flat: np.ndarray, errors: np.ndarray) -> None:
    """Columns with flat priors, which rounding may have moved by lengths of `errors`."""
    if len(flat) < flat.shape[1] or not errors.all() or _least_singular(flat / errors) < 2:
        raise ValueError(
            "The unshrunk columns and the intercept are linearly dependent, so their flat "
            "priors give an improper posterior. Drop one, or pass "
            "unshrunk_prior=jbridge.Normal(loc, scale)."
        )


def require_flat_independent(
    inputs: Inputs, family: Family, X: Any, weights: Any, columns: Columns, num_condensed: int = 0
) -> None:
    if not columns.flat or checks.is_traced(X, weights):
        return
    places = columns.flat + (X.shape[1],) * (
        capabilities.compares_rows(family) or capabilities.class_kind(family) == "ordered"
    )
    if sharding.is_concrete(X):
        flat = on_device.condensed(X, places, weights > 0)
    else:
        flat = matrices.dense_columns(X, places)[weights > 0]
    num_rows = num_condensed or (weights > 0).sum()
    rounding = max(np.finfo(inputs.dtype).eps, num_rows * np.finfo(float).eps)
    require_independent(flat, rounding * np.linalg.norm(flat, axis=0))


def require_differences_pinned(
    inputs: Inputs, family: Family, prior: Prior, X: Any, weights: Any, columns: Columns
) -> None:
    """What a prior on differences cannot see is flat, unless a slab holds it."""
    blocks = coupling.coupled_blocks(prior)
    if not blocks or family.predictors or checks.is_traced(X, weights, columns.precision):
        return
    X = sharding.to_host(X) if sharding.is_concrete(X) else X
    ones = (X.shape[1],) * capabilities.has_own_intercept(family)
    parts = [matrices.dense_columns(X, columns.flat + ones)] if columns.flat + ones else []
    for block in blocks:
        places = coupling.sets_among(block, np.arange(columns.size)[columns.shrunk])[0]
        directions = coupling.flat_directions(block.prior)
        if directions is not None and not np.asarray(columns.precision)[places].all():
            own = matrices.dense_columns(X, tuple(places.tolist()))
            parts.append(own @ directions / (np.linalg.norm(own, axis=0).max() or 1))
    if len(parts) > bool(columns.flat + ones):
        parts[0] = parts[0] / np.linalg.norm(parts[0], axis=0) if columns.flat + ones else parts[0]
        flat = np.hstack(parts)[weights > 0]
        if flat.size and (len(flat) < flat.shape[1] or _least_singular(flat) < 1e-7):
            raise ValueError(
                "A prior on differences is flat along the coefficients' mean, and for order 2 "
                "their trend. Here the intercept or another flat column repeats that, so the "
                "posterior is improper. Drop that column, or pass Bridge(level=0.001) to hold the "
                "mean at 0."
            )


def require_one_level_a_row(prior: Prior, X: Any, weights: Any, columns: Columns) -> None:
    """It catches columns in the wrong order, which would pair one level's effect with another's."""
    blocks = [x for x in coupling.coupled_blocks(prior) if coupling.is_by_level(x.prior)]
    if not blocks or checks.is_traced(X, weights) or isinstance(X, ByteMatrix):
        return
    from scipy.sparse import csr_array

    X = X.matrix if isinstance(X, ScaledSparse) else np.asarray(X)
    owners = np.arange(columns.size)[columns.shrunk] // math.prod(columns.predictor_shape)
    for block in blocks:
        sets = coupling.sets_among(block, owners)
        places = sets.ravel(), np.repeat(np.arange(len(sets)), sets.shape[1])
        members = csr_array((np.ones(sets.size), places), shape=(X.shape[1], len(sets)))
        counts = ((1.0 * (X != 0)) @ members > 0).sum(axis=1)
        for row in np.flatnonzero((counts > 1) & (weights > 0))[:1]:
            raise ValueError(
                f"Row {row} is not 0 in the columns of {counts[row]} levels of one RandomEffects. "
                "List every level's column for the first effect, then for the second, uncentred. "
                "If a row does belong to several levels, use Bridge(alpha=2)."
            )


def require_enough_weight(inputs: Inputs, family: Family, weights: Any, columns: Columns) -> None:
    total = weights.sum()
    is_short = capabilities.is_improper_with(family, total - len(columns.flat))
    shown = "so little" if checks.is_traced(total) else f"{total:.6g}"
    inputs.require(
        is_short == 0,
        f"The weights sum to {shown}, which is too few observations for a proper posterior with "
        f"{len(columns.flat)} flat coefficient(s) and this prior on the noise. {_NOT_COUNTS}",
    )


def are_counts(weights: np.ndarray) -> bool:
    """Fractions whose total is far from the number of rows are probably not."""
    is_whole = np.allclose(weights, np.round(weights), rtol=1e-6, atol=0)
    return bool(is_whole or 2 / 3 <= weights.sum() / np.count_nonzero(weights) <= 3 / 2)


def warn_unless_counts(weights: np.ndarray) -> None:
    total, num_rows = float(weights.sum()), np.count_nonzero(weights)
    if not are_counts(weights):
        warn(
            f"The weights sum to {total:.6g} over {num_rows:,} rows, so the posterior is that of "
            f"{total:.6g} observations. {_NOT_COUNTS}"
        )


def require_residual(
    inputs: Inputs,
    family: Family,
    prior: Prior,
    X: Any,
    target: Any,
    weights: Any,
    columns: Columns,
    has_basis: bool,
) -> None:
    """Some priors do not keep the noise away from zero, and then the data must.

    A likelihood that `has_basis` finds out for nothing whether a tall design's fit is exact.
    """
    repulsion, num_rows, total = (
        capabilities.noise_repulsion(prior),
        (weights > 0).sum(),
        weights.sum(),
    )
    reason = f"With {columns.size} coefficients and {num_rows} rows, X can fit y exactly"
    if repulsion is not None:
        reason += ", and the weights sum to more than its rank"
    is_at_risk = capabilities.is_improper_if_exact(family, total - num_rows, repulsion)
    inputs.require(
        (num_rows > columns.size) | (is_at_risk == 0),
        capabilities.exact_fit_message(family, reason),
    )

    is_at_risk = capabilities.is_improper_if_exact(family, total, repulsion)
    if checks.is_traced(X, target, weights, is_at_risk) or not (is_at_risk and num_rows):
        return
    if has_basis and capabilities.is_improper_if_exact(family, total - columns.size, repulsion):
        return
    rank = rank_if_exact(X, columns.has_intercept, target, weights > 0)
    if rank is not None and capabilities.is_improper_if_exact(family, total - rank, repulsion):
        raise ValueError(capabilities.exact_fit_message(family, "X fits y exactly"))


def rank_if_exact(X: Any, has_intercept: bool, y: np.ndarray, rows: np.ndarray) -> int | None:
    """If a concrete design can reproduce y on the chosen rows, its rank there."""
    num_rows, width = int(rows.sum()), X.shape[1] + has_intercept
    is_sparse = isinstance(X, ScaledSparse)
    if isinstance(X, ByteMatrix):
        return _rank_of_bytes(X.of_rows(rows), has_intercept, y[rows])
    if sharding.is_concrete(X) and len(X) > width:
        few = on_device.condensed(X, tuple(range(width)), rows, y)
        return rank_if_exact(few[:, :-1], False, few[:, -1], np.ones(len(few), bool))
    if num_rows > width or (is_sparse and num_rows > _MAX_SPARSE_ROWS):
        if not _fits_exactly(X, has_intercept, y, rows):
            return None
        return _sparse_rank(X.matrix[rows], y[rows], width) if is_sparse else _rank(X, rows, width)
    step = width // (2 * num_rows)  # a few of a very wide design's columns usually span its rows
    is_very_wide = isinstance(X, np.ndarray) and step > 3
    if is_very_wide and _has_full_rank(_row_gram(X[:, ::step], rows) + has_intercept):
        return num_rows
    gram = _row_gram(X, rows) + has_intercept
    if _has_full_rank(gram):  # the usual case, for a tenth of the cost
        return num_rows
    values, vectors = np.linalg.eigh(gram)
    missed = y[rows] @ vectors[:, values <= _rounding(gram) / len(gram) ** 0.5]
    is_exact = missed @ missed <= 1e-12 * (y[rows] @ y[rows])
    return num_rows - len(missed) if is_exact else None


def _rank_of_bytes(X: ByteMatrix, has_intercept: bool, y: np.ndarray) -> int | None:
    """From a piece of it. A very large one has full rank but for repeats, as a sparse one does."""
    width = X.shape[1] + has_intercept
    if X.size <= _MAX_WIDENED:
        return rank_if_exact(X[:], has_intercept, y, np.ones(len(y), bool))
    # Rounded, since equal rows need not give equal bits.
    probe = (X @ np.sin(np.arange(1, 1 + X.shape[1]) ** 1.5)).round(7)
    distinct = np.unique(probe, return_index=True)[1]
    if len(distinct) < len(np.unique(probe + 1j * y)):
        return None
    if len(distinct) <= width:
        return len(distinct)
    few = distinct[: 2 * width]
    is_exact = 2 * width**2 <= _MAX_WIDENED and _fits_exactly(
        X[few], has_intercept, y[few], few >= 0
    )
    return width if is_exact else None


def _has_full_rank(gram: np.ndarray) -> bool:
    try:
        return bool(np.diagonal(np.linalg.cholesky(gram)).min() ** 2 > _rounding(gram))
    except np.linalg.LinAlgError:
        return False


def _rounding(gram: np.ndarray) -> float:
    return float(len(gram) * np.finfo(float).eps * np.trace(gram))


def _fits_exactly(X: Any, has_intercept: bool, y: np.ndarray, rows: np.ndarray) -> bool:
    """Whether some coefficients reproduce y on the chosen rows of a concrete design."""
    if isinstance(X, ScaledSparse):
        import scipy.sparse.linalg

        parts = [X.matrix, np.ones((len(y), int(has_intercept)))]
        matrix = scipy.sparse.hstack(
            [scipy.sparse.csr_array(p, dtype=float) for p in parts]
        ).tocsr()
        matrix, norms = matrix[rows], scipy.sparse.linalg.norm(matrix, axis=0)
        matrix = matrix.multiply(1 / np.where(norms > 0, norms, 1)).tocsr()
        # A residual orthogonal to X stops this early, long before the limit.
        best = scipy.sparse.linalg.lsmr(matrix, y[rows], atol=1e-15, btol=1e-15, maxiter=200)[0]
    else:
        matrix = np.column_stack([X[rows], np.ones((rows.sum(), int(has_intercept)))])
        best = np.linalg.lstsq(matrix, y[rows])[0]
    misfit = ((y[rows] - matrix @ best) ** 2).sum().astype(y.dtype)
    return bool(checks.is_rounding_error(misfit, y[rows]))


def _row_gram(X: Any, rows: np.ndarray) -> np.ndarray:
    """XX′, with every column scaled to at most 1, which leaves its rank alone."""
    if isinstance(X, ScaledSparse):
        matrix = X.matrix[rows].astype(float)
        matrix = matrix.multiply(1 / abs(matrix).max(axis=0).toarray().clip(min=1e-300))
        return (matrix @ matrix.T).toarray()
    if sharding.is_concrete(X):
        return on_device.row_gram(X)[np.ix_(rows, rows)]
    gram = np.zeros((rows.sum(),) * 2)
    for start in range(0, X.shape[1], 1024):  # in pieces, to spare a copy of X
        part = np.asarray(X[rows, start : start + 1024], float)
        part /= abs(part).max(axis=0).clip(min=1e-300)
        gram += part @ part.T
    return gram


def _rank(X: np.ndarray, rows: np.ndarray, width: int) -> int:
    return int(np.linalg.matrix_rank(matrices.dense_columns(X[rows], range(width))))


def _sparse_rank(matrix: Any, y: np.ndarray, width: int) -> int:
    """Taken as full, but for rows that are repeated."""
    probe = matrix @ np.sin(np.arange(1, 1 + matrix.shape[1]) ** 1.5)
    return min(width, len(np.unique(probe + 1j * y)))


def _least_singular(matrix: np.ndarray) -> float:
    return float(np.linalg.svd(matrix, compute_uv=False).min(initial=np.inf))
