"""How many of the units still running will fail."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc

from .._data.columns import Columns
from .._data.lifetimes import Data, HasLifetimes, Lifetimes, lifetimes_of, like, records
from .._data.wrapper import Kernel, run
from .._errors import DataError
from .._families.regression import Regression, effects_of
from .._model.contract import Trait, for_units, has
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.bands import Estimate, Side, critical_value
from .._numerics.precision import as_real, is_traced
from .._numerics.types import Array, Number, Pair, Values
from .._results.fit import Fit, solved

_DRAWS, _THINNING = 2000, 5


def _drawn(layout: Layout, values: Array, spread: Array, correlation: Array) -> Array:
    """Parameters from their normal law on the unconstrained scale, a row each. The draws are
    fixed, and have exactly that law's mean and covariance."""
    half = np.random.default_rng(0).normal(size=(max(_DRAWS // 2, 2 * len(values)), len(values)))
    half = np.linalg.qr(half)[0] * len(half) ** 0.5
    free = spread > 0
    root = jnp.linalg.cholesky(jnp.where(free[:, None] & free, correlation, np.eye(len(free))))
    scores = jnp.concatenate([half, -half]).astype(values.dtype) @ root.T.astype(values.dtype)
    columns = []
    for domain, x, error, z in zip(layout.domains, values, spread, scores.T, strict=True):
        centre, size = jax.jvp(domain.unconstrain, (x,), (error,))
        columns.append(jnp.where(error > 0, domain.constrain(centre + size * z), x))
    return jnp.stack(columns, 1)


def _quantile(mean: Array, shortfall: Array, chance: Array, most: Number) -> Array:
    """Of a mixture of counts, each binomial with this mean, and a variance so much below it."""
    p = jnp.clip(shortfall / jnp.where(mean > 0, mean, 1.0), 1e-7, 1)
    trials = mean / p

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        k = jnp.floor((low + high) / 2)
        cdf = jnp.where(
            k >= trials - 1e-6, 1.0, betainc(jnp.maximum(trials - k, 1e-6), k + 1, 1 - p)
        )
        poisson = jax.scipy.special.gammaincc(k + 1, mean)
        reached = jnp.nanmean(jnp.where(p < 1e-4, poisson, cdf)) >= chance
        return jnp.where(reached, low, k), jnp.where(reached, k, high)

    top = jnp.ceil(jnp.minimum(most, jnp.nanmax(mean + 10 * jnp.sqrt(mean) + 20)))
    start: Pair = jnp.full_like(top, -1), top
    return lax.while_loop(lambda x: x[1] - x[0] > jnp.maximum(1, 1e-6 * x[1]), halve, start)[1]


@dataclasses.dataclass(frozen=True)
class _Forecast(Kernel[tuple[Array, ...], Estimate]):
    layout: Layout

    @property
    def honours(self) -> frozenset[str]:
        return frozenset({"system"})

    def __call__(self, columns: Columns, extras: tuple[Array, ...]) -> Estimate:
        values, spread, correlation, aheads, tails = extras
        ok = jnp.isfinite(values).all() & self.accepts(columns)
        values, weight = jnp.where(ok, values, 0.5), columns.filled("weight")
        running, repaired = ~columns.event & (weight > 0), columns.system is not None
        age = jnp.where(running, columns.lower, columns.lower.min())

        def moments(values: Array, ahead: Array) -> tuple[Array, Array]:
            model = for_units(self.layout.build(values), columns.covariates)
            now, later = (model.cumulative_hazard(t) for t in (age, age + ahead))
            rise = jnp.where(now < jnp.inf, later - now, jnp.inf)
            rise = jnp.where(rise < 0, 0.0, rise)  # By rounding alone.
            # A system under minimal repair may fail again and again: its count is Poisson.
            each = jnp.where(running, rise if repaired else -jnp.expm1(-rise), 0.0)
            return (weight * each).sum(), (weight * each**2).sum() * (not repaired)

        frozen = lax.stop_gradient((values, spread, correlation.reshape(len(values), -1)))
        draws, most = (
            _drawn(self.layout, *frozen),
            jnp.inf if repaired else (weight * running).sum(),
        )

        def interval(ahead: Array) -> Array:
            step = max(1, 2**16 // len(age))
            mean, shortfall = lax.map(
                lambda x: moments(x, ahead), draws, batch_size=min(step, len(draws))
            )
            mean, shortfall = lax.stop_gradient((mean, shortfall))
            error = jnp.sqrt(jnp.nanvar(mean) + jnp.nanmean(mean - shortfall))
            # An even sample of them, in order of their means, gives the quantiles as well.
            some = jnp.argsort(mean)[_THINNING // 2 :: _THINNING]
            mean, shortfall = mean[some], shortfall[some]
            lower, upper = (_quantile(mean, shortfall, x, most) for x in lax.stop_gradient(tails))
            return jnp.stack([error, lower, jnp.where(tails[1] < 1, upper, most)])

        value = jax.vmap(lambda ahead: moments(values, ahead)[0])(aheads)
        limits = lax.map(interval, lax.stop_gradient(aheads)).T
        return Estimate(*(jnp.where(ok, x, jnp.nan) for x in (value, *limits)))


def _fleet(fit: Fit[Parametric], ages: Data | None) -> Lifetimes:
    if ages is None:
        columns = records(fit.data).columns
        if columns.horizon is not None or columns.exposure is not None:
            raise DataError("These data hold no record of the survivors. Give their `ages`.")
        if columns.system is not None and records(fit.data).checked:
            ends = np.sum(fit.data.weight * (fit.data.entry == 0) * (fit.data.time > 0), -1)
            if (np.sum(fit.data.weight * ~fit.data.event * (fit.data.time > 0), -1) < ends).any():
                raise DataError("A system's record ends at a failure. Give its last age seen too.")
        return fit.data
    if not isinstance(ages, Lifetimes):
        ages = ages.lifetimes() if isinstance(ages, HasLifetimes) else Lifetimes(ages, False)
    if "system" in records(fit.data).special - records(ages).special:
        ages = like(ages, records(ages).columns._replace(system=0 * ages.time))
    if isinstance(blank := solved(fit).layout.blank, Regression):
        effects = effects_of(blank)
        encoded = effects.encoded(ages.covariates)
        return lifetimes_of(records(ages).columns._replace(covariates=encoded), effects.schema)
    return ages


def forecast(
    fit: Fit[Parametric],
    ahead: Values,
    level: float = 0.95,
    *,
    ages: Data | None = None,
    side: Side = "both",
) -> Estimate:
    """The number of the data's survivors that will fail within `ahead` more units of age.

    `value` is the expected number under the fitted model. `lower` to `upper` is a prediction
    interval, and `stderr` the spread of the number: both allow for chance and for the error of the
    estimate, with the parameters drawn from their normal law on the unconstrained scale. For
    repaired systems it counts all their failures under minimal repair.

    Args:
        fit: By maximum likelihood.
        ahead: One span of age, or an array of them, whose axes follow the batch's.
        level: Of the interval.
        ages: Another fleet: the ages of its units, or `Lifetimes`, whose survivors are counted.
        side: "both", "lower" or "upper".

    Examples:
        >>> fit = jh.fit(jh.Exponential, jh.Lifetimes([5, 9, 10], [1, 1, 0], weight=[1, 1, 98]))
        >>> print(f"{jh.forecast(fit, 10).value:.2f}")
        1.95
    """
    solved(fit).need_lifetimes("A forecast")
    solved(fit).need_wald()
    layout, optimum, ahead = solved(fit).layout, solved(fit).optimum, as_real(ahead)
    if has(layout.blank, Trait.REPAIRS):
        raise TypeError("A forecast takes minimal repair. For Repaired, use jh.simulate_repairs.")
    if not is_traced(ahead) and not (ahead.size and (ahead >= 0).all()):
        raise ValueError(f"`ahead` is a span of age, of 0 or more, not {ahead}.")
    both = np.isfinite(critical_value(level, side))
    tails = np.where(both, (1 - level) / both.sum(), 0) * [1, -1] + [0, 1]
    correlation = optimum.correlation.reshape(*fit.shape, -1)
    extras = optimum.values, optimum.spread, correlation, ahead.reshape(-1), tails
    found = run(_Forecast(layout), _fleet(fit, ages), extras)
    return Estimate(*(x.reshape(x.shape[:-1] + ahead.shape)[()] for x in found))
