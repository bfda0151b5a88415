"""What JAX's operations are in the algebra of terms. Any other operation runs as written."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics import gamma, gamma_series, normal, special
from .._numerics.types import Array, Flag
from . import algebra
from .algebra import ONE, POSITIVE, UNKNOWN, Term, constant, exp, log1p, of, power, select

Rule = Callable[..., Term | None]  # None declines.
_HALF, _TWO = constant(0.5), constant(2.0)


def _normal(z: Term) -> Term:
    """The cumulative hazard of the standard normal."""
    return algebra.cumulative_hazard(
        lambda: (*normal.hazards(z.value), normal.log_cumulative_hazard(z.value)), z
    )


def normal_cdf(z: Term) -> Term:
    return exp(-_normal(-z))


def _erfc(x: Term) -> Term:
    return _TWO * exp(-_normal(constant(math.sqrt(2)) * x))


def _erf(x: Term) -> Term:
    """It is 1 - erfc only where a number is added to it, since that form loses a small value."""

    def derive() -> Term:
        return constant(2 / math.sqrt(math.pi)) * exp(-power(x, _TWO)) * x.slope

    return of(lambda: lax.erf(x.value), x.sign, derive, x).also((1.0, -_erfc(x)))


def _upper_gamma(shape: Term, x: Term, quick: bool = False) -> Term | None:
    def hazards() -> gamma.Hazards:
        if quick and not np.ndim(shape.value):
            log_x = jnp.asarray(x.log.value)
            return gamma_series.hazards(jnp.asarray(shape.value, log_x.dtype), log_x)
        root = jnp.sqrt(shape.value)
        w = (x.log.value - shape.log.value) * root
        return gamma.hazards(w, 1 / root, shape.log.value / 2)

    if shape.derive:
        return None
    tail = exp(-algebra.cumulative_hazard(hazards, x.log, shape))
    if x.positive:
        return tail
    started = of(lambda: x.value != 0, UNKNOWN, lambda: algebra.ZERO, x)
    safe = select(started, ONE, x)
    safe.sign = POSITIVE  # Or else NaN, as written.
    return select(started, ONE, _upper_gamma(shape, safe, quick) or tail)


def _lower_gamma(shape: Term, x: Term, quick: bool = False) -> Term | None:
    upper = _upper_gamma(shape, x, quick)
    return upper and ONE - upper


def extreme(a: Term, b: Term, larger: bool, takes_later: Callable[[], Flag]) -> Term:
    """At a knot, all the operations of a formula must take their slopes from one side. That is the
    earlier side, unless the formula `takes_later`."""

    def first() -> Array:
        return (a.value > b.value if larger else a.value < b.value) | (a.value != a.value)

    def first_beside() -> Array:
        leads_later = a.slope.value > b.slope.value if larger else a.slope.value < b.slope.value
        return jnp.where(a.value == b.value, leads_later == takes_later(), which.value)

    if larger and b.number == 0 and a.sign > 0:  # It keeps its slope on an edge at 0.
        return a
    which = of(first, UNKNOWN, lambda: algebra.ZERO, a, b)
    result = select(which, b, a, for_slope=of(first_beside, UNKNOWN, lambda: algebra.ZERO, a, b))
    if larger and result is not algebra.ZERO:
        result.sign = max(a.sign, b.sign, UNKNOWN)
    return result


def exact_quotient(x: Term, y: Term) -> Term:
    """An age that is clipped to y must give exactly 1, which y times its reciprocal need not."""
    usual = x / y
    if usual.in_logs:
        return usual
    result = of(lambda: x.value / y.value, usual.sign, lambda: usual.slope, x, y)
    result.logarithm = usual.logarithm and (lambda: usual.log)
    return result


def _power_of_clipped(x: Term, y: Term) -> Term:
    """Where x is held at 0 its power is level, though the chain rule gives 0 times infinity."""

    def of_zero() -> Array:
        return jnp.where(y.value > 0, 0.0, jnp.where(y.value == 0, 1.0, jnp.inf))

    if not x.factors[1].derive or (y.number is not None and y.number.is_integer()):
        return power(x, y)
    is_zero = of(lambda: x.value == 0, UNKNOWN, lambda: algebra.ZERO, x)
    safe = of(lambda: jnp.where(is_zero.value, 1.0, x.value), x.sign, lambda: x.slope, x)
    level = algebra.ZERO if y.positive else Term(of_zero, algebra.NONNEGATIVE)
    return select(is_zero, power(safe, y), level)


def _tanh(x: Term) -> Term:
    """Its slope, which 1 - tanh^2 would lose, is 1 / cosh^2."""
    result = of(lambda: jnp.tanh(x.value), x.sign, lambda: x.slope / power(_cosh(x), _TWO), x)
    return result if x.sign >= 0 else -_tanh(-x)


def _cosh(x: Term) -> Term:
    return ONE + _HALF * power(exp(x) - ONE, _TWO) * exp(-x)


def _accrued(growth: Term, t: Term) -> Term | None:
    def logarithm() -> Array:
        return t.log.value + special.log_exprel(growth.value * t.value)

    if growth.derive or not t.positive:
        return None
    log = of(logarithm, UNKNOWN, lambda: result.slope / result, growth, t)
    result = exp(log)
    result.derive = result.derive and (lambda: exp(growth * t) * t.slope)
    return result


def _diluted(growth: Term, t: Term) -> Term | None:
    def compute() -> Array:
        return t.value * special.log1p_ratio(growth.value * t.value)

    if growth.derive or not (growth.sign > 0 and t.positive):
        return None
    return of(compute, POSITIVE, lambda: t.slope / (ONE + growth * t), growth, t)


PRIMITIVES: dict[str, Rule] = {
    "add": Term.__add__,
    "add_any": Term.__add__,
    "sub": Term.__sub__,
    "mul": Term.__mul__,
    "div": Term.__truediv__,
    "neg": Term.__neg__,
    "pow": power,
    "square": lambda x: power(x, _TWO),
    "sqrt": lambda x: power(x, _HALF),
    "rsqrt": lambda x: power(x, -_HALF),
    "exp": exp,
    "exp2": lambda x: power(_TWO, x),
    "expm1": lambda x: exp(x) - ONE,
    "log": lambda x: x.log,
    "log1p": log1p,
    "logistic": lambda x: exp(-log1p(exp(-x))),
    "sinh": lambda x: _HALF * (exp(_TWO * x) - ONE) * exp(-x) if x.positive else None,
    "cosh": lambda x: _cosh(x) if x.positive else None,
    "tanh": lambda x: _tanh(x) if abs(x.sign) == POSITIVE else None,
    "abs": lambda x: x if x.sign > 0 else None,
    "select_n": select,
    "erf": _erf,
    "erfc": _erfc,
    "igamma": _lower_gamma,
    "igammac": _upper_gamma,
}

# These may give NaN where a quick form falls short.
QUICK = PRIMITIVES | {
    name: functools.partial(PRIMITIVES[name], quick=True) for name in ("igamma", "igammac")
}
# These take over once a formula has had a corner, at which it may have clipped a value to 0.
PAST_A_CORNER: dict[str, Rule] = {
    "pow": _power_of_clipped,
    "sqrt": lambda x: _power_of_clipped(x, _HALF),
}
# Functions of JAX's and ours that are known by name, and not by what they are made of.
FUNCTIONS: dict[str, Rule] = {
    "ndtr": normal_cdf,
    "log_ndtr": lambda *given: -_normal(-given[-1]),
    "logaddexp": lambda a, b: (exp(a) + exp(b)).log if 0 in (a.number, b.number) else None,
    "accrued": _accrued,
    "diluted": _diluted,
}

# These give a result of the sign that all their floating operands share.
SIGN_KEEPING = {
    "asinh", "atan", "broadcast_in_dim", "cbrt", "concatenate", "cumsum", "dynamic_slice",
    "reduce_sum", "reshape", "slice", "squeeze", "transpose",
}  # fmt: skip
# These are not smooth where their operands are equal, or where their one operand is 0.
CORNERED = {"abs", "ge", "gt", "le", "lt", "max", "min", "relu", "sign", "searchsorted", "_interp"}
# A narrow peak or window, which a quadrature could step over, lies where an operand of these is 0.
PEAKED = {"cosh", "integer_pow", "logistic", "mul", "pow", "square", "tanh"}
