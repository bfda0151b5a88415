"""Every family, beside its cumulative hazard in mpmath. A new row inherits all of test_families."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import mpmath as mp
from scipy.optimize import brentq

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


def inverse(time_at, t):
    """Where an increasing map of the exponential reaches t."""
    gap = lambda x: mp.log(time_at(mp.exp(x)) / t)  # noqa: E731
    start = brentq(lambda x: float(gap(x)), -400, 400, xtol=1e-13)
    return mp.exp(mp.findroot(gap, (start, start + 1e-12), tol=1e-90, verify=False))


def acar_gamma(t, rate, alpha, beta, gamma):
    return rate * inverse(lambda x: alpha * x**2 / (1 + alpha * x) / (1 + beta * x) ** gamma, t)


class SharpTub(jh.AcarConstruction):
    alpha: float = jh.positive(time=-1)
    beta: float = jh.positive(time=-1)

    def left(self, x):
        return -jnp.expm1(-self.alpha * x)

    def right(self, x):
        return (1 + (self.beta * x) ** 4) ** -0.225


def sharp_tub(t, rate, alpha, beta):
    return rate * inverse(lambda x: -x * mp.expm1(-alpha * x) * (1 + (beta * x) ** 4) ** -0.225, t)


def truncated_normal(t, mu, sigma):
    with mp.workdps(200):
        return normal((t - mu) / sigma) - normal(-mu / sigma)


CASES = [
    Case(jh.AcarGammaBathtub(0.1, 2.0, 0.1, 0.8), acar_gamma),
    Case(SharpTub(0.1, 1.0, 0.08), sharp_tub),
    Case(
        jh.AcarDecreasing(0.3, 0.2), lambda t, rate, c: 2 * rate * t / (1 + mp.sqrt(1 + 4 * c * t))
    ),
    Case(
        jh.AdditiveBathtub(0.2, 0.3, 0.01, 0.05),
        lambda t, a, offset, b, rate: a * mp.log1p(t / offset) + b * t**2 / 2 + rate * t,
    ),
    Case(
        jh.AdditiveSquareBathtub(0.2, 0.5, 0.01, 0.05),
        lambda t, a, offset, b, rate: a * t / (offset * (t + offset)) + b * t**2 / 2 + rate * t,
    ),
    Case(jh.Normal(20.0, 2.0), lambda t, mu, sigma: normal((t - mu) / sigma)),
    Case(jh.TruncatedNormal(3.0, 4.0), truncated_normal),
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
