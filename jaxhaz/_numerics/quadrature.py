"""Fixed-node quadrature: the double-exponential rule on the half line."""

import functools

import jax.numpy as jnp
import numpy as np

from .special import Logged
from .types import Array


@functools.cache
def _rule(step: float, last: float) -> tuple[Array, Array]:
    x = np.arange(-3.625, last, step)
    log_node = x - np.exp(-x)
    return log_node, log_node + np.log(step * (1 + np.exp(-x)))


def half_line(like: Array, step: float, last: float) -> tuple[Logged, Array]:
    """Nodes from about 0 to exp(`last`) and their log weights, on an axis before `like`'s."""
    log_node, log_weight = (
        jnp.asarray(x, like.dtype).reshape(-1, *(1,) * like.ndim) for x in _rule(step, last)
    )
    return Logged.exp(log_node), log_weight


def gauss_legendre(count: int, like: Array) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1), on an axis before `like`'s."""
    x, w = np.polynomial.legendre.leggauss(count)
    shape = (-1, *(1,) * like.ndim)
    return jnp.asarray((x + 1) / 2, like.dtype).reshape(shape), jnp.asarray(
        w / 2, like.dtype
    ).reshape(shape)
