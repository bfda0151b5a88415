"""Ages that are tied: by rounding to a step such as a month, or in all but their last digits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics.precision import by_precision, constant, namespace, running_maximum
from .._numerics.types import Array
from .columns import Columns

_PROBES = np.linspace(0.05, 0.95, 19)  # The shares of the failures at which to look for ties.
_FEWEST = 15  # Failures, below which their gaps say little of a step.


def noise_of(ages: Array) -> float:
    """The relative difference up to which ages are one. It covers dates in fractional years."""
    return by_precision(ages, 1e-10, 1e-6)


def _shared(ages: Array) -> Array:
    """Each age, or the first of those that it nearly equals."""
    xp, noise = namespace(ages), noise_of(ages)
    order = xp.argsort(ages, -1)
    ordered = xp.take_along_axis(ages, order, -1)
    is_near = ordered[..., 1:] * (1 - noise) <= ordered[..., :-1]
    later = xp.where(is_near, 0, ordered[..., 1:])
    starts = running_maximum(xp.concatenate([ordered[..., :1], later], -1))
    # Dense ages can each be that near the next, and must not all become one.
    found = xp.where(ordered * (1 - noise) <= starts, starts, ordered)
    if xp is not np:
        return jnp.put_along_axis(ages, order, found, -1, inplace=False)
    np.put_along_axis(ordered, order, found, -1)
    return ordered


def with_shared_ends(columns: Columns) -> Columns:
    """Intervals and entries, with ages made equal that nearly are, as 0.3 and 3 * 0.1."""
    given = {"upper": columns.upper, "entry": columns.entry}
    ends = {name: x for name, x in given.items() if x is not None}
    if not ends:
        return columns
    xp, lower = namespace(columns), columns.lower
    is_slight = columns.event & (lower > 0) & (lower < noise_of(lower) * ends.get("upper", 0))
    ends["lower"] = xp.where(is_slight, 0, lower)
    ages = xp.concatenate(list(ends.values()), -1)
    found = _shared(constant(ages))
    if xp is not np:  # Each age keeps its own derivative.
        found += xp.where(xp.isfinite(ages), ages - constant(ages), 0)
    shared = dict(zip(ends, xp.split(found, len(ends), -1), strict=True))
    return Columns.named(**columns._asdict() | shared)


class Rounding(NamedTuple):
    """The step to which ages at failure seem to have been rounded."""

    step: Array  # 0 unless most failures are tied.
    origin: Array  # An age that lies on a step.
    is_uneven: Array  # Whether a large tie has another step.

    @classmethod
    def of(cls, time: Array, failed: Array) -> "Rounding":
        """From one data set in order, and the weight of its failures."""
        seen = jnp.cumsum(failed)

        def count_by(ages: Array) -> Array:
            return jnp.append(0.0, seen)[jnp.searchsorted(time, ages, "right")]

        def age_at(count: Array, side: str = "right") -> Array:
            return jnp.append(time, jnp.nan)[jnp.searchsorted(seen, count, side)]

        ages = age_at(_PROBES.astype(seen.dtype) * seen[-1], "left")
        # Ages between dates that are rounded to months differ by a few days, yet count as tied.
        between = count_by(ages[:-1] + 0.4 * jnp.diff(ages))
        reach = jnp.nanquantile(age_at(between) - age_at(between, "left"), 0.8) / 5
        before, after = count_by(ages - reach), count_by(ages + reach)
        steps, tied = age_at(after) - age_at(before), after - before
        equal = count_by(ages * (1 + noise_of(ages))) - count_by(ages * (1 - noise_of(ages)))
        is_tie = (equal > 1) & ~(age_at(after) - age_at(after, "left") < 2 * reach)

        typical = jnp.nanquantile(steps, 0.5, method="lower")
        is_typical = jnp.abs(steps - typical) < typical / 4
        step = jnp.where(is_typical, steps, 0.0).sum() / jnp.maximum(is_typical.sum(), 1)
        # A tie matters once its jump is as large as the noise of a curve.
        is_large = is_tie & (tied > jnp.maximum(jnp.sqrt(seen[-1]), 9))
        is_uneven = jnp.any(is_large & ~is_typical & ~jnp.isnan(steps))
        is_rounded = (is_tie.mean() > 0.5) & (seen[-1] >= _FEWEST)
        return cls(jnp.where(is_rounded, step, 0.0), ages[len(ages) // 2], is_uneven)

    def applied(self, lives: Array, entry: Array) -> Array:
        """To the nearest step that comes after entry."""
        step = jnp.where(self.step > 0, self.step, 1.0)
        earliest = jnp.floor((entry - self.origin) / step + 0.25) + 1
        steps = jnp.maximum(jnp.round((lives - self.origin) / step), earliest)
        # A failure on the step of its censoring must not slip past it.
        ages = (self.origin + steps * step) * (1 - noise_of(lives))
        return jnp.where(self.step > 0, ages, lives)
