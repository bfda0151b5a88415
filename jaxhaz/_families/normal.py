from typing import Self

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logsumexp

from .._model.base import Model
from .._model.contract import Trait
from .._model.domains import log_time, positive, real
from .._model.hazards import Hazards
from .._model.sketch import Sketch
from .._numerics import normal
from .._numerics.quadrature import gauss_legendre
from .._numerics.special import Logged, log1mexp
from .._numerics.types import Argument, Array, Number, Parameter


def _standard(z: Array, log_slope: Array) -> Hazards:
    """The hazards of a lifetime that a map with this slope turns into a standard normal z."""
    log_hazard, cumulative = normal.hazards(z)
    return Hazards(log_hazard + log_slope, cumulative, normal.log_cumulative_hazard(z))


def _matching(sketch: Sketch) -> tuple[Logged, Array, Array]:
    """An age, with the normal score there and the spread of log T that the data suggest."""
    age, cumulative, slope = sketch.anchor().tempered()
    # A logistic approximation is close enough to start from.
    z = jnp.clip(jnp.log(jnp.expm1(cumulative.value)) / 1.7, -jnp.sqrt(2 * abs(cumulative.log)), 6)
    return age, z, jnp.exp(normal.hazards(z)[0] - normal.log_cumulative_hazard(z)) / slope


class LogNormal(Model):
    """log T is normal with mean `mu` and standard deviation `sigma`.

    Args:
        mu: The log of the median life.
        sigma: Above 0.
    """

    mu: Parameter = log_time()
    sigma: Parameter = positive(time=0)

    def cumulative_hazard(self, t: Argument) -> Array:
        return -log_ndtr((self.mu - jnp.log(t)) / self.sigma)

    def _time(self, e: Logged) -> Logged:
        return Logged.exp(self.mu + self.sigma * normal.quantile(e.log))

    def exact_moment(self, order: Number) -> Array:
        return jnp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def _central_moment(self, order: int) -> Array:
        v = jnp.expm1(self.sigma**2)
        shape = {2: v, 3: v**2 * (v + 3), 4: v**2 * (3 + v * (16 + v * (15 + v * (6 + v))))}
        return shape[order] * self.exact_moment(1.0) ** order

    def _trend(self) -> tuple[Number, Number]:
        return 1.0, -1.0

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, z, sigma = _matching(sketch)
        return [type(self)(age.log - sigma * z, sigma)]


def _location_and_spread(sketch: Sketch) -> tuple[Array, Array]:
    age, z, log_spread = _matching(sketch)
    sigma = jnp.maximum(
        age.value * jnp.minimum(log_spread, 1), (sketch.longest.value - age.value) / 6
    )
    return age.value - sigma * z, sigma


class Normal(Model):
    """T is normal, so some lifetimes are negative, and the survival at 0 is below 1.

    Args:
        mu: The mean life.
        sigma: Its standard deviation.
    """

    mu: Parameter = real(time=1)
    sigma: Parameter = positive(time=1)

    def _traits(self) -> Trait:
        return Trait.NEGATIVE_TIMES

    def cumulative_hazard(self, t: Argument) -> Array:
        return -log_ndtr((self.mu - t) / self.sigma)

    def _time(self, e: Logged) -> Logged:
        return Logged.of(self.mu + self.sigma * normal.quantile(e.log))

    def starting_points(self, sketch: Sketch) -> list[Self]:
        return [type(self)(*_location_and_spread(sketch))]


class TruncatedNormal(Model):
    """A normal with parameters `mu` and `sigma`, given that it is positive.

    Args:
        mu: The mean before truncation, of either sign.
        sigma: The standard deviation before truncation.
    """

    mu: Parameter = real(time=1)
    sigma: Parameter = positive(time=1)

    def _at(self, age: Logged) -> Hazards:
        start, width = -self.mu / self.sigma, age.value / self.sigma
        end = _standard(start + width, -jnp.log(self.sigma))
        # Over a short stretch the difference of two cumulative hazards cancels: integrate.
        short = width < 0.3 * jnp.where(start > 0, 1 + start, 1 / (1 + jnp.abs(start)))
        nodes, weights = gauss_legendre(5, width + start)
        inner = normal.hazards(start + nodes * jnp.where(short, width, 0.0))[0]
        integral = logsumexp(inner, axis=0, b=weights) + age.log - jnp.log(self.sigma)
        gap = jnp.where(short, 1.0, end.log_cumulative - normal.log_cumulative_hazard(start))
        difference = end.log_cumulative + log1mexp(gap)
        return Hazards.of_logs(end.log_hazard, jnp.where(short, integral, difference))

    def starting_points(self, sketch: Sketch) -> list[Self]:
        mu, sigma = _location_and_spread(sketch)
        return [type(self)(mu, sigma), type(self)(-2 * sigma, 2 * sigma)]
