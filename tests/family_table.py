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
        # The comparison hides the power law, which would spare it the quadrature.
        return jnp.where(t > 0, self.shape / self.scale * (t / self.scale) ** (self.shape - 1), 0)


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


def gamma(x, shape):
    """Minus the log of the upper incomplete gamma ratio."""
    if x > shape:
        return -mp.log(mp.gammainc(shape, x, mp.inf, regularized=True))
    return -mp.log1p(-mp.gammainc(shape, 0, x, regularized=True))


def of_cdf(log_cdf):
    return -mp.log(-mp.expm1(log_cdf)) if log_cdf > -1 else -mp.log1p(-mp.exp(log_cdf))


def log_cdf(cumulative):
    return -of_cdf(-cumulative)


def generalized_gamma(t, mu, sigma, q):
    if q == 0:
        return normal((mp.log(t) - mu) / sigma)
    upper = gamma(mp.exp(q * (mp.log(t) - mu) / sigma) / q**2, 1 / q**2)
    return upper if q > 0 else of_cdf(-upper)


def gompertz(t, shape, rate):
    return rate * mp.expm1(shape * t) / shape


def piecewise(t, *rates):
    return sum(
        rate * max(min(t, b) - a, 0)
        for rate, a, b in zip(rates, [0, 2, 5], [2, 5, mp.inf], strict=True)
    )


def royston_parmar(t, level, first, last):
    """In the paper's own basis, with knots at 1, 4 and 12."""
    x, (low, knot, high) = mp.log(t), (0, mp.log(4), mp.log(12))
    share = (high - knot) / (high - low)
    basis = (
        max(x - knot, 0) ** 3 - share * max(x - low, 0) ** 3 - (1 - share) * max(x - high, 0) ** 3
    )
    return mp.exp(level + first * x + (first - last) / (3 * (high - knot) * (knot - low)) * basis)


def precise(survival):
    def cumulative(*args):
        with mp.workdps(200):
            return -mp.log(survival(*args))

    return cumulative


def alive(t, shape, scale):
    return mp.exp(-weibull(t, shape, scale))


CASES = [
    Case(jh.LogLogistic(9.0, 6.0), lambda t, shape, scale: mp.log1p((t / scale) ** shape)),
    Case(jh.Lomax(3.0, 10.0), lambda t, shape, scale: shape * mp.log1p(t / scale)),
    Case(jh.Gamma(2.5, 3.0), lambda t, shape, scale: gamma(t / scale, shape)),
    Case(jh.GeneralizedGamma(1.5, 0.5, -0.3), generalized_gamma),
    Case(jh.Gompertz(0.2, 0.05), gompertz),
    Case(jh.GompertzMakeham(0.4, 0.003, 0.08), lambda t, b, a, c: gompertz(t, b, a) + c * t),
    Case(
        jh.Siler(0.6, 2.0, 0.05, 0.0005, 0.5),
        lambda t, a, decay, c, b, growth: gompertz(t, -decay, a) + c * t + gompertz(t, growth, b),
    ),
    Case(
        jh.ExponentiatedWeibull(2.5, 10.0, 0.35),
        lambda t, shape, scale, power: of_cdf(power * log_cdf(weibull(t, shape, scale))),
    ),
    Case(
        jh.ModifiedWeibull(0.6, 30.0, 0.1),
        lambda t, k, scale, rate: weibull(t, k, scale) * mp.exp(rate * t),
    ),
    Case(
        jh.Hjorth(0.02, 0.6, 2.0), lambda t, d, theta, b: d * t**2 / 2 + theta * mp.log1p(b * t) / b
    ),
    Case(jh.PiecewiseExponential([2, 5], [0.3, 0.1, 0.4]), piecewise, kinks=(2, 5), scales=False),
    Case(jh.RoystonParmar([1, 4, 12], -2.0, [0.7, 2.0]), royston_parmar, scales=False),
    Case(
        jh.Series(jh.Weibull(0.6, 30.0), jh.Weibull(5.0, 10.0)),
        lambda t, *p: weibull(t, *p[:2]) + weibull(t, *p[2:]),
    ),
    Case(
        jh.Parallel(jh.Exponential(0.4), jh.Weibull(4.0, 3.0)),
        precise(lambda t, rate, *p: 1 - -mp.expm1(-rate * t) * (1 - alive(t, *p))),
    ),
    Case(
        jh.KOutOfN(2, jh.Weibull(1.5, 8.0), copies=3),
        precise(lambda t, *p: 3 * alive(t, *p) ** 2 - 2 * alive(t, *p) ** 3),
    ),
    Case(
        jh.Mixture(jh.Weibull(1.2, 1.0), jh.Weibull(6.0, 12.0), weights=[0.3, 0.7]),
        precise(lambda t, *p: p[4] * alive(t, *p[:2]) + (1 - p[4]) * alive(t, *p[2:4])),
    ),
    Case(
        jh.Cured(jh.Weibull(2.0, 5.0), 0.25),
        precise(lambda t, k, s, p: p + (1 - p) * alive(t, k, s)),
    ),
    Case(
        jh.Shifted(jh.Weibull(3.0, 5.0), 2.0),
        lambda t, k, s, origin: weibull(max(t - origin, 0), k, s),
    ),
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
