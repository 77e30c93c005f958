"""Checking a design matrix, choosing its solver, and storing it in that solver's form."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jbridge._src import checks, programs, residence
from jbridge._src.gaussian import base, lapack
from jbridge._src.gaussian.base import Solver
from jbridge._src.gaussian.cholesky import Cholesky
from jbridge._src.gaussian.conjugate_gradient import ConjugateGradient
from jbridge._src.gaussian.diagonal import Diagonal, is_orthogonal
from jbridge._src.gaussian.sparse import ChunkedRows
from jbridge._src.gaussian.wide import Wide
from jbridge._src.matrices import (
    SparseDesign,
    as_csr,
    as_plain_bcoo,
    first_bad_entry,
    is_sparse,
    require_room_for_dense,
    require_room_for_sparse,
)
from jbridge._src.model import resident
from jbridge._src.model.columns import Columns
from jbridge._src.namespaces import namespace
from jbridge._src.protocols.inputs import Inputs, as_numbers, filled, require_real

SOLVERS = ("auto", "cholesky", "diagonal", "wide", "cg")

# The ratio of columns to rows above which "wide" is the faster: see benchmarks/solvers.py.
# With equal weights "cholesky" keeps X′X between sweeps, and so holds out for longer.
_WIDE_RATIO = {"equal weights": 2.8, "changing weights": 1.8}


def as_design(X: Any) -> Any:
    """X with two dimensions, and its values unchecked."""
    if (on_device := residence.resident(X)) is not None:
        X = require_real("X", on_device)
    elif not isinstance(X, SparseDesign) and not is_sparse(X):
        X = as_numbers("X", X)
        X = X[:, None] if X.ndim == 1 else X
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must be a matrix with rows and columns, but has shape {X.shape}.")
    if is_sparse(X):
        require_room_for_sparse(X.shape)
    return X


def read_design(inputs: Inputs, X: Any, weights: Any) -> Any:
    """The result of `as_design`, as a checked dense array or `SparseDesign`."""
    if isinstance(X, SparseDesign):
        return X
    if residence.is_concrete(X) and not checks.is_traced(weights):
        return resident.checked(X, weights, inputs.dtype)
    if isinstance(X, np.ndarray):  # the caller's, and the model's
        require_room_for_dense(X.shape, min(X.itemsize, inputs.dtype.itemsize), copies=2)
    if not is_sparse(X):
        return inputs.array("X", filled(X, weights, 0), X.shape)
    if checks.is_traced(X):
        inputs.check("X", X.data, checks.is_finite, "finite")
        return SparseDesign(as_plain_bcoo(X))
    X = as_csr(X)
    as_numbers("X", X.data)
    if not checks.is_traced(weights):
        X.data = filled(X.data, np.repeat(weights, np.diff(X.indptr)), 0)
    if bad := first_bad_entry(X):
        raise ValueError("X must be finite, but X[row {}, column {}] is {}.".format(*bad))
    return SparseDesign(X)


def copied(X: Any) -> Array:
    """One that the caller cannot change afterwards. On a CPU, JAX may share NumPy's memory."""
    return X if isinstance(X, Array) else jax.device_put(X.copy())


def fits_exactly(X: Any, has_intercept: bool, y: np.ndarray, rows: np.ndarray) -> bool:
    """Whether some coefficients reproduce y on the chosen rows of a concrete design."""
    if isinstance(X, SparseDesign):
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


def choose_solver(
    inputs: Inputs, solver: Any, X: Any, columns: Columns, row_scale: Any, allow_wide: bool
) -> str:
    """Resolve "auto", and check that any other choice suits the design.

    `row_scale` is given by a likelihood that weights all rows alike once they are scaled by it.
    """
    checks.require_choice("solver", solver, SOLVERS)
    if isinstance(X, SparseDesign):
        if solver not in ("auto", "cg"):
            raise ValueError(
                f'X is sparse, so solver must be "cg" or "auto", not {solver!r}. To use that '
                "solver, pass a dense array."
            )
        return "cg"
    if solver == "diagonal":
        _require_orthogonal(inputs, X, columns, row_scale)
    if solver != "auto":
        return solver

    is_concrete = not checks.is_traced(X, row_scale)
    # No more columns than rows can be orthogonal, unless some are zero. That spares copying X.
    if row_scale is not None and is_concrete:
        with residence.beside(X):
            used = namespace(X)[0].any(
                X != 0 if isinstance(X, Array) else X, axis=0, where=row_scale[:, None] > 0
            )
            if used.sum() <= len(X) and is_orthogonal(_full(X, columns, row_scale)):
                return "diagonal"
    ratio = _WIDE_RATIO["changing weights" if row_scale is None else "equal weights"]
    return "wide" if allow_wide and columns.size > ratio * X.shape[0] else "cholesky"


