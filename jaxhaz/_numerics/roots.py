"""Roots of increasing functions, elementwise, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .precision import by_precision, epsilon
from .types import Array, Arrays, Number

Function = Callable[[Array], Array]


def with_slope(f: Function, x: Array) -> tuple[Array, Array]:
    """The value and derivative of an elementwise function."""
    return jax.jvp(f, (x,), (jnp.ones_like(x),))


def _search(f: Function, start: Array, *bracket: Number) -> Array:
    """Newton's method, giving way to bisection when it leaves the bracket or stops gaining."""
    tolerance = 4 * epsilon(start)

    def advance(state: Arrays) -> Arrays:
        count, x, low, high, last, before_last, done = state
        value, slope = with_slope(f, x)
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
        return count + 1, moved, low, high, step, last, done

    wide = jnp.full_like(start, jnp.inf)
    low, high = (jnp.broadcast_to(end, start.shape).astype(start.dtype) for end in bracket)
    state: Arrays = (jnp.int32(0), start, low, high, wide, wide, jnp.zeros(start.shape, bool))
    return lax.while_loop(lambda s: (s[0] < 200) & ~s[-1].all(), advance, state)[1]


def solve_between(f: Function, start: Array, low: Number, high: Number) -> Array:
    """Where an increasing f crosses 0 in [low, high]; the nearer end if it does not."""
    low, high = lax.stop_gradient((low, high))

    def divide(linear: Function, y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    return lax.custom_root(f, start, lambda f, x: _search(f, x, low, high), divide)


def invert_logs(f: Function, target: Array) -> Array:
    """The logarithm x at which an increasing f meets `target`; infinite if out of range."""
    limit = by_precision(target, 700.0, 86.0)
    x = solve_between(lambda x: f(x) - target, jnp.zeros_like(target), -limit, limit)
    x = jnp.where(jnp.abs(x) > limit - 0.01, jnp.sign(x) * jnp.inf, x)
    return jnp.where(jnp.isnan(target), jnp.nan, x)
