"""What every design gives, and what one gives besides if its entries can be read."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import lapack, linalg, programs, sharding
from jbridge._src.xla.linalg import matmul
from jbridge._src.xla.namespaces import namespace


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(abc.ABC):
    """The matrix X that takes the coefficients θ to the predictor.

    It includes the intercept's column, any centring and scaling, and a least-squares family's
    weights. What is worked out from it goes in its own `cache`, so a new X starts with none.
    """

    stamp: Array
    cache: dict[str, Array] = dataclasses.field(default_factory=dict)

    is_explicit: ClassVar[bool] = False  # whether it is an `Explicit`
    works_in_numpy: ClassVar[bool] = False  # whether NumPy arrays give NumPy products
    is_orthogonal: ClassVar[bool] = False  # whether X′WX is always diagonal

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def predict(self, coefficients: Array) -> Array:
        """Xθ."""

    @abc.abstractmethod
    def correlate(self, rows: Array) -> Array:
        """X′v."""

    @abc.abstractmethod
    def information(self, weights: Array) -> Array:
        """The diagonal of X′WX."""

    def predict_part(self, coefficients: Array, places: tuple[int, ...]) -> Array | float:
        """Xθ, from some columns alone."""
        if not places:
            return 0.0
        index = np.array(places)
        return self.predict(jnp.zeros_like(coefficients).at[index].set(coefficients[index]))

    @property
    def size(self) -> int:
        """How many entries a product reads."""
        return math.prod(self.shape)

    @property
    def scratch(self) -> int:
        """How many numbers a product holds at once, besides its vectors."""
        return 0

    @property
    def of_one_predictor(self) -> "Design":
        return self

    @property
    def explicit(self) -> "Explicit":
        raise TypeError(f"A {type(self).__name__} design gives only products with vectors.")

    def with_axes(self) -> Self:
        """With `axes` in its cache, if it has any."""
        return self

    @property
    def axes(self) -> Array:
        """Rows are directions in which X′X is diagonal."""
        return self.with_axes().cache["axes"]


class Explicit(Design):
    """A design whose entries can be read, and so has columns and Gram matrices.

    Each `with_` method adds to the cache. A move calls it in `prepare`.
    """

    is_explicit = True
    is_row_scaled: bool  # whether the weights are built in, so that W is only ever a number

    @property
    def explicit(self) -> Self:
        return self

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def to_array(self) -> Array: ...

    @abc.abstractmethod
    def columns_at(self, index: np.ndarray | Array) -> Array: ...

    @abc.abstractmethod
    def block(self, first: Array, size: int) -> Array:
        """Neighbouring columns, as rows. It is fast `with_transpose`."""

    def predict_block(self, first: Array, coefficients: Array) -> Array:
        """Xθ, from neighbouring columns alone."""
        return matmul(coefficients, self.block(first, len(coefficients)))

    def correlate_block(self, first: Array, size: int, rows: Array) -> Array:
        return matmul(self.block(first, size), rows)

    @abc.abstractmethod
    def gram(self, weights: Array, order: Array | None = None) -> Array:
        """The upper triangle of X′WX, with the columns in that order."""

    @abc.abstractmethod
    def outer_gram(self, variance: Array) -> Array:
        """The upper triangle of X diag(variance) X′."""

    def with_transpose(self) -> Self:
        """Ready to be read by columns."""
        return self

    def with_float32(self) -> Self:
        """With a copy in `float32`, if that is faster to read."""
        return self

    @property
    def by_column(self) -> Self:
        """The same matrix, read by columns if it is ready to be."""
        return self

    @property
    def float32(self) -> Self | None:
        return None

    def with_gram(self) -> Self:
        """With the `bordered_gram`."""
        return self._cached("gram", lambda: _eagerly(_bordered_gram, self.to_array()))

    @property
    def bordered_gram(self) -> Array | None:
        """X′X with a last row and column of zeros, if it is in the cache."""
        return self.cache.get("gram")

    def with_squares(self) -> Self:
        return self._cached("squares", lambda: _squares(self))

    @property
    def squares(self) -> Array:
        """The diagonal of X′X."""
        return self.with_squares().cache["squares"]

    def with_row_gram(self) -> Self:
        return self._cached("row_gram", lambda: _eagerly(linalg.gram, self.to_array().T))

    @property
    def row_gram(self) -> Array:
        """XX′."""
        return self.with_row_gram().cache["row_gram"]

    def with_axes(self) -> Self:
        if "axes" in self.cache:
            return self
        make = _axes_and_images if self.is_row_scaled else _axes
        made = _eagerly(make, self.to_array(), self.bordered_gram)
        return dataclasses.replace(self, cache=self.cache | made)

    @property
    def axis_images(self) -> Array:
        """X times each of the `axes`, as rows. They are cached only if X is row-scaled."""
        cache = self.with_axes().cache
        return cache["images"] if "images" in cache else matmul(cache["axes"], self.to_array().T)

    def with_block_grams(self, size: int) -> Self:
        ready = self.with_transpose()
        return ready._cached(f"block_grams_{size}", lambda: _block_grams(ready.by_column, size))

    def block_grams(self, size: int) -> Array:
        """The Gram matrix of each block, with zeros for the columns that the last one repeats."""
        return self.with_block_grams(size).cache[f"block_grams_{size}"]

    def block_starts(self, size: int) -> Array:
        """The last block ends where X does, so it may repeat columns of the one before."""
        width = self.shape[1]
        return jnp.minimum(jnp.arange(0, width, size, dtype=jnp.uint32), width - size)

    def _cached(self, name: str, make: Callable[[], Array]) -> Self:
        if name in self.cache:
            return self
        return dataclasses.replace(self, cache=self.cache | {name: make()})


def _eagerly(function: Callable[..., Any], *arrays: Any) -> Any:
    """By NumPy if it can read them. That compiles nothing, and under `jit` is done only once."""
    if not all(map(sharding.is_on_host, jax.tree.leaves(arrays))):
        return function(*arrays)
    with np.errstate(all="ignore"):
        result = function(*jax.tree.map(np.asarray, arrays))
    return result if isinstance(arrays[0], np.ndarray) else jax.device_put(result)


@programs.jit
def _squares(design: Explicit) -> Array:
    return design.information(jnp.ones((), design.dtype))


def _bordered_gram(matrix: Array) -> Array:
    return namespace(matrix)[0].pad(linalg.gram(matrix), (0, 1))


def _axes(matrix: Array, bordered_gram: Array | None) -> dict[str, Array]:
    """The inverse Cholesky factor, or the coordinate axes if the design has deficient rank."""
    gram = linalg.gram(matrix) if bordered_gram is None else bordered_gram[:-1, :-1]
    xp = namespace(gram)[0]
    identity = xp.eye(len(gram), dtype=gram.dtype)
    factor = lapack.cholesky(gram)
    has_full_rank = linalg.is_sound_pivot(factor.diagonal(), gram.diagonal()).all()
    return {"axes": xp.where(has_full_rank, lapack.solve(factor, identity), identity)}


def _axes_and_images(matrix: Array, bordered_gram: Array | None) -> dict[str, Array]:
    made = _axes(matrix, bordered_gram)
    return made | {"images": matmul(made["axes"], matrix.T)}


@programs.with_static(1)
def _block_grams(design: Explicit, size: int) -> Array:
    width = design.shape[1]
    size = min(size, width)

    def gram(first: Array) -> Array:
        block = design.block(first, size)
        return matmul(block, block.T)

    grams, overlap = lax.map(gram, design.block_starts(size)), -width % size
    return grams.at[-1, :overlap].set(0).at[-1, :, :overlap].set(0)
