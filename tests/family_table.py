"""Every family, beside its cumulative hazard in mpmath. A new row inherits all of test_families."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import mpmath as mp

import jaxhaz as jh

mp.mp.dps = 60


@dataclasses.dataclass
class Case:
    model: jh.Model
    cumulative: Callable  # Of t and the parameters, in the order of `model.params`.
    name: str = ""
    kinks: tuple = ()
    scales: bool = True  # Whether the family is the same in every unit of time.

    def __str__(self):
        return self.name or type(self.model).__name__


class ByCumulativeHazard(jh.Model):
    shape: float = jh.positive()
    scale: float = jh.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape


class ByHazard(jh.Model):
    shape: float = jh.positive()
    scale: float = jh.positive()

    def hazard(self, t):
        return self.shape / self.scale * (t / self.scale) ** (self.shape - 1)


class ByMap(jh.Model):
    shape: float = jh.positive()
    scale: float = jh.positive()

    def from_exponential(self, e):
        return self.scale * jnp.log1p(e) ** (1 / self.shape)


def weibull(t, shape, scale):
    return (t / scale) ** shape


def loglog(t, shape, scale):
    return mp.expm1((t / scale) ** shape)


def normal(z):
    return -mp.log(mp.ncdf(-z)) if z > 0 else -mp.log1p(-mp.ncdf(z))


def bathtub(t, early, random, wearout):
    d = 1 / t - wearout
    return (random + mp.sqrt(random**2 + 4 * early * d)) / (2 * d) if d > 0 else mp.inf


def acar(t, rate, alpha, beta):
    root = mp.sqrt((alpha - beta) ** 2 * t**2 + 4 * alpha * t)
    return (
        rate * ((alpha + beta) * t + root) / (2 * alpha * (1 - beta * t))
        if beta * t < 1
        else mp.inf
    )


CASES = [
    Case(jh.Exponential(0.2), lambda t, rate: rate * t),
    Case(jh.Weibull(1.5, 8.0), weibull),
    Case(jh.LogNormal(1.5, 0.7), lambda t, mu, sigma: normal((mp.log(t) - mu) / sigma)),
    Case(jh.LinearHazard(0.1, 0.01), lambda t, a, b: a * t + b * t**2),
    Case(jh.Loglog(0.7, 9.0), loglog),
    Case(jh.Bathtub(0.01, 0.1, 0.05), bathtub),
    Case(jh.AcarBathtub(0.1, 1.0, 0.05), acar),
    Case(ByCumulativeHazard(1.5, 8.0), weibull),
    Case(ByHazard(0.6, 5.0), weibull),
    Case(ByMap(1.3, 9.0), loglog),
]
