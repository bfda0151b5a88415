"""Data sets of every kind, from a typical model of each family."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxhaz as jh
from jaxhaz._model.contract import Trait, has
from jaxhaz._model.layout import Layout

Array = Any
W = jh.Weibull
TYPICAL = [
    jh.Exponential(0.2), W(1.5, 8.0), jh.LogNormal(1.5, 0.7), jh.LogLogistic(3.0, 6.0),
    jh.Gamma(2.0, 3.0), jh.GeneralizedGamma(1.5, 0.6, 0.5), jh.Lomax(2.0, 10.0),
    jh.Normal(60.0, 2.0), jh.TruncatedNormal(5.0, 4.0), jh.LinearHazard(0.1, 0.01),
    jh.Gompertz(0.2, 0.05), jh.GompertzMakeham(0.4, 0.003, 0.08),
    jh.Siler(0.6, 2.0, 0.05, 5e-4, 0.5), jh.Loglog(0.9, 9.0),
    jh.ExponentiatedWeibull(2.0, 10.0, 0.6), jh.ModifiedWeibull(0.7, 30.0, 0.1),
    jh.Hjorth(0.02, 0.6, 2.0), jh.Bathtub(0.01, 0.1, 0.05), jh.AcarBathtub(0.1, 1.0, 0.05),
    jh.AcarGammaBathtub(0.1, 2.0, 0.1, 0.8), jh.AcarDecreasing(0.3, 0.2),
    jh.AdditiveBathtub(0.2, 0.3, 0.01, 0.05), jh.AdditiveSquareBathtub(0.2, 0.5, 0.01, 0.05),
    jh.PiecewiseExponential([2, 5], [0.2, 0.1, 0.3]), jh.RoystonParmar([1, 4, 12], -2.0, [0.8, 2]),
    jh.Series(W(0.6, 30.0), W(5.0, 10.0)), jh.Parallel(jh.Exponential(0.4), W(4.0, 3.0)),
    jh.KOutOfN(2, W(1.5, 8.0), copies=3),
    jh.Mixture(W(1.2, 1.0), W(6.0, 12.0), weights=[0.3, 0.7]),
    jh.Cured(W(2.0, 5.0), 0.25), jh.Shifted(W(3.0, 5.0), 2.0),
]  # fmt: skip
FAMILIES = {type(model).__name__: model for model in TYPICAL}


class RoughLomax(jh.Model):
    """Without log1p, its derivatives are noise long before it reaches its exponential limit."""

    shape: float = jh.positive()
    scale: float = jh.positive()

    def cumulative_hazard(self, t: Array) -> Array:
        return self.shape * jnp.log(1 + t / self.scale)


class RoughGompertz(jh.Model):
    shape: float = jh.real()
    rate: float = jh.positive()

    def cumulative_hazard(self, t: Array) -> Array:
        return self.rate / self.shape * (jnp.exp(self.shape * t) - 1)


class RoughCured(jh.Model):
    shape: float = jh.positive()
    scale: float = jh.positive()
    cured: float = jh.fraction(closed=0.0)

    def cumulative_hazard(self, t: Array) -> Array:
        return -jnp.log(self.cured + (1 - self.cured) * jnp.exp(-((t / self.scale) ** self.shape)))


class RoughSeries(jh.Model):
    k1: float = jh.positive()
    s1: float = jh.positive()
    k2: float = jh.positive()
    s2: float = jh.positive()

    def cumulative_hazard(self, t: Array) -> Array:
        return (t / self.s1) ** self.k1 + (t / self.s2) ** self.k2


class RoughMixture(jh.Model):
    k1: float = jh.positive()
    s1: float = jh.positive()
    k2: float = jh.positive()
    s2: float = jh.positive()
    share: float = jh.fraction()

    def cumulative_hazard(self, t: Array) -> Array:
        first, second = jnp.exp(-((t / self.s1) ** self.k1)), jnp.exp(-((t / self.s2) ** self.k2))
        return -jnp.log(self.share * first + (1 - self.share) * second)


# As a user might write them: with no care for rounding, and no word of the unit of time.
USERS = {x.__name__: x for x in (RoughLomax, RoughGompertz, RoughCured, RoughSeries, RoughMixture)}
FAMILIES |= {name: FAMILIES[name.removeprefix("Rough")] for name in USERS}


def _scattered(model: jh.Model, rng: Any, sets: int) -> jh.Model:
    """Each parameter off by a random factor, of about 2."""
    layout, values = Layout.of(model), jh.to_unconstrained(model)
    step = [
        0.7 * (abs(u) if d.low < 0 and d.time else 1)
        for u, d in zip(values, layout.domains, strict=True)
    ]
    step[0] *= 0.3 if isinstance(model, jh.Normal) else 1
    return jh.from_unconstrained(model, values + step * rng.normal(size=(sets, 1, len(values))))


def _in_unit(model: jh.Model, log_unit: Array) -> jh.Model:
    layout = Layout.of(model)
    with jax.enable_x64(True):
        values = [
            d.stretched(x, log_unit)
            for d, x in zip(layout.domains, layout.values(model), strict=True)
        ]
        return layout.build([np.asarray(x) for x in values])


def scenarios(
    model: jh.Model, sizes: Array, rows: int, rng: Any
) -> tuple[jh.Lifetimes, jh.Model, Array]:
    """Data sets under every kind of censoring; their true models; and which are from them."""
    sets, truth = len(sizes), _scattered(model, rng, len(sizes))
    kind, own = rng.integers(7, size=(sets, 1)), rng.random((sets, 1)) < 0.75
    late = (kind == 6) & (rng.random((sets, rows)) < 0.7)
    before = late * rng.uniform(0.01, 0.3, (sets, rows))
    e = np.concatenate([before, before + rng.exponential(size=(sets, rows))], 1)
    others = [
        _scattered(FAMILIES[name], rng, sets).from_exponential(e)
        for name in ("Weibull", "LogNormal", "Bathtub")
    ]
    ages = np.where(
        own, truth.from_exponential(e), np.choose(rng.integers(3, size=(sets, 1)), others)
    )
    entry, lives = np.maximum(ages[:, :rows], 0) * late, ages[:, rows:]
    present = (np.arange(rows) < sizes[:, None]) & (lives > 0) & (entry < np.inf)
    own &= (present.sum(1) == sizes)[:, None]

    # The share censored runs from 0 to 99%, less where that would leave no failure to expect.
    seen = np.maximum(rng.choice([1, 0.9, 0.7, 0.4, 0.1, 0.01], (sets, 1)), 2 / sizes[:, None])
    finite = np.where(present & (lives < np.inf), lives, np.nan)
    ordered, count = np.sort(finite), np.isfinite(finite).sum(1, keepdims=True)
    rth = np.nan_to_num(
        np.take_along_axis(ordered, np.maximum(np.ceil(seen * count).astype(int) - 1, 0), 1), nan=1
    )
    stop, jitter = (
        rth * np.where(kind == 1, 1, rng.uniform(1, 1.2, (sets, 1))),
        rng.random((sets, rows)),
    )
    stop = np.where((kind == 2) | (kind == 4), 2 * stop * jitter, stop)
    visits = rng.integers(3, 12, (sets, 1))
    period = stop / visits
    stop = np.where(kind == 3, visits * period, stop)
    failed = lives <= stop
    lower, upper = np.minimum(lives, stop), np.where(failed, lives, np.inf)
    with np.errstate(invalid="ignore"):
        slot = np.ceil(lives / period)
    for chosen, low, high in [
        (kind == 3, (slot - 1) * period, slot * period),  # Periodic inspection.
        (kind == 4, 0, stop),  # One inspection each.
        ((kind == 5) & (lives < stop * jitter / 3), 0, stop * jitter / 3),  # Some found failed.
    ]:
        lower, upper = np.where(chosen & failed, low, lower), np.where(chosen & failed, high, upper)
    present &= entry < lower + (upper < np.inf) * stop
    present[:, 0] |= ~present.any(1)
    lower, upper, entry = (
        np.where(present & (lives > entry) & (stop > entry), x, y)
        for x, y in ((lower, stop), (upper, np.inf), (entry, 0))
    )
    log_unit = np.log(10) * rng.uniform(-9, 9, (sets, 1)) * (not has(model, Trait.CLOCK))
    lower, upper, entry = (x * np.exp(log_unit) for x in (lower, upper, entry))
    return (
        jh.Lifetimes.between(lower, upper, entry=entry, weight=present),
        _in_unit(truth, log_unit),
        own[:, 0],
    )
