"""JAX's uniform draws, bit for bit, several times faster on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from .._errors import kind_of
from .batching import on_cpu
from .precision import epsilon
from .tracing import is_key
from .types import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011). On a CPU, JAX runs its rounds as a loop through memory;
    written out, they fuse and vectorise."""
    words = [key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA)]
    a, b = words[0], counter + words[1]
    for stage in range(1, 6):
        for rotation in _ROTATIONS[(stage - 1) % 2]:
            a = a + b
            b = a ^ ((b << rotation) | (b >> (32 - rotation)))
        a, b = a + words[stage % 3], b + words[(stage + 1) % 3] + stage
    return a, b


def need_key(key: object) -> None:
    """Refuse a seed, or a count, where one random key is wanted."""
    shape = getattr(key, "shape", ())
    if is_key(key):
        keys = shape
    elif shape and getattr(key, "dtype", None) == jnp.uint32:  # As `jax.random.PRNGKey` makes.
        keys = shape[:-1]
    else:
        raise TypeError(
            f"`key` must be a JAX random key, not {kind_of(key)}. Make one with "
            "`jax.random.key(0)`, where any whole number can be the seed."
        )
    if keys:
        raise ValueError(
            f"`key` must be one key, not an array of shape {keys}. One key serves any number of "
            "draws, and `jax.vmap` runs a function over several."
        )


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform draws that are never 0 or 1."""
    words = jax.random.key_data(key)
    usual = str(jax.random.key_impl(key)) == "threefry2x32" and words.shape == (2,)
    if usual and on_cpu() and math.prod(shape) < 2**32:
        a, b = _threefry(words, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))
        if dtype == jnp.float64:
            u = a.astype(dtype) * 2.0**-32 + (b >> 12).astype(dtype) * 2.0**-52
        else:
            u = ((a ^ b) >> 9).astype(dtype) * 2.0**-23
    else:
        u = jax.random.uniform(key, shape, dtype)
    # XLA repeats cheap arithmetic in each loop that uses it, but never a division, even by 1.
    return (u + epsilon(u) / 2) / jnp.minimum(words.ravel()[0] | 1, 1).astype(dtype)
