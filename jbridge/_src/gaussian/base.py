"""What a likelihood hands to a solver, and what every solver does with it."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src import loops, residence
from jbridge._src.failures import Failure, flag
from jbridge._src.fusion import once

# GPUs otherwise multiply float32 matrices with 10 bits of mantissa.
EXACT = lax.Precision.HIGHEST
_GRAM_CHUNK = 1024


def matmul(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):  # which compiles nothing
        return left @ right
    return jnp.matmul(left, right, precision=EXACT)


def is_large(matrix: Array) -> bool:
    """Whether to spare a working copy by reading it in pieces, which would gather a split one."""
    return matrix.size > 2**23 and residence.num_row_parts(matrix) == 1


def upper_gram(rows: Array, weights: Array, is_transposed: bool = False) -> Array:
    """rows diag(weights) rows′, valid on and above the diagonal, which is all that Cholesky reads.

    XLA has no symmetric product. Skipping the block below the diagonal saves a quarter, and a
    product of the form AB′ is its fastest on CPU. With `is_transposed`, it is handed rows′.
    """
    width = len(weights)
    if is_large(rows) and width > _GRAM_CHUNK:

        def piece(start: Array | int, length: int) -> Array:
            part = lax.dynamic_slice_in_dim(rows, start, length, 0 if is_transposed else 1)
            own = lax.dynamic_slice_in_dim(weights, start, length)
            return upper_gram(part, own, is_transposed)

        count, first = divmod(width - 1, _GRAM_CHUNK)
        rest = piece(count * _GRAM_CHUNK, first + 1)
        return loops.fori_loop(0, count, lambda i, x: x + piece(i * _GRAM_CHUNK, _GRAM_CHUNK), rest)
    rows = rows.T if is_transposed else rows
    scale, half = once(jnp.sqrt(weights))[None, :], len(rows) // 2
    top, bottom = rows[:half] * scale, rows[half:] * scale
    corner = matmul(top, bottom.T)
    return jnp.block(
        [[matmul(top, top.T), corner], [jnp.zeros_like(corner.T), matmul(bottom, bottom.T)]]
    )


def tall_gram(matrix: Array) -> Array:
    upper = jnp.triu(upper_gram(matrix.T, jnp.ones(len(matrix), matrix.dtype)))
    return upper + jnp.triu(upper, 1).T


class Quadratic(NamedTuple):
    """The log likelihood −½ Σ weights (response − Xθ)², given the likelihood's latents."""

    weights: Array  # one for each row, or a scalar
    response: Array
    linear: Array | None = None  # X′(weights · response), if the likelihood has it cached


class DiagonalPrior(NamedTuple):
    """The log prior Σ (linear θ − precision θ² / 2). A precision of zero is flat."""

    precision: Array
    linear: Array


class Solution(NamedTuple):
    coefficients: Array
    failure: Array
    residual: Array | None = None  # of an iterative solver


class Solver(abc.ABC):
    """A design matrix X, stored in the form that one way of drawing θ needs."""

    name: ClassVar[str]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def num_normals(self) -> int:
        """How many standard normals `solve` takes."""
        return self.shape[1]

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """Roughly the multiplications in one `solve`."""

    @property
    def scratch(self) -> int:
        """Generously, how many numbers one chain holds at once."""
        return 64 * sum(self.shape)

    @abc.abstractmethod
    def predict(self, coefficients: Array) -> Array:
        """Xθ."""

    @abc.abstractmethod
    def correlate(self, rows: Array) -> Array:
        """X′v."""

    @abc.abstractmethod
    def information(self, weights: Array) -> Array:
        """The diagonal of X′WX."""

    @abc.abstractmethod
    def solve(
        self, likelihood: Quadratic, prior: DiagonalPrior, normals: Array, guess: Array
    ) -> Solution:
        """Turn standard normals into a draw from likelihood × prior. Zeros give its mean."""

    def predict_part(self, coefficients: Array, places: tuple[int, ...]) -> Array | float:
        """Xθ, from a few columns alone."""
        if not places:
            return 0.0
        index = np.array(places)
        return self.predict(jnp.zeros_like(coefficients).at[index].set(coefficients[index]))

    def linear_term(self, likelihood: Quadratic, prior: DiagonalPrior) -> Array:
        if likelihood.linear is not None:
            return likelihood.linear + prior.linear
        return self.correlate(likelihood.weights * likelihood.response) + prior.linear


class DenseSolver(Solver):
    """A solver that stores X as an ordinary array."""

    matrix: Array
    is_by_column: bool = False  # whether `matrix.T` is what lies in memory

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def predict(self, coefficients: Array) -> Array:
        return matmul(self.matrix, coefficients)

    def predict_part(self, coefficients: Array, places: tuple[int, ...]) -> Array | float:
        if not places or len(places) > max(16, self.shape[1] // 8):  # a copy would cost more
            return super().predict_part(coefficients, places)
        index = np.array(places, dtype=int)
        return matmul(self.columns_at(index), coefficients[index])

    def columns_at(self, index: np.ndarray) -> Array:
        return self.matrix[:, index]

    def correlate(self, rows: Array) -> Array:
        return matmul(rows, self.matrix)

    def information(self, weights: Array) -> Array:
        weights = jnp.broadcast_to(weights, self.shape[:1])
        if not is_large(self.matrix):
            return matmul(weights, self.matrix**2)

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return total + row[0] * row[1] ** 2, None

        return loops.scan(add, jnp.zeros_like(self.matrix[0]), (weights, self.matrix))[0]


def is_resolved(coefficients: Array, precision: Array) -> Array:
    """Whether rounding each coefficient moves it by under a tenth of its conditional sd."""
    return abs(coefficients) * jnp.sqrt(precision) * jnp.finfo(precision.dtype).eps < 0.1


def is_sound_pivot(pivot: Array, diagonal: Array) -> Array:
    """Whether a Cholesky pivot, which is a difference, kept two digits. False for NaN."""
    return pivot * pivot > 100 * jnp.finfo(pivot.dtype).eps * diagonal


def precision_failure(is_sound: Array) -> Array:
    return flag(~is_sound.all(), Failure.LOST_PRECISION)
