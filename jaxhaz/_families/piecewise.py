"""Families made of pieces, which join at ages that are set and not fitted."""

import itertools
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np

from .._data.lifetimes import Lifetimes, records
from .._data.risk import exits
from .._errors import DataError
from .._model.base import Model
from .._model.contract import Trait, hazards_at
from .._model.domains import coefficient, nonnegative, real, setting, several
from .._model.shape import negligible_change
from .._model.sketch import Sketch, for_each
from .._model.values import in_precision, replaced
from .._numerics.precision import as_real
from .._numerics.special import Logged, accrued
from .._numerics.sums import added
from .._numerics.types import Argument, Array, Arrays, Number, Parameter, Values


def _rising(name: str, ages: Sequence[float], least: int) -> tuple[float, ...]:
    found = np.asarray(as_real(ages), float)
    if found.ndim != 1 or len(found) < least or not (np.diff([0, *found, np.inf]) > 0).all():
        raise ValueError(f"`{name}` must be {least} or more finite ages above 0 that rise: {ages}.")
    return tuple(found.tolist())


def _one_each(name: str, values: Sequence[Values] | Array | None, count: int) -> Arrays:
    if values is not None and len(values) != count:
        raise ValueError(f"Give {count} `{name}`, not {len(values)}.")
    return several([None] * count if values is None else values)


class PiecewiseExponential(Model):
    """A hazard of `rates[j]` up to and including `edges[j]`, and of the last rate after them all.

    `PiecewiseExponential([10, 50])` is the family, to be fitted.

    Args:
        edges: The ages at which the hazard steps. They are not fitted.
        rates: One more than the edges, each at least 0. Leave them out to fit them.
    """

    edges: tuple[float, ...] = setting()
    rates: tuple[Array, ...] = nonnegative(time=-1, size="any")

    def __init__(self, edges: Sequence[float], rates: Sequence[Values] | Array | None = None):
        self.edges = _rising("edges", edges, 1)
        self.rates = _one_each("rates", rates, len(self.edges) + 1)

    def _traits(self) -> Trait:
        return Trait.CLOCK

    def requirements(self) -> dict[str, Array]:
        return {"some rate above 0": added(self.rates) > 0}

    def _multipliers(self) -> tuple[str, ...]:
        return tuple(self.params)

    def _trend(self) -> tuple[Number, ...]:
        return tuple(
            jnp.where(jnp.abs(b - a) > a * negligible_change(a), b - a, 0.0)
            for a, b in itertools.pairwise(self.rates)
        )

    def _spent(self, t: Array) -> list[Array]:
        pieces = itertools.pairwise([0.0, *self.edges, np.inf])
        return [jnp.where(t > a, jnp.where(t > b, b, t) - a, 0.0) for a, b in pieces]

    def cumulative_hazard(self, t: Argument) -> Array:
        return added(rate * x for rate, x in zip(self.rates, self._spent(t), strict=True))

    def _restricted_mean(self, t: Array) -> Array:
        """In closed form, which has a slope even in a rate of 0."""
        area, reached = jnp.minimum(t, 0), jnp.zeros_like(t)
        for rate, spent in zip(self.rates, self._spent(t), strict=True):
            area += jnp.exp(-reached) * accrued(-rate, spent)
            reached += rate * spent
        return area

    def exact_moment(self, order: Number) -> Array:
        if not (isinstance(order, float) and order == 1):
            return super().exact_moment(order)
        last = in_precision(self, self.edges[-1])
        tail = jnp.where(self.rates[-1] > 0, self.survival(last) / self.rates[-1], jnp.inf)
        return self._restricted_mean(last) + tail

    def _time(self, e: Logged) -> Logged:
        time, reached = jnp.full_like(e.value, jnp.inf), jnp.zeros_like(e.value)
        for start, width, rate in zip(
            [0.0, *self.edges], [*np.diff([0, *self.edges]).tolist(), 0.0], self.rates, strict=True
        ):
            within = start + (e.value - reached) / jnp.where(rate > 0, rate, 1.0)
            time = jnp.where(e.value > reached, jnp.where(rate > 0, within, jnp.inf), time)
            reached = reached + rate * width
        return Logged.of(time)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        t = jnp.exp(sketch.log_time)
        average = sketch.failed.sum() / (sketch.weight * t).sum()
        pieces = itertools.pairwise([0.0, *self.edges, np.inf])
        rates = [
            ((sketch.failed * ((t > a) & (t <= b))).sum() + 0.1)
            / ((sketch.weight * spent).sum() + 0.1 / average)
            for (a, b), spent in zip(pieces, self._spent(t), strict=True)
        ]
        return [replaced(self, rates=tuple(rates))]

    def _diagnose(self, data: Lifetimes) -> str | None:
        seen = exits(records(data).columns)[data.weight > 0].max()
        unseen = f"no unit was watched beyond {seen:g}. Leave out the edges from there on."
        return unseen if seen <= self.edges[-1] else None


