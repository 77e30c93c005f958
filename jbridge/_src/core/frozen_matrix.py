"""A matrix that is mostly zeros, in a form that can be hashed, and so compiled in."""

import dataclasses
from typing import Any, Self

import numpy as np

from jbridge._src.errors import checks


@dataclasses.dataclass(frozen=True)
class FrozenMatrix:
    shape: tuple[int, ...]
    places: tuple[int, ...]  # of its non-zeros, row by row
    values: tuple[float, ...]

    @classmethod
    def of(cls, name: str, matrix: Any) -> Self:
        if checks.is_traced(matrix):
            raise TypeError(f"{name} is compiled in, so it cannot be traced. Pass a NumPy array.")
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        if matrix.ndim != 2 or matrix.dtype.kind not in "iuf" or not matrix.any():
            raise ValueError(f"{name} must be a whole number, or a matrix of numbers not all 0.")
        checks.require(name, matrix, checks.is_finite, "finite")
        places = np.flatnonzero(matrix)
        return cls(matrix.shape, tuple(places.tolist()), tuple(map(float, matrix.ravel()[places])))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        matrix = np.zeros(self.shape, dtype)
        matrix.flat[list(self.places)] = self.values
        return matrix

    def __repr__(self) -> str:
        return "a {:,} by {:,} matrix".format(*self.shape)
