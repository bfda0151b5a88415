from typing import Self

import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp

from .._model.base import Model
from .._model.domains import positive
from .._model.hazards import Hazards
from .._model.log_linear import LogLinear
from .._model.sketch import Sketch
from .._numerics.precision import Array, compiled
from .._numerics.quadrature import half_line
from .._numerics.special import Logged


class Exponential(Model):
    """A constant hazard: H = rate t."""

    rate: Array = positive(time=-1)

    def _at(self, age: Logged) -> Hazards:
        log_rate = jnp.log(self.rate)
        return Hazards(
            log_rate + jnp.zeros_like(age.log), self.rate * age.value, log_rate + age.log
        )

    def _time(self, e: Logged) -> Logged:
        return Logged(e.value / self.rate, e.log - jnp.log(self.rate))

    def _moment(self, order: Array) -> Array:
        return jnp.exp(gammaln(1 + order) - order * jnp.log(self.rate))

    def _trend(self) -> tuple[Array, Array]:
        return 0.0, 0.0

    def _starts(self, sketch: Sketch) -> list[Self]:
        age, cumulative, _ = sketch.anchor(1.0)
        return [type(self)(jnp.exp(cumulative.log - age.log))]


class Weibull(LogLinear):
    """H = (t / scale)^shape. The hazard falls if shape < 1 and rises if shape > 1."""

    shape: Array = positive(time=0)
    scale: Array = positive(time=1)

    @compiled
    def moment_generating(self, s: Array) -> Array:
        """The mean of exp(s T); inf where it does not exist."""
        push = self._broadcast(s * self.scale)
        exists = (self.shape > 1) | (push <= 0) | ((self.shape == 1) & (push < 1))
        push = jnp.where(exists, push, 0.0)
        nodes, log_weight = half_line(push, 1 / 128, 16.0)
        # A strongly negative s leaves only the shortest lives, so the nodes move there.
        shrink = -self.shape * jnp.log(jnp.maximum(-push, 1))
        bent = jnp.exp(jnp.minimum((nodes.log + shrink) / self.shape, 60))
        exponent = push * bent - jnp.exp(nodes.log + shrink) + log_weight + shrink
        return self._checked(jnp.where(exists, jnp.exp(logsumexp(exponent, axis=0)), jnp.inf))

    @staticmethod
    def _standard(z: Array) -> Hazards:
        return Hazards.of_logs(z, z)

    def _time(self, e: Logged) -> Logged:
        return Logged.exp(jnp.log(self.scale) + e.log / self.shape)

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * jnp.log(self.scale) + gammaln(1 + order / self.shape))

    def _trend(self) -> tuple[Array, Array]:
        return self.shape - 1, self.shape - 1

    def _starts(self, sketch: Sketch) -> list[Self]:
        age, cumulative, shape = sketch.anchor(self.shape)
        return [type(self)(shape, jnp.exp(age.log - cumulative.log / shape))]
