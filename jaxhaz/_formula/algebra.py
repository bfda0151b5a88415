"""Arithmetic on terms that know their sign, their logarithm and their slope.

Nothing is computed until it is asked for, so a term costs only the forms of it that are used. A
logarithm is carried only for what is known to be positive; the rest is computed as written.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import cast

import jax.numpy as jnp
import numpy as np

from .._numerics import special
from .._numerics.precision import epsilon
from .._numerics.types import Array

POSITIVE, NONNEGATIVE, UNKNOWN = 2, 1, 0  # Their negatives mean the opposite signs.


@dataclasses.dataclass(eq=False)
class Term:
    """A quantity in a formula of one variable."""

    compute: Callable[[], Array]
    sign: int = UNKNOWN
    derive: Callable[[], "Term"] | None = None  # None if it does not depend on the variable.
    logarithm: Callable[[], "Term"] | None = None  # If there is a better way than from its value.
    in_logs: bool = False  # Whether its value can overflow or underflow where its log does not.
    number: float | None = None  # If it is a constant of the formula.
    product: tuple[float, "Term", "Term"] | None = None  # See `factors`.
    offset: tuple[float, "Term"] | None = None  # If it is a number plus another term.

    @cached_property
    def value(self) -> Array:
        return self.compute()

    @cached_property
    def slope(self) -> "Term":
        return self.derive() if self.derive else ZERO

    @cached_property
    def log(self) -> "Term":
        if self.logarithm:
            return self.logarithm()
        return of(lambda: special.guarded_log(self.value), UNKNOWN, lambda: self.slope / self, self)

    @property
    def positive(self) -> bool:
        return self.sign == POSITIVE

    @property
    def factors(self) -> tuple[float, "Term", "Term"]:
        """A number, a term of any sign and a positive term, whose product this is."""
        if self.number is not None:
            return self.number, ONE, ONE
        return self.product or ((1.0, ONE, self) if self.positive else (1.0, self, ONE))

    def also(self, offset: tuple[float, "Term"]) -> "Term":
        """The same term, known to be this sum too."""
        return dataclasses.replace(
            self,
            compute=lambda: self.value,
            derive=self.derive and (lambda: self.slope),
            logarithm=self.logarithm and (lambda: self.log),
            offset=offset,
        )

    def __mul__(self, other: "Term") -> "Term":
        (j, a, p), (k, b, q) = self.factors, other.factors
        result = _assembled(j * k, _plain_product(a, b), _positive_product(p, q))
        for number, term in ((self.number, other), (other.number, self)):
            if number and term.offset:
                return result.also((number * term.offset[0], constant(number) * term.offset[1]))
        return result

    def __truediv__(self, other: "Term") -> "Term":
        return self * power(other, MINUS_ONE)

    def __neg__(self) -> "Term":
        return MINUS_ONE * self

    def __sub__(self, other: "Term") -> "Term":
        return self + -other

    def __add__(self, other: "Term") -> "Term":
        if self.number is not None and other.number is not None:
            return constant(self.number + other.number)
        for number, term in ((self.number, other), (other.number, self)):
            if number is not None:
                offset, rest = term.offset or (0.0, term)
                return _shifted(rest, offset + number) if number else term
        return _sum(self, other)


def constant(number: float) -> Term:
    def logarithm() -> Term:
        with np.errstate(all="ignore"):
            return constant(float(np.log(number)))

    sign = POSITIVE if number > 0 else -POSITIVE if number < 0 else int(number == 0)
    # A Python float takes the precision of whatever it meets.
    return Term(lambda: cast(Array, number), sign, logarithm=logarithm, number=number)


ZERO, ONE, MINUS_ONE = constant(0.0), constant(1.0), constant(-1.0)


def of(compute: Callable[[], Array], sign: int, derive: Callable[[], Term], *inputs: Term) -> Term:
    """A term that varies if any of its inputs does."""
    return Term(compute, sign, derive if any(x.derive for x in inputs) else None)


def _sign_of_product(a: int, b: int) -> int:
    return int(np.sign(a * b)) * min(abs(a), abs(b))


def _plain_product(a: Term, b: Term) -> Term:
    if a is ONE or b is ONE:
        return b if a is ONE else a
    sign = NONNEGATIVE if a is b else _sign_of_product(a.sign, b.sign)
    return of(lambda: a.value * b.value, sign, lambda: a.slope * b + a * b.slope, a, b)


def _positive_product(a: Term, b: Term) -> Term:
    if a is ONE or b is ONE:
        return b if a is ONE else a

    def derive() -> Term:
        if a.derive and b.derive:
            return result * result.log.slope
        return a.slope * b if a.derive else a * b.slope

    def compute() -> Array:
        return jnp.exp(result.log.value) if result.in_logs else a.value * b.value

    result = of(compute, POSITIVE, derive, a, b)
    result.logarithm, result.in_logs = lambda: a.log + b.log, a.in_logs or b.in_logs
    return result


def _assembled(number: float, plain: Term, positive: Term) -> Term:
    if number == 0 or (plain is ONE and positive is ONE):
        return constant(number)
    if number == 1 and ONE in (plain, positive):
        return positive if plain is ONE else plain

    def compute() -> Array:
        values = [x.value for x in (plain, positive) if x is not ONE]
        return math.prod(values[1:], start=values[0] if number == 1 else number * values[0])

    def derive() -> Term:
        if plain.derive and positive.derive:
            return constant(number) * positive * (plain.slope + plain * positive.log.slope)
        return constant(number) * (plain.slope * positive + plain * positive.slope)

    def logarithm() -> Term:
        signed = constant(number) * plain
        return (constant(number).log + plain.log if number > 0 else signed.log) + positive.log

    sign = _sign_of_product(constant(number).sign, plain.sign)
    result = of(compute, sign, derive, plain, positive)
    result.product, result.in_logs = (number, plain, positive), positive.in_logs
    result.logarithm = logarithm if number > 0 or positive is not ONE else None
    return result


def _sum(a: Term, b: Term) -> Term:
    if a.sign < 0 and b.sign < 0:
        return -_sum(-a, -b)
    sign = max(a.sign, b.sign) if a.sign > 0 and b.sign > 0 else UNKNOWN
    result = of(lambda: a.value + b.value, sign, lambda: a.slope + b.slope, a, b)
    if a.positive and b.positive and (a.in_logs or b.in_logs):
        result.in_logs = True
        result.logarithm = lambda: of(
            lambda: special.log_add(a.log.value, b.log.value),
            UNKNOWN,
            lambda: result.slope / result,
            result,
        )
    return result


def _shifted(x: Term, number: float) -> Term:
    """x + number, with no cancellation in 1 + x or in exp(u) - 1."""
    if number == 0:
        return x
    coefficient, plain, positive = x.factors
    if coefficient == -number and plain is ONE and positive.logarithm:
        return (constant(coefficient) * _less_one(positive)).also((number, x))
    if number < 0 and x.sign < 0:
        return -_shifted(-x, -number)
    sign = POSITIVE if number > 0 and x.sign > 0 else UNKNOWN
    result = of(lambda: number + x.value, sign, lambda: x.slope, x)
    result.offset, result.in_logs = (number, x), x.in_logs and x.positive and number > 0
    if number > 0:
        result.logarithm = lambda: constant(math.log(number)) + log1p(x / constant(number))
    return result


def _less_one(x: Term) -> Term:
    """x - 1, for a positive x that has a logarithm."""
    u = x.log

    def compute() -> Array:
        return special.expm1(u.value) if x.in_logs else x.value - 1

    if u.sign == -POSITIVE:
        rest = of(lambda: -compute(), POSITIVE, lambda: -x.slope, x)
        rest.logarithm = lambda: -_minus_log_cdf(-u)
        return -rest
    result = of(compute, u.sign, lambda: x.slope, x)
    if u.positive:
        result.logarithm, result.in_logs = lambda: u - _minus_log_cdf(u), x.in_logs
    return result


def _minus_log_cdf(u: Term) -> Term:
    """-log(1 - exp(-u)) for a positive u. It takes each tail of a law to the other."""
    both = cache(lambda: special.reflect(u.log.value))
    steepness = of(lambda: both()[1], UNKNOWN, _never, u)
    log = of(lambda: both()[0], UNKNOWN, lambda: -exp(steepness) * u.log.slope, u)
    result = of(lambda: jnp.exp(log.value), POSITIVE, lambda: result * log.slope, u)
    result.logarithm = lambda: log
    return result


def _never() -> Term:
    raise NotImplementedError("A slope has no slope of its own.")


def _guarded(u: Term) -> Term:
    """An exponent such as -(t / s)**k, whose overflow would give its exponential NaN gradients."""
    number, plain, positive = u.factors
    if not (number < 0 and plain is ONE and positive.in_logs):
        return u
    guarded = of(
        lambda: special.guarded_exp(positive.log.value), POSITIVE, lambda: positive.slope, positive
    )
    guarded.logarithm, guarded.in_logs = lambda: positive.log, True
    return constant(number) * guarded


def exp(u: Term) -> Term:
    if u.number is not None and abs(u.number) < 700:
        return constant(math.exp(u.number))
    u = _guarded(u)
    result = of(lambda: jnp.exp(u.value), POSITIVE, lambda: result * u.slope, u)
    result.logarithm, result.in_logs = lambda: u, True
    return result


def log1p(x: Term) -> Term:
    number, plain, positive = x.factors
    cancels = number == -1 and plain is ONE and positive.logarithm
    if x.number is not None or x.offset or (cancels and positive.log.sign == -POSITIVE):
        return (ONE + x).log

    def compute() -> Array:
        return special.softplus(x.log.value) if logged else special.log1p(x.value)

    def derive() -> Term:
        return x.slope * exp(-result) if logged else x.slope / (ONE + x)

    logged = x.positive and x.in_logs
    result = of(compute, x.sign if x.sign > 0 else UNKNOWN, derive, x)
    if x.positive:
        result.logarithm = lambda: of(
            lambda: special.log_softplus(x.log.value), UNKNOWN, lambda: result.slope / result, x
        )
    return result


def power(x: Term, y: Term) -> Term:
    n = y.number
    if n is not None and x.number is not None:
        with np.errstate(all="ignore"):
            return constant(float(np.float64(x.number) ** n))
    if n in (0, 1):
        return x if n else ONE
    whole = n is not None and n.is_integer() and abs(n) <= 16
    if whole and x.product:
        number, plain, positive = x.product
        return power(constant(number), y) * power(plain, y) * power(positive, y)
    if x.positive and (x.in_logs or not (whole or n in (0.5, -0.5))):
        return exp(y * x.log)

    def compute() -> Array:
        if n in (0.5, -0.5):
            return jnp.sqrt(x.value) ** int(2 * n)
        return x.value ** int(y.value) if whole else special.power(x.value, y.value)

    def derive() -> Term:
        along = y * power(x, y - ONE) * x.slope
        return along + result * x.log * y.slope if y.derive else along

    even = n is not None and n % 2 == 0
    sign = x.sign if x.sign > 0 else NONNEGATIVE if even else UNKNOWN
    result = of(compute, sign, derive, x, y)
    if x.positive:
        result.logarithm = lambda: y * x.log
    return result


def select(which: Term, *cases: Term, for_slope: Term | None = None) -> Term:
    """Where cases meet, `for_slope` may pick another of them to give the slope."""

    def compute() -> Array:
        result = cases[0].value
        for i, case in enumerate(cases[1:], 1):
            result = jnp.where(which.value == i, case.value, result)
        return result

    if all(case.number == 0 for case in cases):
        return ZERO
    sign = max(min(case.sign for case in cases), UNKNOWN)
    side = for_slope or which
    result = of(compute, sign, lambda: select(side, *(x.slope for x in cases)), which, *cases)
    if sign > 0 and any(case.logarithm and case.derive for case in cases):
        result.logarithm = lambda: select(which, *(x.log for x in cases), for_slope=side)
    return result


def rounded_up_to_zero(x: Term) -> Term:
    """x, but 0 where rounding has put it just below, as it does -log(p + (1 - p))."""

    def is_rounding() -> Array:
        return (x.value < 0) & (x.value > -(epsilon(jnp.asarray(x.value)) ** 0.5))

    if x.sign > 0:
        return x
    which = Term(is_rounding)
    result = select(which, x, ZERO)
    result.logarithm = lambda: select(which, x.log, constant(-math.inf))
    return result


def level_at_zero(x: Term) -> Term:
    """x, but constant where it is 0 and has no slope, as the exponential of log 0 has none."""
    return select(Term(lambda: (x.value == 0) & jnp.isnan(x.slope.value)), x, ZERO)


def cumulative_hazard(hazards: Callable[[], tuple[Array, Array, Array]], *z: Term) -> Term:
    """The H of a law at the first of `z`, from its log h, H and log H there."""
    at = cache(hazards)
    hazard = exp(of(lambda: at()[0], UNKNOWN, _never, *z))
    result = of(lambda: at()[1], POSITIVE, lambda: hazard * z[0].slope, *z)
    result.logarithm = lambda: of(lambda: at()[2], UNKNOWN, lambda: result.slope / result, *z)
    return result
