"""A rough view of a data set, from which families compute their starting values."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._numerics.batching import while_each
from .._numerics.precision import by_precision
from .._numerics.special import Logged, log
from .._numerics.sums import largest, smallest, totals
from .._numerics.types import Array, Arrays, Number, T


class Anchor(NamedTuple):
    """A point in the thick of the failures, and the slope of log H against log t there."""

    age: Logged
    cumulative: Logged
    slope: Array

    def tempered(self) -> "Anchor":
        """The same hazard, at an H of at most 2. Where all units enter late, the data say little
        of H, and a large one would start a search on the level far tail of another family."""
        excess = jnp.maximum(self.cumulative.log - math.log(2), 0)
        cumulative = Logged.exp(self.cumulative.log - excess)
        return Anchor(self.age, cumulative, self.slope * jnp.exp(excess))


class Sketch(NamedTuple):
    """Each unit at one positive time: an interval stands near its middle."""

    log_time: Array
    weight: Array
    failed: Array  # The weight of the units that failed; 0 for the rest.
    log_entry: Array | None = None  # Minus infinity where a unit was watched from new.
    cause: Array | None = None
    spreads: dict[str, Array] | None = None  # The standard deviation of each covariate.

    @property
    def typical(self) -> Logged:
        """The geometric mean of the failure times."""
        logs, failures = totals(self.failed * self.log_time, self.failed)
        return Logged.exp(jnp.nan_to_num(logs / failures))

    @property
    def longest(self) -> Logged:
        return Logged.exp(largest(jnp.where(self.weight > 0, self.log_time, -jnp.inf)))

    @property
    def first_failure(self) -> Logged:
        return Logged.exp(smallest(jnp.where(self.failed > 0, self.log_time, jnp.inf)))

    @jax.jit
    def anchor(self, slope: Number = jnp.nan) -> Anchor:
        """The power law H = c t^k that fits best, with k = `slope` unless that is NaN.

        For exact and right-censored times this is the Weibull estimate itself, nearly to
        rounding: Halley's method on the equation that makes the mean of log t under the weights
        t^k exceed that of the failures by 1/k. It works in the precision of `weight`.
        """
        top, typical = self.longest.log, self.typical
        x, mean = jnp.minimum(self.log_time - top, 0), typical.log - top
        squares, failures = totals(self.failed * (x - mean) ** 2, self.failed)
        spread = jnp.sqrt(squares / failures)
        guess = jnp.where(mean < -1e-7, jnp.clip(1.2 / spread, -1 / mean, -8 / mean), 1.0)
        known, weight = ~jnp.isnan(slope), self.weight
        first = jnp.where(known, slope, guess)
        if self.log_entry is not None:
            late = self.log_entry > -jnp.inf
            x = jnp.concatenate([x, jnp.where(late, jnp.minimum(self.log_entry - top, 0), 0.0)])
            weight = jnp.concatenate([weight, -weight * late])
        x = (first * x).astype(weight.dtype)

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, k, *_ = state
            tilted = weight * jnp.exp(k.astype(x.dtype) * x)
            moments = totals(*(tilted * x**power for power in range(4)))
            mass, *sums = (moment.astype(k.dtype) for moment in moments)
            m1, m2, m3 = (moment / mass for moment in sums)
            variance, skew = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
            curve = variance + 1 / k**2
            newton = (first * mean + 1 / k - m1) / curve
            step = newton / jnp.clip(1 + newton * (skew - 2 / k**3) / (2 * curve), 0.5, 2)
            step = jnp.clip(step, -k / 2, k)
            step = jnp.where(known | (count == 7) | jnp.isnan(step), 0.0, step)
            log_mass = log(mass) + step * (m1 + step * (variance / 2 + step * skew / 6))
            return count + 1, k + step, log_mass, jnp.abs(step) > by_precision(x, 3e-3, 6e-3) * k

        one = jnp.ones_like(first)
        state: Arrays = jnp.int32(0), one, one, jnp.bool(True)
        _, k, log_mass, _ = while_each(lambda s: s[-1], refine, state, first)
        log_cumulative = log(failures) - log_mass + k * first * mean
        log_cumulative = jnp.where(jnp.isfinite(log_cumulative), log_cumulative, 0.0)
        return Anchor(typical, Logged.exp(log_cumulative), k * first)


def for_each(
    start: Callable[..., T], settings: Sequence[Sequence[float]], dtype: DTypeLike
) -> list[T]:
    """A start for each row of settings, traced only once."""
    stacked = jax.vmap(start)(*jnp.asarray(settings, dtype).T)
    parts = zip(*map(jnp.unstack, jax.tree.leaves(stacked)), strict=True)
    return [jax.tree.unflatten(jax.tree.structure(stacked), leaves) for leaves in parts]
