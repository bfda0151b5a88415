"""Intervals by the delta method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.columns import Covariates
from .._data.covariates import Table
from .._errors import warn
from .._families.random_effects import RandomEffects
from .._model.contract import Trait, declares_an_end, encoded, for_units, has, reads
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.bands import (
    Estimate,
    Side,
    critical_value,
    linear,
    logarithmic,
    logistic,
    survival_band,
)
from .._numerics.precision import (
    as_real,
    epsilon,
    evaluate,
    is_traced,
    namespace,
    to_numpy,
)
from .._numerics.programs import jit
from .._numerics.tracing import Captured
from .._numerics.types import Array, Values
from .._search.captured import quantity
from .._search.estimator import Optimum
from .._search.problem import Solved
from . import groups, support
from .delta import delta
from .messages import warn_of_narrow_limits

_MOST_TIMES_THE_LOSS = 30  # How far the log odds may take the life lost before an age.


@jit
def band(
    optimum: Optimum,
    at: Array,
    age: Array | None,
    units: Covariates | None,
    z: Array,
    curve: str,
    layout: Layout,
) -> tuple[Estimate, Array]:
    """One of the model's own curves, and where it is level at an end of its range."""
    method = "cumulative_hazard" if curve in ("survival", "cdf") else curve
    at = at if age is None else jnp.maximum(at, age)
    units = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * at.ndim), units)

    def read(model: Parametric) -> Array:
        of = getattr(for_units(model, units), method)
        if curve == "mean":
            return of()
        return of(at) if age is None else jnp.where(at == age, 0.0, of(at) - of(age))

    value, error = delta(read, layout, optimum)
    if curve == "quantile":  # An end of life has no slope to show its error.
        error = jnp.where((at == 1) & (value < jnp.inf) & optimum.spread.any(), jnp.nan, error)
    is_inside = (at > (0 if age is None else age)) & (at < jnp.inf)
    is_level = is_inside & ((value == 0) | (value == jnp.inf))
    return _in_range(value, error, at, z, curve, layout), is_level


def _in_range(
    value: Array, error: Array, at: Array, z: Array, curve: str, layout: Layout
) -> Estimate:
    if curve in ("quantile", "mean", "restricted_mean") and has(layout.blank, Trait.NEGATIVE_TIMES):
        return linear(value, error, z)
    if curve == "cdf":
        spent, (_, error, _, _) = logarithmic(value, error, z), survival_band(value, error, z)
        return Estimate(*(-jnp.expm1(-x) for x in spent))._replace(stderr=error)
    if curve == "restricted_mean":
        return _of_restricted_mean(value, error, at, z)
    return (survival_band if curve == "survival" else logarithmic)(value, error, z)


def _of_restricted_mean(value: Array, error: Array, at: Array, z: Array) -> Estimate:
    """At early ages it is the life that is lost, and not that lived, whose log is nearly normal."""
    is_part = (value > 0) & (value < at * (1 - 100 * epsilon(value)))
    age = jnp.where(is_part, at, 1.0)
    share = logistic(jnp.where(is_part, value / age, 0.5), error / age, z)
    plain = logarithmic(value, error, z)
    # Where next to nothing is lost, that log has so large an error as to mean nothing.
    least = jnp.minimum(plain.lower, at - _MOST_TIMES_THE_LOSS * (at - value))
    lower = jnp.where(is_part, jnp.maximum(age * share.lower, least), plain.lower)
    upper = jnp.where(is_part, age * share.upper, plain.upper)
    return Estimate(value, error, jnp.minimum(lower, at), jnp.minimum(upper, at))


def curve(
    fit: Solved,
    name: str,
    at: Values,
    level: float,
    given: Table | None,
    side: Side = "both",
    age: Values | None = None,
) -> Estimate:
    """The `band` of the model's method of this name, from a user's arguments."""
    fit.need_lifetimes("This curve")
    z, at = critical_value(level, side), as_real(at)
    warn_of_narrow_limits(fit)
    found = _curve(fit, name, at, z, given, age)
    if name not in ("mean", "quantile") or not fit.estimator.free:
        return found
    if name == "quantile" and has(fit.layout.blank, Trait.CURED):
        ever = _curve(fit, "cdf", namespace(at).full_like(at, np.inf), z[::-1], given, None)
        upper = namespace(found).where(ever.lower < at, np.inf, found.upper)
        found = found._replace(upper=upper[()])
    return _doubting_infinity(found, at, side)


