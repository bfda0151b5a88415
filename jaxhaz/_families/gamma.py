from typing import Self

import jax.numpy as jnp
from jax.scipy.special import gammaincc, gammaln

from .._model import moments
from .._model.base import Model
from .._model.domains import log_time, positive, real
from .._model.hazards import Hazards
from .._model.sketch import Sketch
from .._model.values import unchecked
from .._numerics import gamma
from .._numerics.special import Logged, exp_remainder, log1p_ratio
from .._numerics.types import Argument, Array, Number, Parameter
from .normal import LogNormal


class Gamma(Model):
    """T / scale has the gamma law: its density is x^(shape - 1) exp(-x) / Γ(shape).

    Args:
        shape: The hazard falls if it is below 1, and rises if it is above.
        scale: The mean life is shape · scale.
    """

    shape: Parameter = positive(time=0)
    scale: Parameter = positive(time=1)

    def cumulative_hazard(self, t: Argument) -> Array:
        return -jnp.log(gammaincc(self.shape, t / self.scale))

    def exact_moment(self, order: Number) -> Array:
        return self.scale**order * jnp.exp(gammaln(self.shape + order) - gammaln(self.shape))

    def _central_moment(self, order: int) -> Array:
        return self.shape * {2: 1, 3: 2, 4: 3 * self.shape + 6}[order] * self.scale**order

    def _trend(self) -> tuple[Number, Number]:
        return self.shape - 1, self.shape - 1

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, slope = sketch.anchor()
        # In the left tail the shape is the Weibull's; in the middle, nearer its square.
        power = 1 + 0.8 * jnp.minimum(2 * cumulative.value, 1) ** 0.15
        shape = jnp.where(jnp.isnan(self.shape), slope**power, self.shape)
        mean = jnp.exp(age.log - cumulative.log / slope + gammaln(1 + 1 / slope))
        return [type(self)(shape, mean / shape)]


class GeneralizedGamma(Model):
    """Prentice's form: exp(q (log T - mu) / sigma) / q^2 has the gamma law of shape 1 / q^2.

    q = 1 is the Weibull, q = 0 the lognormal, and q = sigma the gamma. Small samples often
    favour a limit, a power or Pareto law: a fit that passes |q| = 50 has NO_SOLUTION.

    Args:
        mu: The location of log T.
        sigma: Its spread.
        q: The shape, of either sign.
    """

    mu: Parameter = log_time()
    sigma: Parameter = positive(time=0)
    q: Parameter = real(time=0)

    _tries = 3

    def _at_limit(self) -> Array:
        return jnp.abs(self.q) > 50

    def _at(self, age: Logged) -> Hazards:
        w = (age.log - self.mu) * (1 / self.sigma)
        return Hazards(*gamma.hazards(w, self.q, -jnp.log(self.sigma) - age.log))

    def exact_moment(self, order: Number) -> Array:
        """Gamma(a + k) / Gamma(a) by Stirling's formula and its error, which holds at q = 0."""
        push = order * self.sigma
        exists = push * self.q > -1
        x = jnp.where(exists, push * self.q, 0.0)
        growth = jnp.log1p(x)
        main = (
            push**2 * log1p_ratio(x) ** 2 * (1 - (1 - growth) * exp_remainder(growth)) - growth / 2
        )
        error = gamma.stirling_error(self.q**2 / (1 + x)) - gamma.stirling_error(self.q**2)
        return jnp.where(exists, jnp.exp(order * self.mu + main + error), jnp.inf)

    def _central_moment(self, order: int) -> Array:
        return moments.central(self, order, wide=self.sigma * jnp.maximum(-self.q, 1) > 0.05)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, slope = sketch.anchor()
        (normal,) = unchecked(LogNormal).starting_points(sketch)
        first, last = sketch.first_failure.log, sketch.longest.log
        above, below = last - age.log + 0.1 / slope, age.log - first + 0.1 / slope
        return [
            type(self)(last + above / 20, above / cumulative.value**0.2 / 6, 6.0),
            type(self)(age.log - cumulative.log / slope, 1 / slope, 1.0),
            type(self)(normal.mu, normal.sigma, 0.4),
            type(self)(normal.mu, normal.sigma, 0.0),
            type(self)(normal.mu, normal.sigma, -0.7),
            type(self)(first, below / cumulative.value / 6, -6.0),
        ]
