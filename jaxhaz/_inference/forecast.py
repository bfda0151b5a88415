"""How many of the units still running will fail."""

import itertools

import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns
from .._data.covariates import Table
from .._data.lifetimes import Data, HasLifetimes, Lifetimes, lifetimes_of, like, records
from .._data.spells import first_runs
from .._data.wrapper import run
from .._errors import DataError, warn
from .._families.random_effects import RandomEffects
from .._model.contract import Trait, encoded, has, reads
from .._model.parameters import Parametric
from .._numerics.bands import Estimate, Side, critical_value
from .._numerics.precision import (
    as_real,
    evaluate,
    is_traced,
    known_values,
    may_be_positive,
    namespace,
)
from .._numerics.types import Array, Flag, Values
from .._results.fit import Fit, solved
from .._results.groups import rows_of, wanted_groups
from .._results.messages import on_edges
from .fleet_forecast import Forecast
from .group_forecast import of_groups


def _ends_at_failure(runs: Columns) -> Array:
    counted = runs.filled("weight") * (runs.lower > 0)
    systems = (runs.filled("weight") * first_runs(runs)).sum(-1)
    return (counted * ~runs.event).sum(-1) < systems


def _lacks_survivors(data: Lifetimes, is_given: bool) -> Flag:
    """Which traced data sets have no sound record of them. Concrete ones are refused."""
    held = records(data).verified()
    if held.special & {"horizon", "exposure"}:
        raise DataError("These data hold no record of the survivors. Give their `ages`.")
    if not held.checked:
        is_open = "system" in held.special and _ends_at_failure(held.columns)
        return is_open | (is_given & held.columns.event.all())
    if "system" in held.special and any(_ends_at_failure(x).any() for x in held.parts):
        labels = (x for x in data.groups or () if _ends_at_failure(records(data[x]).columns).any())
        where = "".join(f" in {label}" for label in itertools.islice(labels, 1))
        raise DataError(f"A system's record{where} ends at a failure. Give its last age seen too.")
    if is_given and all(x.event.all() for x in held.parts):
        raise DataError(
            "Every unit in `ages` has failed, as Lifetimes takes those with no status to have. "
            "For units still running give their bare ages, or event=False."
        )
    return False


def _running(ages: Data) -> Lifetimes:
    if isinstance(ages, Lifetimes):
        return ages
    return ages.lifetimes() if isinstance(ages, HasLifetimes) else Lifetimes(ages, False)


def _other_fleet(fit: Fit[Parametric], ages: Lifetimes) -> Lifetimes:
    if "system" in records(fit.data).special - records(ages).special:
        ages = like(ages, records(ages).columns._replace(system=0 * ages.time))
    if schema := reads(blank := solved(fit).layout.blank):
        if not ages.covariates:
            raise DataError("For a regression, give `ages` as Lifetimes(ages, False, covariates=).")
        columns = records(ages).columns._replace(covariates=encoded(blank, ages.covariates))
        return lifetimes_of(columns, schema)
    return ages


