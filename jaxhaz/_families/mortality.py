"""Hazards that are sums of exponentials in age."""

import itertools
from typing import Self

import jax.numpy as jnp

from .._model.base import Model
from .._model.contract import Trait
from .._model.domains import nonnegative, positive, real
from .._model.sketch import Sketch, for_each
from .._model.values import replaced
from .._numerics.precision import by_precision
from .._numerics.special import Logged, accrued, log1p_ratio
from .._numerics.types import Argument, Array, Number, Parameter


def _level(sketch: Sketch, growth: Number) -> Array:
    """The rate at age 0 with which a hazard that grows so would expect the failures seen."""
    t = jnp.exp(sketch.log_time)
    return (
        sketch.failed.sum()
        / jnp.where(sketch.weight > 0, sketch.weight * accrued(jnp.asarray(growth), t), 0).sum()
    )


def _wall(step: Sketch) -> tuple[Array, Array]:
    """The growth and the rate of a hazard that is next to nothing until this sketch's failures."""
    age, _, slope = step.anchor()
    slope = jnp.minimum(slope, by_precision(slope, 300.0, 40.0))
    return slope / age.value, slope / age.value * jnp.exp(-slope)


class Gompertz(Model):
    """h = rate exp(shape t). If shape < 0, a share exp(rate / shape) never fails.

    Args:
        shape: The growth of the log hazard per unit of time, of either sign.
        rate: The hazard at age 0.
    """

    shape: Parameter = real(time=-1)
    rate: Parameter = positive(time=-1)

    _tries = 1

    def cumulative_hazard(self, t: Argument) -> Array:
        return self.rate * accrued(self.shape, t)

    def _time(self, e: Logged) -> Logged:
        x = e.value / self.rate
        never = self.shape * x <= -1
        time = Logged.of(x * log1p_ratio(jnp.where(never, 0.0, self.shape * x)))
        return Logged(*(jnp.where(never, jnp.inf, x) for x in time))

    def _trend(self) -> tuple[Number, Number]:
        return self.shape, self.shape

    def starting_points(self, sketch: Sketch) -> list[Self]:
        age, _, slope = sketch.anchor()
        top = sketch.longest.value
        shapes = [
            0 * top,
            jnp.minimum((slope - 1) / age.value, 50 / top),
            -5 / sketch.first_failure.value,
        ]
        shapes = [jnp.where(jnp.isnan(self.shape), shape, self.shape) for shape in shapes]
        return [type(self)(shape, _level(sketch, shape)) for shape in shapes]


class GompertzMakeham(Model):
    """h = constant + rate exp(shape t), with shape > 0.

    Args:
        shape: The growth of the ageing part, per unit of time.
        rate: That part at age 0.
        constant: The part that age does not change. It may be 0.
    """

    shape: Parameter = positive(time=-1)
    rate: Parameter = positive(time=-1)
    constant: Parameter = nonnegative(time=-1)

    def _traits(self) -> Trait:
        return Trait.SPIKES

    def cumulative_hazard(self, t: Argument) -> Array:
        return self.constant * t + self.rate * accrued(self.shape, t)

    def _stepping(self, step: Sketch) -> list[Self]:
        return [type(self)(*_wall(step), self.constant)]

    def starting_points(self, sketch: Sketch) -> list["GompertzMakeham"]:
        def start(steepness: Array, share: Array) -> GompertzMakeham:
            shape = steepness / sketch.longest.value
            return type(self)(
                shape, share * _level(sketch, shape), (1 - share) * _level(sketch, 0.0)
            )

        # A few late failures close together can hold a maximum that is all but a wall.
        walls = [(x * by_precision(sketch.log_time, 1, 0.15), 0.02) for x in (40, 120, 300)]
        smooth = itertools.product((1, 4, 15), (0.5, 0.1, 0.95))
        return for_each(start, [*walls, *smooth], sketch.weight.dtype)


class Siler(Model):
    """h = early exp(-decay t) + random + wearout exp(growth t): the bathtub of mortality.

    Args:
        early: The falling part at age 0. It may be 0.
        decay: How fast that part falls.
        random: The constant part. It may be 0.
        wearout: The rising part at age 0.
        growth: How fast that part rises.
    """

    early: Parameter = nonnegative(time=-1)
    decay: Parameter = positive(time=-1)
    random: Parameter = nonnegative(time=-1)
    wearout: Parameter = positive(time=-1)
    growth: Parameter = positive(time=-1)

    def _traits(self) -> Trait:
        return Trait.SPIKES

    def cumulative_hazard(self, t: Argument) -> Array:
        young, old = accrued(-self.decay, t), accrued(self.growth, t)
        return self.early * young + self.random * t + self.wearout * old

    def _stepping(self, step: Sketch) -> list[Self]:
        growth, wearout = _wall(step)
        return [replaced(self, wearout=wearout, growth=growth)]

    def starting_points(self, sketch: Sketch) -> list["Siler"]:
        def start(lateness: Array, steepness: Array, share: Array) -> Siler:
            first, typical = sketch.first_failure.log, sketch.typical.log
            decay = jnp.exp(lateness * (first - typical) - first)
            growth = steepness / sketch.longest.value
            flat = (1 - share) / 2 * _level(sketch, 0.0)
            return type(self)(
                share * _level(sketch, -decay),
                decay,
                flat,
                (1 - share) / 2 * _level(sketch, growth),
                growth,
            )

        settings = [
            (lateness, steepness, share)
            for lateness, share in [(1, 0.0), (0.1, 0.1), (0.6, 0.25), (1, 0.5)]
            for steepness in (1, 3, 8, 25)
        ]
        return for_each(start, settings, sketch.weight.dtype)
