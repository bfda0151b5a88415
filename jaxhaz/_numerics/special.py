"""Logarithms and their relatives, accurate in both tails and twice differentiable there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .elementwise import Elementwise, with_results
from .forms import Form, form
from .precision import by_precision, platform
from .types import Array, Arrays

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_FEW = 64  # Numbers: one for each lane of a block.


class Logged(NamedTuple):
    """A number with its logarithm, so that neither is recomputed from the other."""

    value: Array
    log: Array

    @classmethod
    def of(cls, value: Array) -> "Logged":
        return cls(value, log(value))

    @classmethod
    def exp(cls, logarithm: Array) -> "Logged":
        return cls(jnp.exp(logarithm), logarithm)


def polynomial(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Horner's rule, constant term first."""
    result = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        result = result * x + coefficient
    return result


def _repays_a_series(x: Array) -> bool:
    """On the CPU, XLA calls the C library for each float64 logarithm. A series vectorises, but is
    slow to compile."""
    is_optimised = form.value != Form.SHORTEST and platform() == "cpu"
    return is_optimised and x.dtype == jnp.float64 and x.size > _FEW


def _log(x: Array, excess: Array) -> Array:
    """log x, given x - 1 as `excess` for accuracy near 1."""
    if not _repays_a_series(x):
        return jnp.where(jnp.abs(excess) < 0.5, jnp.log1p(excess), jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = jnp.where(exponent == 0, excess, mantissa - 1) / (mantissa + 1)
    series = s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    result = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + series
    extreme = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), result, extreme)


# XLA repeats cheap arithmetic in every derivative that uses it, but computes a quotient only once.
# So the rules below give each slope as a quotient, and each curvature in terms of the slope.


@Elementwise
def reciprocal(x: Array) -> Array:
    return 1 / x


@Elementwise
def log(x: Array) -> Array:
    return _log(x, x - 1) if _repays_a_series(x) else jnp.log(x)


@Elementwise
def log1p(x: Array) -> Array:
    return _log(1 + x, x)


def guarded_log(x: Array) -> Array:
    """A logarithm that puts no NaN into gradients where x is 0."""
    return jnp.where(x == 0, -jnp.inf, log(jnp.where(x == 0, 1.0, x)))


def largest_log(x: Array) -> float:
    """The logarithm of a number that leaves room for its derivatives, in the precision of x."""
    return by_precision(x, 680.0, 72.0)


def guarded_exp(x: Array) -> Array:
    """Where it overflows it has no slope, which would put NaN into gradients even if masked."""
    over = x > largest_log(jnp.asarray(x))
    return jnp.where(over, jnp.inf, jnp.exp(jnp.where(over, 0.0, x)))


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b))."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + softplus(jnp.where(jnp.isinf(high), 0.0, low - high))


def power(x: Array, y: Array) -> Array:
    """x ** y, for which XLA would call the C library."""
    dtype = jnp.result_type(x, y)
    return _power(jnp.asarray(x, dtype), jnp.asarray(y, dtype))


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    size = jnp.exp(jnp.where(y == 0, 0.0, y * log(jnp.abs(x))))
    return jnp.where(x < 0, jnp.cos(y * math.pi).round() * jnp.where(y % 1, jnp.nan, size), size)


@Elementwise
def expm1(x: Array) -> Array:
    """XLA's own costs two more exponentials."""
    series = polynomial([1 / math.factorial(k) for k in range(1, int(by_precision(x, 12, 7)))], x)
    return jnp.where(jnp.abs(x) < 0.2, x * series, jnp.exp(x) - 1)


def _decay(x: Array) -> tuple[Array, Array]:
    """exp(-x) and 1 - exp(-x)."""
    return jnp.exp(-x), -expm1(-x)


@Elementwise
def log1mexp(x: Array) -> Array:
    """log(1 - exp(-x)) for x >= 0."""
    left, gone = _decay(x)
    return _log(gone, -left)


@Elementwise
def _reciprocal_expm1(x: Array) -> Array:
    left, gone = _decay(x)
    return left / gone


@Elementwise
def _logistic(x: Array) -> Array:
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x > 0, 1, small) / (1 + small)


@Elementwise
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


reciprocal.tangent(lambda dx, y, _: -(dx * y) * y)
log.tangent(lambda dx, _, x: dx * reciprocal(x))
log1p.tangent(lambda dx, _, x: dx * reciprocal(1 + x))
expm1.tangent(lambda dx, _, x: dx * jnp.exp(x))
_power.defjvps(
    lambda dx, _, x, y: dx * jnp.where(y == 0, 0.0, y * power(x, y - 1)),
    lambda dy, result, x, _: dy * (result * log(jnp.where(x == 0, 1.0, x))),
)
log1mexp.tangent(lambda dx, _, x: dx * _reciprocal_expm1(x))
_reciprocal_expm1.tangent(lambda dx, y, _: -(dx * y) * (1 + y))
softplus.tangent(lambda dx, _, x: dx * _logistic(x))
_logistic.tangent(lambda dx, y, _: dx * (y * (1 - y)))


