"""The value, gradient and Hessian of a sum of terms, by autodiff."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .sums import Loops, loops, total_of_costly, totals
from .tracing import flattened
from .types import Array, Arrays, T

Vector = Sequence[Array] | Array
Terms = Callable[[Vector], Array]
_MOST_PAIRED = 8
# Parameters and operations, up to which code for each pair of parameters is quick to compile.
_MOST_UNROLLED, _LONGEST_UNROLLED = 4, 80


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
    # The first `size` pairs hold each argument's slope once.
    return Quadratic(value, jax.vmap(reduce)(slopes[:size]), second[_places(size)])


def _unrolled(f: Terms, u: list[Array]) -> Quadratic:
    """Each pair has code of its own, with nothing for the operations that it does not reach."""
    size = len(u)

    def derivative(g: Callable[[list[Array]], T], i: int, u: list[Array]) -> tuple[T, T]:
        return jax.jvp(lambda x: g([*u[:i], x, *u[i + 1 :]]), (u[i],), (jnp.ones_like(u[i]),))

    slopes, curves = {}, []
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        first = functools.partial(derivative, f, i)
        (value, slopes[i]), (_, curve) = derivative(first, j, u)
        curves.append(curve)
    value, *rest = totals(value, *slopes.values(), *curves)
    return Quadratic(value, jnp.stack(rest[:size]), jnp.stack(rest[size:])[_places(size)])


def _places(size: int) -> np.ndarray:
    """Of each entry of a symmetric matrix, in its upper triangle."""
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return place


def sum_derivatives(f: Terms, u: Vector) -> Quadratic:
    """Derivatives of the sum of f's terms in the scalars `u`."""
    if len(u) <= _MOST_PAIRED:
        flat = flattened(f, list(u))
        is_short = len(u) <= _MOST_UNROLLED and len(flat.jaxpr.eqns) <= _LONGEST_UNROLLED
        if is_short and loops.value == Loops.UNROLLED:
            return _unrolled(flat, list(u))
        return term_derivatives(flat, list(u), total_of_costly)

    # The pairs grow as the square of the count, and passes over the gradient only as the count.
    def gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slopes = jax.value_and_grad(lambda u: f(u).sum())(u)
        return slopes, (value, slopes)

    hessian, (value, slopes) = jax.jacfwd(gradient, has_aux=True)(jnp.asarray(u))
    return Quadratic(value, slopes, hessian)
