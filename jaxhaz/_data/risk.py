"""Who is at risk when: the common ground of plotting positions and nonparametric estimates."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.precision import epsilon, namespace, running_maximum
from .._numerics.types import Array, Number
from .columns import Columns, Fault
from .rounding import with_shared_ends


def exits(columns: Columns) -> Array:
    """When each unit left the study: for a failure within an interval, at its end."""
    if columns.upper is None:
        return columns.lower
    return namespace(columns).where(columns.event, columns.upper, columns.lower)


def first_entry(columns: Columns) -> Array:
    """The age at which each data set first has a unit under observation."""
    present = columns.filled("weight") > 0
    return namespace(columns).where(present, columns.filled("entry"), np.inf).min(-1)


def ends_early(columns: Columns) -> bool:
    """Whether, in any NumPy data set, the last unit at risk fails before another enters."""
    order = np.argsort(columns.filled("entry"), -1)
    rows = jax.tree.map(lambda x: np.take_along_axis(x, order, -1), columns)
    present = rows.filled("weight") > 0
    last_failed, last_running = (
        running_maximum(exits(rows) * (present & kind))[..., :-1]
        for kind in (rows.event, ~rows.event)
    )
    enters = present[..., 1:] & (rows.filled("entry")[..., 1:] >= last_failed)
    return bool((enters & (last_failed > last_running)).any())


def in_order(columns: Columns) -> Columns:
    """Rows by exit, with failures before the units that are censored at the same age."""
    xp, columns = namespace(columns), with_shared_ends(columns)
    if xp is np and len(jax.tree.leaves(columns)) == 2:
        # Times that are not negative sort as their bits do, and need no sign bit.
        bits = columns.lower.view(f"u{columns.lower.itemsize}") << 1
        bits |= ~columns.event
        bits.sort(axis=-1)
        event = (bits & 1) == 0
        bits >>= 1
        return Columns(bits.view(columns.lower.dtype), event)
    order = xp.lexsort((~columns.event, exits(columns)), axis=-1)
    return jax.tree.map(lambda x: xp.take_along_axis(x, order, -1), columns)


def sum_from(x: Array) -> Array:
    """Each entry plus all that follow it."""
    return lax.cumsum(jnp.asarray(x), reverse=True)


def rounding_of_totals(weight: Array) -> Array:
    """The relative error of sums of these weights. Counts that a float can hold add exactly."""
    is_exact = (weight % 1 == 0).all() & (weight.sum() <= 2 / epsilon(weight))
    return jnp.where(is_exact, 0, 16 * epsilon(weight)).astype(weight.dtype)


class Entries(NamedTuple):
    """The units that have yet to enter."""

    age: Array
    weight: Array  # 0 for a unit watched from new.

    @classmethod
    def of(cls, columns: Columns) -> "Entries":
        # A unit that fails as it enters was at risk for that instant.
        age = columns.filled("entry")
        age = jnp.where(age < exits(columns), age, age * (1 - epsilon(age)))
        order = jnp.argsort(age)
        return cls(age[order], jnp.where(age > 0, columns.filled("weight"), 0.0)[order])

    def _from(self, t: Array, values: Array) -> Array:
        return jnp.append(sum_from(values), 0.0)[jnp.searchsorted(self.age, t)]

    def absent(self, t: Array) -> Array:
        return self._from(t, self.weight)

    def absent_within(self, columns: Columns) -> Array:
        """At each row's exit; or for a failure in an interval, on average over that interval."""
        time = exits(columns)
        if columns.upper is None:
            return self.absent(time)
        width = time - columns.lower
        is_wide = width > epsilon(time) ** 0.5 * time
        missed = self.absent_time(columns.lower) - self.absent_time(time)
        return jnp.where(is_wide, missed / jnp.where(is_wide, width, 1.0), self.absent(time))

    def absent_time(self, t: Array) -> Array:
        """The time after t that units spend before they enter."""
        return self._from(t, self.weight * self.age) - t * self.absent(t)


def _left_within(columns: Columns) -> Array:
    """The units that left during each failure's interval, each by its share of that interval."""
    time, lower = exits(columns), columns.lower
    leaving = jnp.where(columns.event, 0.0, columns.filled("weight"))
    first, last = jnp.searchsorted(time, lower, "right"), jnp.searchsorted(time, time)
    units, ages = (jnp.append(0.0, jnp.cumsum(x)) for x in (leaving, leaving * time))
    spent = ages[last] - ages[first] - lower * (units[last] - units[first])
    return jnp.where(last > first, spent / jnp.where(last > first, time - lower, 1.0), 0.0)


