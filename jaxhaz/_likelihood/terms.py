"""The one likelihood, for every family and every kind of observation."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .._data.columns import Columns, Covariates, invalid_rows
from .._data.lifetimes import Data, Lifetimes, records, verified
from .._data.risk import exits
from .._model.audit import audit
from .._model.base import Model
from .._model.contract import (
    Trait,
    age_kept,
    for_data,
    for_units,
    has,
    hazards_at,
    log_share,
    own_data,
    refresh,
)
from .._model.edges import just_after_zero, limits_of
from .._model.hazards import Hazards
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.sketch import Sketch
from .._model.values import checked, need_values
from .._numerics.batching import round_up
from .._numerics.precision import by_precision, epsilon, evaluate, is_traced
from .._numerics.special import Logged, log, log1mexp
from .._numerics.sums import smallest
from .._numerics.types import Array


class Point(NamedTuple):
    """Ages at which to evaluate a model. An unused row holds a harmless age, not its own."""

    age: Logged
    used: Array


class Rows(NamedTuple):
    """All that can be computed before the parameters are known."""

    weight: Array
    exact: Array
    lower: Point
    upper: Point | None
    entry: Point | None
    log_width: Array | None  # Of the intervals that are taken as exact; 0 elsewhere.
    at_zero: Array  # Failures at age 0.
    covariates: Covariates | None
    horizon: Point | None = None
    cause: Array | None = None
    deaths: Array | None = None  # In bands of exposure.
    log_exposed: Array | None = None  # The log of a band's exposure over its width.


def is_plain(columns: Columns, zeros: bool) -> bool:
    """Whether every row is one unit, failed or running at a positive age, and watched from new."""
    optional = columns.upper, columns.entry, columns.weight, columns.horizon, columns.cause
    return not zeros and all(x is None for x in optional)


def prepare(columns: Columns, negative_times: bool, zeros: bool = True, lanes: int = 1) -> Rows:
    """`zeros` is whether any row may end at age 0. Rows of no weight fill a multiple of `lanes`."""
    plain, size = is_plain(columns, zeros), columns.lower.shape[-1]
    if size % lanes:
        columns = columns.padded(round_up(size, lanes))
    lower, exact, weight = columns.lower, columns.event, columns.filled("weight")
    if plain:
        every = Point(Logged.of(lower), jnp.ones_like(exact))
        return Rows(weight, exact, every, None, None, None, ~every.used, columns.covariates)
    present = weight > 0
    if columns.exposure is not None:
        return _bands(columns, present & (columns.exposure > 0))
    top, between, log_width = columns.upper, None, None
    if columns.entry is not None:
        lower = jnp.maximum(lower, columns.entry) if top is not None else lower
    if top is not None:
        top = jnp.where(columns.event, top, lower)
        top = top if columns.horizon is None else jnp.minimum(top, columns.horizon)
        # A difference of hazards over a hair's breadth is noise: take density times width.
        between = top - lower > epsilon(lower) ** (1 / 3) * top
        exact = columns.event & ~between
        log_width = log(jnp.where(exact & (top > lower), top - lower, 1.0))
        lower = jnp.where(exact, (lower + top) / 2, lower)
    ages = lower if top is None else jnp.where(lower > 0, lower, top)
    harmless = smallest(jnp.where(present & (ages > 0), ages, jnp.inf))[..., None]
    harmless = jax.lax.stop_gradient(jnp.where(harmless < jnp.inf, harmless, 1.0))

    def point(age: Array, used: Array) -> Point:
        used &= present
        age = jnp.where(age > 0, age, just_after_zero(age))
        return Point(Logged.of(jnp.where(used, age, harmless)), used)

    # A law that reaches below 0 may fail there, so even survival to 0 says something.
    informative = (lower > 0) | exact | (~columns.event & negative_times)
    return Rows(
        weight=weight,
        exact=exact & present,
        lower=point(lower, informative),
        upper=None if top is None or between is None else point(top, between),
        entry=None if columns.entry is None else point(columns.entry, columns.entry > 0),
        log_width=log_width,
        at_zero=exact & present & (lower == 0),
        covariates=columns.covariates,
        horizon=None
        if columns.horizon is None
        else point(columns.horizon, columns.horizon < jnp.inf),
        cause=columns.cause,
    )


def _bands(columns: Columns, present: Array) -> Rows:
    upper, exposure = columns.filled("upper"), columns.filled("exposure")
    top = jnp.where(present, upper, upper.min(-1, keepdims=True))
    begun, none = present & (columns.lower > 0), jnp.zeros_like(present)
    lower = Point(Logged.of(jnp.where(begun, columns.lower, top / 2)), begun)
    exposed = jnp.where(present, exposure / (upper - columns.lower), 1.0)
    weight = jnp.where(present, columns.filled("weight"), 0.0)
    rows = Rows(
        weight, none, lower, Point(Logged.of(top), present), None, None, none, columns.covariates
    )
    return rows._replace(deaths=columns.deaths, log_exposed=log(exposed))


def _failing_by(model: Model, end: Point, at: Hazards, begun: Array) -> Array:
    """The log of the chance that a unit with the hazards `at`, or else new, fails by the end."""
    log_top = hazards_at(model, end.age).log_cumulative
    # Where H could underflow it equals the cdf, and the difference is taken between logarithms.
    early = log_top < by_precision(log_top, -38.0, -17.0)
    huge = log_top > by_precision(log_top, 700.0, 85.0)
    gap = jnp.where(begun, log_top - at.log_cumulative, jnp.inf)
    rise = jnp.exp(jnp.where(huge, 0.0, log_top)) - jnp.where(begun, at.cumulative, 0.0)
    rise = jnp.where(early, gap, rise)
    rise = jnp.where((gap > 0) & (rise > 0), rise, 0.0)
    certain = huge | (rise > 1000) | ~end.used
    return jnp.where(early, log_top, 0.0) + log1mexp(jnp.where(certain, 1000.0, rise))


def _failing_by_unguarded(model: Model, end: Point, at: Hazards, begun: Array) -> Array:
    rise = hazards_at(model, end.age).cumulative - jnp.where(begun, at.cumulative, 0.0)
    return log1mexp(jnp.where(end.used, rise, 1.0))


def terms(model: Model, rows: Rows, hurried: bool = False) -> Array:
    """Each row's weighted log-likelihood, with a failure at 0 put just after it. For a row that
    is impossible it may be NaN. In a hurry, a row far out in a tail may not be finite either."""
    failing_by = _failing_by_unguarded if hurried else _failing_by
    if rows.deaths is not None:
        return rows.weight * _of_deaths(model, rows)
    if has(model, Trait.REPAIRS):
        return rows.weight * _of_runs(model, rows)
    at = hazards_at(model, rows.lower.age)
    share = 0.0 if rows.cause is None else log_share(model, rows.lower.age, rows.cause)
    result = jnp.where(rows.exact, at.log_hazard + share, 0.0)
    result -= jnp.where(rows.lower.used, at.cumulative, 0.0)
    if rows.upper is not None and rows.log_width is not None:
        chance = failing_by(model, rows.upper, at, rows.lower.used)
        result += jnp.where(rows.upper.used, chance, rows.log_width)
    entered: Array = np.array(False)
    if rows.entry is not None:
        at, entered = hazards_at(model, rows.entry.age), rows.entry.used
        result += jnp.where(entered, at.cumulative, 0.0)
    if rows.horizon is not None:
        result -= jnp.where(rows.horizon.used, failing_by(model, rows.horizon, at, entered), 0.0)
    return rows.weight * result


def _of_deaths(model: Model, rows: Rows) -> Array:
    """Poisson's law of the count in each band."""
    assert rows.upper and rows.deaths is not None and rows.log_exposed is not None
    before = jnp.where(rows.lower.used, hazards_at(model, rows.lower.age).cumulative, 0.0)
    rise = jnp.where(rows.upper.used, hazards_at(model, rows.upper.age).cumulative - before, 1.0)
    log_mean = rows.log_exposed + log(jnp.where(rows.deaths > 0, rise, 1.0))
    return rows.deaths * log_mean - jnp.exp(rows.log_exposed) * rise - gammaln(rows.deaths + 1)


