"""The curves of Aalen and Johansen for causes, and of Nelson for repairs."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._data.columns import Columns
from .._data.covariates import label
from .._data.lifetimes import Data, as_lifetimes, records
from .._data.risk import Risk, previous, sum_from
from .._data.spells import places_of
from .._data.status import Status
from .._errors import DataError
from .._numerics.bands import Estimate, Side, critical_value, limit_with_no_failure, logarithmic
from .._numerics.types import Array, Values
from .curve import CurveKernel, Estimated, estimated, span

_POISSON_DEGREES = 3  # The degrees of freedom that Poisson's variance has beside the systems' own.


class Incidences(Estimated):
    """Each cause's share of the units, by age."""

    _time: Array
    _cause: Array
    _mass: Array
    _end: Array
    causes: tuple[str, ...] | None = eqx.field(static=True)

    def _incidence(self, t: Array, code: Array) -> Array:
        heights = jnp.append(0.0, jnp.cumsum(jnp.where(self._cause == code, self._mass, 0.0)))
        found = heights[jnp.searchsorted(self._time, t, "right")]
        return jnp.where(t > self._end, jnp.nan, found)

    def incidence(self, cause: str | int | None, t: Values) -> Array:
        """The probability of failing of this cause by age t. None is the unknown cause."""
        if cause is None or self.causes is None:
            return self._call(self._incidence, t, -1 if cause is None else cast(int, cause))
        if label(cause) not in self.causes:
            raise ValueError(f"There is no cause {cause!r} among: {', '.join(self.causes)}.")
        return self._call(self._incidence, t, self.causes.index(label(cause)))


@dataclasses.dataclass(frozen=True)
class _AalenJohansen(CurveKernel[None, Incidences]):
    causes: tuple[str, ...] | None

    def estimate(self, columns: Columns, extras: None) -> Incidences:
        risk = Risk.of(columns)
        survival = risk.survival()
        mass = previous(survival, 1.0) * risk.share_failing()
        end = jnp.where(survival[-1] > 0, span(columns, risk.time)[1], jnp.inf)
        cause = jnp.maximum(columns.filled("cause"), -1)
        return Incidences(jnp.int32(Status.CONVERGED), risk.time, cause, mass, end, self.causes)


def aalen_johansen(data: Data) -> Incidences:
    """The cumulative incidence of each cause, with no family: the sum of S(t-) dⱼ / n.

    It is NaN after a last censored unit. Failures of unknown cause have a curve of their own.

    Args:
        data: `Lifetimes` with a `cause`.

    Examples:
        >>> data = jh.Lifetimes([2, 3, 5, 10], [1, 1, 1, 0], cause=["wear", "surge", "wear", None])
        >>> print(jh.aalen_johansen(data).incidence("wear", 6))
        0.5
    """
    data = as_lifetimes(data)
    if not records(data).has_causes:
        raise DataError("The data have no causes. Give them as Lifetimes(..., cause=labels).")
    records(data).warn_if_first_entrants_all_fail()
    return estimated(_AalenJohansen(records(data).causes), data, None)


def _under_watch(last: Array, count: Array, t: Array) -> Array:
    """The systems at each age, from the last age of each and how many it stands for."""
    order = jnp.argsort(last)
    return jnp.append(sum_from(count[order]), 0.0)[jnp.searchsorted(last[order], t)]


class MeanCumulative(Estimated):
    """The mean number of failures of a system, by age."""

    _time: Array
    _system: Array
    _failed: Array  # Each row's weight, if it ends in a failure.
    _watched: Array  # The systems under watch at its end.
    _last: Array  # By system: its last age, and how many it stands for.
    _count: Array

    def _mean(self, t: Array, z: Array) -> Estimate:
        def up_to(jumps: Array, age: Array) -> Array:
            return jnp.append(0.0, jnp.cumsum(jumps))[jnp.searchsorted(self._time, age, "right")]

        def variance(age: Array) -> Array:
            own = jnp.where((self._failed > 0) & (self._time <= age), 1 / self._watched, 0.0)
            observed = jax.ops.segment_sum(own, self._system, len(own))
            expected = up_to(self._failed / self._watched**2, jnp.minimum(age, self._last))
            return (self._count * (observed - expected) ** 2).sum()

        mean = jnp.where(t > self._last.max(), jnp.nan, up_to(self._failed / self._watched, t))
        robust = lax.map(variance, t.ravel()).reshape(t.shape) + 0 * mean
        poisson = up_to(self._failed / self._watched**2, t)
        systems = mean / jnp.where(poisson > 0, poisson, 1.0)
        # The spread of a few systems is often far too small, and that of one is 0.
        pooled = (systems * robust + _POISSON_DEGREES * poisson) / (systems - 1 + _POISSON_DEGREES)
        found = logarithmic(mean, jnp.sqrt(jnp.maximum(robust, pooled)), z)
        watched = _under_watch(self._last, self._count, t)
        is_unfailed = (mean == 0) & (t > 0)
        return found._replace(
            stderr=jnp.sqrt(jnp.where(self._count.sum() > 1, robust, pooled)),
            upper=jnp.where(is_unfailed, limit_with_no_failure(watched, z), found.upper),
        )

    def mean_failures(self, t: Values, level: float = 0.95, *, side: Side = "both") -> Estimate:
        """With the robust error of Lawless and Nadeau (1995), or Poisson's for one system.

        The limits are on the log scale. With few systems they lean on Poisson's error as well.
        Before the first failure the upper limit is Poisson's.
        """
        return self._call(self._mean, t, critical_value(level, side))


@dataclasses.dataclass(frozen=True)
class _Nelson(CurveKernel[None, MeanCumulative]):
    @property
    def honours(self) -> frozenset[str]:
        return frozenset({"system"})

    def estimate(self, columns: Columns, extras: None) -> MeanCumulative:
        time, weight = columns.lower, columns.filled("weight")
        system = places_of(columns.filled("system"))
        last = jnp.zeros_like(time).at[system].max(jnp.where(weight > 0, time, 0.0))
        count = jnp.zeros_like(time).at[system].max(weight)
        watched = _under_watch(last, count, time)
        failed = jnp.where(columns.event, weight, 0.0)
        watched = jnp.where(watched > 0, watched, 1.0)
        return MeanCumulative(
            jnp.int32(Status.CONVERGED), time, system, failed, watched, last, count
        )


def mean_cumulative(data: Data) -> MeanCumulative:
    """Nelson's mean cumulative function: the sum of failures over the systems under watch.

    It is NaN after the last age seen.

    Args:
        data: `Lifetimes.repairs`, or simulated `Histories`.

    Examples:
        >>> data = jh.Lifetimes.repairs(["a", "a", "a", "b"], [3, 5, 9, 4], [1, 1, 0, 0])
        >>> print(jh.mean_cumulative(data).mean_failures(6).value)
        1.5
    """
    data = as_lifetimes(data)
    if "system" not in records(data).special:
        raise DataError("These are not histories. Give them as Lifetimes.repairs(...).")
    return estimated(_Nelson(), data, None)