class Risk(NamedTuple):
    """One data set in order. Each row leaves the risk set in turn, even among ties."""

    time: Array
    failed: Array  # The weight of a row that failed; otherwise 0.
    at_risk: Array  # Just before the row leaves.

    @classmethod
    def of(cls, columns: Columns) -> "Risk":
        time, weight = exits(columns), columns.filled("weight")
        if columns.weight is None:
            at_risk: Array = jnp.arange(len(time), 0, -1, dtype=time.dtype)
        else:
            at_risk = sum_from(weight)
        if columns.upper is not None:
            at_risk += _left_within(columns)
        if columns.entry is not None:
            relative = rounding_of_totals(weight) if columns.upper is None else 16 * epsilon(time)
            rounding = relative * at_risk
            at_risk -= Entries.of(columns).absent_within(columns)
            at_risk = jnp.where(at_risk < weight + rounding, weight, at_risk)
        return cls(time, jnp.where(columns.event, weight, 0.0), at_risk)

    def share_failing(self, extra: float = 0.0) -> Array:
        return self.failed / jnp.where(self.failed > 0, self.at_risk + extra, 1.0)

    def survival(self, extra: float = 0.0) -> Array:
        """The product-limit estimate after each row, as if `extra` more units never failed."""
        return jnp.cumprod(1 - self.share_failing(extra))

    def share_failed(self, extra: float = 0.0) -> Array:
        """1 - `survival`, with its digits kept where few have failed."""
        survival = self.survival(extra)
        summed = jnp.cumsum(previous(survival, 1.0) * self.share_failing(extra))
        return jnp.where(survival > 0.99, summed, 1 - survival)


def previous(x: Array, first: Number) -> Array:
    return jnp.concatenate([jnp.full(1, first, x.dtype), x[:-1]])


def time_on_test(columns: Columns, t: Array) -> Array:
    """The time that all units, in order, have spent under observation by each age t."""
    time, whole = exits(columns), jnp.cumsum(exposures(columns))
    row = jnp.searchsorted(time, t, "right")
    last = jnp.append(0.0, time)[row]
    part = jnp.append(sum_from(columns.filled("weight")), 0.0)[row] * (t - last)
    if columns.entry is not None:
        entries = Entries.of(columns)
        part -= entries.absent_time(last) - entries.absent_time(t)
    return jnp.append(0.0, whole)[row] + jnp.maximum(part, 0)


def exposures(columns: Columns) -> Array:
    """The time that all units spend under observation between each exit and the one before."""
    present = Risk.of(columns._replace(entry=None))
    width = present.time - previous(present.time, 0.0)
    if columns.entry is None:
        return present.at_risk * width
    # Those that enter within a stretch add their part of it to what the earlier ones spend.
    entries, weight = Entries.of(columns), columns.filled("weight")
    throughout = present.at_risk - entries.absent(previous(present.time, 0.0))
    throughout = jnp.where(
        throughout > rounding_of_totals(weight) * present.at_risk, throughout, 0.0
    )
    row = jnp.searchsorted(present.time, entries.age, "right")
    part = entries.weight * (present.time[row] - entries.age)
    return throughout * width + jnp.zeros_like(weight).at[row].add(part, mode="drop")


def bin_faults(columns: Columns, remedy: str) -> Iterator[Fault]:
    """Failures that are neither all exact nor all in bins that are the same or apart."""
    if columns.upper is None:
        return
    failed = columns.event & (columns.filled("weight") > 0)
    exact = columns.upper == columns.lower
    mixed = failed & exact & (failed & ~exact).any(-1, keepdims=True)
    yield mixed, "Exact failures are mixed with intervals", remedy, columns.lower
    ordered = in_order(columns)
    yield _overlaps(ordered), "Intervals overlap, once sorted by their ends,", remedy, ordered.upper


def _overlaps(columns: Columns) -> Array:
    xp = namespace(columns)
    failed, upper = columns.event & (columns.filled("weight") > 0), exits(columns)

    def earlier(x: Array) -> Array:
        x = running_maximum(xp.where(failed, x, -1.0))
        return xp.concatenate([xp.full_like(x[..., :1], -1.0), x[..., :-1]], -1)

    same = (upper == earlier(upper)) & (columns.lower == earlier(columns.lower))
    return failed & ~same & (columns.lower < earlier(upper))
