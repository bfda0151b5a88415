"""Integrals over the logarithm of age, by panels that are as wide as accuracy allows.

No panel spans a jump or a bend, and none is so wide that a peak could lie between its nodes.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jax import lax

from .batching import choose
from .chebyshev import Function, Panel
from .features import Watch, cycles, first_crossing, following, look
from .precision import by_precision, epsilon
from .special import log
from .types import Array, Arrays, Pair, T

MOST_PIECES = 20_000
_MOST_STEPS = 256**2  # A piece takes two or three.
# After so many panels in a row that were barely accurate enough, the error is taken for the
# formula's own rounding. The tolerance is then eased, and in the end the integral is given up.
_PATIENCE, _MOST_EASINGS = 128, 3


class _March(NamedTuple, Generic[T]):
    low: Array
    width: Array
    end: Array  # Where the next panel must end; inf if it is free to take its width.
    level: Array  # See `Crossing`.
    total: Array  # The integral up to `low`.
    result: T
    strained: Array  # Counts the barely accurate panels, and never goes back past an easing.


def growth(f: Function, x: Array) -> Pair:
    """f at x, and the slope of its logarithm just below; 1 where f is next to nothing."""
    here, below = f(x - np.array([0, 1], x.dtype))
    shown = jnp.abs(below) > by_precision(x, 1e-100, 1e-12)
    return here, log(jnp.where(shown, here, np.e) / jnp.where(shown, below, 1.0))


def _beginning(f: Function, first: Array) -> Arrays:
    """A point below `first`; the integral up to it, NaN if that cannot be told; and |f(first)|.

    Further down f must be negligible, or go on as the exponential that it shows there.
    """
    least = np.log(jnp.finfo(first.dtype).tiny) + 4
    near = jnp.maximum(first - by_precision(first, 80.0, 16.0), least)
    places = jnp.minimum(jnp.append(near, np.array([least, -1e4, -1e6], first.dtype)), first - 0.5)
    grid = jnp.append(places[:, None] - np.arange(3, dtype=first.dtype), first)
    values = lax.stop_gradient(f(grid))
    heights, there = jnp.abs(values[:-1].reshape(-1, 3)), jnp.abs(values[-1])
    slope, lower = log(heights[:, 0] / heights[:, 1]), log(heights[:, 1] / heights[:, 2])
    # The slope would change by this share over the tail, which is as wrong as the tail can be.
    bend = jnp.maximum(jnp.abs(slope - lower) - 8 * epsilon(first) * jnp.abs(places), 0)
    change = jnp.minimum(bend / slope**2, 1)
    doubt = jnp.where(slope > 0, heights[:, 0] / slope * change, jnp.inf)
    diverges = (slope <= 0) & (bend == 0)
    vanishes = (heights.min(1) == 0) & (places >= least)  # Below that, the age itself is 0.
    sure = (doubt <= by_precision(first, 1e-9, 1e-5) * there) | vanishes | diverges

    start = places[jnp.argmax(sure)]
    height, slope = growth(f, start)
    tail = jnp.where(slope > 0, height / jnp.where(slope > 0, slope, 1.0), jnp.inf)
    return start, jnp.where(sure.any(), tail, jnp.nan), there


def _march(
    f: Function,
    watch: Watch,
    first: _March[T],
    last: Array,
    absorb: Callable[[_March[T], Panel], tuple[T, Array]],
    wanted: Callable[[_March[T]], Array],
) -> _March[T]:
    """Go up to `last`, for as long as more is `wanted`.

    `absorb` gives the result with a panel added, and the panel's error over what is allowed.
    """

    def advance(state: _March[T]) -> _March[T]:
        low, aimed = lax.stop_gradient(state.low), state.end < jnp.inf
        least = 8 * epsilon(low) * (1 + jnp.abs(low))
        high = jnp.minimum(
            jnp.maximum(jnp.where(aimed, state.end, low + state.width), low + least),
            lax.stop_gradient(last),
        )
        edge = following(watch, high, state.level) if watch.moves else high
        edge = jnp.where(high == last, last, edge)
        panel = Panel.of(f, state.low, edge, int(by_precision(low, 24, 16)))
        (result, excess), width = absorb(state, panel), high - low
        easings = state.strained // _PATIENCE
        excess /= by_precision(low, 100.0, 3.0) ** easings.astype(low.dtype)
        good = excess <= 1
        crossed = jnp.bool(False)
        free = (jnp.full_like(low, jnp.inf), jnp.int32(-1))
        if not watch.is_idle:
            sight = look(watch, lax.stop_gradient(panel.nodes))
            good &= ~sight.blurred | (width < epsilon(low) ** 0.6)
            crossed = sight.crossed.any()
        taken = (good & ~crossed) | (width < 2 * least)

        factor = jnp.where(excess < 1e-2, jnp.where(excess < 1e-3, 3, 2), 1.1)
        wider = jnp.where(aimed, state.width, jnp.maximum(width * factor, state.width))
        strained = jnp.where(excess < 1e-3, easings * _PATIENCE, state.strained + 1)
        onward = _March(edge, wider, *free, state.total + panel.whole, result, strained)
        again = state._replace(width=0.4 * width, end=free[0], level=free[1])
        if len(watch.lattice):
            end, level, beyond = first_crossing(watch, sight)
            shorter = state._replace(
                width=jnp.where(level < 0, beyond, state.width), end=end, level=level
            )
            again = choose(crossed, shorter, again)
        return choose(taken, onward, again)

    def running(state: _March[T]) -> jax.Array:
        able = (state.total < jnp.inf) & (state.strained // _PATIENCE <= _MOST_EASINGS)
        return jnp.asarray((state.low < last) & able & wanted(state))

    return while_loop(running, advance, first, max_steps=_MOST_STEPS, kind="bounded", base=256)


def _setting_out(start: Array, total: Array, result: T) -> _March[T]:
    width, end = jnp.full_like(start, 8), jnp.full_like(start, jnp.inf)
    return _March(start, width, end, jnp.int32(-1), total, result, jnp.int32(0))


def antiderivative(f: Function, watch: Watch, x: Array) -> Array:
    """The integral from minus infinity up to each x. It is NaN past the limit on pieces."""
    frozen, tolerance = lax.stop_gradient(x), by_precision(x, 1e-12, 3e-6)
    known = jnp.isfinite(frozen)
    start, tail, height = _beginning(f, jnp.min(frozen, where=known, initial=0))
    # Far below the first x, a panel need not be accurate beside its own tiny integral.
    negligible = epsilon(x) * jnp.nan_to_num(height, posinf=0)
    negligible += jnp.finfo(x.dtype).tiny ** 0.9
    if not watch.is_idle:
        known &= cycles(watch, start, frozen) <= MOST_PIECES

    def absorb(state: _March[Array], panel: Panel) -> tuple[Array, Array]:
        # The rule's weights have both signs, so its sum would be NaN where f overflows.
        overflows = panel.values.max() > jnp.finfo(x.dtype).max / 1000
        inside, after = panel.holds(x), jnp.where(overflows, jnp.inf, state.total + panel.whole)
        # Most panels hold no point, and to read one at every point is most of its cost.
        part = lax.cond(inside.any(), lambda: panel.up_to(x), lambda: jnp.zeros_like(x))
        reached = jnp.where(inside, state.total + part, after)
        allowed = tolerance * jnp.abs(reached).min() + panel.noise + negligible
        excess = (panel.error + epsilon(x) * jnp.abs(panel.whole)) / allowed
        # A panel over which f overflows is narrowed until it holds no point.
        excess = jnp.where((after == jnp.inf) & ~inside.any(), 0.0, excess)
        found = jnp.where(inside, reached, state.result)
        found = jnp.where((after == jnp.inf) & (x > panel.low), jnp.inf, found)
        return found, lax.stop_gradient(excess)

    first: _March[Array] = _setting_out(
        start, tail, jnp.where(tail == jnp.inf, jnp.inf, jnp.full_like(x, jnp.nan))
    )
    last = jnp.max(frozen, where=known, initial=-1e7)
    return _march(f, watch, first, last, absorb, lambda _: jnp.bool(True)).result


class _Sum(NamedTuple):
    value: Array
    size: Array  # The sum of the magnitudes.
    rest: Array  # The log of |g| times the survival, at the end of the last panel,
    earlier: Array  # and at its start.


def expectation(
    f: Function, watch: Watch, g: Callable[[Array], Pair], after: Array, before: Array
) -> Array:
    """The mean of g(X) given X > `after`, where f is the hazard of X. g gives a sign and a log,
    and is taken as 0 from `before` on.

    It is inf if the terms do not die away, and NaN if that cannot be told.
    """
    eps, top = epsilon(after), by_precision(after, 700.0, 85.0)
    start, tail, _ = _beginning(f, jnp.full_like(after, -0.8 * top))
    start, tail = jnp.where(after > start, after, start), jnp.where(after > start, 0.0, tail)

    def absorb(state: _March[_Sum], panel: Panel) -> tuple[_Sum, Array]:
        sign, log_size = g(panel.nodes)
        rest = log_size - state.total - panel.running
        terms = panel._replace(values=sign * jnp.exp(jnp.minimum(rest, top)) * panel.values)
        size, reached = state.result.size + jnp.abs(terms.whole), state.total + panel.whole
        tolerance = by_precision(after, 1e-11, 1e-5)
        of_hazard = panel.error / (tolerance * (1 + state.total) + panel.noise)
        of_terms = terms.error / (tolerance * size + terms.noise + eps**8 * jnp.exp(-top / 2))
        excess = jnp.maximum(of_hazard, jnp.where(jnp.abs(reached) < eps, 0.0, of_terms))
        frozen = lax.stop_gradient((size, rest[-1], rest[0]))
        return _Sum(state.result.value + terms.whole, *frozen), lax.stop_gradient(excess)

    def wanted(state: _March[_Sum]) -> Array:
        negligible = state.result.rest < log(state.result.size) + np.log(
            by_precision(after, 1e-13, 1e-7)
        )
        return ~(negligible & (state.total > 10)) & (state.result.rest < top)

    sign, log_size = g(start)
    early = sign * jnp.exp(log_size) * -jnp.expm1(-tail)
    zero = jnp.zeros_like(start)
    first = _setting_out(start, tail, _Sum(early, lax.stop_gradient(jnp.abs(early)), zero, zero))
    end = _march(f, watch, first, jnp.minimum(before, top), absorb, wanted)
    growing = (end.result.rest >= top) | (
        (end.low >= top) & (end.result.rest > end.result.earlier - 1e-3)
    )
    finished = ~wanted(end) | (end.low >= before) | (end.total == jnp.inf)
    found = jnp.where(growing, jnp.inf, jnp.where(finished, end.result.value, jnp.nan))
    return jnp.where(end.total < 0, jnp.nan, found)
