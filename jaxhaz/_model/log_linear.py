from typing import Self

import jax.numpy as jnp

from .._numerics.precision import Array
from .._numerics.special import Logged
from .base import Model
from .hazards import Hazards


class LogLinear(Model):
    """A family in which z = slope (log T - centre) follows one law, whose density is log-concave.

    By default its parameters are `shape`, the slope, and `scale`, the exponential of the centre.
    """

    _tries = 1

    @staticmethod
    def _standard(z: Array) -> Hazards:
        raise NotImplementedError

    def _line(self) -> tuple[Array, Array]:
        """The slope and the centre."""
        return self.params["shape"], jnp.log(self.params["scale"])

    def _on_line(self, slope: Array, centre: Array) -> Self:
        return self._replaced(shape=slope, scale=jnp.exp(centre))

    def _at(self, age: Logged) -> Hazards:
        slope, centre = self._line()
        at = self._standard(slope * (age.log - centre))
        return at._replace(log_hazard=at.log_hazard + (jnp.log(slope) - age.log))
