"""Least squares on chosen columns, at a cost that is linear in the levels of their factors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jbridge._src.errors.memory import require_room

WIDE = 64  # columns, beyond which a factor's are never made dense
_TOLERANCE, _BLOCK_COLUMNS = 1e-14, 256


class Stacked(NamedTuple):
    """Where two fits are compared: X's weighted rows, stacked on pseudo-observations."""

    X: Any
    pseudo: Any  # sparse

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        top, bottom = np.split(vectors, [self.X.shape[0]])
        return self.X.T @ top + self.pseudo.T @ bottom

    def columns(self, places: Any) -> np.ndarray:
        require_room(
            f"Selecting {len(places):,} columns",
            8 * len(places) * (self.X.shape[0] + self.pseudo.shape[0]),
            "Raise the tolerance.",
        )
        return np.vstack([_dense(self.X[:, places]), self.pseudo[:, places].toarray()])

    def gram(self, places: Any) -> np.ndarray:
        return sum(_dense(x[:, places].T @ x[:, places]) for x in self)  # type: ignore[return-value]


class Levels:
    """The columns of some wide factors. The pseudo rows make them independent of each other."""

    def __init__(self, rows: Stacked, places: Sequence[int]) -> None:
        from scipy.sparse import csc_array, vstack

        self.rows, self.places = rows, list(places)
        self.matrix = vstack([csc_array(x[:, self.places]) for x in rows], "csr")
        self.gram = self.matrix.T @ self.matrix

    def fit(self, vectors: np.ndarray) -> np.ndarray:
        return _solve(self.gram.dot, self.gram.diagonal(), self.matrix.T @ vectors)

    def without(self, vectors: np.ndarray) -> np.ndarray:
        """What is left of them outside these columns."""
        return vectors - self.matrix @ self.fit(vectors) if self.places else vectors

    def gain(self, residual: np.ndarray, basis: np.ndarray) -> float:
        """What they take off the squares of a residual, beside an orthonormal basis it is off."""
        pulls, along = self.matrix.T @ residual, self.matrix.T @ basis
        step = _solve(lambda x: self.gram @ x - along @ (along.T @ x), self.gram.diagonal(), pulls)
        return float((pulls * step).sum())

    def gram_inside(self, places: Any) -> np.ndarray:
        """The Gram matrix of those columns' projections onto these."""
        products, fitted = self._regress(places)
        return products.T @ fitted

    def lengths_inside(self, places: np.ndarray) -> np.ndarray:
        """Its diagonal."""
        blocks = np.split(places, range(_BLOCK_COLUMNS, len(places), _BLOCK_COLUMNS))
        return np.concatenate([np.vecdot(*self._regress(each), axis=0) for each in blocks])

    def _regress(self, places: Any) -> tuple[np.ndarray, np.ndarray]:
        (X, pseudo), count = self.rows, self.rows.X.shape[0]
        products = _dense(self.matrix[:count].T @ X[:, places])
        products += _dense(self.matrix[count:].T @ pseudo[:, places])
        return products, _solve(self.gram.dot, self.gram.diagonal(), products)


class Fit(NamedTuple):
    coefficients: np.ndarray  # of the terms' columns in order, and then the constant ones
    loss: float
    costs: list[float]  # what leaving out each term would add to the loss


def least_squares(
    rows: Stacked, terms: list[list[int]], constant: np.ndarray, target: np.ndarray
) -> Fit:
    wide = [term for term in terms if len(term) > WIDE]
    narrow = [j for term in terms if len(term) <= WIDE for j in term]
    matrix = np.hstack([rows.columns(narrow), constant])

    def beside(factors: list[list[int]]) -> tuple[Levels, np.ndarray, np.ndarray, float]:
        levels = Levels(rows, [j for term in factors for j in term])
        left, aim = levels.without(matrix), levels.without(target)
        basis, triangle = np.linalg.qr(left)
        inverse = np.linalg.inv(triangle)
        own = inverse @ (basis.T @ aim)
        return levels, own, inverse, float(((aim - left @ own) ** 2).sum())

    levels, own, inverse, loss = beside(wide)
    effects, parts, costs = levels.fit(target - matrix @ own), [], []
    for term in terms:
        if len(term) > WIDE:
            part, effects = np.split(effects, [len(term)])
            costs.append(beside([each for each in wide if each is not term])[-1] - loss)
        else:
            (part, own), (root, inverse) = (np.split(x, [len(term)]) for x in (own, inverse))
            costs.append(quadratic(root @ root.T, part))
        parts.append(part)
    return Fit(np.vstack([*parts, own]), loss, costs)


def quadratic(matrix: np.ndarray, vector: np.ndarray) -> float:
    return float((vector * np.linalg.solve(matrix, vector)).sum())


def _solve(times: Callable[[Any], Any], diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Conjugate gradients on all its columns at once. Crossed factors would fill a Cholesky's."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = residual / diagonal[:, None]
    size = first = np.vecdot(residual, direction, axis=0)
    for _ in range(10 * len(right)):
        is_open = size > _TOLERANCE**2 * first
        if not is_open.any():
            break
        image = times(direction)
        step = is_open * size / np.where(is_open, np.vecdot(direction, image, axis=0), 1)
        solution += step * direction
        residual -= step * image
        scaled, before = residual / diagonal[:, None], np.where(is_open, size, np.inf)
        size = np.vecdot(residual, scaled, axis=0)
        direction = scaled + size / before * direction
    return solution


def _dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
