"""Families whose survival falls as a power of age, so that only some moments exist."""

from typing import Self

import jax.numpy as jnp
from jax.scipy.special import gammaln

from .._model import moments
from .._model.base import Model
from .._model.domains import positive
from .._model.sketch import Sketch
from .._numerics.special import log_cdf
from .._numerics.types import Argument, Array, Number, Parameter


class LogLogistic(Model):
    """S = 1 / (1 + (t / scale)^shape). The hazard has a hump if shape > 1.

    Args:
        shape: Moments exist only of orders below it.
        scale: The median life.
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)

    def cumulative_hazard(self, t: Argument) -> Array:
        return jnp.log1p((t / self.scale) ** self.shape)

    def from_exponential(self, e: Argument) -> Array:
        return self.scale * jnp.expm1(e) ** (1 / self.shape)

    def exact_moment(self, order: Number) -> Array:
        exists = order < self.shape
        return jnp.where(exists, self.scale**order / jnp.sinc(exists * order / self.shape), jnp.inf)

    def _central_moment(self, order: int) -> Array:
        return moments.central(self, order, wide=self.shape < 20)

    def _trend(self) -> tuple[Number, Number]:
        return self.shape - 1, -1.0

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, slope = sketch.anchor().tempered()
        shape = slope * cumulative.value / -jnp.expm1(-cumulative.value)
        shape = jnp.where(jnp.isnan(self.shape), shape, self.shape)
        return [
            type(self)(
                shape, jnp.exp(age.log - (cumulative.value + log_cdf(cumulative.log)) / shape)
            )
        ]


class Lomax(Model):
    """S = (1 + t / scale)^-shape: an exponential whose rate varies among units.

    Args:
        shape: Moments exist only of orders below it.
        scale: The age by which the hazard has halved.
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)

    _tries = 3

    def cumulative_hazard(self, t: Argument) -> Array:
        return self.shape * jnp.log1p(t / self.scale)

    def from_exponential(self, e: Argument) -> Array:
        return self.scale * jnp.expm1(e / self.shape)

    def exact_moment(self, order: Number) -> Array:
        exists = order < self.shape
        log_ratio = gammaln(1 + order) + gammaln(self.shape - exists * order) - gammaln(self.shape)
        return jnp.where(exists, self.scale**order * jnp.exp(log_ratio), jnp.inf)

    def _central_moment(self, order: int) -> Array:
        return moments.central(self, order, wide=self.shape < 100)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, _ = sketch.anchor()
        scales = (sketch.first_failure.value, age.value, 3 * sketch.longest.value)
        return [type(self)(cumulative.value / jnp.log1p(age.value / s), s) for s in scales]
