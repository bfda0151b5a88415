"""Standard errors by the delta method."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._model.contract import P
from .._model.layout import Layout
from .._numerics.bands import over_batch
from .._numerics.types import Array, Pair
from .._search.estimator import Optimum


def delta_of_one(f: Callable[[P], Array], layout: Layout, optimum: Optimum) -> Pair:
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


def delta(f: Callable[[P], Array], layout: Layout, optimum: Optimum) -> Pair:
    """The same for a batch, whose axes come before those of f."""
    return over_batch(functools.partial(delta_of_one, f, layout), optimum.status.shape)(optimum)