def _curve(
    fit: Solved, name: str, at: Array, z: Array, given: Table | None, age: Values | None
) -> Estimate:
    blank = fit.layout.blank
    if isinstance(blank, RandomEffects):
        if age is not None:
            raise TypeError("With random effects, divide the survival at t by that at `age`.")
        return groups.curve(fit, name, at, z, given)
    if given is None and reads(blank):
        names = ", ".join(f'"{name}": ...' for name, _ in reads(blank)[:5])
        raise TypeError(f"The answer depends on the covariates. Pass given={{{names}}}.")
    if given is not None and not reads(blank):
        raise TypeError("`given` holds covariates, and this fit has none. Leave it out.")
    units = None if given is None else encoded(blank, given)
    reached = None if age is None else as_real(age)
    settings = {"curve": name, "layout": fit.layout}
    found, is_level = evaluate(band, fit.optimum, at, reached, units, z, **settings)
    if name in ("mean", "quantile", "restricted_mean") or not fit.estimator.free:
        return found
    # Quantiles are slow to compile, so a trace holds them only where they are known to matter.
    if not (declares_an_end(blank) if is_traced(is_level) else is_level.any()):
        return found
    if reached is not None:
        at = at + namespace(reached).zeros_like(reached)
    return evaluate(support.widened, found, is_level, fit.optimum, at, units, z, **settings)


def _doubting_infinity(life: Estimate, share: Array, side: Side) -> Estimate:
    """Likely parameters may give a finite life, which no slope at an infinite one can show."""
    xp, is_doubtful = namespace(life), (life.lower == np.inf) & (share < 1)
    if not is_traced(is_doubtful):
        if not is_doubtful.any():
            return life
        warn(
            "The fitted law gives an infinite life, so that has no error or lower limit, and they "
            "are NaN. Use the limits of the survival at some age, or of `restricted_mean`."
        )
    lower = xp.where(is_doubtful, 0.0 if side == "upper" else np.nan, life.lower)
    return life._replace(stderr=xp.where(is_doubtful, np.nan, life.stderr)[()], lower=lower[()])


def limits(values: Array, errors: Array, z: Array, layout: Layout) -> tuple[Array, Array]:
    """Each parameter's limits, formed on the scale that suits its domain."""
    xp, z = namespace(values, errors), z.astype(values.dtype)
    fraction = np.array([domain.high == 1 for domain in layout.domains])
    positive = np.array([domain.low == 0 for domain in layout.domains])
    low = np.array([max(domain.low, -1) for domain in layout.domains], values.dtype)
    with np.errstate(all="ignore"):
        shares = logistic((values - low) / (1 - low), errors / (1 - low), z)[2:]
        bands = [[low + (1 - low) * x for x in shares]]
        bands += [list(scale(values, errors, z)[2:]) for scale in (logarithmic, linear)]
    lower, upper = (
        xp.where(errors >= 0, xp.where(fraction, a, xp.where(positive, b, c)), np.nan)
        for a, b, c in zip(*bands, strict=True)
    )
    return lower, upper


@jit
def _of_captured(
    optimum: Optimum, inputs: tuple[Array, ...], function: Captured, layout: Layout
) -> tuple[Array, Array]:
    return delta(lambda model: function(inputs, model)[0], layout, optimum)


def of_function(
    f: Callable[..., ArrayLike],
    layout: Layout,
    optimum: Optimum,
    scale: Callable[..., Estimate],
    z: Array,
) -> Estimate:
    if not is_traced(optimum):
        optimum = to_numpy(optimum)
    function, inputs = quantity(f, layout, optimum)
    value, error = evaluate(_of_captured, optimum, inputs, function=function, layout=layout)
    with np.errstate(all="ignore"):
        found = scale(value, error, z.astype(value.dtype))
    if scale is linear:
        return Estimate(*(x[()] for x in found))
    is_outside = (value < 0) | ((value > 1) & (scale is logistic))
    if not is_traced(is_outside) and is_outside.any():
        warn("The log scale is for values above 0, and the logit for shares. Other limits are NaN.")
    lower, upper = (namespace(x).where(is_outside, np.nan, x)[()] for x in found[2:])
    return Estimate(value[()], error[()], lower, upper)
