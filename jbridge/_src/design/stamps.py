"""Stamps: 64-bit hashes, as two uint32 words, that tell one set of data from another.

Whatever a chain keeps that was made from the data lies beside their stamp, and is used only while
the stamps are equal. A stamp is a sum of integers, one for each entry, so it is the same in NumPy
and in JAX, in any order and on any number of devices. Stamps of different inputs can be added.
"""

import functools
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbridge._src.xla import programs, sharding

_BLOCK = 2**15  # entries, whose working copies stay in the processor's cache
_SPACING, _FIRST, _SECOND = np.array([0x9E3779B1, 0x7FEB352D, 0x846CA68B], np.uint32)


def blank() -> np.ndarray:
    """The stamp of no data."""
    return np.zeros(2, np.uint32)


def are_equal(first: Array, second: Array) -> Array:
    return (first == second).all()


def of(**arrays: Any) -> Any:
    """Of some named vectors and matrices of floats. None adds nothing."""
    total = blank()
    for name, array in arrays.items():
        if array is not None:
            hashed = _on_host if isinstance(array, np.ndarray) else _on_device
            own: Any = hashed(array, _salt(name, array.shape))
            # One that is left on a mesh of several hosts could not be joined to the others.
            is_spread = sharding.is_concrete(own) and not own.is_fully_addressable
            total = total + (sharding.to_host(own) if is_spread else own)
    return total


def of_entries(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Any:
    """Of a sparse matrix. The order of its entries changes nothing, and nor do any zeros."""
    places = rows.astype(np.uint32) * np.uint32(shape[1]) + columns.astype(np.uint32)
    return _sums(values, places, _salt("entries", shape), values != 0)


def _salt(name: str, shape: tuple[int, ...]) -> np.uint32:
    return np.uint32(zlib.crc32(f"{name}{tuple(map(int, shape))}".encode()))


def _on_host(array: np.ndarray, salt: np.uint32) -> np.ndarray:
    step, total = max(1, _BLOCK // max(1, array[:1].size)), blank()
    for first in range(0, len(array), step):
        block = array[first : first + step]
        total += _sums(block, _places(block, first), salt)
    return total


@programs.piece
def _on_device(array: Array, salt: Array) -> Array:
    return _sums(array, _places(array, 0), salt)


def _places(block: Any, first_row: int) -> Any:
    """Each entry's number in the whole array."""
    count = functools.partial(block.__array_namespace__().arange, dtype=np.uint32)
    rows = count(first_row, first_row + len(block))
    if block.ndim == 1:
        return rows
    return (rows * np.uint32(block.shape[1]))[:, None] + count(block.shape[1])[None, :]


def _sums(values: Any, places: Any, salt: Any, where: Any = None) -> Any:
    """Each word is scrambled with its place, so that swaps and changes of sign do not cancel."""
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    unsigned = np.dtype(f"u{values.dtype.itemsize}")
    bits = values.view(unsigned) if xp is np else lax.bitcast_convert_type(values, unsigned)
    words = [bits] if unsigned.itemsize == 4 else [bits, bits >> 32]
    key: Any = places * _SPACING + salt
    first = second = xp.zeros_like(key)
    for word in words:
        x = word.astype(np.uint32) + key
        x = (x ^ (x >> 16)) * _FIRST
        x = (x ^ (x >> 15)) * _SECOND
        x ^= x >> 16
        y = x * _FIRST
        first, second, key = first + x, second + (y ^ (y >> 15)), ~key
    return xp.stack(
        [(x if where is None else x * where).sum(dtype=np.uint32) for x in (first, second)]
    )
