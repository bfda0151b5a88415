"""Reductions, mostly over the last axis, in the forms that XLA runs fastest on short rows."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .forms import Form, form
from .types import Array, Arrays

LONGEST_LOOP = 1024  # Beyond it, a tree of sums loses less to rounding.


def _folded(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """XLA writes a long row to memory before it reduces it. Combining a few slices first happens
    in the loop that computes them, and leaves a row short enough to finish there."""
    if form.value == Form.SHORTEST:
        return x
    size = x.shape[-1]
    whole = [size // width for width in (32, 16, 8) if size % width == 0 and size < 8 * width]
    slices = next(count for count in (*whole, 4, 5, 2, 1) if size % count == 0)
    parts: Sequence[Array] = jnp.split(x, slices, axis=-1)
    return functools.reduce(combine, parts)


def totals(*xs: Array) -> Arrays:
    """Of arrays of one shape. In one loop, what they share is computed once and never stored."""
    if form.value == Form.VECTORISED or xs[0].shape[-1] > LONGEST_LOOP:
        return tuple(map(total, xs))
    zeros = tuple(np.zeros((), x.dtype) for x in xs)
    return lax.reduce(xs, zeros, lambda a, b: tuple(map(lax.add, a, b)), [xs[0].ndim - 1])


def total(x: Array) -> Array:
    return _folded(jnp.add, x).sum(-1)


def largest(x: Array) -> Array:
    return _folded(jnp.maximum, x).max(-1)


def smallest(x: Array) -> Array:
    return _folded(jnp.minimum, x).min(-1)


def total_of_costly(x: Array) -> Array:
    """For a summand whose code is too long to repeat for each slice."""
    if x.shape[-1] > LONGEST_LOOP:
        return x.sum(-1)
    return jnp.matmul(x, jnp.ones(x.shape[-1], x.dtype), precision="highest")


def total_of_values(x: Array) -> Array:
    """The same for a vector that is the last use of all that went into it.

    XLA's older code generator would write it over one of those arrays, and such a loop is not
    vectorised. It cannot do that with a result of another shape.
    """
    if form.value in (Form.ONE_LOOP, Form.UNROLLED) and len(x) % 8 == 0:
        return total_of_costly(x.reshape(2, -1)).sum()
    return total_of_costly(x)


def added(terms: Iterable[Array]) -> Array:
    """`sum`, of one term or more."""
    return functools.reduce(operator.add, terms)
