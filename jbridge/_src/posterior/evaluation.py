"""The linear predictor and a family's methods at every draw, a block of rows at a time.

A block's arrays have shape (row, chain × draw), and then any axis of predictors or classes.
"""

import collections
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jbridge._src import capabilities
from jbridge._src.core.family import Family
from jbridge._src.design import matrices
from jbridge._src.runs.problem import INCLUDED, Draws, Problem
from jbridge._src.tables.data import Data, Rows
from jbridge._src.xla import programs

_BLOCK_VALUES = 2**19
_STRIDE = 37  # among a row's imputations
_MANY_ROWS = 200  # which repay the search for the draws' non-zeros


def num_draws(draws: Draws) -> int:
    """In all chains."""
    return len(draws["intercept"]) * draws["intercept"].shape[1]


def pooled(draws: np.ndarray) -> np.ndarray:
    """With the chains end to end."""
    return draws.reshape(len(draws) * draws.shape[1], *draws.shape[2:])


def first(eta: np.ndarray, ndim: int) -> np.ndarray:
    """A view of the first predictor, which has `ndim` axes. It is the one that takes the offset."""
    return eta[..., 0] if eta.ndim > ndim else eta


def with_level(problem: Problem, draws: Draws) -> Draws:
    """If only differences between rows matter, the predictor is measured from the average row's."""
    if not capabilities.compares_rows(problem.present_family()):
        return draws
    return draws | {"intercept": -np.moveaxis(draws["beta"], 2, -1) @ problem.scaling.x_centre}


def mean_predictor(draws: Draws, rows: Rows) -> np.ndarray:
    beta, intercept = (draws[name].mean(axis=(0, 1)) for name in ("beta", "intercept"))
    eta = rows.X @ beta + intercept
    first(eta, 1)[...] += rows.offset
    for i, columns, changes in imputations(rows, slice(0, len(eta))):
        eta[i] += changes.mean(axis=0) @ beta[columns]
    return eta


def imputations(rows: Rows, block: slice) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each row with gaps: its place in the block, its columns, and draws of their changes."""
    if rows.gaps is not None and rows.imputer:
        X, gaps = rows.X[block, : rows.gaps.shape[1]], rows.gaps[block]
        for i in np.flatnonzero(gaps.any(axis=1)).tolist():
            columns, changes = rows.imputer(X[i], gaps[i], rows.ignored[block][i])
            yield i, columns, changes


def fitted_rows(problem: Problem, draws: Draws) -> Iterator[tuple[Draws, Data]]:
    """For a sum over the rows that count: draws, and those rows with any gaps filled given y."""
    if problem.data.gaps is None:
        yield draws, problem.data.present
        return
    for chain, data in enumerate(problem.data.imputer.completed()):
        yield {name: x[chain : chain + 1] for name, x in draws.items()}, data


def imputed(draws: Draws, eta: np.ndarray, found: Any, turn: int = 0) -> np.ndarray:
    """The predictor, in which each draw takes one of those `imputations`, and another each turn."""
    beta, eta = pooled(draws["beta"]), eta.copy() if found else eta
    for i, columns, changes in found:
        own = changes[(np.arange(len(beta)) + turn * _STRIDE) % len(changes)]
        eta[i] += np.einsum("dj,dj...->d...", own, beta[:, columns])
    return eta


def predictors(
    draws: Draws, rows: Rows, length: int | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block of rows, and its linear predictor."""
    intercept = pooled(draws["intercept"])
    beta = np.moveaxis(draws["beta"], 2, -1).reshape(intercept.size, -1).T
    if not isinstance(rows.X, np.ndarray):
        beta = np.ascontiguousarray(beta)  # or SciPy would copy it for every block
    elif INCLUDED in draws and len(rows.X) > _MANY_ROWS and _is_mostly_zero(beta):
        from scipy.sparse import csr_array

        beta = csr_array(beta.T).T
    length = length or max(1, _BLOCK_VALUES // intercept.size)
    repeats = collections.Counter[int]()
    for start in range(0, rows.X.shape[0], length):
        block = slice(start, start + length)
        eta = (matrices.take_rows(rows.X, block) @ beta).reshape(-1, *intercept.shape) + intercept
        first(eta, 2)[...] += rows.offset[block, None]
        found = []
        for i, columns, changes in imputations(rows, block):
            # Rows that look alike have gaps of their own, so each takes the draws in another turn.
            repeats[key := zlib.crc32(changes.tobytes())] += 1
            found.append((i, columns, np.roll(changes, 2 * _STRIDE * (repeats[key] - 1), axis=0)))
        yield block, imputed(draws, eta, found)


def _is_mostly_zero(beta: np.ndarray) -> bool:
    """So much that a sparse product is the quicker. A few of the draws tell."""
    few = beta[:, :: 1 + beta.shape[1] // 32]
    return bool(np.count_nonzero(few) < few.size / 100)


def by_draws(draws: Draws, rows: Rows) -> Iterator[tuple[Draws, np.ndarray]]:
    """For work that needs all the rows at once: each block of draws, and its predictor."""
    count, num_rows = num_draws(draws), len(rows.offset)
    length = max(1, 4 * _BLOCK_VALUES // num_rows)
    chain = {name: pooled(x)[None] for name, x in draws.items()}
    for start in range(0, count, length):
        some = {name: x[:, start : start + length] for name, x in chain.items()}
        yield some, next(predictors(some, rows, num_rows))[1]


def parameters(family: Family, draws: Draws) -> Draws:
    """The family's, with the draws on the first axis."""
    return {each.name: pooled(draws[each.name]) for each in family.parameters()}


def keywords(rows: Rows, block: Any) -> dict[str, np.ndarray]:
    """The row keywords, as columns."""
    return {name: x[block, None] for name, x in rows.per_row.items()}


def are_scalars(own: Draws) -> bool:
    """Whether these `parameters` broadcast against a block, so that one call does for all draws."""
    return all(x.ndim == 1 for x in own.values())


def call(
    family: Family, method: str, own: Draws, per_row: Draws, eta: np.ndarray, *y: np.ndarray
) -> np.ndarray:
    """`own` are the `parameters`, and `per_row` has a column or one for each draw."""
    with jax.enable_x64(True):
        if are_scalars(own):
            return np.asarray(getattr(family, method)(eta, *(x[:, None] for x in y), own | per_row))
        per_row = {name: np.broadcast_to(x, eta.shape[:2]) for name, x in per_row.items()}
        # Rows are repeated up to a power of 2, so that few shapes are compiled.
        rows = np.arange(2 ** (len(eta) - 1).bit_length()) % len(eta)
        padded = jax.tree.map(lambda x: x[rows], (eta, y, per_row))
        return np.asarray(_for_each_draw(method, family, own, *padded))[: len(eta)]


@programs.with_static(0)
def _for_each_draw(method: str, family: Family, own: Any, eta: Any, y: Any, per_row: Any) -> Any:
    def one(own: Any, eta: Any, per_row: Any) -> Any:
        return getattr(family, method)(eta, *y, own | per_row)

    return jax.vmap(one, (0, 1, 1), 1)(own, eta, per_row)
