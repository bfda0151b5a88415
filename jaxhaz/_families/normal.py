from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import positive, real
from .._model.hazards import Hazards
from .._model.sketch import Sketch
from .._numerics import normal
from .._numerics.precision import Array
from .._numerics.special import Logged


def _standard(z: Array, log_slope: Array) -> Hazards:
    """The hazards of a lifetime that a map with this slope turns into a standard normal z."""
    log_hazard, cumulative = normal.hazards(z)
    return Hazards(log_hazard + log_slope, cumulative, normal.log_cumulative_hazard(z))


def _matching(sketch: Sketch) -> tuple[Logged, Array, Array]:
    """An age, with the normal score there and the spread of log T that the data suggest."""
    age, cumulative, slope = sketch.anchor()
    # A logistic approximation is close enough to start from.
    z = jnp.clip(jnp.log(jnp.expm1(cumulative.value)) / 1.7, -jnp.sqrt(2 * abs(cumulative.log)), 6)
    return age, z, jnp.exp(normal.hazards(z)[0] - normal.log_cumulative_hazard(z)) / slope


class LogNormal(Model):
    """log T is normal with mean `mu` and standard deviation `sigma`."""

    mu: Array = real(time=0)
    sigma: Array = positive(time=0)

    def _at(self, age: Logged) -> Hazards:
        return _standard((age.log - self.mu) * (1 / self.sigma), -jnp.log(self.sigma) - age.log)

    def _time(self, e: Logged) -> Logged:
        return Logged.exp(self.mu + self.sigma * normal.quantile(e.log))

    def _moment(self, order: Array) -> Array:
        return jnp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _central_moment(self, order: int) -> Array:
        v = jnp.expm1(self.sigma**2)
        shape = {2: v, 3: v**2 * (v + 3), 4: v**2 * (3 + v * (16 + v * (15 + v * (6 + v))))}
        return shape[order] * self._moment(1.0) ** order

    def _starts(self, sketch: Sketch) -> list[Self]:
        age, z, sigma = _matching(sketch)
        return [type(self)(age.log - sigma * z, sigma)]
