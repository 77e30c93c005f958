"""Choosing a solver, and storing X as the design that suits it. Nothing else knows their kinds."""

import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jbridge._src.core.inputs import Inputs
from jbridge._src.design import coding, stamps
from jbridge._src.design.base import Design
from jbridge._src.design.byte_matrix import ByteMatrix
from jbridge._src.design.compact import Compact
from jbridge._src.design.dense import Dense
from jbridge._src.design.matrices import ScaledSparse
from jbridge._src.design.orthogonal import Orthogonal, is_orthogonal
from jbridge._src.design.shared import Shared
from jbridge._src.design.sparse import Sparse
from jbridge._src.design.split import SplitCompact
from jbridge._src.errors import checks
from jbridge._src.model.columns import Columns
from jbridge._src.solvers.base import Solver
from jbridge._src.solvers.cholesky import Cholesky
from jbridge._src.solvers.conjugate_gradient import ConjugateGradient
from jbridge._src.solvers.diagonal import Diagonal
from jbridge._src.solvers.stacked import Stacked
from jbridge._src.solvers.wide import Wide
from jbridge._src.xla import linalg, programs, sharding
from jbridge._src.xla.namespaces import namespace

SOLVERS = ("auto", "cholesky", "diagonal", "wide", "cg")

# The ratio of columns to rows above which "wide" is the faster: see benchmarks/solvers.py.
# With equal weights "cholesky" keeps X′X between sweeps, and so holds out for longer.
_WIDE_RATIO = {"equal weights": 2.8, "changing weights": 1.8}
MAX_SIDE = 3000  # of a square matrix, for a design of bytes
_MIN_COMPACT_ENTRIES = 2**19  # fewer stay in a processor's nearer caches anyway


def choose_solver(
    inputs: Inputs, solver: Any, X: Any, columns: Columns, row_scale: Any, allow_wide: bool
) -> str:
    """Resolve "auto", and check that any other choice suits the design.

    `row_scale` is given by a likelihood that weights all rows alike once they are scaled by it.
    """
    checks.require_choice("solver", solver, SOLVERS)
    if isinstance(X, ScaledSparse):
        if solver not in ("auto", "cg"):
            raise ValueError(
                f'X is sparse, so solver must be "cg" or "auto", not {solver!r}. To use that '
                "solver, pass a dense array."
            )
        return "cg"
    if isinstance(X, ByteMatrix):
        return solver_for_bytes(solver, X.shape)
    if solver == "diagonal":
        _require_orthogonal(inputs, X, columns, row_scale)
    if solver != "auto":
        return solver

    is_concrete = not checks.is_traced(X, row_scale)
    # No more columns than rows can be orthogonal, unless some are zero.
    if row_scale is not None and is_concrete:
        with sharding.beside(X):
            used = namespace(X)[0].any(
                X != 0 if isinstance(X, Array) else X, axis=0, where=row_scale[:, None] > 0
            )
            if used.sum() <= len(X) and is_orthogonal(X, columns.has_intercept, row_scale):
                return "diagonal"
    ratio = _WIDE_RATIO["changing weights" if row_scale is None else "equal weights"]
    return "wide" if allow_wide and columns.size > ratio * X.shape[0] else "cholesky"


def solver_for_bytes(solver: str, shape: tuple[int, int]) -> str:
    """Beyond some size a square matrix would outgrow X, and its time would not be linear in X's."""
    if solver != "auto":
        return solver
    return "cg" if min(shape) > MAX_SIDE else "wide" if shape[1] + 2 >= shape[0] else "cholesky"


def _require_orthogonal(inputs: Inputs, X: Any, columns: Columns, row_scale: Any) -> None:
    if row_scale is None:
        raise ValueError(
            'solver="diagonal" is only for the Gaussian family: the others reweight the rows '
            'every sweep, so no design stays orthogonal. Use "cholesky" or "auto".'
        )
    with sharding.beside(None if checks.is_traced(row_scale) else X):
        holds = is_orthogonal(X, columns.has_intercept, row_scale)
    inputs.require(
        holds,
        'solver="diagonal" needs the columns of X to be orthogonal (after weighting, and to the '
        'intercept if there is one), and they are not. Use "cholesky" or "auto".',
    )


class Built(NamedTuple):
    solver: Solver
    design: Design
    stamp: Array  # of X alone, as it was given
    basis: Array | None = None  # an orthonormal Q, if the design is Q′X


def build(
    name: str, X: Any, columns: Columns, row_scale: Any, given: Any = None, mesh: Any = None
) -> Built:
    """`columns` are those of one predictor. `for_predictors` adds any others.

    `given` is X in the dtype that it came in. A `mesh` shares out the rows of a `ByteMatrix`.
    """
    solver = _named(name, columns)
    if isinstance(X, ByteMatrix):
        return _of_bytes(solver, X, columns.has_intercept, row_scale, mesh)
    if solver.is_iterative:
        return Built(solver, *Sparse.build(X, columns.has_intercept, row_scale, columns.mean.dtype))
    is_on_host = isinstance(X, np.ndarray) and not isinstance(row_scale, Array)
    is_quick = is_on_host and (row_scale is None or not linalg.is_large(X))
    design: Design
    with sharding.beside(None if checks.is_traced(row_scale) else X):
        own = stamps.of(X=X)
        arguments = (
            solver,
            X,
            columns.has_intercept,
            row_scale,
            own + stamps.of(row_scale=row_scale),
        )
        if coded := _coded(solver, X, given, columns.has_intercept, row_scale):
            design, basis = (
                solver.prepare(Compact.build(coded, row_scale, len(X), arguments[-1])),
                None,
            )
        elif is_quick and jax.default_backend() == "cpu":
            with np.errstate(all="ignore"):  # NumPy compiles nothing, whatever the number of rows
                design, basis = jax.device_put(_dense(*arguments))
        else:
            design, basis = _compiled_dense(*arguments)
    return Built(solver, design, own, basis)


