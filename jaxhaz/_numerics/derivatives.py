"""The value, gradient and Hessian of a sum of terms, by autodiff."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .sums import total_of_costly
from .tracing import flattened
from .types import Array, Arrays

Vector = Sequence[Array] | Array
Terms = Callable[[Vector], Array]
_MOST_PAIRED = 8


class Quadratic(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


def term_derivatives(f: Terms, u: Sequence[Array], reduce: Callable[[Array], Array]) -> Quadratic:
    """Derivatives of an elementwise f in each of the arrays `u`, on leading axes.

    One nested `jvp` for each pair of arguments is half the work of `jax.hessian`, and forward
    mode lets no NaN through a `where`.
    """
    size, f = len(u), flattened(f, list(u))
    rows, columns = np.triu_indices(size)

    def unit(axis: Array) -> list[Array]:
        return [jnp.full_like(x, axis == k) for k, x in enumerate(u)]

    def first(i: Array, u: Sequence[Array]) -> Arrays:
        return jax.jvp(f, (u,), (unit(i),))

    def pair(i: Array, j: Array) -> Arrays:
        (value, slope), (_, curve) = jax.jvp(lambda u: first(i, u), (list(u),), (unit(j),))
        return reduce(value), slope, reduce(curve)

    value, slopes, second = jax.vmap(pair, out_axes=(None, 0, 0))(columns, rows)
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    # The first `size` pairs hold each argument's slope once.
    return Quadratic(value, jax.vmap(reduce)(slopes[:size]), second[place])


def sum_derivatives(f: Terms, u: Vector) -> Quadratic:
    """Derivatives of the sum of f's terms in the scalars `u`."""
    if len(u) <= _MOST_PAIRED:
        return term_derivatives(f, list(u), total_of_costly)

    # The pairs grow as the square of the count, and passes over the gradient only as the count.
    def gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slopes = jax.value_and_grad(lambda u: f(u).sum())(u)
        return slopes, (value, slopes)

    hessian, (value, slopes) = jax.jacfwd(gradient, has_aux=True)(jnp.asarray(u))
    return Quadratic(value, slopes, hessian)
