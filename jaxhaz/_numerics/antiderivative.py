"""The integral of f from minus infinity up to each of many points, by Chebyshev panels.

f is evaluated at the nodes of a panel, not once for each point. No panel spans a cut.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jax import lax
from numpy.polynomial import chebyshev

from .precision import by_precision, epsilon
from .special import log
from .types import Array, Arrays, Pair

Function = Callable[[Array], Array]
MOST_PANELS = 2**14


class _Panel(NamedTuple):
    whole: Array
    partial: Array  # Up to each point. It means nothing at those outside.
    inside: Array
    error: Array


@functools.cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes on [-1, 1], and the matrix from values there to the series of their integral."""
    nodes = chebyshev.chebpts2(count)
    series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    return nodes, chebyshev.chebint(series, lbnd=-1)


def _clenshaw(series: Array, x: Array) -> Array:
    def step(state: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * x * state[0] - state[1], state[0]), None

    state: Pair = jnp.zeros_like(x), jnp.zeros_like(x)
    (b, before), _ = lax.scan(step, state, series, reverse=True, unroll=True)
    return b - x * before


def _panel(f: Function, low: Array, high: Array, x: Array, count: int) -> _Panel:
    nodes, matrix = (a.astype(x.dtype) for a in _rule(count))
    half = (high - low) / 2
    # The end nodes stay within the panel, for f may jump at its ends.
    margin = lax.stop_gradient(jnp.minimum(4 * epsilon(x) * (1 + jnp.abs(low) + half), half))
    values = f(low + half + (half - margin) * nodes)
    series = half * jnp.matmul(matrix, values, precision="highest")
    inside = (x > low) & (x <= high)
    place = jnp.where(inside, (x - low) * (1 / jnp.where(half > 0, half, 1.0)) - 1, 0.0)
    error = lax.stop_gradient(jnp.abs(series[-4:]).sum())
    return _Panel(series.sum(), _clenshaw(series, place), inside, error)


def _growth(f: Function, x: Array) -> tuple[Array, Array]:
    """f at x, and the slope of its logarithm just below; 1 where f is next to nothing."""
    here, below = f(x - np.array([0, 1], x.dtype))
    shown = jnp.abs(below) > by_precision(x, 1e-100, 1e-12)
    return here, log(jnp.where(shown, here, np.e) / jnp.where(shown, below, 1.0))


def adaptive(f: Function, x: Array, cuts: Array) -> Array:
    """Each panel is as wide as accuracy allows. NaN from where the panels run out."""
    frozen, tolerance = lax.stop_gradient(x), by_precision(x, 1e-12, 3e-6)
    known = jnp.isfinite(frozen)
    first, last = (
        jnp.min(frozen, where=known, initial=50),
        jnp.max(frozen, where=known, initial=-1e4),
    )
    first = jnp.minimum(first, lax.stop_gradient(cuts).min(initial=jnp.inf))
    least = np.log(jnp.finfo(x.dtype).tiny) + 2
    start = jnp.minimum(jnp.maximum(first - by_precision(x, 80.0, 16.0), least), first - 0.5)
    # Further down, f goes on as the exponential that it shows there.
    height, slope = _growth(f, start)
    tail = jnp.where(slope > 0, height / jnp.where(slope > 0, slope, 1.0), jnp.inf)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, width, total, found = state
        cut = jnp.where(cuts > low, cuts, jnp.inf).min(initial=jnp.inf)
        wanted = jnp.minimum(lax.stop_gradient(low) + width, last)
        high = jnp.where(cut <= wanted, cut, wanted)
        panel = _panel(f, low, high, x, int(by_precision(x, 24, 16)))
        after, width = total + panel.whole, lax.stop_gradient(high - low)
        smallest = jnp.abs(total + jnp.where(panel.inside, panel.partial, panel.whole)).min()
        error = panel.error + epsilon(x) * jnp.abs(panel.whole)
        allowed = lax.stop_gradient(tolerance * smallest + jnp.finfo(x.dtype).tiny ** 0.9)
        # A panel over which f overflows is narrowed until it holds no point.
        beyond = (after == jnp.inf) & ~panel.inside.any()
        taken = (error <= allowed) | beyond | (width < 16 * epsilon(x) * (1 + jnp.abs(low)))
        found = jnp.where(taken & panel.inside, total + panel.partial, found)
        found = jnp.where(taken & (after == jnp.inf) & (x > low), jnp.inf, found)
        factor = jnp.where(taken, jnp.where(error < allowed / 100, 2, 1.1), 0.4)
        width = jnp.where(taken, jnp.maximum(width * factor, state[1]), width * factor)
        return jnp.where(taken, high, low), width, jnp.where(taken, after, total), found

    state: Arrays = start, jnp.full_like(start, 8), tail, jnp.full_like(x, jnp.nan)
    return while_loop(
        lambda state: jnp.logical_and(state[0] < last, state[2] < jnp.inf),
        advance,
        state,
        max_steps=MOST_PANELS,
        kind="bounded",
        base=128,
    )[-1]


def fixed(f: Function, x: Array, cuts: Array) -> Array:
    """One panel between each cut and the next, and Laguerre's rule below them all. NaN if the
    error could show in a sum of the integrals."""
    frozen = lax.stop_gradient(x)
    last = frozen.max()
    first = jnp.minimum(frozen.min(), lax.stop_gradient(cuts).min(initial=jnp.inf))
    first = jnp.minimum(first - 1e-3, last - 2)
    slope = jnp.maximum(lax.stop_gradient(_growth(f, first)[1]), 0.01)
    (nodes, weights), (others, checks) = (
        np.array(np.polynomial.laguerre.laggauss(count), x.dtype) for count in (14, 10)
    )
    values = f(first - np.append(nodes, others) / slope)
    total = (values[:14] * (weights * np.exp(nodes))).sum() / slope
    error = jnp.abs(total - (values[14:] * (checks * np.exp(others))).sum() / slope)
    edges = jnp.concatenate([first[None], jnp.sort(jnp.minimum(cuts, last)), last[None]])

    def advance(
        state: tuple[Array, ...], ends: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], None]:
        total, error, found = state
        panel = _panel(f, *ends, x, int(by_precision(x, 40, 16)))
        found = jnp.where(panel.inside, total + panel.partial, found)
        return (total + panel.whole, error + panel.error, found), None

    state: Arrays = total, error, jnp.zeros_like(x)
    (whole, doubt, found), _ = lax.scan(advance, state, (edges[:-1], edges[1:]))
    allowed = by_precision(x, 1e-8, 1e-2) * (jnp.minimum(whole, 1) + found)
    return jnp.where(doubt <= allowed, found, jnp.nan)
