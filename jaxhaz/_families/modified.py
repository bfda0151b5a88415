"""A model on a faster clock, or with a multiplied hazard: what a regression gives each unit."""

from collections.abc import Iterator

import jax.numpy as jnp

from .._model import moments
from .._model.base import Model, is_power_law
from .._model.contract import (
    Trait,
    age_kept,
    first_age,
    has,
    hazards_at,
    kinks,
    log_share,
    multipliers,
    time_at,
    trend,
)
from .._model.domains import real
from .._model.hazards import Hazards
from .._model.layout import Layout, Slot, followed_by
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Parameter


def _times(x: Logged, log_factor: Array) -> Logged:
    return Logged(x.value * jnp.exp(log_factor), x.log + log_factor)


class _Modified(Model):
    baseline: Model
    log_factor: Parameter = real(time=0)

    def _slots(self, prefix: str) -> Iterator[Slot]:
        slots: list[Slot] = []
        for slot in super()._slots(prefix):
            slots = followed_by(slots, slot)
        return iter(slots)

    def _traits(self) -> Trait:
        return Trait.NEGATIVE_TIMES if has(self.baseline, Trait.NEGATIVE_TIMES) else Trait.NONE

    def _age_kept(self) -> Number:
        return age_kept(self.baseline)

    def _trend(self) -> tuple[Number, ...] | None:
        return trend(self.baseline)


class Stretched(_Modified):
    """Every life of `baseline`, times exp(`log_factor`)."""

    def _clock(self, age: Logged) -> Logged:
        return _times(age, -self.log_factor)

    def _at(self, age: Logged) -> Hazards:
        at = hazards_at(self.baseline, self._clock(age))
        return at._replace(log_hazard=at.log_hazard - self.log_factor)

    def _log_share(self, age: Logged, cause: Array) -> Number:
        return log_share(self.baseline, self._clock(age), cause)

    def _time(self, e: Logged) -> Logged:
        return _times(time_at(self.baseline, e), self.log_factor)

    def _beginning(self) -> Number:
        return first_age(self.baseline) * jnp.exp(self.log_factor)

    def _kinks(self) -> list[Number]:
        # An infinite one would give the factor a NaN gradient.
        ages, stretch = kinks(self.baseline), jnp.exp(self.log_factor)
        return [jnp.where(x < jnp.inf, jnp.nan_to_num(x, posinf=0) * stretch, x) for x in ages]

    def exact_moment(self, order: Number) -> Array:
        return self.baseline.exact_moment(order) * jnp.exp(order * self.log_factor)

    def _restricted_mean(self, t: Array) -> Array:
        stretch = jnp.exp(self.log_factor)
        return self.baseline.restricted_mean(t / stretch) * stretch


class Aged(Stretched):
    """The same in a spell that began at `since`, when the baseline's age was `reached`."""

    since: Parameter = real(time=1)
    reached: Parameter = real(time=1)

    exact_moment = Model.exact_moment

    def _restricted_mean(self, t: Array) -> Array:
        return moments.restricted_mean(self, t)

    def _clock(self, age: Logged) -> Logged:
        return Logged.of(
            self.reached
            + jnp.where(age.value >= self.since, age.value - self.since, 0.0)
            * jnp.exp(-self.log_factor)
        )

    def _time(self, e: Logged) -> Logged:
        return Logged.of(
            self.since + (time_at(self.baseline, e).value - self.reached) * jnp.exp(self.log_factor)
        )


class Multiplied(_Modified):
    """The hazard of `baseline`, times exp(`log_factor`)."""

    def _at(self, age: Logged) -> Hazards:
        at = hazards_at(self.baseline, age)
        if is_power_law(self.baseline):  # A covariate far from 0 can overflow both factors.
            cumulative = Logged.exp(at.log_cumulative + self.log_factor)
        else:
            cumulative = _times(Logged(at.cumulative, at.log_cumulative), self.log_factor)
        return Hazards(at.log_hazard + self.log_factor, *cumulative)

    def _log_share(self, age: Logged, cause: Array) -> Number:
        return log_share(self.baseline, age, cause)

    def _absorbed(self) -> Model | None:
        """The same law in the baseline's own family, if that has a rate to take the factor.
        With covariates far from 0, the two are extreme, but their product is not."""
        if not (rates := multipliers(self.baseline)):
            return None
        layout = Layout.of(self.baseline)
        values = layout.values(self.baseline)
        for i in map(layout.index, rates):
            is_log = layout.domains[i].low < 0
            values[i] = (
                values[i] + self.log_factor if is_log else values[i] * jnp.exp(self.log_factor)
            )
        return layout.build(values)

    def _time(self, e: Logged) -> Logged:
        if (law := self._absorbed()) is not None:
            return time_at(law, e)
        return time_at(self.baseline, _times(e, -self.log_factor))

    def exact_moment(self, order: Number) -> Array:
        law = self._absorbed()
        return super().exact_moment(order) if law is None else law.exact_moment(order)

    def _beginning(self) -> Number:
        return first_age(self.baseline)

    def _kinks(self) -> list[Number]:
        return kinks(self.baseline)
