"""Acar's (1978) bathtub, in its identifiable form and in his own parameters."""

from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.domains import nonnegative, positive
from .._model.hazards import Hazards
from .._model.sketch import Sketch
from .._numerics.precision import Array, as_real, epsilon, is_traced, namespace
from .._numerics.special import Logged, log


class Bathtub(Model):
    """1 / T = early / E^2 + random / E + wearout, for a unit exponential E.

    `early` makes the hazard fall from infinity at first, `random` sets its floor, and `wearout`
    makes it rise to infinity at the limiting age 1 / wearout. Any of them may be 0.
    """

    early: Array = nonnegative(time=-1)
    random: Array = nonnegative(time=-1)
    wearout: Array = nonnegative(time=-1)

    def to_acar(self) -> "AcarBathtub":
        """The same law in Acar's parameters, if early > 0 and random^2 >= 4 early wearout."""
        xp = namespace(self)
        gap = self.random**2 - 4 * self.early * self.wearout
        inside = (self.early > 0) & (self.random > 0) & (gap >= -8 * epsilon(gap) * self.random**2)
        if not is_traced(inside) and not inside.all():
            raise ValueError(
                f"{self!r} is outside Acar's family, which needs early > 0 and "
                "random^2 >= 4 early wearout. Keep it as a Bathtub."
            )
        rate = xp.where(inside, self.random + xp.sqrt(xp.maximum(gap, 0)), xp.nan) / 2
        return AcarBathtub(rate, rate * (rate / self.early), self.wearout)

    def _through(self, e: Array, t: Array) -> Self:
        """The bathtub with ages t at exponentials e: the equations are linear. NaN if none."""
        x, y = 1 / e, 1 / t
        slopes = jnp.diff(y) / jnp.diff(x)
        early = (slopes[1] - slopes[0]) / (x[2] - x[0])
        random = slopes[0] - early * (x[0] + x[1])
        found = jnp.stack([early, random, y[2] - x[2] * (random + early * x[2])])
        rounding = 100 * epsilon(y) * y.min()
        return type(self)(*jnp.where(found < -rounding, jnp.nan, jnp.maximum(found, 0)))

    def _requirements(self) -> dict[str, Array]:
        return {"early or random above 0": self.early + self.random > 0}

    def _at(self, age: Logged) -> Hazards:
        t = age.value
        ended = self.wearout * t >= 1
        left = jnp.where(ended, 1.0, 1 - self.wearout * t)
        root = jnp.sqrt(t) * jnp.sqrt(self.random * (self.random * t) + 4 * self.early * left)
        cumulative = (self.random * t + root) / (2 * left)
        log_cumulative = log(cumulative)
        log_hazard = log(cumulative * (cumulative / root)) - age.log
        return Hazards(log_hazard, cumulative, log_cumulative).ended(ended)

    def _time(self, e: Logged) -> Logged:
        x = e.value
        return Logged.of(x / (self.early / x + self.random + self.wearout * x))

    def _end(self) -> Array:
        return self._broadcast(1 / self.wearout)

    def _starts(self, sketch: Sketch) -> list[Self]:
        age, cumulative, _ = sketch.anchor()
        starts = []
        for reach in (0.2, 0.7, 0.95):
            wearout = jnp.where(jnp.isnan(self.wearout), reach / sketch.longest.value, self.wearout)
            rest = (1 / age.value - wearout) * cumulative.value
            for share in (0.05, 0.6):
                starts += [type(self)(share * rest * cumulative.value, (1 - share) * rest, wearout)]
        return starts


class AcarBathtub(Model):
    """T = alpha X^2 / ((1 + alpha X)(1 + beta X)), for X exponential with the given `rate`.

    Exchanging the two factors gives other values for the same law, so fits report alpha >= beta.
    Where they meet, the family has an edge with no Wald errors. `Bathtub` contains this family
    and goes on past that edge.
    """

    rate: Array = positive(time=-1)
    alpha: Array = positive(time=-1)
    beta: Array = nonnegative(time=-1)

    _tries = 2

    @classmethod
    def from_rho(cls, rho1: Array, rho2: Array, rho3: Array) -> Self:
        """From the form that Acar fits: rho = (1, alpha, beta) / rate."""
        rho1 = as_real(rho1)
        return cls(1 / rho1, as_real(rho2) / rho1, as_real(rho3) / rho1)

    @property
    def rho(self) -> tuple[Array, Array, Array]:
        return 1 / self.rate, self.alpha / self.rate, self.beta / self.rate

    def _through(self, e: Array, t: Array) -> "AcarBathtub":
        return self.to_bathtub()._through(e, t).to_acar()

    def to_bathtub(self) -> Bathtub:
        """The same law as a `Bathtub`."""
        ratio = self.rate / self.alpha
        return Bathtub(self.rate * ratio, self.rate + self.beta * ratio, self.beta)

    def _at(self, age: Logged) -> Hazards:
        return self.to_bathtub()._at(age)

    def _time(self, e: Logged) -> Logged:
        return self.to_bathtub()._time(e)

    def _end(self) -> Array:
        return self.to_bathtub()._end()

    def _canonical(self) -> Self:
        # The law moves with the square of the gap, so closing a small one changes nothing.
        ratio = self.beta / self.alpha
        closed = jnp.abs(ratio - 1) < epsilon(ratio) ** 0.3
        factor = jnp.where(closed, jnp.sqrt(ratio), jnp.maximum(ratio, 1))
        alpha = jnp.where(closed, self.beta, self.alpha * factor**2)
        return type(self)(self.rate * factor, alpha, self.beta)

    def _on_fold(self) -> Array:
        return jnp.full(3, jnp.abs(self.alpha - self.beta) < 100 * epsilon(self.beta) * self.alpha)

    def _starts(self, sketch: Sketch) -> list[Self]:
        starts = []
        for tub in Bathtub(jnp.nan, jnp.nan, self.beta)._starts(sketch):
            rate = 0.8 * tub.random
            starts += [
                type(self)(
                    rate, jnp.maximum(rate * (rate / tub.early), 2 * tub.wearout), tub.wearout
                )
            ]
        return starts
