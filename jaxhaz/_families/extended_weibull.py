"""Weibulls with a third parameter that allows a bathtub."""

import itertools

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import nonnegative, positive
from .._model.sketch import Sketch, for_each
from .._numerics.special import reflect
from .._numerics.types import Argument, Array, Parameter


class ExponentiatedWeibull(Model):
    """F = (1 - exp(-(t / scale)^shape))^power: a bathtub if shape > 1 and shape power < 1.

    Args:
        shape: Of the inner Weibull.
        scale: Of the inner Weibull.
        power: To which its cdf is raised. At 1 the law is that Weibull.
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)
    power: Parameter = positive(time=0)

    def cumulative_hazard(self, t: Argument) -> Array:
        cdf = -jnp.expm1(-((t / self.scale) ** self.shape))
        return -jnp.log1p(-(cdf**self.power))

    def from_exponential(self, e: Argument) -> Array:
        cdf = (-jnp.expm1(-e)) ** (1 / self.power)
        return self.scale * (-jnp.log1p(-cdf)) ** (1 / self.shape)

    def starting_points(self, sketch: Sketch) -> list["ExponentiatedWeibull"]:
        age, cumulative, slope = sketch.anchor()

        def start(power: Array, softening: Array) -> ExponentiatedWeibull:
            power = jnp.where(jnp.isnan(self.power), power, self.power)
            mirrored, inner = reflect(cumulative.log)
            z, outer = reflect(mirrored - jnp.log(power))
            shape = softening * slope * jnp.exp(inner + outer)
            # No further out than where the longest life has a cumulative hazard of about 12.
            furthest = jnp.log(12 + jnp.log(jnp.maximum(power, 1)))
            log_scale = jnp.maximum(age.log - z / shape, sketch.longest.log - furthest / shape)
            return type(self)(shape, jnp.exp(log_scale), power)

        def power_law(softening: Array) -> ExponentiatedWeibull:
            """Near the limit in which no unit outlives `scale`. Small samples often favour it."""
            power = jnp.where(jnp.isnan(self.power), 0.003, self.power)
            shape = softening * slope / power
            return type(self)(shape, sketch.longest.value * jnp.exp(3 / shape), power)

        # Towards the Frechet limit the valley is too curved to follow far, and can hold a maximum.
        far = [(power, 1) for power in (1e3, 1e7, 1e14, 1e24)]
        settings = [*itertools.product((0.1, 1, 10), (0.6, 1)), *far]
        return [
            *for_each(power_law, [[0.35], [0.55], [0.8]], slope.dtype),
            *for_each(start, settings, slope.dtype),
        ]


class ModifiedWeibull(Model):
    """H = (t / scale)^shape exp(rate t) (Lai, Xie and Murthy 2003): a bathtub if shape < 1.

    Args:
        shape: The Weibull slope at early ages.
        scale: The Weibull scale at early ages.
        rate: The growth that late ages add. At 0 the law is a Weibull.
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)
    rate: Parameter = nonnegative(time=-1)

    _tries = 1

    def cumulative_hazard(self, t: Argument) -> Array:
        return (t / self.scale) ** self.shape * jnp.exp(self.rate * t)

    def starting_points(self, sketch: Sketch) -> list["ModifiedWeibull"]:
        age, cumulative, slope = sketch.anchor(self.shape)

        def start(share: Array) -> ModifiedWeibull:
            """With this share of the slope of log H owed to `rate`."""
            shape = jnp.where(jnp.isnan(self.shape), (1 - share) * slope, slope)
            rate = share * slope / sketch.longest.value
            log_scale = age.log + (rate * age.value - cumulative.log) / shape
            return type(self)(shape, jnp.exp(log_scale), rate)

        return for_each(start, [[0.0], [0.5], [0.9]], slope.dtype)