def _require_orthogonal(inputs: Inputs, X: Any, columns: Columns, row_scale: Any) -> None:
    if row_scale is None:
        raise ValueError(
            'solver="diagonal" is only for the Gaussian family: the others reweight the rows '
            'every sweep, so no design stays orthogonal. Use "cholesky" or "auto".'
        )
    with residence.beside(None if checks.is_traced(row_scale) else X):
        holds = is_orthogonal(_full(X, columns, row_scale))
    inputs.require(
        holds,
        'solver="diagonal" needs the columns of X to be orthogonal (after weighting, and to the '
        'intercept if there is one), and they are not. Use "cholesky" or "auto".',
    )


def _full(X: Any, columns: Columns, row_scale: Any) -> Any:
    """The dense design with its intercept column, and its rows scaled."""
    xp = namespace(X, row_scale)[0]
    if columns.has_intercept:
        X = xp.column_stack([X, xp.ones(len(X), X.dtype)])
    return X if row_scale is None else row_scale[:, None] * X


def build_solver(
    name: str, X: Any, columns: Columns, row_scale: Any
) -> tuple[Solver, Array | None]:
    """The solver; and, if it holds Q′X instead of X, the orthonormal basis Q."""
    if name == "cg":
        return _build_iterative(X, columns, row_scale), None
    is_on_host = isinstance(X, np.ndarray) and isinstance(row_scale, np.ndarray)
    if is_on_host and not base.is_large(X) and jax.default_backend() == "cpu":
        with np.errstate(all="ignore"):  # NumPy compiles nothing, whatever the number of rows
            return jax.device_put(_build_dense(name, X, columns, row_scale))
    with residence.beside(None if checks.is_traced(columns, row_scale) else X):
        return _compiled_build_dense(name, X, columns, row_scale)


@programs.with_static(0)
def build_for_one_sweep(name: str, X: Array, columns: Columns, row_scale: Array | None) -> Solver:
    """With no QR, which costs several Gram products. XLA drops whatever the sweep does not use."""
    matrix, is_scaled = _full(X, columns, row_scale), row_scale is not None
    if name == "wide":
        return Wide.build(matrix, columns.unshrunk, is_scaled)
    return Cholesky.build(matrix, is_scaled, base.tall_gram(matrix))


def _build_dense(
    name: str, X: Array, columns: Columns, row_scale: Array | None
) -> tuple[Solver, Array | None]:
    matrix, basis = _full(X, columns, row_scale), None
    if name == "diagonal":
        xp = namespace(matrix)[0]
        norms = xp.linalg.norm(matrix, axis=0)
        return Diagonal(norms), matrix / xp.where(norms > 0, norms, 1)[None, :]
    if row_scale is not None and len(matrix) > columns.size:
        # With X = QR a sweep needs R alone, and never touches the n rows.
        basis, matrix = lapack.qr(matrix)
    if name == "wide":
        return Wide.build(matrix, columns.unshrunk, equal_weights=row_scale is not None), basis
    return Cholesky.build(matrix, row_scale is not None, base.matmul(matrix.T, matrix)), basis


_compiled_build_dense = programs.jit(_build_dense, (0,))


def _build_iterative(X: Any, columns: Columns, row_scale: Any) -> ConjugateGradient:
    dtype = columns.mean.dtype
    if not isinstance(X, SparseDesign):
        if isinstance(X, Array):
            from jax.experimental.sparse import BCOO

            X = SparseDesign(BCOO.fromdense(X, nse=X.size))
        else:
            X = SparseDesign(as_csr(X))
    if not hasattr(X.matrix, "indptr"):
        (row, column), values = X.matrix.indices.T, X.matrix.data.astype(dtype)
        matrix = ChunkedRows.from_entries(row, column, values, X.shape)
        transpose = ChunkedRows.from_entries(column, row, values, X.shape[::-1])
    else:
        matrix, transpose = (ChunkedRows.from_scipy(m, dtype) for m in (X.matrix, X.matrix.T))
    row_scale = np.ones(X.shape[0], dtype) if row_scale is None else row_scale
    centre, scale = (np.full(X.shape[1], v, dtype) for v in (X.centre, X.scale))
    row_scale, centre, scale = jax.device_put((row_scale, centre, scale))
    return ConjugateGradient(matrix, transpose, row_scale, centre, scale, columns.has_intercept)