def forecast(
    fit: Fit[Parametric],
    ahead: Values,
    level: float = 0.95,
    *,
    ages: Data | None = None,
    given: Table | None = None,
    warranty: Values | None = None,
    sales: Values = (),
    cumulative: bool = True,
    side: Side = "both",
) -> Estimate:
    """The number of the data's survivors that will fail within `ahead` more units of age.

    `value` is the expected number under the fitted model. `lower` to `upper` is a prediction
    interval, and `stderr` the spread of the number: both allow for chance and for the error of the
    estimate, by the delta method on the log of the hazard to come. For repaired systems it counts
    all their failures under minimal repair. Only `value` has derivatives.

    Args:
        fit: By maximum likelihood.
        ahead: One span of age, or an array of them, whose axes follow the batch's.
        level: Of the interval.
        ages: Another fleet: the ages of its units, or `Lifetimes`, whose survivors are counted.
        given: With random effects, the groups to forecast apart, as `{"part": names}`.
        warranty: The age past which a failure is no claim.
        sales: The units still to ship, in each period from the next. A period is one unit of age,
            and its units are taken to ship at its start.
        cumulative: Whether each count runs from now. If not, it runs from the `ahead` before it, so
            that `ahead=[1, 2, 3]` gives three periods, each with its own limits.
        side: "both", "lower" or "upper".

    Examples:
        >>> fit = jh.fit(jh.Exponential, jh.Lifetimes([5, 9, 10], [1, 1, 0], weight=[1, 1, 98]))
        >>> print(f"{jh.forecast(fit, 10).value:.2f}")
        1.95
    """
    solved(fit).need_lifetimes("A forecast")
    solved(fit).need_wald()
    layout, optimum, ahead = solved(fit).layout, solved(fit).optimum, as_real(ahead)
    if has(layout.blank, Trait.REPAIRS):
        raise TypeError("A forecast takes minimal repair. For Repaired, use jh.simulate_repairs.")
    spans = known_values(ahead)
    if not (ahead.size and (spans >= 0).all()):
        raise ValueError(f"`ahead` is a span of age, of 0 or more, not {ahead}.")
    both = np.isfinite(critical_value(level, side))
    tails = np.where(both, (1 - level) / both.sum(), 0) * [1, -1] + [0, 1]
    correlation = optimum.correlation.reshape(*fit.shape, -1)
    ends, shipped = ahead.reshape(-1), as_real(sales)
    xp = namespace(ends)
    starts = xp.zeros_like(ends) if cumulative else xp.append(0.0, ends[:-1])
    cover = as_real(np.inf if warranty is None else warranty)[..., None]
    if not cumulative and (spans[:-1] > spans[1:]).any():
        raise ValueError("For separate periods, `ahead` must rise.")
    if not (shipped.ndim and may_be_positive(shipped, or_zero=True)):
        raise ValueError("`sales` is a list of counts, with one for each period to come.")
    steps = np.diff(spans, prepend=0)
    if len(steps) == shipped.shape[-1] > 1 and (steps == steps[0]).all() and steps[0] != 1:
        warn(
            f"`sales` are read as one shipment in each unit of age, and not in each span of "
            f"{steps[0]:g}. For those, spread each count over its span, or put zeros between them."
        )
    if not (known_values(cover) > 0).all():
        raise ValueError(f"`warranty` is an age above 0, not {warranty}.")
    if shipped.size and reads(layout.blank):
        raise TypeError("Units still to ship have no covariates. Give them among `ages`, at age 0.")
    extras = optimum.values, optimum.spread, correlation, starts, ends, tails, cover, shipped
    fleet = fit.data if ages is None else _running(ages)
    is_unknown = _lacks_survivors(fleet, is_given=ages is not None)
    if not isinstance(layout.blank, RandomEffects):
        if given is not None:
            raise TypeError("`given` names groups, so it needs a fit of jh.RandomEffects.")
        found = run(Forecast(layout), fleet if ages is None else _other_fleet(fit, fleet), extras)
    elif ages is not None or shipped.size:
        raise TypeError("With random effects, the forecast is for the fit's own units.")
    else:
        columns, count = rows_of(solved(fit))
        wanted = wanted_groups(solved(fit), given)
        found = evaluate(
            of_groups, optimum, columns, wanted, *extras[3:7], layout=layout, count=count
        )
    if names := on_edges(solved(fit)):
        warn(
            f"The estimate of {names} is on an edge, where it has no standard error. The "
            "forecast's limits take it as known, and may be far too narrow. If it is known, hold "
            "it with `fixed=`; if not, fit a family with no such edge."
        )
    if is_traced(found):
        is_refused = jnp.asarray(is_unknown)[..., None] | (ends < starts)
        found = Estimate(*(jnp.where(is_refused, jnp.nan, x) for x in found))
    return Estimate(*(x.reshape(x.shape[:-1] + ahead.shape)[()] for x in found))