def _of_runs(model: Model, rows: Rows) -> Array:
    """Each run between repairs, moved back to its virtual ages."""
    assert rows.entry
    kept, entry = age_kept(model), rows.entry.age.value
    real = jnp.where(rows.entry.used, entry, 0.0)
    end = kept * real + jnp.where(rows.lower.used, rows.lower.age.value - real, entry)
    at = hazards_at(model, Logged.of(jnp.where(end > 0, end, just_after_zero(end))))
    log_hazard = at.log_hazard + jnp.where(end > 0, 0.0, limits_of(model).pole)
    # At renewal H may have an infinite slope in `repair`, so its last sliver is taken as a chord.
    least = epsilon(entry) ** 0.5
    start = hazards_at(model, Logged.of(jnp.where(kept < least, least, kept) * entry)).cumulative
    start *= jnp.where(kept < least, kept / least, 1.0)
    spent = jnp.where(rows.lower.used, at.cumulative, 0.0) - jnp.where(rows.entry.used, start, 0.0)
    return jnp.where(rows.exact, log_hazard, 0.0) - spent


def poles(model: Model, rows: Rows) -> Array:
    """What `terms` lacks where a unit failed at 0 and the hazard there is 0 or infinite."""
    return jnp.where(rows.at_zero, limits_of(model).pole, 0.0)


