"""One law, with some units that never fail, or with a time before which none does."""

from typing import Self

import jax.numpy as jnp

from .._data.lifetimes import Lifetimes
from .._model.base import Model
from .._model.contract import (
    Trait,
    central_moment,
    first_age,
    for_data,
    has,
    hazards_at,
    kinks,
    time_at,
)
from .._model.domains import fraction, nonnegative
from .._model.hazards import Hazards
from .._model.parameters import Family
from .._model.sketch import Sketch, for_each
from .._model.values import broadcast, replaced
from .._numerics.precision import by_precision
from .._numerics.special import Logged, log, log1p
from .._numerics.types import Array, Number, Parameter, Values
from .composite import middle_start, of_probabilities, part, probabilities


class Altered(Model):
    base: Model

    def _for_data(self, data: Lifetimes) -> Self:
        return replaced(self, base=for_data(self.base, data))

    def canonical(self) -> Self:
        return replaced(self, base=self.base.canonical())


class Cured(Altered):
    """A fraction never fails: S = cured + (1 - cured) S₀.

    Args:
        base: The model or family of the rest, whose survival is S₀.
        cured: In [0, 1). To hold it in a fit, use `fixed=`.
    """

    cured: Parameter = fraction(closed=0.0)

    _tries = 4

    def __init__(self, base: Family[Model], cured: Values | None = None):
        self.base, self.cured = part(base), cured

    def _traits(self) -> Trait:
        return Trait.CURED

    def _at(self, age: Logged) -> Hazards:
        density, cdf, survival = probabilities(self.base, age)
        rest = jnp.log1p(-self.cured)
        # The sum is linear in `cured`, so that it has a slope at 0, unless it would underflow.
        lost = (self.cured == 0) & (survival < by_precision(survival, -200.0, -25.0))
        alive = self.cured + (1 - self.cured) * jnp.exp(jnp.where(lost, 0.0, survival))
        return of_probabilities(density + rest, cdf + rest, jnp.where(lost, survival, log(alive)))

    def _time(self, e: Logged) -> Logged:
        lost = (
            self.cured
            * jnp.expm1(jnp.minimum(e.value, by_precision(e.value, 600.0, 80.0)))
            / (1 - self.cured)
        )
        never = lost >= 1
        time = time_at(self.base, Logged.of(e.value - log1p(-jnp.where(never, 0.0, lost))))
        return Logged(*(jnp.where(never, jnp.inf, x) for x in time))

    def _kinks(self) -> list[Number]:
        return kinks(self.base)

    def _restricted_mean(self, t: Array) -> Array:
        return self.cured * t + (1 - self.cured) * self.base.restricted_mean(t)

    def _beginning(self) -> Number:
        return first_age(self.base)

    def starting_points(self, sketch: Sketch) -> list["Cured"]:
        running = sketch.weight - sketch.failed

        def start(share: Array, sudden: Array) -> Cured:
            """Inspections may favour a base that ends all at once, just before the first that
            found a failure. The sketch has that failure at half its age."""
            step = sketch.first_failure.log + 0.55 + 0.1 * (sketch.log_time - sketch.typical.log)
            view = sketch._replace(
                log_time=jnp.where(sudden, step, sketch.log_time),
                weight=sketch.weight - share * running,
            )
            cured = share * running.sum() / sketch.weight.sum()
            return replaced(self, base=middle_start(self.base, view), cured=cured)

        # A base that can spike would only do so from so sharp a start.
        sharp = [] if has(self, Trait.SPIKES) else [[1.0, 1]]
        return for_each(start, [*sharp, [0, 0], [0.5, 0], [0.98, 0]], running.dtype)


class Shifted(Altered):
    """`origin` plus a life from `base`: `Shifted(jh.Weibull)` is the three-parameter Weibull.

    Where the base's density can be infinite at 0, the likelihood is unbounded as the origin nears
    the first failure. A fit is a local maximum short of that, or else NO_SOLUTION.

    Args:
        base: A model or a family.
        origin: The age before which no unit fails. To hold it in a fit, use `fixed=`.
    """

    origin: Parameter = nonnegative(time=1)

    _tries = 4

    def __init__(self, base: Family[Model], origin: Values | None = None):
        self.base, self.origin = part(base), origin

    def _traits(self) -> Trait:
        return Trait.SPIKES | Trait.BOUNDED

    def _at(self, age: Logged) -> Hazards:
        unborn = age.value <= self.origin
        return hazards_at(
            self.base, Logged.of(jnp.where(unborn, age.value, age.value - self.origin))
        ).unborn(unborn)

    def _time(self, e: Logged) -> Logged:
        return Logged.of(self.origin + time_at(self.base, e).value)

    def _kinks(self) -> list[Number]:
        return [self._beginning(), *(self.origin + age for age in kinks(self.base))]

    def _beginning(self) -> Number:
        return self.origin + first_age(self.base)

    def _central_moment(self, order: int) -> Array:
        return broadcast(self, central_moment(self.base, order))

    def starting_points(self, sketch: Sketch) -> list["Shifted"]:
        def start(share: Array) -> Shifted:
            origin = jnp.where(
                jnp.isnan(self.origin), share * sketch.first_failure.value, self.origin
            )
            age = jnp.exp(sketch.log_time) - origin
            view = Sketch(
                jnp.log(jnp.where(age > 0, age, origin)),
                sketch.weight * (age > 0),
                sketch.failed * (age > 0),
            )
            return replaced(self, base=middle_start(self.base, view), origin=origin)

        # The sketch may have a failure found on inspection at only half the age by which it fell.
        return for_each(start, [[1.8], [0.0], [0.6], [0.93]], sketch.weight.dtype)
