"""The nonparametric maximum-likelihood estimate from any mix of censoring and late entry.

In the cumulative hazard at the innermost intervals the log-likelihood is concave, late entry
included. EM steps alternate with isotonic Newton steps, since each is slow where the other is not.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._data.columns import Columns, Fault
from .._data.lifetimes import Data
from .._data.risk import first_entry
from .._data.rounding import with_shared_ends
from .._data.status import Status
from .._errors import warn
from .._numerics import pooling
from .._numerics.precision import by_precision, epsilon, is_traced
from .._numerics.special import log1mexp
from .._numerics.types import Array, Arrays
from .curve import CurveKernel, estimated
from .product_limit import Jumps, running_sum

_MAX_STEPS = 3000


class IntervalMasses(Jumps):
    """Probability on intervals. The data do not say where in one: survival is drawn straight."""

    _lower: Array
    _ends_early: Array  # Whether survival is 0 at an age that some unit is known to reach.

    def _cumulative(self, t: Array) -> Array:
        before = self._lookup(self._height, t)
        cell = jnp.minimum(jnp.searchsorted(self._time, t, "right"), len(self._time) - 1)
        low, high = self._lower[cell], self._time[cell]
        inside = (t > low) & (t < high) & (before < jnp.inf)
        share = -jnp.expm1(before - self._height[cell]) * (t - low) / (high - low)
        return before - jnp.log1p(-jnp.where(inside, share, 0.0))


class _Problem(NamedTuple):
    """Each unit as counts of the intervals that lie before its entry, lower and upper ends."""

    entry: Array
    lower: Array
    upper: Array
    weight: Array

    def covering(self, first: Array, last: Array, values: Array) -> Array:
        """For each interval, the sum of the values of the units with first <= it < last."""
        return jnp.cumsum(self.placed(first, values) - self.placed(last, values))[:-1]

    def placed(self, at: Array, values: Array) -> Array:
        return jnp.zeros(len(values) + 1, values.dtype).at[at].add(values)


def _innermost(columns: Columns) -> tuple[_Problem, Array, Array]:
    """The intervals that can hold probability: a left end followed at once by a right end or by
    an entry (Frydman 1994). Spare places are at infinity."""
    weight, entry, upper = (columns.filled(name) for name in ("weight", "entry", "upper"))
    lower, size = jnp.maximum(columns.lower, entry), len(weight)
    exact, present = upper == lower, weight > 0
    # At one age: an exact failure opens, then intervals close, then the others open.
    closing = jnp.ones(size, jnp.int32)
    entering = jnp.where((entry > 0) & (entry < upper), 1, -1)
    kind = jnp.concatenate([jnp.where(exact, 0, 2), closing, entering])
    kind = jnp.where(jnp.tile(present, 3), kind, 3)
    ages = jnp.where(kind == 3, jnp.inf, jnp.concatenate([lower, upper, entry]))
    order = jnp.lexsort((kind, ages))
    kind, ages = kind[order], ages[order]
    found = jnp.append(False, (kind[1:] == 1) & ((kind[:-1] == 0) | (kind[:-1] == 2)))
    count = jnp.cumsum(found, dtype=jnp.int32)
    places = jnp.zeros_like(count).at[order].set(count).reshape(3, size)
    slot, spare = jnp.where(found, count - 1, size), jnp.full(size, jnp.inf, ages.dtype)
    ends = (spare.at[slot].set(x, mode="drop") for x in (jnp.roll(ages, 1), ages))
    return _Problem(places[2], places[0], places[1], weight / weight.sum()), *ends  # type: ignore[return-value]


def _maximise(problem: _Problem) -> tuple[Array, Array]:
    """The jump of the cumulative hazard in each interval, and whether it is verified."""
    entry, lower, upper, weight = problem
    survivors = problem.covering(entry, lower, weight)
    # Where no unit is known to pass, the jump is infinite, and explains every unit that spans it.
    final = problem.covering(entry, lower, (weight > 0).astype(jnp.int32)) == 0
    finals = jnp.append(0, jnp.cumsum(final))
    failing = jnp.where(finals[upper] == finals[lower], weight, 0.0)
    useful = problem.covering(lower, upper, (failing > 0).astype(jnp.int32)) > 0

    def rises(jumps: Array) -> tuple[Array, Array]:
        height = jnp.append(0.0, jnp.cumsum(jumps))
        return height, jnp.where(failing > 0, height[upper] - height[lower], 1.0)

    def loglik(jumps: Array) -> Array:
        return (failing * log1mexp(rises(jumps)[1])).sum() - (survivors * jumps).sum()

    def pull(jumps: Array) -> Array:
        return problem.covering(lower, upper, failing / jnp.expm1(rises(jumps)[1]))

    def expectation_step(jumps: Array) -> Array:
        spanning = problem.covering(lower, upper, failing)
        return jnp.where(useful, jumps * (pull(jumps) + spanning) / (survivors + spanning), 0.0)

    def isotonic_step(jumps: Array) -> Array:
        height, rise = rises(jumps)
        slope = -jnp.diff(pull(jumps) - survivors, append=0.0)
        curve = failing * jnp.exp(-rise) / jnp.expm1(-rise) ** 2
        curve = (problem.placed(lower, curve) + problem.placed(upper, curve))[1:] + epsilon(rise)
        target = jnp.maximum(pooling.increasing(curve * height[1:] + slope, curve), 0)
        move = jnp.where(useful, jnp.diff(target, prepend=0.0), 0.0) - jumps
        trials = jumps + jnp.array([1, 0.5, 0.1, 0.01, 0], jumps.dtype)[:, None] * move
        values = jax.vmap(loglik)(trials)
        return trials[jnp.argmax(values >= values[-1] - 4 * epsilon(rise) * jnp.abs(values[-1]))]

    def settled(jumps: Array) -> Array:
        excess = jnp.where(useful, pull(jumps) / survivors - 1, 0.0)
        tolerance = by_precision(jumps, 1e-8, 1e-3)
        return (jnp.where(jumps > tolerance**2, jnp.abs(excess), excess) < tolerance).all()

    def advance(state: Arrays) -> Arrays:
        jumps = expectation_step(expectation_step(isotonic_step(state[1])))
        return state[0] + 1, jumps, settled(jumps)

    start = expectation_step(useful.astype(weight.dtype) / jnp.maximum(useful.sum(), 1))
    state: Arrays = jnp.int32(0), start, jnp.bool(False)
    _, jumps, done = lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~s[2], advance, state)
    return jnp.where(final, jnp.inf, jumps), done


@dataclasses.dataclass(frozen=True)
class _Turnbull(CurveKernel[None, IntervalMasses]):
    def prepare(self, columns: Columns) -> Columns:
        return with_shared_ends(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return iter(())

    def estimate(self, columns: Columns, extras: None) -> IntervalMasses:
        problem, lower, upper = _innermost(columns)
        jumps, done = _maximise(problem)
        # Where nobody is watched and no failure can lie, survival stays level, as Kaplan-Meier's.
        failed = columns.event & (problem.weight > 0)
        possible = problem.covering(problem.lower, problem.upper, failed.astype(jnp.int32)) > 0
        closed = upper < jnp.inf
        end = jnp.max(jnp.where(closed, upper, jnp.where(lower < jnp.inf, lower, 0.0)))
        start = first_entry(columns)
        status = jnp.where(done, Status.CONVERGED, Status.NOT_CONVERGED)
        height = running_sum(jnp.where(closed & possible, jumps, 0.0))
        oldest = jnp.where(problem.weight > 0, columns.lower, 0.0).max()
        ends_early = ((height == jnp.inf) & (upper < oldest)).any()
        return IntervalMasses(status, upper, height, start, end, lower, ends_early)


def turnbull(data: Data) -> IntervalMasses:
    """Turnbull's (1976) estimate, for interval-censored data in any mix with the other kinds.

    Args:
        data: `Lifetimes`, with any mix of censoring and late entry.
    """
    curve = estimated(_Turnbull(), data, None, failure="Turnbull's estimate did not converge.")
    if not is_traced(curve) and curve._ends_early.any():
        warn(
            "Turnbull's survival falls to 0 before ages that later units reached, because the few "
            "that entered first all failed. Start from a later age, at which more were watched."
        )
    return curve
