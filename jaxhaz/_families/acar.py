"""Acar's (1978) other lifetimes that are an exponential X, bent."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from .._model.base import Model
from .._model.domains import fraction, nonnegative, positive
from .._model.sketch import Sketch, for_each
from .._numerics.batching import choose
from .._numerics.precision import epsilon
from .._numerics.special import Logged, log1p, softplus
from .._numerics.types import Argument, Array, Number, Parameter
from .bathtub import AcarBathtub


class AcarConstruction(Model):
    """T = X L(X) R(X), for X exponential with the given `rate`, and your own L and R.

    Subclass it, declare more parameters, and write `left`, which rises to 1 and shortens the
    early lives, and `right`, which falls from 1 and shortens the late ones. T must rise with X,
    or it is no quantile function: concrete values are refused, and traced ones give NaN.

    Args:
        rate: Of X.
    """

    rate: Parameter = positive(time=-1)

    def left(self, x: Array) -> Number:
        """L(x), which rises to 1. By default it is 1."""
        return 1.0

    def right(self, x: Array) -> Number:
        """R(x), which falls from 1. By default it is 1."""
        return 1.0

    def from_exponential(self, e: Argument) -> Array:
        x = e / self.rate
        return x * self.left(x) * self.right(x)


class AcarGammaBathtub(Model):
    """T = alpha X^2 / ((1 + alpha X)(1 + beta X)^gamma), for X exponential with this `rate`.

    At gamma = 1 it is `AcarBathtub`. Below, no age is the last: the tail is a Weibull's of shape
    1 / (1 - gamma). At alpha = beta the family folds over, and has no Wald errors.

    Args:
        rate: Acar's lambda.
        alpha: The larger it is, the sooner early failures die away.
        beta: The larger it is, the sooner wear-out begins. It may be 0.
        gamma: The strength of wear-out, in (0, 1].
    """

    rate: Parameter = positive(time=-1)
    alpha: Parameter = positive(time=-1)
    beta: Parameter = nonnegative(time=-1)
    gamma: Parameter = fraction(closed=1.0)

    def _time(self, e: Logged) -> Logged:
        log_x = e.log - jnp.log(self.rate)
        early = softplus(-log_x - jnp.log(self.alpha))
        return Logged.exp(log_x - early - self.gamma * log1p(self.beta / self.rate * e.value))

    def canonical(self) -> Self:
        plain = AcarBathtub(self.rate, self.alpha, self.beta).canonical()
        mirror = type(self)(plain.rate, plain.alpha, plain.beta, self.gamma)
        return choose((self.gamma == 1) | self._on_fold().any(), mirror, self)

    def _on_fold(self) -> Array:
        closed = jnp.abs(self.beta / self.alpha - 1) < epsilon(self.beta) ** 0.5
        return closed & np.array([True, True, True, False])

    def starting_points(self, sketch: Sketch) -> list["AcarGammaBathtub"]:
        age, cumulative, _ = sketch.anchor()
        longest = sketch.longest.value

        def start(power: Array, early: Array, late: Array) -> AcarGammaBathtub:
            """With alpha X and beta X chosen at the anchor, X follows from the age there."""
            power = jnp.where(jnp.isnan(self.gamma), power, self.gamma)
            early, late = (x * age.value / longest for x in (early, late))
            x = age.value * (1 + 1 / early) * (1 + late) ** power
            beta = jnp.where(power < 1, late / x, jnp.minimum(late / x, 0.9 / longest))
            return type(self)(cumulative.value / x, early / x, beta, power)

        # The likelihood is nearly mirrored about alpha = beta, so each side can hold a maximum.
        sides = [(0.5, 10), (3, 40), (6, 3), (0.6, 0.3), (6, 0.3), (60, 3)]
        endless_beta = [(1, 1000), (8, 1000)]
        settings = [(gamma, *x) for x in endless_beta + sides for gamma in (0.85, 0.5, 0.97)]
        return for_each(start, settings, longest.dtype)


class AcarDecreasing(Model):
    """T = X (1 + c X), for X exponential with this `rate`: h = rate / sqrt(1 + 4 c t).

    Args:
        rate: The hazard at age 0.
        c: How fast it falls. At 0 the law is the exponential.
    """

    rate: Parameter = positive(time=-1)
    c: Parameter = nonnegative(time=-1)

    _tries = 3

    def cumulative_hazard(self, t: Argument) -> Array:
        return 2 * self.rate * t / (1 + jnp.sqrt(1 + 4 * self.c * t))

    def from_exponential(self, e: Argument) -> Array:
        x = e / self.rate
        return x * (1 + self.c * x)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, cumulative, _ = sketch.anchor()
        rate = cumulative.value / age.value
        bends = 0.0, 0.03, 0.2, 1.0, 8.0, 60.0, 500.0
        return [type(self)(rate * (1 + k), k * (1 + k) / age.value) for k in bends]