def _negligible_log(x: Array) -> float:
    """The logarithm of a number whose square vanishes beside 1."""
    return by_precision(x, -19.0, -9.0)


def log_cdf(log_x: Array) -> Array:
    """log(1 - exp(-x)) from log x: the unit exponential's, right where x underflows."""
    small = log_x < _negligible_log(log_x)
    x = jnp.exp(jnp.where(log_x > 7, 7.0, log_x))
    return jnp.where(small, log_x - x / 2, log1mexp(jnp.where(small, 1.0, x)))


def cumulative_from(lower: Array, log_tail: Array) -> Logged:
    """H and its logarithm, from the log of the `lower` tail (the cdf) or else of the upper."""
    cumulative = jnp.where(lower, -log1mexp(jnp.where(lower, -log_tail, 1.0)), -log_tail)
    tiny = lower & (log_tail < -15)
    series = log_tail + jnp.exp(log_tail) / 2
    return Logged(cumulative, jnp.where(tiny, series, log(jnp.where(tiny, 1.0, cumulative))))


def log_softplus(x: Array) -> Array:
    small = x < _negligible_log(x)
    series = x - jnp.exp(jnp.where(small, x, 0.0)) / 2
    return jnp.where(small, series, log(softplus(jnp.where(small, 0.0, x))))


@Elementwise
def exp_remainder(y: Array, *, order: int = 0) -> Array:
    """(exp(y) - 1 - y) / y^2, or its derivative of this order."""
    small = jnp.abs(y) < 0.5
    powers = range(order, order + int(by_precision(y, 15, 9)))
    terms = [math.perm(k, order) / math.factorial(k + 2) for k in powers]
    series = polynomial(terms, jnp.where(small, y, 0.0))
    # Leibniz's rule, for two divisions by y. Far to the left, other forms cancel.
    grown, inverse = jnp.exp(y), 1 / jnp.where(small, 1.0, y)
    once = (grown - 1) * inverse
    twice = (once - 1) * inverse
    for k in range(1, order + 1):
        once = (grown - k * once) * inverse
        twice = (once - k * twice) * inverse
    return jnp.where(small, series, twice)


@exp_remainder.tangent
def _(dy: Array, value: Array, y: Array, order: int = 0) -> Array:
    return dy * exp_remainder(y, order=order + 1)


def log_exprel(y: Array) -> Array:
    """log((exp(y) - 1) / y), smooth through 0 and finite far from it."""
    small = jnp.abs(y) < 0.5
    near, far = jnp.where(small, y, 0.0), jnp.abs(jnp.where(small, 1.0, y))
    ratio = jnp.where(small, 1 + near * exp_remainder(near), -jnp.expm1(-far) * (1 / far))
    return log(ratio) + jnp.where(y >= 0.5, y, 0.0)


@jax.jit
def accrued(growth: Array, t: Array) -> Array:
    """The integral of exp(growth s) up to t, smooth through a growth of 0."""
    return t * jnp.exp(log_exprel(growth * t))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < by_precision(x, 0.01, 0.1)
    series = polynomial([(-1) ** k / (k + 1) for k in range(9)], jnp.where(small, x, 0.0))
    far = jnp.where(small, 1.0, x)
    return jnp.where(small, series, log1p(far) * (1 / far))


@jax.jit
def diluted(growth: Array, t: Array) -> Array:
    """The integral of 1 / (1 + growth s) up to t, smooth through a growth of 0."""
    return t * log1p_ratio(growth * t)


@with_results(5)
def _reflected(z: Array) -> Arrays:
    """`reflect`; and e, u = e / (exp(e) - 1) and the size of the slope, where e = exp(z). The
    derivative of each is a polynomial in these."""
    e = jnp.exp(z)
    far, small = z > by_precision(z, 3.6, 2.9), z < _negligible_log(z)
    left, gone = _decay(e)
    other = jnp.where(small, z - e / 2, _log(gone, -left))
    value = jnp.where(far, -e, log(-other))
    u = jnp.where(small, 1 - e / 2, e * left) / jnp.where(small, 1.0, gone)
    size = jnp.where(far, e, -u) / jnp.where(far, 1.0, other)
    return value, jnp.where(far, z, z - other - e - value), e, u, size


@_reflected.tangent
def _(dz: Array, found: Arrays, z: Array) -> Arrays:
    *_, e, u, size = found
    bend = 1 - u + (size - e)
    slopes = -size, bend, e, u * (1 - e - u), size * bend
    return tuple(dz * x for x in slopes)


def reflect(z: Array) -> tuple[Array, Array]:
    """From log(-log S) to log(-log(1 - S)) and back, with the log of the size of its slope."""
    value, steepness, *_ = _reflected(z)
    return value, steepness
