"""What models of several components share: their order, and how their fits start."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.lifetimes import Lifetimes
from .._model.base import Model, has_default_starts
from .._model.contract import Trait, first_age, for_data, has, hazards_at, kinks, time_at, title_of
from .._model.hazards import Hazards
from .._model.layout import Layout
from .._model.parameters import Family, template
from .._model.sketch import Sketch, for_each
from .._model.values import broadcast, in_precision, replaced
from .._numerics.batching import choose
from .._numerics.precision import by_precision
from .._numerics.special import Logged, cumulative_from, guarded_exp, largest_log, log, log_cdf
from .._numerics.types import Array, Arrays, Number

_MOST_ORDERS = 3  # All those of three components.


def part(family: Family[Model]) -> Model:
    model = template(family)
    if has(model, Trait.NEGATIVE_TIMES):
        raise TypeError(f"A component must be a law of positive lifetimes, not {model!r}.")
    if not isinstance(model, Model) or has(model, Trait.NEEDS_LIKELIHOOD):
        raise TypeError(f"{title_of(model)} cannot be a part of another family. Put it outermost.")
    return model


def never(like: Array) -> float:
    """The log of 0 in sums of probabilities, where an infinity would make NaN gradients."""
    return by_precision(like, -1e300, -1e35)


def probabilities(model: Model, age: Logged) -> Arrays:
    """The logs of the density, the cdf and the survival."""
    at = hazards_at(model, age)
    least, over = never(at.cumulative), at.log_cumulative >= largest_log(at.cumulative)
    # A formula is NaN past the end of life. But a quick rule's NaN must reach the solver.
    if not has(model, Trait.QUICK):
        over |= jnp.isnan(at.log_cumulative)
    survival = jnp.where(over, least, -guarded_exp(at.log_cumulative))
    density = jnp.where(over | (at.log_hazard < least), least, at.log_hazard + survival)
    unborn = at.log_cumulative < least
    return (
        density,
        jnp.where(unborn, least, log_cdf(jnp.where(unborn, 0.0, at.log_cumulative))),
        survival,
    )


def log_sum(terms: Sequence[Array]) -> Array:
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    return top + log(sum(jnp.exp(x - top) for x in terms))


def of_probabilities(density: Array, cdf: Array, survival: Array) -> Hazards:
    """The inverse of `probabilities`, which reads each tail from its own side."""
    least, young = never(cdf), cdf < -1
    cumulative = cumulative_from(young, jnp.where(young, cdf, survival))
    log_hazard = jnp.where(density > least / 2, density + cumulative.value, -jnp.inf)
    return Hazards(log_hazard, *cumulative).unborn(cdf < least / 2).ended(survival < least / 2)


def middle_start(model: Model, sketch: Sketch) -> Model:
    starts = model.starting_points(sketch)
    return starts[0 if has_default_starts(model) else len(starts) // 2]


class Composite(Model):
    """Parameters are named by the place of their component: "0.shape"."""

    components: tuple[Model, ...]

    _peaks: ClassVar[tuple[float, ...]] = ()  # Where one part may lie within the rest, in log t.
    _rank_at: ClassVar[float] = 0.7  # Like components are in order of their age at this H.

    def __init__(self, *components: Family[Model]):
        if len(components) < 2:
            raise ValueError(
                f"{type(self).__name__} needs two or more components, each as an argument of its "
                "own. Put * before a list of them."
            )
        self.components = tuple(map(part, components))

    def _for_data(self, data: Lifetimes) -> Self:
        return replaced(self, components=tuple(for_data(c, data) for c in self.components))

    def _traits(self) -> Trait:
        return Trait.SPIKES if any(len(c.params) > 1 for c in self.components) else Trait.NONE

    def _kinks(self) -> list[Number]:
        return [age for c in self.components for age in kinks(c)]

    def _beginning(self) -> Number:
        return jnp.min(self._each(first_age), 0)

    def _each(self, age: Callable[[Model], Number]) -> Array:
        return jnp.stack([broadcast(self, age(c)) for c in self.components])

    def _sorted(self, extras: Sequence[Array]) -> tuple[tuple[Model, ...], list[Array]]:
        """The components, each with its extra, with those of one family in a stable order."""
        level = Logged.of(in_precision(self, self._rank_at))
        rows = [
            (time_at(c, level).log, c.canonical(), x)
            for c, x in zip(self.components, extras, strict=True)
        ]
        for i, j in itertools.combinations(range(len(rows)), 2):
            if Layout.of(rows[i][1]) == Layout.of(rows[j][1]):
                pair = rows[i], rows[j]
                rows[i], rows[j] = choose(rows[i][0] > rows[j][0], pair[::-1], pair)
        return tuple(row[1] for row in rows), [row[2] for row in rows]

    def canonical(self) -> Self:
        return replaced(self, components=self._sorted([np.zeros(())] * len(self.components))[0])

    def _rotations(self) -> Sequence[Self]:
        parts = self.components
        if len(set(map(Layout.of, parts))) > 1 or has(self, Trait.CAUSES):
            return ()
        return [replaced(self, components=parts[i:] + parts[:i]) for i in range(1, len(parts))]

    def _stepping(self, step: Sketch) -> list[Self]:
        parts = self.components
        return [
            replaced(self, components=(*parts[:i], middle_start(c, step), *parts[i + 1 :]))
            for i, c in enumerate(parts)
        ]

    def _start_from(self, sketch: Sketch, shares: Sequence[Number]) -> Self:
        """A start in which each component answers for its share of each failure."""
        parts = zip(self.components, shares, strict=True)
        starts = (
            middle_start(c, sketch._replace(failed=sketch.failed * share)) for c, share in parts
        )
        return replaced(self, components=tuple(starts))

    def _deals(self) -> list[tuple[float, ...]]:
        """Ways for `starting_points` to deal out the failures. Neighbours are alike."""
        layouts = [Layout.of(c) for c in self.components]
        alike, orders = len(set(layouts)) == 1, _orders(layouts)
        shifts = (-1.6, -1.0, -0.4, 0.1, 0.6, 1.0) if alike else (-1.2, -0.3, 0.7)
        ends = (-0.9, -0.7, -0.5, 0.5, 0.7, 0.9) if alike else (-0.9, -0.7, 0.85)
        places = [row for a, b in zip(shifts, ends, strict=True) for row in ((a, 0), (0, b))]
        cuts = [
            (*place, direction, np.nan, *order)
            for order in orders
            for direction in ((1,) if alike else (1, -1))
            for place in places
        ]
        peaks = [
            (-0.3, 0, 1, peak, *np.roll(range(len(layouts)), first))
            for first in sorted(map(layouts.index, set(layouts)))
            for peak in self._peaks
        ]
        half = len(peaks) // 2
        return [*peaks[:half], *cuts, *peaks[half:]]  # See `middle_start`.

    @property
    def _tries(self) -> int:  # type: ignore[override]
        return len(self._deals()) // 2

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        x = sketch.log_time - sketch.typical.log
        x /= jnp.sqrt((sketch.failed * x**2).sum() / sketch.failed.sum()) + 1e-6
        seen = jnp.where(sketch.failed > 0, x, 0.0)

        def start(
            shift: Array, end: Array, direction: Array, peak: Array, *order: Array
        ) -> Composite:
            """The cuts lie about `shift`, or sharply at a share of the way to either `end`.
            If there is a `peak`, the first share is of the failures about it."""
            shift += direction * jnp.abs(end) * jnp.where(end < 0, seen.min(), seen.max())
            steepness = jnp.where(end == 0, 4, 12)
            shares = _by_age(direction * x, shift, steepness, len(order))
            if self._peaks:
                near = 0.7 * jnp.exp(-8 * (x - jnp.nan_to_num(peak)) ** 2)
                rest = (1 - near) * _by_age(x, shift, steepness, len(order) - 1)
                shares = jnp.where(jnp.isnan(peak), shares, jnp.concatenate([near[None], rest]))
            return self._start_from(sketch, [shares[place.astype(int)] for place in order])

        return cast(list[Self], for_each(start, self._deals(), x.dtype))


def _by_age(x: Array, shift: Array, steepness: Array, count: int) -> Array:
    """So many shares of each failure, on a first axis: from that of the earliest to the latest."""
    cuts = [shift + 1.6 * (j - count / 2) / (count - 1) for j in range(1, count)]
    passed = [jax.nn.sigmoid(steepness * (x - cut)) for cut in cuts]
    return jnp.stack([a - b for a, b in itertools.pairwise([x * 0 + 1, *passed, x * 0])])


def _orders(layouts: Sequence[Layout]) -> list[tuple[int, ...]]:
    """For each component, its place by age. Each order stands for its reverse as well."""
    found: dict[tuple[Layout, ...], tuple[int, ...]] = {}
    for order in itertools.islice(itertools.permutations(range(len(layouts))), 24):
        kinds = tuple(layouts[order.index(place)] for place in range(len(order)))
        if kinds not in found and kinds[::-1] not in found:
            found[kinds] = order
    return list(found.values())[:_MOST_ORDERS]
