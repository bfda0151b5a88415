"""Intervals by the delta method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.columns import Covariates
from .._data.covariates import Table
from .._families.regression import Regression, effects_of
from .._model.contract import Trait, for_units, has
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
from .._numerics.precision import as_real, callers_float, cast_floats, evaluate, is_traced
from .._numerics.types import Array, Values
from .._search.estimator import Optimum
from .._search.problem import Solved


def delta(f: Callable[..., ArrayLike], layout: Layout, optimum: Optimum) -> tuple[Array, Array]:
    """The value and standard error of f, with the batch's axes before its own."""

    def member(values: Array, spread: Array, correlation: Array) -> tuple[Array, Array]:
        def shift(tangent: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: jnp.asarray(f(layout.exposed(x))), (values,), (tangent,))

        value, moves = jax.vmap(shift, out_axes=(None, -1))(jnp.diag(spread))
        moves = jnp.where(spread == 0, 0.0, moves)
        largest = jax.lax.stop_gradient(jnp.abs(moves).max(-1))
        unit = moves / jnp.where(largest > 0, largest, 1.0)[..., None]
        variance = jnp.einsum("...i,ij,...j->...", unit, correlation, unit)
        error = largest * jnp.sqrt(jnp.where(largest > 0, variance, 1.0))
        error = jnp.where(jnp.isnan(spread).any(), jnp.nan, error)
        return value, jnp.where(jnp.isnan(value), jnp.nan, error)

    return over_batch(member, optimum.status.shape)(
        optimum.values, optimum.spread, optimum.correlation
    )


@functools.partial(jax.jit, static_argnames=("curve", "layout"))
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
    method = "cumulative_hazard" if curve == "survival" else curve
    at = at if age is None else jnp.maximum(at, age)
    units = jax.tree.map(lambda x: x.reshape(x.shape + (1,) * at.ndim), units)

    def read(model: Parametric) -> Array:
        of = getattr(for_units(model, units), method)
        return of(at) if age is None else jnp.where(at == age, 0.0, of(at) - of(age))

    value, error = delta(read, layout, optimum)
    if curve == "quantile" and has(layout.blank, Trait.NEGATIVE_TIMES):
        return linear(value, error, z)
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
    if (given is None) == isinstance(blank, Regression):
        raise TypeError("`given` holds the covariates of a regression, and only of one.")
    units = None if given is None else effects_of(blank).encoded(given)
    reached = None if age is None else as_real(age)
    return evaluate(
        band, fit.optimum, as_real(at), reached, units, z, curve=name, layout=fit.layout
    )


@functools.partial(jax.jit, static_argnames="layout")
def limits(values: Array, errors: Array, z: Array, layout: Layout) -> tuple[Array, Array]:
    """Each parameter's limits, formed on the scale that suits its domain."""
    bands = []
    for i, domain in enumerate(layout.domains):
        scale = logistic if domain.high == 1 else logarithmic if domain.low == 0 else linear
        bands.append(scale(values[..., i], errors[..., i], z)[2:])
    lower, upper = (jnp.stack(side, -1) for side in zip(*bands, strict=True))
    return jnp.where(errors >= 0, lower, jnp.nan), jnp.where(errors >= 0, upper, jnp.nan)


def of_function(
    f: Callable[..., ArrayLike],
    layout: Layout,
    optimum: Optimum,
    scale: Callable[..., Estimate],
    z: Array,
) -> Estimate:
    def compute(optimum: Optimum) -> Estimate:
        return scale(*delta(f, layout, optimum), z)

    # Only the caller's own trace may see a traced value that f closes over.
    if is_traced(jax.make_jaxpr(f)(layout.exposed(np.full(len(layout.names), 0.5))).consts):
        return compute(cast_floats(optimum, callers_float(optimum)))
    return evaluate(compute, optimum)
