"""Roots of increasing functions, elementwise, with implicit derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .precision import by_precision, epsilon, is_traced
from .types import Array, Arrays, Number, Pair

Function = Callable[[Array], Array]
Sloped = Callable[[Array], Pair]  # It gives its value and its slope.


def with_slope(f: Function, x: Array) -> tuple[Array, Array]:
    """The value and derivative of an elementwise function."""
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def _search(f: Sloped, start: Array, *bracket: Number) -> Pair:
    """Newton's method, giving way to bisection when it leaves the bracket or stops gaining.

    It also gives the least point at which f was found to be NaN.
    """
    tolerance = 4 * epsilon(start)

    def advance(state: Arrays) -> Arrays:
        count, x, undefined, low, high, last, before_last, done = state
        value, slope = f(x)
        undefined = jnp.where(jnp.isnan(value) & ~done, jnp.minimum(x, undefined), undefined)
        below = value < 0  # NaN counts as above: it is what lies past the end of a support.
        low, high = jnp.where(below, x, low), jnp.where(below, high, x)
        newton = x - value / slope
        useful = (newton >= low) & (newton <= high) & (2 * jnp.abs(newton - x) <= before_last)
        useful &= jnp.isfinite(slope)
        # A wide bracket is entered by doubling, not from its middle, where f may overflow.
        reach = 4 + 2 * jnp.abs(x - start)
        moved = jnp.clip(jnp.where(useful, newton, (low + high) / 2), x - reach, x + reach)
        moved = jnp.where(done | (value == 0), x, moved)
        step = jnp.abs(moved - x)
        # Newton's error squares, so a step this small leaves none. Noise would never settle.
        close = useful & (jnp.abs(value) < tolerance**0.6) & (step < tolerance**0.6)
        done |= close | ~(step > tolerance * (1 + jnp.abs(x)))
        return count + 1, moved, undefined, low, high, step, last, done

    wide = jnp.full_like(start, jnp.inf)
    low, high = (jnp.broadcast_to(end, start.shape).astype(start.dtype) for end in bracket)
    state: Arrays = (jnp.int32(0), start, wide, low, high, wide, wide, jnp.zeros(start.shape, bool))
    state = lax.while_loop(lambda s: (s[0] < 200) & ~s[-1].all(), advance, state)
    return state[1], state[2]


def solve_between(f: Function, start: Array, low: Number, high: Number) -> Array:
    """Where an increasing f crosses 0 in [low, high]; the nearer end if it does not."""
    low, high = lax.stop_gradient((low, high))

    def divide(linear: Function, y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    def solve(f: Function, x: Array) -> Array:
        return _search(functools.partial(with_slope, f), x, low, high)[0]

    return lax.custom_root(f, start, solve, divide)


def _limit(like: Array) -> float:
    """The largest logarithm whose exponential is well within range."""
    return by_precision(like, 700.0, 86.0)


def _in_range(x: Array, target: Array) -> Array:
    x = jnp.where(jnp.abs(x) > _limit(target) - 0.01, jnp.sign(x) * jnp.inf, x)
    return jnp.where(jnp.isnan(target), jnp.nan, x)


def invert_logs(f: Function, target: Array) -> Array:
    """The logarithm x at which an increasing f meets `target`; infinite if out of range."""
    limit = _limit(target)
    x = solve_between(lambda x: f(x) - target, jnp.zeros_like(target), -limit, limit)
    return _in_range(x, target)


def invert_integral(f: Sloped, target: Array) -> Array:
    """The same for an f that is costly to compile, and gives its own slope.

    f is compiled once for the search, and once for a derivative. The result is NaN where f
    becomes NaN before it reaches the target.
    """
    closed = jax.make_jaxpr(lambda x: f(x))(target)
    traced = [x for x in closed.consts if is_traced(x)]

    def gap(x: Array, target: Array, traced: list[Array]) -> Pair:
        given = iter(traced)
        constants = [next(given) if is_traced(y) else y for y in closed.consts]
        value, slope = jax.core.eval_jaxpr(closed.jaxpr, constants, x)
        return value - target, slope

    @jax.custom_jvp
    def root(target: Array, traced: list[Array]) -> Pair:
        limit = _limit(target)
        return _search(lambda x: gap(x, target, traced), jnp.zeros_like(target), -limit, limit)

    @root.defjvp
    def _(
        primals: tuple[Array, list[Array]], tangents: tuple[Array, list[Array]]
    ) -> tuple[Pair, Pair]:
        x, undefined = root(*primals)
        (_, slope), (push, _) = jax.jvp(functools.partial(gap, x), primals, tangents)
        move = -push / jnp.where(slope > 0, slope, jnp.inf)
        return (x, undefined), (move, jnp.zeros_like(move))

    x, undefined = root(target, traced)
    found = _in_range(x, target)
    return jnp.where((undefined < x + 1e-3) & jnp.isfinite(found), jnp.nan, found)