def sketch(rows: Rows) -> Sketch:
    if rows.deaths is not None:  # As if so many units lived through each band.
        assert rows.upper and rows.log_exposed is not None
        start = jnp.where(rows.lower.used, rows.lower.age.log, -jnp.inf)
        lives = rows.weight * jnp.exp(rows.log_exposed)
        return Sketch(rows.upper.age.log, lives, rows.weight * rows.deaths, start)
    log_time, failed, seen = rows.lower.age.log, rows.exact, rows.lower.used & ~rows.at_zero
    if rows.upper is not None:
        top = rows.upper.age.log
        middle = jnp.where(rows.lower.used, (log_time + top) / 2, -jnp.inf)
        log_time = jnp.where(rows.upper.used, jnp.maximum(middle, top - math.log(2)), log_time)
        failed, seen = failed | rows.upper.used, seen | rows.upper.used
    weight = jnp.where(seen, rows.weight, 0.0)
    entry = rows.entry and jnp.where(rows.entry.used, rows.entry.age.log, -jnp.inf)
    return Sketch(log_time, weight, jnp.where(failed, weight, 0.0), entry, rows.cause)


def steps(rows: Rows) -> list[Sketch]:
    """Sketches of failures between one inspection and the next: before the first that found
    a unit failed, and after the last that found one working."""
    working = jnp.where(rows.lower.used, rows.lower.age.log, -jnp.inf)
    failed = jnp.where(rows.upper.used, rows.upper.age.log, jnp.inf)  # type: ignore[union-attr]
    first, last = failed.min(), working.max()
    lows = jnp.stack([jnp.where(working < first, working, first - 1).max(), last])
    highs = jnp.stack([first, jnp.where(failed > last, failed, last + 1).min()])
    log_time = jnp.linspace(lows, highs, 9, axis=-1)[:, 3:6]
    return [Sketch(x, jnp.ones_like(x), jnp.ones_like(x)) for x in log_time]


def sketch_of(columns: Columns) -> Sketch:
    return sketch(prepare(columns, negative_times=False))


@functools.partial(jax.jit, static_argnames="zeros")
def _log_likelihood(family: Parametric, columns: Columns, zeros: bool) -> Array:
    model = for_units(family, columns.covariates)
    rows = prepare(columns, has(model, Trait.NEGATIVE_TIMES))
    result = terms(model, rows) + (poles(model, rows) if zeros else 0.0)
    ended = rows.lower.used & (hazards_at(model, rows.lower.age).cumulative == jnp.inf)
    result = result if has(model, Trait.REPAIRS) else jnp.where(ended, -jnp.inf, result)
    return jnp.where(invalid_rows(columns), jnp.nan, checked(model, result))


def may_end_at_zero(data: Lifetimes) -> bool:
    """False spares the compiled code a check that most data do not need."""
    if not records(data).checked:
        return True

    def ends_at_zero(rows: Columns) -> bool:
        if rows.lower.min() > 0:
            return False
        at_zero = rows.lower == 0
        return rows.upper is None or bool((at_zero & (~rows.event | (rows.upper == 0))).any())

    return any(map(ends_at_zero, records(data).parts))


def log_likelihood(model: Parametric, data: Data) -> Array:
    """The weighted log-likelihood of each row, with all constants, on the scale of time.

    Parameters broadcast against the rows, so that each unit may have its own. They may instead
    have the shape of the batch, one for each data set, as those of a batched fit do.

    Args:
        model: A model with values, or a fitted regression.
        data: `Lifetimes`, or bare failure times.

    Examples:
        >>> data = jh.Lifetimes([1.0, 3.0], event=[1, 0])
        >>> print(jh.log_likelihood(jh.Exponential(1.0), data))
        [-1. -3.]
    """
    if not isinstance(model, Parametric):
        raise TypeError(f"Expected a model with values, as jh.Weibull(1.5, 10.0), not {model!r}.")
    data = verified(data)
    shape = data.shape

    def align(batch: tuple[int, ...]) -> tuple[int, ...]:
        if len(shape) == 1 or batch != shape[:-1]:
            return batch
        if batch == shape[1:] and math.prod(batch) > 1:
            raise ValueError(
                f"A parameter of shape {batch} could belong to the data sets or to their "
                "units. Give it a last axis of 1 for data sets, or a first axis of 1 for units."
            )
        return (*batch, 1)

    model = for_data(model, data)
    need_values(model)
    refresh(model)
    data = own_data(model, data)
    aligned = Layout.of(model).reshaped(model, align)
    result = evaluate(_log_likelihood, aligned, records(data).columns, zeros=may_end_at_zero(data))
    if has(model, Trait.USERS) and not is_traced(result):
        audit(model, exits(records(data).columns).max(), 2, bool(np.isnan(result).any()))
    return result