def rebuild(old: Built, X: Any, columns: Columns, row_scale: Any, is_new: bool) -> Built:
    """For one sweep: with no QR, which costs several Gram products.

    Unless it `is_new`, X is what `old` was made from, and for a sparse design may be None.
    """
    name, design = old.solver.name, old.design.of_one_predictor
    if isinstance(design, Sparse) and not is_new:
        return old._replace(design=design.with_row_scale(row_scale, old.stamp))
    if isinstance(design, Sparse):
        return build(name, X, columns, row_scale)
    solver = _named("wide" if name == "wide" else "cholesky", columns)
    X = X.astype(columns.mean.dtype) if coding.is_narrow(X) else X
    stamp = stamps.of(X=X) if is_new else old.stamp
    return Built(solver, _for_one_sweep(solver, X, columns.has_intercept, row_scale, stamp), stamp)


def for_gaps(name: str, X: Any, columns: Columns, row_scale: Any) -> Built:
    """With nothing cached, since each sweep sets some entries. By columns it is read fastest."""
    stamp = jax.device_put(stamps.of(X=X))
    dense = Dense.build(X, columns.has_intercept, row_scale, stamp).stored_by_column()
    return Built(_named(name, columns), jax.device_put(dense), stamp)


def with_dense(solver: Solver, design: Design, dense: Dense) -> Design:
    """That design, with other entries."""
    return (
        Shared.build(dense, design.count) if isinstance(design, Shared) else solver.prepare(dense)
    )


def for_predictors(built: Built, shape: tuple[int, ...]) -> Built:
    if not shape:
        return built
    return built._replace(solver=Stacked(built.solver), design=Shared.build(built.design, *shape))


def _named(name: str, columns: Columns) -> Solver:
    solvers = Cholesky(), Diagonal(), Wide(columns.unshrunk), ConjugateGradient()
    return next(each for each in solvers if each.name == name)


def _of_bytes(
    solver: Solver, X: ByteMatrix, has_intercept: bool, row_scale: Any, mesh: Any
) -> Built:
    own = stamps.of(rows=X.rows.astype(float), scales=np.ravel(X.scale), more=X.more)
    own += np.uint32([zlib.crc32(X.codes.data), 0])
    stamp = own + stamps.of(row_scale=row_scale)
    design: Design
    if mesh is None:
        design = Compact.build(X.coded(has_intercept), row_scale, len(X), stamp)
    else:
        design = SplitCompact.of(X, has_intercept, row_scale, stamp, mesh)
    return Built(solver, solver.prepare(design), own)


def _coded(
    solver: Solver, X: Any, given: Any, has_intercept: bool, row_scale: Any
) -> coding.Coded | None:
    """On "cholesky", least squares never reads a tall X, and other families need it whole."""
    is_kept = isinstance(solver, Cholesky) and row_scale is not None and X.shape[1] > len(X)
    is_large = X.size >= _MIN_COMPACT_ENTRIES and sharding.num_row_parts(X) == 1
    if not ((isinstance(solver, Wide) or is_kept) and is_large and len(X) > 1):
        return None
    if coding.is_narrow(given):
        return coding.of_bytes(given, has_intercept, X.dtype)
    return coding.of_floats(X, has_intercept) if isinstance(X, np.ndarray) else None


def _dense(
    solver: Solver, X: Any, has_intercept: bool, row_scale: Any, stamp: Any
) -> tuple[Design, Array | None]:
    if isinstance(solver, Diagonal):
        return Orthogonal.build(X, has_intercept, row_scale, stamp)
    design, basis = Dense.build(X, has_intercept, row_scale, stamp), None
    if design.is_row_scaled and design.shape[0] > design.shape[1]:
        design, basis = design.rotated()
    return _laid_out(solver, design), basis


_compiled_dense = programs.jit(_dense, (2,))


@programs.with_static(2)
def _for_one_sweep(
    solver: Solver, X: Array, has_intercept: bool, row_scale: Array | None, stamp: Array
) -> Design:
    """XLA drops whatever the sweep does not use."""
    stamp += stamps.of(row_scale=row_scale)
    return _laid_out(solver, Dense.build(X, has_intercept, row_scale, stamp))


def _laid_out(solver: Solver, design: Dense) -> Design:
    # A sweep of blocks needs X′, and would otherwise keep a second copy of a large X.
    if isinstance(solver, Wide) and design.is_row_scaled and linalg.is_large(design.stored):
        return design.stored_by_column()
    return solver.prepare(design)
