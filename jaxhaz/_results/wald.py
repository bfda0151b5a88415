"""Intervals by the delta method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.columns import Covariates
from .._data.covariates import Table
from .._model.contract import Trait, encoded, for_units, has, reads
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._numerics.bands import (
    Estimate,
    Side,
    critical_value,
    linear,
    logarithmic,
    logistic,
    over_batch,
    survival_band,
)
from .._numerics.precision import (
    as_real,
    evaluate,
    is_traced,
    namespace,
    to_numpy,
)
from .._numerics.programs import jit
from .._numerics.tracing import Captured
from .._numerics.types import Array, Pair, Values
from .._search.captured import quantity
from .._search.estimator import Optimum
from .._search.problem import Solved


def delta_of_one(f: Callable[[Parametric], Array], layout: Layout, optimum: Optimum) -> Pair:
    """The value and standard error of f."""
    values, spread = optimum.values, optimum.spread

    def shift(tangent: Array) -> Pair:
        return jax.jvp(lambda x: f(layout.build(x)), (values,), (tangent,))

    value, moves = jax.vmap(shift, out_axes=(None, -1))(jnp.diag(spread))
    moves = jnp.where(spread == 0, 0.0, moves)
    largest = jax.lax.stop_gradient(jnp.abs(moves).max(-1))
    unit = moves / jnp.where(largest > 0, largest, 1.0)[..., None]
    variance = jnp.einsum("...i,ij,...j->...", unit, optimum.correlation, unit)
    error = largest * jnp.sqrt(jnp.where(largest > 0, variance, 1.0))
    error = jnp.where(jnp.isnan(spread).any(), jnp.nan, error)
    return value, jnp.where(jnp.isnan(value), jnp.nan, error)


def delta(f: Callable[[Parametric], Array], layout: Layout, optimum: Optimum) -> Pair:
    """The same for a batch, whose axes come before those of f."""
    return over_batch(functools.partial(delta_of_one, f, layout), optimum.status.shape)(optimum)


@jit
def band(
    optimum: Optimum,
    at: Array,
    age: Array | None,
    units: Covariates | None,
    z: Array,
    curve: str,
    layout: Layout,
) -> Estimate:
    """One of the model's own curves, with limits that stay in its range."""
    method = "cumulative_hazard" if curve in ("survival", "cdf") else curve
    at = at if age is None else jnp.maximum(at, age)
    units = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * at.ndim), units)

    def read(model: Parametric) -> Array:
        of = getattr(for_units(model, units), method)
        if curve == "mean":
            return of()
        return of(at) if age is None else jnp.where(at == age, 0.0, of(at) - of(age))

    value, error = delta(read, layout, optimum)
    if curve in ("quantile", "mean", "restricted_mean") and has(layout.blank, Trait.NEGATIVE_TIMES):
        return linear(value, error, z)
    if curve == "cdf":
        spent, (_, error, _, _) = logarithmic(value, error, z), survival_band(value, error, z)
        return Estimate(*(-jnp.expm1(-x) for x in spent))._replace(stderr=error)
    if curve == "restricted_mean":
        return Estimate(*(jnp.minimum(x, at) for x in logarithmic(value, error, z)))._replace(
            stderr=error
        )
    return (survival_band if curve == "survival" else logarithmic)(value, error, z)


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
    z, blank = critical_value(level, side), fit.layout.blank
    if (given is None) == bool(reads(blank)):
        raise TypeError("`given` holds the covariates of a regression, and only of one.")
    units = None if given is None else encoded(blank, given)
    reached = None if age is None else as_real(age)
    return evaluate(
        band, fit.optimum, as_real(at), reached, units, z, curve=name, layout=fit.layout
    )


def limits(values: Array, errors: Array, z: Array, layout: Layout) -> tuple[Array, Array]:
    """Each parameter's limits, formed on the scale that suits its domain."""
    xp, z = namespace(values, errors), z.astype(values.dtype)
    fraction = np.array([domain.high == 1 for domain in layout.domains])
    positive = np.array([domain.low == 0 for domain in layout.domains])
    with np.errstate(all="ignore"):
        bands = [scale(values, errors, z)[2:] for scale in (logistic, logarithmic, linear)]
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
        return Estimate(*(x[()] for x in scale(value, error, z.astype(value.dtype))))
