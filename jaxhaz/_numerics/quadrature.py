"""Fixed-node quadrature: the double-exponential rule on the half line."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .precision import Array, by_precision
from .special import Logged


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


def integrate_from_zero(f: Callable[[Array], Array], t: Array) -> Array:
    """The integral of a smooth f >= 0 over (0, t), which may have an integrable pole at 0."""
    depth, log_weight = half_line(t, 1 / 12, 9.0)
    deepest = by_precision(t, 80.0, 16.0)

    def integrand(y: Array) -> Array:
        s = t * jnp.exp(-y)
        return f(s) * s

    # Closer to 0 than derivatives can be represented, f goes on as the power law that it shows.
    outer, inner = integrand(deepest - 1), integrand(deepest)
    shown = inner > by_precision(t, 1e-100, 1e-12)
    decay = jnp.log(jnp.where(shown, outer, 1.0)) - jnp.log(jnp.where(shown, inner, 1.0))
    decay = jnp.where(shown, decay, 1.0)
    beyond = jnp.maximum(depth.value - deepest, 0)
    values = integrand(jnp.minimum(depth.value, deepest))
    return jnp.sum(values * jnp.exp(log_weight - decay * beyond), axis=0)


def gauss_legendre(count: int, like: Array) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1), on an axis before `like`'s."""
    x, w = np.polynomial.legendre.leggauss(count)
    shape = (-1, *(1,) * like.ndim)
    return jnp.asarray((x + 1) / 2, like.dtype).reshape(shape), jnp.asarray(
        w / 2, like.dtype
    ).reshape(shape)