class RoystonParmar(Model):
    """log H is a natural cubic spline in log t (Royston and Parmar 2002).

    Args:
        knots: The ages of all the knots, or the number of inner ones, which a fit then places at
            quantiles of the failures.
        level: log H at the first knot.
        slopes: The B-spline coefficients of the spline's derivative, of which the first and last
            are the Weibull shapes of the two tails. They cannot be negative, so neither can the
            hazard.
    """

    knots: tuple[float, ...] | int = setting()
    level: Parameter = coefficient(real(time=0))
    slopes: tuple[Array, ...] = coefficient(nonnegative(time=0, size="any"))

    _tries = 1

    def __init__(
        self,
        knots: Sequence[float] | int = 1,
        level: Values | None = None,
        slopes: Sequence[Values] | Array | None = None,
    ):
        if isinstance(knots, int | np.integer) and (knots < 0 or slopes is not None):
            raise ValueError("`knots` is a count of at least 0 in a family, and ages in a model.")
        self.knots = (
            int(knots) if isinstance(knots, int | np.integer) else _rising("knots", knots, 2)
        )
        count = self.knots + 1 if isinstance(self.knots, int) else len(self.knots) - 1
        self.level, self.slopes = level, _one_each("slopes", slopes, count)

    def _for_data(self, data: Lifetimes) -> Self:
        if not isinstance(self.knots, int):
            return self
        if not records(data).checked:
            raise DataError("Knots cannot be placed by traced data. Give their ages.")
        ages = np.where(
            data.lower > 0,
            np.sqrt(data.lower * np.where(data.event, data.upper, 0)),
            data.upper / 2,
        )
        failed = data.event & (data.weight > 0) & (ages > 0)
        levels = np.linspace(0, 1, self.knots + 2)
        knots = (
            np.quantile(ages[failed], levels, weights=data.weight[failed], method="inverted_cdf")
            if failed.any()
            else 0 * levels
        )
        if not (np.diff(knots) > 0).all():
            raise DataError(f"Too few distinct failure times for {self.knots} knots. Use fewer.")
        return replaced(self, knots=tuple(knots.tolist()))

    def _traits(self) -> Trait:
        return Trait.CLOCK

    def _multipliers(self) -> tuple[str, ...]:
        return ("level",)

    def _kinks(self) -> list[Number]:
        return list(self.knots)  # type: ignore[arg-type]

    def requirements(self) -> dict[str, Array]:
        return {"a first slope above 0": self.slopes[0] > 0}

    def cumulative_hazard(self, t: Argument) -> Array:
        x, knots = jnp.log(t), np.log(self.knots).tolist()
        z = self.level + self.slopes[0] * (x - knots[0])
        for j, (before, after) in enumerate(itertools.pairwise(self.slopes)):
            # The slope passes from one coefficient to the next as a triangular law's cdf rises.
            a, b, c = knots[j : j + 3]
            early = jnp.maximum(x - a, 0) ** 3 / (3 * (c - a) * (b - a))
            late = x - (a + b + c) / 3 + jnp.maximum(c - x, 0) ** 3 / (3 * (c - a) * (c - b))
            z += (after - before) * jnp.where(x < b, early, late)
        return jnp.exp(z)

    def starting_points(self, sketch: Sketch) -> list["RoystonParmar"]:
        age, cumulative, slope = sketch.anchor()

        def start(bend: Array) -> RoystonParmar:
            """The slopes rise or fall along the knots, and H is the anchor's at its age."""
            ramp = np.linspace(-1, 1, len(self.slopes)).tolist()
            slopes = tuple(slope * jnp.exp(bend * x) for x in ramp)
            unit = replaced(self, level=jnp.zeros_like(slope), slopes=slopes)
            return replaced(unit, level=cumulative.log - hazards_at(unit, age).log_cumulative)

        return for_each(start, [[-3.0], [-1.5], [0.0], [3.0]], slope.dtype)
