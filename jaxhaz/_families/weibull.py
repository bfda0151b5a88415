from typing import Self

import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp

from .._model.base import Model
from .._model.domains import positive
from .._model.sketch import Sketch
from .._model.values import broadcast, checked, compiled
from .._numerics.precision import as_real
from .._numerics.quadrature import half_line
from .._numerics.types import Argument, Array, Number, Parameter, Values


class Exponential(Model):
    """A constant hazard: H = rate t.

    Args:
        rate: Failures per unit of time: the reciprocal of the mean life.
    """

    rate: Parameter = positive(time=-1)

    def cumulative_hazard(self, t: Argument) -> Array:
        return self.rate * t

    def from_exponential(self, e: Argument) -> Array:
        return e / self.rate

    def exact_moment(self, order: Number) -> Array:
        return jnp.exp(gammaln(1 + order) - order * jnp.log(self.rate))

    def _trend(self) -> tuple[Number, Number]:
        return 0.0, 0.0

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, _ = sketch.anchor(1.0)
        return [type(self)(jnp.exp(cumulative.log - age.log))]


class Weibull(Model):
    """H = (t / scale)^shape. The hazard falls if shape < 1 and rises if shape > 1.

    Args:
        shape: The Weibull slope, often written β.
        scale: The characteristic life η, by which 63.2% have failed.

    Examples:
        >>> model = jh.Weibull(shape=2.0, scale=100.0)
        >>> print(f"{model.survival(100):.4f}, {model.quantile(0.1):.2f}, {model.hazard_shape()}")
        0.3679, 32.46, increasing
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)

    def cumulative_hazard(self, t: Argument) -> Array:
        return (t / self.scale) ** self.shape

    def from_exponential(self, e: Argument) -> Array:
        return self.scale * e ** (1 / self.shape)

    @compiled
    def moment_generating(self, s: Values) -> Array:
        """The mean of exp(s T); inf where it does not exist."""
        push = broadcast(self, as_real(s) * self.scale)
        exists = (self.shape > 1) | (push <= 0) | ((self.shape == 1) & (push < 1))
        push = jnp.where(exists, push, 0.0)
        nodes, log_weight = half_line(push, 1 / 128, 16.0)
        # A strongly negative s leaves only the shortest lives, so the nodes move there.
        shrink = -self.shape * jnp.log(jnp.maximum(-push, 1))
        bent = jnp.exp(jnp.minimum((nodes.log + shrink) / self.shape, 60))
        exponent = push * bent - jnp.exp(nodes.log + shrink) + log_weight + shrink
        return checked(self, jnp.where(exists, jnp.exp(logsumexp(exponent, axis=0)), jnp.inf))

    def exact_moment(self, order: Number) -> Array:
        return jnp.exp(order * jnp.log(self.scale) + gammaln(1 + order / self.shape))

    def _trend(self) -> tuple[Number, Number]:
        return self.shape - 1, self.shape - 1

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, shape = sketch.anchor(self.shape)
        return [type(self)(shape, jnp.exp(age.log - cumulative.log / shape))]
