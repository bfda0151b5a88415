"""Confidence limits from a standard error, formed on a scale that keeps them in range."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
from jax.scipy.special import log_ndtr

from .precision import is_traced, namespace
from .types import Array, T

Side = Literal["both", "lower", "upper"]


class Estimate(NamedTuple):
    """A quantity with its standard error and confidence limits.

    Under `side="lower"` the upper limit is the end of the quantity's range, and likewise the
    other way.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        lower: Its lower limit.
        upper: Its upper limit.
    """

    value: Array
    stderr: Array
    lower: Array
    upper: Array

    def __repr__(self) -> str:
        if is_traced(self):
            return "<traced Estimate>"
        shown = (np.array2string(np.asarray(x), formatter={"float": "{:.7g}".format}) for x in self)
        return f"Estimate({', '.join(map('{}={}'.format, self._fields, shown))})"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def critical_value(level: float, side: Side = "both") -> Array:
    """How many standard errors the lower and the upper limit lie from the estimate."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability such as 0.95, not {level}.")
    if side not in get_args(Side):
        raise ValueError(f'`side` is "both", "lower" or "upper", not {side!r}.')
    z = NormalDist().inv_cdf((1 + level) / 2 if side == "both" else level)
    return np.array([math.inf if side == "upper" else z, math.inf if side == "lower" else z])


def over_batch(f: Callable[..., T], batch: tuple[int, ...]) -> Callable[..., T]:
    return functools.reduce(lambda g, _: jax.vmap(g), batch, f)


def _reach(z: Array, error: Array) -> Array:
    """An open side has no end, unless there is no error."""
    xp = namespace(z, error)
    finite = xp.where(z < math.inf, z, 1.0) * error
    return xp.where((z == math.inf) & (error > 0), math.inf, finite)


def opposite(side: Side) -> Side:
    """The same limit, on a quantity that falls as this one rises."""
    others: dict[Side, Side] = {"lower": "upper", "upper": "lower"}
    return others.get(side, side)


def linear(value: Array, error: Array, z: Array) -> Estimate:
    return Estimate(value, error, value - _reach(z[0], error), value + _reach(z[1], error))


def logarithmic(value: Array, error: Array, z: Array) -> Estimate:
    """Limits that are symmetric in the logarithm, so stay positive."""
    xp = namespace(value, error, z)
    inside = (value > 0) & (value < math.inf)
    share = xp.where(inside, error / xp.where(inside, value, 1.0), 0.0)
    below, above = (xp.exp(_reach(x, share)) for x in z)
    return Estimate(value, error, value / below, value * above)


def logistic(value: Array, error: Array, z: Array) -> Estimate:
    """Limits that are symmetric in the log odds, so stay between 0 and 1."""
    odds = logarithmic(value / (1 - value), error / (1 - value) ** 2, z)
    return Estimate(value, error, 1 / (1 + 1 / odds.lower), 1 / (1 + 1 / odds.upper))


def limit_with_no_failure(exposure: Array, z: Array) -> Array:
    """Poisson's upper limit on a rate, from so much exposure in which nothing failed."""
    return -log_ndtr(-z[1]) / exposure


SCALES = {"linear": linear, "log": logarithmic, "logit": logistic}


def survival_band(cumulative: Array, error: Array, z: Array) -> Estimate:
    xp = namespace(cumulative, error, z)
    band, value = logarithmic(cumulative, error, z[::-1]), xp.exp(-cumulative)
    error = xp.where(value == 0, 0.0, value * error)
    return Estimate(value, error, xp.exp(-band.upper), xp.exp(-band.lower))
