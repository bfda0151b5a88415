from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import nonnegative
from .._model.sketch import Sketch
from .._numerics.types import Argument, Array, Parameter


class LinearHazard(Model):
    """h = a + 2 b t, so H = a t + b t^2 (Farmelo 1970). Either of a and b may be 0.

    Args:
        a: The hazard at age 0.
        b: Half its slope.
    """

    a: Parameter = nonnegative(time=-1)
    b: Parameter = nonnegative(time=-2)

    def requirements(self) -> dict[str, Array]:
        return {"a or b above 0": self.a + self.b > 0}

    def cumulative_hazard(self, t: Argument) -> Array:
        return (self.a + self.b * t) * t

    def from_exponential(self, e: Argument) -> Array:
        return 2 * e / (self.a + jnp.sqrt(self.a**2 + 4 * self.b * e))

    def _multipliers(self) -> tuple[str, ...]:
        return "a", "b"

    def starting_points(self, sketch: Sketch) -> list[Self]:
        flat, rising = sketch.anchor(1.0), sketch.anchor(2.0)
        a = jnp.exp(flat.cumulative.log - flat.age.log)
        b = jnp.exp(rising.cumulative.log - 2 * rising.age.log)
        return [type(self)(a / 2, b / 2)]
