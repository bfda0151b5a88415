"""Each kind of observation, with all that can be computed before the parameters are known.

Rows are on the last axis. The arrays are NumPy's or JAX's, and stay so.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns, Covariates
from .._data.spells import of_units
from .._model.edges import just_after_zero
from .._model.sketch import Sketch
from .._numerics.precision import aligned, constant, epsilon, module_of
from .._numerics.shared import for_each_set
from .._numerics.special import Logged
from .._numerics.types import Array


class Point(NamedTuple):
    """Ages at which to evaluate a model. An unused row holds a harmless age, not its own."""

    age: Logged
    used: Array


class Times(NamedTuple):
    """Units watched from new, each failed or still running at a positive age."""

    weight: Array
    exact: Array  # Whether it failed.
    age: Logged
    covariates: Covariates | None


class Censored(NamedTuple):
    """Units under any censoring and truncation. Those that no unit has are None."""

    weight: Array
    exact: Array
    lower: Point
    upper: Point | None
    entry: Point | None
    horizon: Point | None
    log_width: Array | None  # Of the intervals that are taken as exact; 0 elsewhere.
    at_zero: Array  # Failures at age 0.
    cause: Array | None
    covariates: Covariates | None


class Bands(NamedTuple):
    """Deaths and exposure in bands of age."""

    weight: Array
    lower: Point
    upper: Point
    deaths: Array
    log_exposed: Array  # The log of a band's exposure over its width.
    covariates: Covariates | None


Rows = Times | Censored | Bands


def _logged(x: Array) -> Logged:
    if isinstance(x, np.ndarray):
        return Logged(x, np.log(x, out=aligned(x.shape, x.dtype)))
    return Logged.of(x)


def prepare(columns: Columns, negative_times: bool = False) -> Rows:
    if columns.exposure is not None:
        return _bands(columns)
    optional = columns.upper, columns.entry, columns.horizon, columns.cause
    known = isinstance(columns.lower, np.ndarray)  # Traced times might be 0.
    if known and all(x is None for x in optional) and columns.lower.min() > 0:
        return _times(columns)
    return censored(columns, negative_times)


def _times(columns: Columns) -> Times:
    weight, age = columns.filled("weight"), np.asarray(columns.lower)
    present = for_each_set(lambda x: x > 0, weight)
    if present.all():
        return Times(weight, columns.event, _logged(age), of_units(columns))
    # Padding repeats the row before it, and so is harmless already.
    harmless = present[..., 1:] | (age[..., 1:] == age[..., :-1])
    if not (present[..., 0].all() and harmless.all()):
        age = np.where(present, age, np.take_along_axis(age, np.argmax(present, -1)[..., None], -1))
    return Times(weight, columns.event & present, _logged(age), of_units(columns))


def censored(columns: Columns, negative_times: bool = False) -> Censored:
    xp, lower, exact = module_of(columns.lower), columns.lower, columns.event
    weight, entry, horizon = columns.filled("weight"), columns.entry, columns.horizon
    present, top, between, log_width = weight > 0, columns.upper, None, None
    if top is not None:
        lower = lower if entry is None else xp.maximum(lower, entry)
        top = xp.where(columns.event, top, lower)
        top = top if horizon is None else xp.minimum(top, horizon)
        # A difference of hazards over a hair's breadth is noise: take density times width.
        between = top - lower > epsilon(lower) ** (1 / 3) * top
        exact = columns.event & ~between
        thin, log_width = exact & (top > lower), xp.zeros_like(lower)
        if xp is not np or thin.any():
            log_width = _logged(xp.where(thin, top - lower, 1.0)).log
            lower = xp.where(exact, (lower + top) / 2, lower)
    ages = lower if top is None else xp.where(lower > 0, lower, top)
    harmless = xp.where(present & (ages > 0), ages, np.inf).min(-1, keepdims=True)
    harmless = constant(xp.where(harmless < np.inf, harmless, 1.0))

    def point(age: Array, used: Array) -> Point:
        age = xp.where(age > 0, age, just_after_zero(age))
        return Point(_logged(xp.where(used & present, age, harmless)), used & present)

    # A law that reaches below 0 may fail there, so even survival to 0 says something.
    informative = (lower > 0) | exact | (~columns.event & negative_times)
    return Censored(
        weight=weight,
        exact=exact & present,
        lower=point(lower, informative),
        upper=None if top is None or between is None else point(top, between),
        entry=None if entry is None else point(entry, entry > 0),
        horizon=None if horizon is None else point(horizon, horizon < np.inf),
        log_width=log_width,
        at_zero=exact & present & (lower == 0),
        cause=columns.cause,
        covariates=of_units(columns),
    )


def _bands(columns: Columns) -> Bands:
    xp, upper, exposure = module_of(columns.lower), *map(columns.filled, ("upper", "exposure"))
    present = (columns.filled("weight") > 0) & (exposure > 0)
    top = xp.where(present, upper, upper.min(-1, keepdims=True))
    begun = present & (columns.lower > 0)
    return Bands(
        weight=xp.where(present, columns.filled("weight"), 0.0),
        lower=Point(_logged(xp.where(begun, columns.lower, top / 2)), begun),
        upper=Point(_logged(top), present),
        deaths=columns.filled("deaths"),
        log_exposed=_logged(xp.where(present, exposure / (upper - columns.lower), 1.0)).log,
        covariates=of_units(columns),
    )


def points(rows: Rows) -> list[Point]:
    """The ages at which units left, and the ends of their intervals."""
    if isinstance(rows, Times):
        return [Point(rows.age, rows.weight > 0)]
    return [point for point in (rows.lower, rows.upper) if point]


def _weighted(rows: Rows, x: Array) -> Array:
    return module_of(rows.weight).einsum("...i,...i", rows.weight, x)


def exact_failures(rows: Rows) -> Array:
    if isinstance(rows, Bands):
        return 0 * rows.weight[..., 0]
    return _weighted(rows, rows.exact)


def inexact_failures(rows: Rows) -> Array | int:
    if isinstance(rows, Times):
        return 0
    if isinstance(rows, Bands):
        return _weighted(rows, rows.deaths)
    return _weighted(rows, rows.upper.used) if rows.upper else 0


def sketch(rows: Rows) -> Sketch:
    xp = module_of(rows.weight)
    if isinstance(rows, Times):
        return Sketch(rows.age.log, rows.weight, rows.weight * rows.exact)
    if isinstance(rows, Bands):  # As if so many units lived through each band.
        start = xp.where(rows.lower.used, rows.lower.age.log, -np.inf)
        lives = rows.weight * xp.exp(rows.log_exposed)
        return Sketch(rows.upper.age.log, lives, rows.weight * rows.deaths, start)
    log_time, failed, seen = rows.lower.age.log, rows.exact, rows.lower.used & ~rows.at_zero
    if rows.upper is not None:
        top = rows.upper.age.log
        middle = xp.where(rows.lower.used, (log_time + top) / 2, -np.inf)
        log_time = xp.where(rows.upper.used, xp.maximum(middle, top - math.log(2)), log_time)
        failed, seen = failed | rows.upper.used, seen | rows.upper.used
    weight = xp.where(seen, rows.weight, 0.0)
    entry = rows.entry and xp.where(rows.entry.used, rows.entry.age.log, -np.inf)
    return Sketch(log_time, weight, xp.where(failed, weight, 0.0), entry, rows.cause)


def sketch_of(columns: Columns) -> Sketch:
    return sketch(prepare(columns))


def steps(lower: Point, upper: Point) -> list[Sketch]:
    """Sketches of failures between one inspection and the next: before the first that found
    a unit failed, and after the last that found one working."""
    working = jnp.where(lower.used, lower.age.log, -jnp.inf)
    failed = jnp.where(upper.used, upper.age.log, jnp.inf)
    first, last = failed.min(), working.max()
    lows = jnp.stack([jnp.where(working < first, working, first - 1).max(), last])
    highs = jnp.stack([first, jnp.where(failed > last, failed, last + 1).min()])
    log_time = jnp.linspace(lows, highs, 9, axis=-1)[:, 3:6]
    return [Sketch(x, jnp.ones_like(x), jnp.ones_like(x)) for x in log_time]
