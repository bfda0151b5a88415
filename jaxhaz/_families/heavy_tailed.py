"""Families whose survival falls as a power of age, so that only some moments exist."""

from typing import Self

import jax.numpy as jnp
from jax.scipy.special import gammaln

from .._model import moments
from .._model.base import Model
from .._model.domains import positive
from .._model.hazards import Hazards
from .._model.log_linear import LogLinear
from .._model.sketch import Sketch
from .._numerics.precision import Array
from .._numerics.special import Logged, log_cdf, log_softplus, softplus


def _log_expm1(e: Logged) -> Array:
    return e.value + log_cdf(e.log)


class LogLogistic(LogLinear):
    """S = 1 / (1 + (t / scale)^shape). The hazard has a hump if shape > 1."""

    shape: Array = positive(time=0)
    scale: Array = positive(time=1)

    @staticmethod
    def _standard(z: Array) -> Hazards:
        cumulative = softplus(z)
        return Hazards(z - cumulative, cumulative, log_softplus(z))

    def _time(self, e: Logged) -> Logged:
        return Logged.exp(jnp.log(self.scale) + _log_expm1(e) / self.shape)

    def _moment(self, order: Array) -> Array:
        exists = order < self.shape
        return jnp.where(exists, self.scale**order / jnp.sinc(exists * order / self.shape), jnp.inf)

    def _central_moment(self, order: int) -> Array:
        return moments.central(self, order, wide=self.shape < 20)

    def _trend(self) -> tuple[Array, Array]:
        return self.shape - 1, -1.0

    def _starts(self, sketch: Sketch) -> list[Self]:
        age, cumulative, slope = sketch.anchor()
        shape = slope * cumulative.value / -jnp.expm1(-cumulative.value)
        shape = jnp.where(jnp.isnan(self.shape), shape, self.shape)
        return [type(self)(shape, jnp.exp(age.log - _log_expm1(cumulative) / shape))]


class Lomax(Model):
    """S = (1 + t / scale)^-shape: an exponential whose rate varies among units."""

    shape: Array = positive(time=0)
    scale: Array = positive(time=1)

    _tries = 3

    def _at(self, age: Logged) -> Hazards:
        z, log_shape = age.log - jnp.log(self.scale), jnp.log(self.shape)
        log_hazard = log_shape - jnp.log(self.scale) - softplus(z)
        return Hazards(log_hazard, self.shape * softplus(z), log_shape + log_softplus(z))

    def _time(self, e: Logged) -> Logged:
        share = Logged(e.value / self.shape, e.log - jnp.log(self.shape))
        return Logged.exp(jnp.log(self.scale) + _log_expm1(share))

    def _moment(self, order: Array) -> Array:
        exists = order < self.shape
        log_ratio = gammaln(1 + order) + gammaln(self.shape - exists * order) - gammaln(self.shape)
        return jnp.where(exists, self.scale**order * jnp.exp(log_ratio), jnp.inf)

    def _central_moment(self, order: int) -> Array:
        return moments.central(self, order, wide=self.shape < 100)

    def _starts(self, sketch: Sketch) -> list[Self]:
        age, cumulative, _ = sketch.anchor()
        scales = (sketch.first_failure.value, age.value, 3 * sketch.longest.value)
        return [type(self)(cumulative.value / jnp.log1p(age.value / s), s) for s in scales]
