"""Acar's (1978) bathtub, in its identifiable form and in his own parameters."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._model.base import Model
from .._model.contract import hazards_at, last_age, time_at
from .._model.domains import nonnegative, positive, wearing_out
from .._model.hazards import Hazards
from .._model.sketch import Sketch, for_each
from .._model.values import broadcast
from .._numerics.elementwise import with_results
from .._numerics.linalg import inverse
from .._numerics.precision import as_real, epsilon, is_traced, namespace
from .._numerics.special import Logged, log, reciprocal
from .._numerics.sums import total
from .._numerics.types import Array, Arrays, Number, Parameter, Values


@jax.custom_jvp
@with_results(3)
def _solved(early: Array, random: Array, wearout: Array, t: Array) -> Arrays:
    """The root H of early + random H + wearout H^2 = H^2 / t; its slope in `early`; and the log
    of its slope in log t."""
    left = 1 - wearout * t
    gap = jnp.sqrt(t) * jnp.sqrt(random * (random * t) + 4 * early * left)
    root = (random * t + gap) / (2 * left)
    slope = t / gap
    return root, slope, log(root * (root * slope * (1 / t)))


def _solved_slopes(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    """Implicit differentiation of that equation is half the work of going through its solution."""
    _, _, wearout, t = primals
    root, slope, log_rise = _solved(*primals)
    early, random, pull = (0.0 if isinstance(x, SymbolicZero) else x for x in tangents[:3])
    inverse = reciprocal(t)
    stretch: Number = 0.0
    if not isinstance(tangents[3], SymbolicZero):
        stretch = tangents[3] * inverse
        pull += stretch * inverse  # The equation holds t only as 1 / t - wearout.
    d_root = slope * (early + root * (random + root * pull))
    d_log_slope = slope * (random + 2 * (root * pull - (inverse - wearout) * d_root))
    d_log_rise = 2 * d_root * reciprocal(root) + d_log_slope - stretch
    return (root, slope, log_rise), (d_root, slope * d_log_slope, d_log_rise)


_solved.defjvp(_solved_slopes, symbolic_zeros=True)


class Bathtub(Model):
    """1 / T = early / E^2 + random / E + wearout, for a unit exponential E.

    `early` makes the hazard fall from infinity at first, `random` sets its floor, and `wearout`
    makes it rise to infinity at the limiting age 1 / wearout. Any of them may be 0.

    Args:
        early: The strength of early failures, as a rate.
        random: The rate of random failures.
        wearout: The reciprocal of the limiting age.

    Examples:
        >>> model = jh.Bathtub(early=0.01, random=0.1, wearout=0.05)
        >>> print(model.hazard_shape(), model.limiting_age())
        bathtub 20.0
    """

    early: Parameter = nonnegative(time=-1)
    random: Parameter = nonnegative(time=-1)
    wearout: Parameter = wearing_out()

    _tries = 2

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

    def requirements(self) -> dict[str, Array]:
        return {"early or random above 0": self.early + self.random > 0}

    def _at(self, age: Logged) -> Hazards:
        ended = self.wearout * age.value >= 1
        wearout = jnp.where(ended, 0.0, self.wearout)
        given = jnp.broadcast_arrays(self.early, self.random, wearout, age.value)
        cumulative, _, log_rise = _solved(*given)
        return Hazards.of(log_rise - age.log, cumulative).ended(ended)

    def _time(self, e: Logged) -> Logged:
        x = e.value
        return Logged.of(x * (1 / (self.early * (1 / x) + self.random + self.wearout * x)))

    def _end(self) -> Array:
        return broadcast(self, 1 / self.wearout)

    def _trend(self) -> tuple[Number, Number]:
        return -self.early, self.wearout

    def starting_points(self, sketch: Sketch) -> list["Bathtub"]:
        """The likelihood often has a maximum with few early failures or none, and another
        with many."""
        age, cumulative, _ = sketch.anchor()
        t, first = jnp.exp(sketch.log_time), sketch.first_failure.value

        def start(share: Array, reach: Array) -> Bathtub:
            wearout = jnp.where(jnp.isnan(self.wearout), reach / sketch.longest.value, self.wearout)
            rest = (1 / age.value - wearout) * cumulative.value
            few = jnp.minimum(rest * first / cumulative.value / 3, 0.02)
            share = jnp.where(jnp.isnan(share), few, share)
            rough = Bathtub(share * rest * cumulative.value, (1 - share) * rest, wearout)
            expected = jnp.where(sketch.weight > 0, hazards_at(rough, Logged.of(t)).cumulative, 0.0)
            factor = total(sketch.failed) / total(sketch.weight * expected)
            return type(self)(rough.early * factor**2, rough.random * factor, wearout)

        # The share owed to early failures (NaN for about one), and the share of the support that
        # the data reach. Of the choices tried on simulated samples, these missed fewest maxima.
        near_edges = (0, 0.5), (0, 0.65), (jnp.nan, 0.5), (0.1, 0.95), (0.55, 0.95), (1, 0.95)
        inside = (jnp.nan, 0.88), (0.06, 0.78), (0.1, 0.5), (0.2, 0.65), (0.35, 0.65), (0.55, 0.88)
        return for_each(start, [*near_edges, (1, 0.995), *inside, (0.4, 0.05)], t.dtype)

    def _near(self, e: Array, t: Array, weight: Array) -> Self:
        """Close to the least-squares bathtub: the same fit, made linear in 1 / T."""
        t, unit = t / t.max(), t.max()
        design = jnp.stack([t / e, t, t * e]) * (t / e)
        gram = (weight * design[:, None] * design[None]).sum(-1)
        found = inverse(gram) @ (weight * design * t).sum(-1)
        floor = jnp.array([0.0, 0.01, 0.0], t.dtype) * jnp.abs(found).max()
        return type(self)(*jnp.nan_to_num(jnp.maximum(found, floor), nan=1.0) / unit)


class AcarBathtub(Model):
    """T = alpha X^2 / ((1 + alpha X)(1 + beta X)), for X exponential with the given `rate`.

    Exchanging the two factors gives other values for the same law, so fits report alpha >= beta.
    Where they meet, the family has an edge with no Wald errors. `Bathtub` contains this family
    and goes on past that edge.

    Args:
        rate: Acar's lambda.
        alpha: The larger it is, the sooner early failures die away.
        beta: The reciprocal of the limiting age. It may be 0.
    """

    rate: Parameter = positive(time=-1)
    alpha: Parameter = positive(time=-1)
    beta: Parameter = wearing_out()

    @classmethod
    def from_rho(cls, rho1: Values, rho2: Values, rho3: Values) -> Self:
        """From the form that Acar fits: rho = (1, alpha, beta) / rate.

        Args:
            rho1: 1 / rate.
            rho2: alpha / rate.
            rho3: beta / rate.
        """
        rho1 = as_real(rho1)
        return cls(1 / rho1, as_real(rho2) / rho1, as_real(rho3) / rho1)

    @property
    def rho(self) -> tuple[Array, Array, Array]:
        """The parameters in the form that Acar fits: see `from_rho`."""
        return 1 / self.rate, self.alpha / self.rate, self.beta / self.rate

    def _through(self, e: Array, t: Array) -> "AcarBathtub":
        return self.to_bathtub()._through(e, t).to_acar()

    def to_bathtub(self) -> Bathtub:
        """The same law as a `Bathtub`."""
        ratio = self.rate / self.alpha
        return Bathtub(self.rate * ratio, self.rate + self.beta * ratio, self.beta)

    def _at(self, age: Logged) -> Hazards:
        return hazards_at(self.to_bathtub(), age)

    def _time(self, e: Logged) -> Logged:
        return time_at(self.to_bathtub(), e)

    def _end(self) -> Array:
        return last_age(self.to_bathtub())

    def canonical(self) -> Self:
        # The law moves with the square of the gap, so closing a small one changes nothing.
        ratio = self.beta / self.alpha
        closed = jnp.abs(ratio - 1) < epsilon(ratio) ** 0.3
        factor = jnp.where(closed, jnp.sqrt(ratio), jnp.maximum(ratio, 1))
        alpha = jnp.where(closed, self.beta, self.alpha * factor**2)
        return type(self)(self.rate * factor, alpha, self.beta)

    def _on_fold(self) -> Array:
        return jnp.full(3, jnp.abs(self.alpha - self.beta) < 100 * epsilon(self.beta) * self.alpha)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        starts = []
        for tub in Bathtub(jnp.nan, jnp.nan, self.beta).starting_points(sketch):
            rate = jnp.maximum(0.8 * tub.random, jnp.sqrt(tub.early * tub.wearout) / 2)
            alpha = rate / jnp.maximum(tub.early / rate, 1e-3 * sketch.first_failure.value * rate)
            starts += [type(self)(rate, jnp.maximum(alpha, 2 * tub.wearout), tub.wearout)]
        return starts
