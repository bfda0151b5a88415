"""A model on a faster clock, or with a multiplied hazard: what a regression gives each unit."""

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import real
from .._model.hazards import Hazards
from .._numerics.precision import Array
from .._numerics.special import Logged


def _times(x: Logged, log_factor: Array) -> Logged:
    return Logged(x.value * jnp.exp(log_factor), x.log + log_factor)


class _Modified(Model):
    baseline: Model
    log_factor: Array = real(time=0)

    @property
    def _negative_times(self) -> bool:  # type: ignore[override]
        return self.baseline._negative_times

    def _age_kept(self) -> Array:
        return self.baseline._age_kept()


class Stretched(_Modified):
    """Every life of `baseline`, times exp(`log_factor`)."""

    def _at(self, age: Logged) -> Hazards:
        at = self.baseline._at(_times(age, -self.log_factor))
        return at._replace(log_hazard=at.log_hazard - self.log_factor)

    def _log_share(self, age: Logged, cause: Array) -> Array:
        return self.baseline._log_share(_times(age, -self.log_factor), cause)

    def _time(self, e: Logged) -> Logged:
        return _times(self.baseline._time(e), self.log_factor)

    def _beginning(self) -> Array:
        return self.baseline._beginning() * jnp.exp(self.log_factor)

    def _kinks(self) -> list[Array]:
        return [age * jnp.exp(self.log_factor) for age in self.baseline._kinks()]


class Multiplied(_Modified):
    """The hazard of `baseline`, times exp(`log_factor`)."""

    def _at(self, age: Logged) -> Hazards:
        at = self.baseline._at(age)
        cumulative = _times(Logged(at.cumulative, at.log_cumulative), self.log_factor)
        return Hazards(at.log_hazard + self.log_factor, *cumulative)

    def _log_share(self, age: Logged, cause: Array) -> Array:
        return self.baseline._log_share(age, cause)

    def _time(self, e: Logged) -> Logged:
        return self.baseline._time(_times(e, -self.log_factor))

    def _beginning(self) -> Array:
        return self.baseline._beginning()

    def _kinks(self) -> list[Array]:
        return self.baseline._kinks()
