"""Integrals over the logarithm of age with no loop. Each is NaN where it is not accurate."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import laguerre, legendre

from .adaptive import growth
from .chebyshev import Function, Panel
from .features import Watch, look
from .precision import by_precision, epsilon
from .types import Array, Arrays, Pair

_GAUSS_NODES = 20


def _is_plain(watch: Watch, nodes: Array) -> Array:
    """Whether nothing lies hidden between these nodes."""
    if watch.is_idle:
        return jnp.bool(True)
    sight = look(watch, lax.stop_gradient(nodes))
    return ~(sight.crossed.any() | sight.blurred)


def up_to_each(f: Function, watch: Watch, x: Array, cuts: Array) -> Array:
    """For many points: a panel between each cut and the next, and Laguerre's rule below them all.

    It is NaN if the error could show in a sum of the integrals.
    """
    frozen = lax.stop_gradient(x)
    last = frozen.max()
    first = jnp.minimum(frozen.min(), lax.stop_gradient(cuts).min(initial=jnp.inf))
    first = jnp.minimum(first - 1e-3, last - 2)
    slope = jnp.maximum(lax.stop_gradient(growth(f, first)[1]), 0.01)
    (nodes, weights), (others, checks) = (np.array(laguerre.laggauss(n), x.dtype) for n in (14, 10))
    values = f(first - np.append(nodes, others) / slope)
    total = (values[:14] * (weights * np.exp(nodes))).sum() / slope
    error = jnp.abs(total - (values[14:] * (checks * np.exp(others))).sum() / slope)
    plain = _is_plain(watch, first - np.append(nodes[::-1], 0).astype(x.dtype) / slope)
    edges = jnp.concatenate([first[None], jnp.sort(jnp.minimum(cuts, last)), last[None]])

    def advance(state: Arrays, ends: Pair) -> tuple[Arrays, None]:
        total, error, found = state
        panel = Panel.of(f, *ends, int(by_precision(x, 40, 16)))
        found = jnp.where(panel.holds(x), total + panel.up_to(x), found)
        sound = _is_plain(watch, panel.nodes) | (ends[1] - ends[0] < epsilon(x) ** 0.8)
        return (total + panel.whole, jnp.where(sound, error + panel.error, jnp.inf), found), None

    state: Arrays = total, jnp.where(plain, error, jnp.inf), jnp.zeros_like(x)
    if len(cuts):
        (whole, doubt, found), _ = lax.scan(advance, state, (edges[:-1], edges[1:]))
    else:  # Each derivative of a loop is traced several times.
        (whole, doubt, found), _ = advance(state, (first, last))
    allowed = by_precision(x, 1e-8, 1e-2) * (jnp.minimum(whole, 1) + found)
    return jnp.where(doubt <= allowed, found, jnp.nan)


@functools.cache
def _gauss() -> Arrays:
    """For t = T u², the nodes as log(t / T) and their weights. Then the rows that give the last
    four Legendre coefficients of the integrand."""
    x, w = legendre.leggauss(_GAUSS_NODES)
    u, orders = (x + 1) / 2, np.arange(_GAUSS_NODES - 4, _GAUSS_NODES)
    last = (legendre.legvander(x, _GAUSS_NODES - 1)[:, orders] * (2 * orders + 1)).T
    return 2 * np.log(u), w / u, last * w / u


def up_to_one(f: Function, watch: Watch, x: Array) -> Pair:
    """For a hazard of its own in each row: Gauss's rule, and whether it is accurate.

    The error is far below the last coefficients. In single precision, the many slight kinks of a
    layer of ReLUs are left to average out.
    """
    nodes, weights, last = (a.astype(x.dtype) for a in _gauss())
    values = f(x + nodes)
    whole, doubt = (values * weights).sum(), jnp.abs((last * values).sum(1)).max()
    rough = watch.in_layer & (x.dtype != np.float64)
    allowed = 3e-2 if rough.any() else by_precision(x, 1e-8, 3e-3)
    sound = lax.stop_gradient(doubt <= allowed * jnp.abs(whole))
    if watch.can_peak or not rough.all():
        sight = look(
            watch,
            lax.stop_gradient(x) + np.concatenate([nodes[:1] - 20, nodes, [0]], dtype=x.dtype),
        )
        sound &= ~(sight.blurred | (sight.crossed & ~rough).any())
    return whole, sound
