"""The failures to come in one fleet, with limits that allow for the error of the estimate.

That error is taken as two lognormal factors: one on the hazard that every unit meets within the
span of a forecast, and one on the hazard before it. Drawing the parameters themselves covers too
seldom when failures are few.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._data.kernel import Kernel
from .._data.spells import last_spells, of_units
from .._model.base import Model
from .._model.contract import Trait, first_age, for_units, has
from .._model.layout import Layout
from .._numerics.bands import Estimate
from .._numerics.types import Array, Pair
from . import counts
from .counts import SCORES


class _Fleet(NamedTuple):
    layout: Layout
    columns: Columns
    weight: Array  # Of the units that are running, or still to ship.
    age: Array  # It is negative for those still to ship.
    warranty: Array

    @property
    def is_repaired(self) -> bool:
        return self.columns.system is not None

    def law(self, values: Array) -> Model:
        return for_units(self.layout.build(values), of_units(self.columns))

    def rises(self, values: Array, span: Array) -> Array:
        """The hazard that each unit meets from now to the start of the span, and within it."""
        times = jnp.clip(self.age + jnp.append(0, span)[:, None], 0, self.warranty)
        spent = self.law(values).cumulative_hazard(times)
        rise = jnp.where(spent[:-1] < jnp.inf, jnp.diff(spent, axis=0), jnp.inf)
        return jnp.where((self.weight > 0) & (times[1:] > times[:-1]) & ~(rise < 0), rise, 0.0)

    def moments(self, rise: Array) -> Pair:
        """The mean count, and how far its variance is below that."""
        # A system under minimal repair may fail again and again: its count is Poisson.
        before, within = jnp.where(rise > 50, 50.0, rise)
        each = rise[1] if self.is_repaired else jnp.exp(-before) * -jnp.expm1(-within)
        return (self.weight * each).sum(), (self.weight * each**2).sum() * (not self.is_repaired)

    def shares(self, rise: Array) -> Array:
        """Each unit's part in the change that a factor on either rise makes in the mean count."""
        before, within = rise
        pull = jnp.log(self.weight * rise)
        if not self.is_repaired:
            pull += jnp.stack([jnp.log(-jnp.expm1(-within)), -within]) - before
        moves = jnp.isfinite(pull)
        return jnp.where(moves, jax.nn.softmax(pull, -1, where=moves), 0.0)


class _Belief(NamedTuple):
    values: Array
    errors: Array
    correlation: Array

    def in_errors(self, slopes: Array) -> Array:
        return jnp.where(self.errors > 0, slopes * self.errors, 0.0)


def _factors(fleet: _Fleet, belief: _Belief, span: Array, rise: Array) -> Array:
    """The two factors, for each score."""
    shares = fleet.shares(rise)

    def change(values: Array) -> Array:
        return jnp.where(shares > 0, shares * (fleet.rises(values, span) / rise), 0.0).sum(-1)

    moves = belief.in_errors(jax.jacfwd(change)(belief.values))
    return counts.factors(moves @ belief.correlation @ moves.T)


def _towards_earlier_origin(fleet: _Fleet, belief: _Belief) -> Array:
    """How the parameters move as the first age of failure falls by one standard error."""
    slopes = jax.jacfwd(lambda x: jnp.mean(first_age(fleet.law(x))))(belief.values)
    moves = belief.in_errors(slopes)
    pulls = belief.correlation @ moves
    error = jnp.sqrt(moves @ pulls)
    return jnp.where(error > 0, -belief.errors * pulls / error, 0.0)


def _limits(
    fleet: _Fleet, belief: _Belief, earlier: Array | None, tails: Array, span: Array
) -> Array:
    """The spread of the count, and its two limits."""
    rise = fleet.rises(belief.values, span)

    def moments(given: Pair) -> Pair:
        factors, score = given
        found = factors[:, None] * rise
        if earlier is None:
            return fleet.moments(found)
        # Before the estimated origin there is no hazard for a factor to multiply.
        lowest = np.array([domain.low for domain in fleet.layout.domains], rise.dtype)
        sooner = fleet.rises(jnp.maximum(belief.values + score * earlier, lowest), span)
        return fleet.moments(jnp.where((rise.sum(0) == 0) & (sooner > 0), sooner, found))

    scenarios = _factors(fleet, belief, span, rise), SCORES.astype(rise.dtype)
    step = max(1, min(2**16 // len(fleet.age), len(SCORES)))
    mean, shortfall = lax.stop_gradient(lax.map(moments, scenarios, batch_size=step))
    most = jnp.inf if fleet.is_repaired else fleet.weight.sum()
    return counts.limits(mean, shortfall, tails, most)


@dataclasses.dataclass(frozen=True)
class Forecast(Kernel[tuple[Array, ...], Estimate]):
    layout: Layout

    @property
    def honours(self) -> frozenset[str]:
        return frozenset({"system"})

    def __call__(self, columns: Columns, extras: tuple[Array, ...]) -> Estimate:
        values, spread, correlation, starts, ends, tails, warranty, sales = extras
        ok = jnp.isfinite(values).all() & self.accepts(columns)
        values, spans = jnp.where(ok, values, 0.5), jnp.stack([starts, ends], 1)
        weight = columns.filled("weight") * (~columns.event & last_spells(columns))
        age = jnp.where(weight > 0, columns.lower, columns.lower.min())
        age = jnp.append(age, -np.arange(len(sales), dtype=age.dtype))
        fleet = _Fleet(self.layout, columns, jnp.append(weight, sales), age, warranty[0])
        value = jax.vmap(lambda span: fleet.moments(fleet.rises(values, span))[0])(spans)

        belief = _Belief(values, spread, correlation.reshape(len(values), -1))
        belief, tails, spans = lax.stop_gradient((belief, tails, spans))
        has_origin = has(self.layout.blank, Trait.BOUNDED)
        earlier = _towards_earlier_origin(fleet, belief) if has_origin else None
        limits = lax.map(lambda span: _limits(fleet, belief, earlier, tails, span), spans).T
        return Estimate(*(jnp.where(ok, x, jnp.nan) for x in (value, *limits)))
