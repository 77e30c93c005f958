"""JAX's Threefry generator, unrolled so that XLA can fuse it into the code that uses it.

On CPU every `jax.random` call is a loop of its own, which costs more than a small sweep does.
`split` and `fold_in` return the same keys as their namesakes in `jax.random`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jbridge._src.xla import elementary, programs
from jbridge._src.xla.fusion import once

Words = tuple[Array, Array]

IMPLEMENTATION = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@programs.piece
def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), elementwise."""
    first, second, x, y = jnp.broadcast_arrays(*key, *counter)
    schedule = (first, second, first ^ second ^ _PARITY)
    x, y = x + first, y + second
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            x = x + y
            y = x ^ ((y << np.uint32(rotation)) | (y >> np.uint32(32 - rotation)))
        x = x + schedule[block % 3]
        y = y + schedule[(block + 1) % 3] + np.uint32(block)
    return x, y


def key_words(key: Array) -> Words:
    """The two words of a Threefry key. A key of another kind seeds two fresh ones."""
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), but is {key!r}.")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"key must be a single key, but has shape {key.shape}. Use jax.vmap.")
    if jax.random.key_impl(key) == IMPLEMENTATION:
        data = jax.random.key_data(key)
    else:
        data = jax.random.bits(jax.random.clone(key), (2,), jnp.uint32)
    return data[0], data[1]


def spend(key: Array) -> Array:
    """The key, which `jax_debug_key_reuse` will now count as used. Public functions call this."""
    if not (
        jax.debug_key_reuse.value
        and jnp.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key)
    ):
        return key
    words = key_words(key)
    jax.random.bits(key, (0,), jnp.uint32)
    return jax.random.wrap_key_data(jnp.stack(words), impl=IMPLEMENTATION)


def fold_in(key: Array, data: ArrayLike) -> Array:
    """A new key for each element of `data`."""
    low = jnp.asarray(data).astype(jnp.uint32)
    words = threefry(key_words(key), (jnp.zeros_like(low), low))
    return jax.random.wrap_key_data(once(jnp.stack(words, axis=-1)), impl=IMPLEMENTATION)


def split(key: Array, count: int = 2) -> Array:
    return fold_in(key, lax.iota(jnp.uint32, count))


def uniform_at(key: Words, stream: ArrayLike, index: Array, dtype: DTypeLike) -> Array:
    """Element `index` of a numbered stream of uniforms on the open interval (0, 1)."""
    high, low = threefry(key, (jnp.asarray(stream).astype(jnp.uint32), index))
    # Filling the mantissa of a number in [1, 2) vectorises; converting an integer does not.
    if jnp.dtype(dtype) == jnp.float64:
        mantissa = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64)
        shifted = lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), jnp.float64)
    else:
        shifted = lax.bitcast_convert_type((high >> 9) | np.uint32(0x7F << 23), jnp.float32)
    return once(shifted - (1 - float(jnp.finfo(shifted.dtype).eps) / 2))


def element_indices(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike, stream: ArrayLike = 0) -> Array:
    """Uniforms on (0, 1). Streams of one key are independent, which saves splitting it."""
    return uniform_at(key_words(key), stream, element_indices(shape), dtype)


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike, stream: int = 0) -> Array:
    return elementary.normal_quantile(uniform(key, shape, dtype, stream))


def exponential(key: Array, shape: tuple[int, ...], dtype: DTypeLike, stream: int = 0) -> Array:
    return -elementary.log(uniform(key, shape, dtype, stream))
