"""Integrals over the logarithm of age with no loop. Each is NaN where it is not accurate."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import laguerre, legendre

from .adaptive import growth
from .chebyshev import Function, Panel, nodes_between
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


class Integrand(NamedTuple):
    """A function of the logarithm of age. Only `f` has derivatives, which are slow to trace."""

    f: Function
    frozen: Function
    watch: Watch
    cuts: Array  # Where it may not be smooth; inf for none.


@functools.cache
def _laguerre() -> Arrays:
    """The nodes of two rules for the half line, the furthest first. Then the weights of the finer
    rule, and those of its difference from the other."""
    (fine, weights), (coarse, checks) = laguerre.laggauss(14), laguerre.laggauss(10)
    nodes = np.append(fine, coarse)
    order = np.argsort(-nodes)
    rules = np.append(weights, 0 * checks), np.append(weights, -checks)
    return nodes[order], *((x * np.exp(nodes))[order] for x in rules)


def _by_panels(
    integrand: Integrand, x: Array, read: Callable[[Panel, Array], Array], shape: tuple[int, ...]
) -> Array:
    """The sum of `read(panel, integral below it)`, of this shape, over panels that hold all the x.

    There is a panel between each cut and the next, and Laguerre's rule below them all. The result
    is NaN if the error could show in a sum of such integrals.
    """
    f, frozen, watch, cuts = integrand
    x = lax.stop_gradient(x)
    last = x.max()
    first = jnp.minimum(x.min(), lax.stop_gradient(cuts).min(initial=jnp.inf))
    first = jnp.minimum(first - 1e-3, last - 2)
    # Many ages span a wider range than one.
    count = int(by_precision(x, 72, 32) if len(x) > 1 else by_precision(x, 40, 16))

    # If there is only one panel it shares the tail's call of f, since each call is compiled anew.
    depths, weights, checks = (a.astype(x.dtype) for a in _laguerre())
    height, slope = growth(frozen, first)
    slope = jnp.maximum(slope, 0.01)
    above = first[None] if len(cuts) else nodes_between(first, last, count)
    nodes = jnp.concatenate([first - depths / slope, above])
    below, values = jnp.split(f(nodes), [len(depths)])
    seen = lax.stop_gradient(below)
    # Where f is level at `first`, the nodes lie far out, and both rules can miss the whole tail.
    missed = jnp.where(jnp.abs(seen[-1]) < jnp.abs(height) / 2, jnp.abs(height), 0.0)
    error: Array = (jnp.abs((seen * checks).sum()) + missed) / slope
    error = jnp.where(_is_plain(watch, nodes), error, jnp.inf)

    def including(panel: Panel, total: Array, error: Array, found: Array) -> Arrays:
        return total + panel.whole, error + panel.error, found + read(panel, total)

    def advance(state: Arrays, ends: Pair) -> tuple[Arrays, None]:
        total, error, found = state
        panel = Panel.of(f, *ends, count)
        sound = _is_plain(watch, panel.nodes) | (ends[1] - ends[0] < epsilon(x) ** 0.8)
        return including(panel, total, jnp.where(sound, error, jnp.inf), found), None

    state: Arrays = (below * weights).sum() / slope, error, jnp.zeros(shape, x.dtype)
    if len(cuts):
        edges = jnp.concatenate([first[None], jnp.sort(jnp.minimum(cuts, last)), last[None]])
        state, _ = lax.scan(advance, state, (edges[:-1], edges[1:]))
    else:
        state = including(Panel(first, last, above, values), *state)
    whole, error, found = state
    allowed = by_precision(x, 1e-8, 1e-4) * (jnp.minimum(whole, 1) + found)
    return jnp.where(error <= allowed, found, jnp.nan)


def up_to_each(integrand: Integrand, x: Array) -> Array:
    """The integral from minus infinity up to each x."""

    def read(panel: Panel, below: Array) -> Array:
        return jnp.where(panel.holds(x), below + panel.up_to(x), 0.0)

    return _by_panels(integrand, x, read, x.shape)


def mean_up_to(integrand: Integrand, x: Array, share: Array) -> Array:
    """The mean of `up_to_each` by these shares. Its derivatives cost nothing for each x."""

    def read(panel: Panel, below: Array) -> Array:
        own = jnp.where(panel.holds(x), share, 0.0)
        return below * own.sum() + panel.sum_up_to(x, own)

    return _by_panels(integrand, x, read, ())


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
