"""Maximum-likelihood hazards of a given shape (Barlow and van Zwet 1969).

Each is a monotone regression of failures on total time on test.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._data.columns import Columns
from .._data.lifetimes import Data
from .._data.risk import Risk, exposures, previous
from .._data.status import Status
from .._numerics import pooling
from .._numerics.special import log
from .._numerics.types import Array
from .curve import CurveKernel, estimated, span
from .steps import StepHazard


class UShapedHazard(StepHazard):
    """A hazard that falls, is 0 over one `gap` between failures, and then rises."""

    gap: Array

    @property
    def turning_point(self) -> Array:
        """The middle of the gap: the likelihood is the same anywhere within it."""
        return self.gap.mean(-1)


class _Cells(NamedTuple):
    """Cell j runs from row j - 1 to row j. The last one follows the last row."""

    time: Array
    failed: Array
    exposure: Array
    start: Array
    end: Array
    at_risk: Array

    @classmethod
    def of(cls, columns: Columns) -> "_Cells":
        risk = Risk.of(columns)
        start, end = span(columns, risk.time)
        time = risk.time if columns.weight is None else jnp.minimum(risk.time, end)
        return cls(time, risk.failed, exposures(columns), start, end, risk.at_risk)

    @property
    def following(self) -> Array:
        """The exposure in the cell that each row opens."""
        return jnp.append(self.exposure[1:], 0.0)

    def fields(self, rates: Array, turn: Array) -> tuple[Array, ...]:
        """After the data, an infinite hazard stays so, and any other is unknown."""
        beyond = (previous(jnp.append(self.time, self.end), -1.0) >= self.end) & (rates < jnp.inf)
        is_instant = self.time <= self.start
        units = jnp.max(self.at_risk, where=is_instant, initial=0.0)
        share = jnp.sum(self.failed, where=is_instant) / jnp.where(units > 0, units, 1.0)
        is_dropped = (is_instant & (rates[:-1] == jnp.inf)).any() & (turn >= self.start)
        return (
            jnp.int32(Status.CONVERGED),
            self.time,
            jnp.where(beyond, jnp.nan, rates),
            turn,
            self.start,
            self.end,
            jnp.where(is_dropped, -jnp.log1p(-jnp.minimum(share, 1)), 0.0),
        )


@dataclasses.dataclass(frozen=True)
class _Monotone(CurveKernel[None, StepHazard]):
    rising: bool

    def estimate(self, columns: Columns, extras: None) -> StepHazard:
        cells = _Cells.of(columns)
        if self.rising:
            rates = jnp.append(0.0, pooling.increasing(cells.failed, cells.following))
            return StepHazard(*cells.fields(rates, jnp.full_like(cells.end, -1)))
        rates = jnp.append(pooling.decreasing(cells.failed, cells.exposure), 0.0)
        return StepHazard(*cells.fields(rates, cells.end))


def _all_prefixes(failed: Array, exposure: Array) -> tuple[Array, Array]:
    """The last rate and the log-likelihood of the decreasing fit to every prefix, in one pass.

    A term that is infinite is left out: all the candidates that count have it.
    """
    count, time, first = pooling.last_blocks(failed, exposure)
    rate = pooling.ratios(count, time)
    score = count * log(jnp.where((rate > 0) & (rate < jnp.inf), rate, 1.0))
    return rate, pooling.chain_sums(*lax.stop_gradient((score, first)))


@dataclasses.dataclass(frozen=True)
class _UShaped(CurveKernel[None, UShapedHazard]):
    def estimate(self, columns: Columns, extras: None) -> UShapedHazard:
        cells = _Cells.of(columns)
        falling, left = _all_prefixes(cells.failed, cells.exposure)
        rising, right = _all_prefixes(cells.failed[::-1], cells.following[::-1])
        # The gap is one cell, and cannot part the failures of one instant.
        wide = cells.time > previous(cells.time, 0.0)
        turn = jnp.argmax(jnp.where(wide, (left + right[::-1])[:-1], -jnp.inf))
        before = jnp.arange(len(wide)) < turn
        falling = pooling.fit_from(jnp.where(before, falling, 0.0))
        rising = pooling.fit_from(jnp.where(before[::-1], 0.0, rising))[::-1]
        rates = jnp.append(falling, 0.0) + jnp.append(0.0, rising)
        failed = cells.failed > 0
        low = jnp.max(jnp.where(failed & before, cells.time, cells.start))
        high = jnp.min(jnp.where(failed & ~before, cells.time, cells.end))
        side = jnp.where((failed & before).any(), low, -1.0)
        return UShapedHazard(*cells.fields(rates, side), jnp.stack([low, high]))  # type: ignore[call-arg]


def increasing_hazard(data: Data) -> StepHazard:
    """The maximum-likelihood hazard that never falls, continuous from the right.

    It is 0 before the first failure. It is infinite from the last failure on, unless a unit
    outlives that: then it is NaN beyond the data.

    Args:
        data: Exact and right-censored times, with any late entry and weights.
    """
    return estimated(_Monotone(rising=True), data, None)


def decreasing_hazard(data: Data) -> StepHazard:
    """The maximum-likelihood hazard that never rises, continuous from the left.

    It is 0 over any stretch watched after the last failure, and NaN beyond the data.

    Args:
        data: Exact and right-censored times, with any late entry and weights.
    """
    return estimated(_Monotone(rising=False), data, None)


def u_shaped_hazard(data: Data) -> UShapedHazard:
    """The maximum-likelihood hazard that falls and then rises (Bray, Crawford and Proschan 1967).

    See its `turning_point`. Its ends are as those of the two monotone estimates.

    Args:
        data: Exact and right-censored times, with any late entry and weights.
    """
    return estimated(_UShaped(), data, None)
