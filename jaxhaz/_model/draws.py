"""Unit exponential draws, which every model bends into its own lifetimes."""

from collections.abc import Sequence
from typing import Literal, get_args

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._errors import whole_number
from .._numerics.special import log
from .._numerics.types import Array
from .._numerics.uniform import open_uniform

Method = Literal["plain", "antithetic", "stratified", "sorted"]
METHODS = get_args(Method)


def sizes_of(shape: int | Sequence[int]) -> tuple[int, ...]:
    """A user's `shape`, which may be a single count."""
    sizes = shape if isinstance(shape, Sequence) else [shape]
    return tuple(whole_number("shape", size, least=0) for size in sizes)


def exponentials(
    key: Array, shape: tuple[int, ...], dtype: DTypeLike, method: str, axis: int
) -> Array:
    """Draws whose dependence, if the method gives them any, runs along `axis`."""
    u = open_uniform(key, shape, dtype)
    if method == "plain":
        return -log(u)
    count = shape[axis]
    place = jnp.arange(count, dtype=dtype).reshape(-1, *(1,) * (len(shape) - axis - 1))
    if method == "antithetic":
        return -log(jnp.where(place % 2 == 0, u, 1 - jnp.roll(u, 1, axis)))
    if method == "stratified":
        return -jnp.where(
            2 * place < count - 1, jnp.log1p(-(place + u) / count), log((count - place - u) / count)
        )
    return jnp.cumsum(-log(u) / (count - place), axis)  # Renyi's spacings: no sort is needed.
