from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import nonnegative
from .._model.hazards import Hazards
from .._model.sketch import Sketch
from .._numerics.precision import Array
from .._numerics.special import Logged, log


class LinearHazard(Model):
    """h = a + 2 b t, so H = a t + b t^2 (Farmelo 1970). Either of a and b may be 0."""

    a: Array = nonnegative(time=-1)
    b: Array = nonnegative(time=-2)

    def _requirements(self) -> dict[str, Array]:
        return {"a or b above 0": self.a + self.b > 0}

    def _at(self, age: Logged) -> Hazards:
        rise = self.b * age.value
        average = self.a + rise
        return Hazards(log(average + rise), average * age.value, log(average) + age.log)

    def _time(self, e: Logged) -> Logged:
        return Logged.of(2 * e.value / (self.a + jnp.sqrt(self.a**2 + 4 * self.b * e.value)))

    def _starts(self, sketch: Sketch) -> list[Self]:
        flat, rising = sketch.anchor(1.0), sketch.anchor(2.0)
        a = jnp.exp(flat.cumulative.log - flat.age.log)
        b = jnp.exp(rising.cumulative.log - 2 * rising.age.log)
        return [type(self)(a / 2, b / 2)]
