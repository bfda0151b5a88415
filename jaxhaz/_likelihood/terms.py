"""The one likelihood, for every family and every kind of observation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .._data.columns import Columns, invalid_rows
from .._data.lifetimes import Data, Lifetimes, records, verified
from .._data.risk import exits
from .._data.spells import may_have_merged, of_units, places_of
from .._errors import warn
from .._families.random_effects import RandomEffects
from .._model.audit import audit
from .._model.base import Model, Quick
from .._model.contract import (
    Trait,
    age_kept,
    for_data,
    for_units,
    formula_of,
    has,
    hazards_at,
    log_hazard_at,
    log_share,
    own_data,
)
from .._model.edges import just_after_zero, limits_of
from .._model.hazards import Hazards
from .._model.layout import Layout
from .._model.parameters import Parametric, need_model
from .._model.values import checked, need_values
from .._numerics.bands import over_batch
from .._numerics.precision import by_precision, epsilon, evaluate, is_traced
from .._numerics.programs import jit
from .._numerics.special import Logged, log, log1mexp
from .._numerics.sums import total_of_costly
from .._numerics.types import Array
from .marginal import Groups, of_groups
from .rows import Bands, Censored, Point, Rows, Times, points, prepare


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


def terms(model: Model, rows: Rows, quick: bool = False) -> Array:
    """Each row's weighted log-likelihood, with a failure at 0 put just after it.

    For a row that is impossible it may be NaN. The `quick` form leaves out what few data need,
    such as care far out in a tail, and is not finite where that would have mattered.
    """
    model = Quick.throughout(model) if quick else model
    if isinstance(rows, Times):
        at = hazards_at(model, rows.age)
        return rows.weight * (jnp.where(rows.exact, at.log_hazard, 0.0) - at.cumulative)
    if isinstance(rows, Bands):
        return rows.weight * _of_deaths(model, rows)
    if has(model, Trait.REPAIRS):
        return rows.weight * _of_runs(model, rows)
    return rows.weight * _of_censored(model, rows, quick)


def quick_summands(model: Model, rows: Rows) -> Array:
    """Numbers whose sum is that of the quick terms.

    Unless a row is an interval, that sum needs only the total of H. For a written hazard this is
    one integral, of the hazard times the number at risk, and not one for each row.
    """
    formula, watched = formula_of(model), _watched(rows)
    shared = formula and formula.name == "hazard" and not Layout.of(model).batch(model)
    if not (formula and shared and watched) or formula.is_power_law(model):
        return terms(model, rows, quick=True)
    exact, left, entry = watched
    spent = formula.quick_total(model, left.age, rows.weight * left.used)
    if entry:
        spent -= formula.quick_total(model, entry.age, rows.weight * entry.used)
    failed = rows.weight * jnp.where(exact, log_hazard_at(model, left.age), 0.0)
    return (total_of_costly(failed) - spent)[None]


def _watched(rows: Rows) -> tuple[Array, Point, Point | None] | None:
    """If every failure was seen when it happened: which units failed, their exits and entries."""
    if isinstance(rows, Times):
        return rows.exact, points(rows)[0], None
    if isinstance(rows, Bands) or rows.upper or rows.horizon:
        return None
    return rows.exact, rows.lower, rows.entry


def _of_censored(model: Model, rows: Censored, quick: bool) -> Array:
    failing_by = _failing_by_unguarded if quick else _failing_by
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
    return result


def _of_deaths(model: Model, rows: Bands) -> Array:
    """Poisson's law of the count in each band."""
    before = jnp.where(rows.lower.used, hazards_at(model, rows.lower.age).cumulative, 0.0)
    rise = jnp.where(rows.upper.used, hazards_at(model, rows.upper.age).cumulative - before, 1.0)
    log_mean = rows.log_exposed + log(jnp.where(rows.deaths > 0, rise, 1.0))
    return rows.deaths * log_mean - jnp.exp(rows.log_exposed) * rise - gammaln(rows.deaths + 1)


def _of_runs(model: Model, rows: Censored) -> Array:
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


def poles(model: Model, rows: Censored) -> Array:
    """What `terms` lacks where a unit failed at 0 and the hazard there is 0 or infinite."""
    return jnp.where(rows.at_zero, limits_of(model).pole, 0.0)


def _by_group(model: RandomEffects, columns: Columns) -> Array:
    """Each group's log-likelihood, shared among its rows by their weights."""
    layout, shape = Layout.of(model), columns.lower.shape
    batch = np.broadcast_shapes(layout.batch(model)[:-1], shape[:-1])
    if layout.batch(model)[-1:] not in ((), (1,)):
        raise ValueError("With random effects, a parameter cannot differ from row to row.")

    def member(values: list[Array], columns: Columns) -> Array:
        rows = prepare(columns, has(model, Trait.NEGATIVE_TIMES))
        labels = (columns.covariates or {})[model.by]
        groups = Groups(places_of(labels), shape[-1])
        found = of_groups(layout.build([x[0] for x in values]), terms, rows, groups, 2)
        found, units = jnp.where(may_have_merged(labels), jnp.nan, found), groups.sums(rows.weight)
        return rows.weight * (found / jnp.where(units > 0, units, 1.0))[groups.place]

    values = [jnp.broadcast_to(x, (*batch, 1)) for x in layout.values(model)]
    columns = jax.tree.map(lambda x: jnp.broadcast_to(x, batch + shape[-1:]), columns)
    return over_batch(member, batch)(values, columns)


@jit
def _log_likelihood(family: Parametric, columns: Columns, zeros: bool) -> Array:
    if isinstance(family, RandomEffects):
        return jnp.where(
            invalid_rows(columns), jnp.nan, checked(family, _by_group(family, columns))
        )
    model = for_units(family, of_units(columns))
    rows = prepare(columns, has(model, Trait.NEGATIVE_TIMES))
    result = terms(model, rows)
    if zeros and isinstance(rows, Censored):
        result += poles(model, rows)
    age, used = points(rows)[0]
    ended = used & (hazards_at(model, age).cumulative == jnp.inf)
    result = result if has(model, Trait.REPAIRS) else jnp.where(ended, -jnp.inf, result)
    return jnp.where(invalid_rows(columns), jnp.nan, checked(model, result))


def _may_end_at_zero(data: Lifetimes) -> bool:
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
    have the shape of the batch, one for each data set, as those of a batched fit do. With random
    effects, each group's log-likelihood is shared among its rows.

    Args:
        model: A model with values, or a fitted regression.
        data: `Lifetimes`, or bare failure times.

    Examples:
        >>> data = jh.Lifetimes([1.0, 3.0], event=[1, 0])
        >>> print(jh.log_likelihood(jh.Exponential(1.0), data))
        [-1. -3.]
    """
    need_model(model)
    data = verified(data)
    shape = data.shape

    def align(batch: tuple[int, ...]) -> tuple[int, ...]:
        if len(shape) == 1 and shape[0] > 1 and batch == (*shape, 1):
            warn(
                f"A parameter of shape {batch} against {shape[0]} rows gives every row's "
                "likelihood under every value. For a value in each row, drop its last axis, as in "
                "x[..., 0]."
            )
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
    data = own_data(model, data)
    aligned = Layout.of(model).reshaped(model, align)
    result = evaluate(_log_likelihood, aligned, records(data).columns, zeros=_may_end_at_zero(data))
    if has(model, Trait.USERS) and not is_traced(result):
        audit(model, exits(records(data).columns).max(), bool(np.isnan(result).any()))
    return result
