"""A long data set, worked through a piece at a time.

Whole, it would need a temporary column for each derivative. Those fit no cache, and the system maps
them afresh for each call.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._numerics.types import Array, T
from . import terms as likelihood
from .terms import Rows

LONG = 2**19  # Rows, from which every size class is a whole number of pieces.
PIECE = 2**15
_BINS = 2**14


def _fold(f: Callable[[Rows], T], rows: Rows, combine: Callable[..., Array], empty: float) -> T:
    @jax.jit  # To trace it once.
    def of_piece(first: Array) -> T:
        return f(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, PIECE, -1), rows))

    def absorb(so_far: T, first: Array) -> tuple[T, None]:
        return jax.tree.map(combine, so_far, of_piece(first)), None

    firsts = PIECE * np.arange(len(rows.weight.reshape(-1, PIECE)))
    shapes = jax.eval_shape(of_piece, firsts[0])
    nothing = jax.tree.map(lambda x: jnp.full(x.shape, empty, x.dtype), shapes)
    return lax.scan(absorb, nothing, firsts)[0]


def total(f: Callable[[Rows], T], rows: Rows) -> T:
    """f(rows), where f is a sum over them."""
    return f(rows) if len(rows.weight) < LONG else _fold(f, rows, jnp.add, 0)


def _edges(rows: Rows) -> Array:
    """The logs of the first time, the first failure, the last failure and the last time."""

    def signed(piece: Rows) -> list[Array]:
        x, weight, failed, *_ = likelihood.sketch(piece)
        sides = ((-x, weight), (-x, failed), (x, failed), (x, weight))
        return [jnp.where(count > 0, y, -jnp.inf) for y, count in sides]

    first, early, late, last = (x.max() for x in _fold(signed, rows, jnp.maximum, -np.inf))
    edges = jnp.stack([-first, -early, late, last])
    return jnp.where(jnp.isfinite(edges), edges, last)  # There may be no failure.


def abridged(rows: Rows) -> Rows:
    """Few rows with nearly the same sketch, which is as much as a start needs.

    Their log times lie on three even grids: before the failures, among them and after them.
    """
    if len(rows.weight) < LONG or rows.entry or rows.cause is not None or rows.deaths is not None:
        return rows
    edges, size = _edges(rows), 3 * _BINS + 1
    widths = jnp.diff(edges) / _BINS

    def histogram(piece: Rows) -> Array:
        x, weight, failed, *_ = likelihood.sketch(piece)
        place = sum(
            jnp.where(x < high, jnp.where(x > low, (x - low) * (1 / width), 0), _BINS)
            for low, high, width in zip(edges[:-1], edges[1:], widths, strict=True)
        )
        index = jnp.round(place).astype(jnp.int32) + size * (failed > 0)
        return jnp.zeros(2 * size, x.dtype).at[index].add(weight, mode="clip")

    grids = edges[:-1, None] + widths[:, None] * jnp.arange(_BINS, dtype=edges.dtype)
    times = jnp.tile(jnp.exp(jnp.append(grids, edges[-1])), 2)
    bins = Columns(times, jnp.arange(2 * size) >= size, weight=total(histogram, rows))
    return likelihood.prepare(bins, negative_times=False)
