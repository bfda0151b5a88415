"""Kaplan-Meier, Nelson-Aalen, and the total time on test."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._data.lifetimes import Data, as_lifetimes, records
from .._data.risk import Risk, previous
from .._data.status import Status
from .._numerics.bands import (
    Estimate,
    Side,
    critical_value,
    limit_with_no_failure,
    logarithmic,
    survival_band,
)
from .._numerics.precision import is_traced
from .._numerics.special import log1p
from .._numerics.types import Array, Values
from .curve import Curve, CurveKernel, Estimated, estimated, span


class Jumps(Curve):
    """A cumulative hazard that jumps at the failures. Its `hazard` is raw: each jump spread over
    the time since the one before. `jh.kernel_hazard` smooths it."""

    _time: Array
    _height: Array  # The cumulative hazard from each time on.
    _start: Array
    _end: Array

    def _lookup(self, values: Array, t: Array) -> Array:
        found = jnp.append(0.0, values)[jnp.searchsorted(self._time, t, "right")]
        return jnp.where((t > self._end) & (self._height[-1] < jnp.inf), jnp.nan, found)

    def _cumulative(self, t: Array) -> Array:
        return self._lookup(self._height, t)

    def _hazard(self, t: Array) -> Array:
        time, height = jnp.append(self._start, self._time), jnp.append(0.0, self._height)
        level = height[jnp.searchsorted(self._time, t)]
        last, following = (jnp.searchsorted(height, level, side) for side in ("left", "right"))
        after_ties = height[jnp.searchsorted(self._time, time[following], "right")]
        rate = (after_ties - level) / (time[following] - time[last])
        rate = jnp.where(following == len(height), 0.0, rate)
        rate = jnp.where((t > self._end) | (t < self._start), jnp.nan, rate)
        return jnp.where(t < 0, 0.0, jnp.where(level == jnp.inf, jnp.inf, rate))


class BandedJumps(Jumps):
    """With pointwise limits, formed on log H so that they stay in range.

    Before the first failure, the limit is the binomial one for the units that were watched. After
    the survival has fallen to 0, it keeps its last upper limit.
    """

    _variance: Array
    _fewest: Array  # At risk, from the start until just before each time.

    def _error(self, t: Array) -> Array:
        return jnp.sqrt(self._lookup(self._variance, t))

    def _cumulative_band(self, t: Array, z: Array) -> Estimate:
        band = logarithmic(self._cumulative(t), self._error(t), z)
        fewest = self._fewest[jnp.searchsorted(self._time, t)]
        is_unfailed = (band.value == 0) & (t > self._start)
        last = jnp.searchsorted(self._time, self._time[jnp.searchsorted(self._height, jnp.inf)])
        height, variance = (jnp.append(0.0, x)[last] for x in (self._height, self._variance))
        last_lower = logarithmic(height, jnp.sqrt(variance), z).lower
        return band._replace(
            lower=jnp.where(band.value == jnp.inf, last_lower, band.lower),
            upper=jnp.where(is_unfailed, limit_with_no_failure(fewest, z), band.upper),
        )

    def _survival_band(self, t: Array, z: Array) -> Estimate:
        spent = self._cumulative_band(t, z[::-1])
        band = survival_band(spent.value, spent.stderr, z)
        return band._replace(lower=jnp.exp(-spent.upper), upper=jnp.exp(-spent.lower))

    def cumulative_hazard_band(
        self, t: Values, level: float = 0.95, *, side: Side = "both"
    ) -> Estimate:
        """The cumulative hazard at each age, with its error and limits."""
        return self._call(self._cumulative_band, t, critical_value(level, side))

    def survival_band(self, t: Values, level: float = 0.95, *, side: Side = "both") -> Estimate:
        """The survival at each age, with its error and limits."""
        return self._call(self._survival_band, t, critical_value(level, side))


def running_sum(x: Array) -> Array:
    """A cumulative sum that is exactly level where x is 0, which a parallel sum need not be."""
    return lax.cummax(jnp.where(x > 0, jnp.cumsum(x), 0.0))


def _fewest_at_risk(columns: Columns, risk: Risk, start: Array) -> Array:
    """That number falls only as a row leaves."""
    if columns.entry is None:
        return risk.at_risk
    weight = columns.filled("weight")
    first = jnp.sum(weight * (columns.filled("entry") <= start))
    left = jnp.where(weight > 0, jnp.maximum(risk.at_risk - weight, 0), jnp.inf)
    return lax.cummin(jnp.append(first, left))


@dataclasses.dataclass(frozen=True)
class _ProductLimit(CurveKernel[None, BandedJumps]):
    kaplan_meier: bool

    def estimate(self, columns: Columns, extras: None) -> BandedJumps:
        risk = Risk.of(columns)
        if self.kaplan_meier:
            share = risk.share_failing()
            jump: Array = jnp.where(share < 1, -log1p(-jnp.where(share < 1, share, 0.0)), jnp.inf)
            variance = share / jnp.where(share > 0, risk.at_risk - risk.failed, 1.0)
        else:
            new = risk.time > previous(risk.time, -1.0)
            together = risk.at_risk[lax.cummax(jnp.where(new, jnp.arange(len(new)), 0))]
            jump = risk._replace(at_risk=together).share_failing()
            variance = jump / jnp.where(jump > 0, together, 1.0)
        watched = span(columns, risk.time)
        return BandedJumps(
            jnp.int32(Status.CONVERGED),
            risk.time,
            running_sum(jump),
            *watched,
            jnp.cumsum(variance),
            _fewest_at_risk(columns, risk, watched[0]),
        )


def kaplan_meier(data: Data) -> BandedJumps:
    """The product-limit estimate, S = Π (1 - failures / at risk), with Greenwood's variance.

    It is NaN after a last censored unit.

    Args:
        data: Exact and right-censored times, with any late entry and weights.

    Examples:
        >>> curve = jh.kaplan_meier(jh.Lifetimes([1, 2, 3, 4], event=[1, 0, 1, 0]))
        >>> print(curve.survival([1, 3]).round(3))
        [0.75  0.375]
    """
    records(data := as_lifetimes(data)).warn_if_first_entrants_all_fail()
    return estimated(_ProductLimit(kaplan_meier=True), data, None)


def nelson_aalen(data: Data) -> BandedJumps:
    """The cumulative hazard as the sum of failures over units at risk, with Aalen's variance.

    Args:
        data: Exact and right-censored times, with any late entry and weights.
    """
    return estimated(_ProductLimit(kaplan_meier=False), data, None)


class TotalTime(NamedTuple):
    """Points from (0, 0) on. In a batch, or when traced, some repeat.

    Attributes:
        failed: The share of the failures so far.
        time_on_test: The share of the time on test so far.
    """

    failed: Array
    time_on_test: Array


class _Scaled(Estimated):
    points: TotalTime


@dataclasses.dataclass(frozen=True)
class _TotalTime(CurveKernel[None, _Scaled]):
    def estimate(self, columns: Columns, extras: None) -> _Scaled:
        risk = Risk.of(columns)
        survival, start = risk.survival(), span(columns, risk.time)[0]
        age = jnp.maximum(risk.time, start)
        area = jnp.cumsum(previous(survival, 1.0) * (age - previous(age, start)))
        points = [lax.cummax(jnp.where(risk.failed > 0, x, 0.0)) for x in (1 - survival, area)]
        status = jnp.where(points[1][-1] > 0, Status.CONVERGED, Status.NO_SOLUTION)
        return _Scaled(status, TotalTime(*(jnp.append(0.0, x / x[-1]) for x in points)))


def total_time_on_test(data: Data) -> TotalTime:
    """The scaled total-time-on-test transform, by which to judge a hazard's shape.

    Concave means increasing, convex decreasing, convex and then concave a bathtub. With
    censoring it is the Kaplan-Meier form, with both axes scaled to end at the last failure.

    Args:
        data: Exact and right-censored times, with any late entry and weights.
    """
    points = estimated(_TotalTime(), data, None, failure="It needs a failure after time 0.").points
    if is_traced(points) or points.failed.ndim > 1:
        return points
    return TotalTime(*(x[np.diff(points.failed, prepend=-1) > 0] for x in points))
