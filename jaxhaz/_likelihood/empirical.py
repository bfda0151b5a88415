"""The sample's own quantiles, which the estimators other than likelihood try to match."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._data.columns import Columns, Fault
from .._data.kernel import Kernel
from .._data.lifetimes import Lifetimes, records
from .._data.risk import Risk, bin_faults, exits, first_entry, in_order, previous
from .._data.wrapper import run
from .._model.base import Model
from .._model.contract import hazards_at, time_at
from .._model.values import per_row
from .._numerics.precision import epsilon, is_traced, namespace
from .._numerics.special import Logged
from .._numerics.types import Array

# The a of (rank - a) / (n + 1 - 2a).
POSITIONS = {"mean": 0.0, "median": 0.3, "blom": 0.375, "gringorten": 0.44, "hazen": 0.5}


class Points(NamedTuple):
    """Ages with the fraction failed by then. A row of no weight holds no point."""

    time: Array
    probability: Array
    weight: Array


class FirstEntry(NamedTuple):
    """If every unit entered late, the sample shows the law of those that reached this age."""

    age: Array
    is_late: Array  # If not, `age` is only a harmless one to evaluate at.

    @classmethod
    def of(cls, columns: Columns) -> "FirstEntry | None":
        if columns.entry is None:
            return None
        first = first_entry(columns)[None]
        is_late = (first > 0) & (first < jnp.inf)
        return cls(jnp.where(is_late, first, exits(columns).max()), is_late)

    def spent(self, model: Model) -> Array:
        """The cumulative hazard that the sample does not show."""
        return jnp.where(self.is_late, hazards_at(model, Logged.of(self.age)).cumulative, 0.0)


def time_after(model: Model, entry: FirstEntry | None, exponential: Logged) -> Logged:
    """The age by which so much cumulative hazard has passed under observation."""
    if entry is not None:
        exponential = Logged.of(entry.spent(model) + exponential.value)
    return time_at(model, exponential)


def offset_of(positions: str | float) -> float:
    offset = POSITIONS.get(positions, -1.0) if isinstance(positions, str) else float(positions)
    if not 0 <= offset < 1:
        raise ValueError(
            f"`positions` must be one of {', '.join(POSITIONS)}, or the a in [0, 1) of "
            f"(i - a) / (n + 1 - 2a), not {positions!r}."
        )
    return offset


def faults(columns: Columns) -> Iterator[Fault]:
    """Data that have no sample quantiles."""
    return bin_faults(columns, "Use jh.fit, or jh.turnbull for the distribution itself.")


def rank_step(risk: Risk, units: Array) -> Array:
    """By how much each failure of a row raises Johnson's rank."""
    return (units + 1) * previous(risk.survival(extra=1.0), 1.0) / (risk.at_risk + 1)


def _ranked(risk: Risk, units: Array, offset: float) -> Points:
    """Johnson's ranks, which share out the places of censored units among the later failures."""
    last = (units + 1) * risk.share_failed(extra=1.0)
    rank = last - rank_step(risk, units) * (risk.failed - 1) / 2
    return Points(risk.time, (rank - offset) / (units + 1 - 2 * offset), risk.failed)


def _binned(risk: Risk) -> Points:
    """The end of each bin, once, as Acar uses a life table."""
    ends = lax.stop_gradient(jnp.where(risk.failed > 0, risk.time, jnp.inf))
    later = jnp.append(lax.cummin(ends, reverse=True)[1:], jnp.inf)
    return Points(risk.time, risk.share_failed(), (ends < later).astype(risk.time.dtype))


def plotting_points(columns: Columns, offset: float) -> Points:
    """From rows in order."""
    risk = Risk.of(columns)
    points = _ranked(risk, columns.filled("weight").sum(), offset)
    if columns.upper is not None:
        grouped = ((risk.failed > 0) & (columns.upper > columns.lower)).any()
        points = Points(*map(jnp.where, [grouped] * 3, _binned(risk), points))
    usable = (points.weight > 0) & (points.probability > 0) & (points.probability < 1)
    return Points(risk.time, jnp.where(usable, points.probability, 0.5), points.weight * usable)


def sample_quantiles(columns: Columns, probabilities: Array) -> Array:
    """The first age at which the product-limit estimate reaches each probability, linear within
    a bin; NaN if it never does."""
    risk = Risk.of(columns)
    reached = risk.share_failed()
    slack = 100 * epsilon(reached) * jnp.minimum(100 * probabilities, 1)
    row = (reached < probabilities[:, None] - slack[:, None]).sum(1)
    found, row = row < len(reached), jnp.minimum(row, len(reached) - 1)
    time = risk.time[row]
    if columns.upper is not None:
        start = jnp.maximum(columns.lower, columns.filled("entry"))[row]
        low = previous(reached, 0.0)[jnp.searchsorted(risk.time, time)]
        high = reached[jnp.searchsorted(risk.time, time, side="right") - 1]
        time = start + (time - start) * (probabilities - low) / jnp.where(found, high - low, 1.0)
    return jnp.where(found, time, jnp.nan)


class Residuals(NamedTuple):
    """The failures of a fit beside its quantiles.

    For one concrete data set there is a row for each point. Otherwise, spare rows have weight 0.

    Attributes:
        actual: The ages at failure, in order.
        fitted: The model's quantile at each plotting position. If every unit entered late, both
            are of the units that reach the first entry.
        residual: Actual less fitted.
        probability: The plotting positions.
        weight: How many failures each point stands for.
    """

    actual: Array
    fitted: Array
    residual: Array
    probability: Array
    weight: Array


@dataclasses.dataclass(frozen=True)
class _Plotting(Kernel[None, Points]):
    offset: float

    def prepare(self, columns: Columns) -> Columns:
        return in_order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return faults(columns)

    def __call__(self, columns: Columns, extras: None) -> Points:
        points = plotting_points(columns, self.offset)
        return points._replace(time=jnp.where(self.accepts(columns), points.time, jnp.nan))


def residuals(model: Model, data: Lifetimes, offset: float) -> Residuals:
    points = run(_Plotting(offset), data, None)
    if points.time.ndim == 1 and not is_traced(points):
        points = Points(*(x[points.weight > 0] for x in points))
    law, columns = per_row(model), records(data).columns
    if columns.entry is None:
        fitted = law.quantile(points.probability)
    else:
        xp = namespace(points, model)
        first = first_entry(columns)[..., None]
        spent = xp.where(first > 0, law.cumulative_hazard(first), 0.0)
        fitted = law.from_exponential(spent - xp.log1p(-points.probability))
    return Residuals(points.time, fitted, points.time - fitted, *points[1:])
