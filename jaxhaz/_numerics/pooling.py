"""Monotone regression of ratios, by pooling adjacent violators."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from .batching import on_cpu
from .types import Array, Arrays, Pair


def _pool(table: Array) -> Array:
    """Turn row i, (a, b, i), into the last block of the fit to rows 0 to i.

    The rows are also the stack: the block before one that starts at s is in row s - 1. Each step
    writes before it reads, and reads only the updated table, or XLA would copy it every time.
    """
    size = len(table)

    def row(table: Array, i: Array) -> Array:
        return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)

    def step(state: Arrays) -> Arrays:
        table, i, block = state
        table = lax.dynamic_update_index_in_dim(table, block, i, 0, allow_negative_indices=False)
        first = block[2].astype(jnp.int32)
        before, after = row(table, first - 1), row(table, i + 1)
        merge = (first > 0) & (before[0] * block[1] <= block[0] * before[1])
        merged = jnp.where(jnp.arange(len(block)) < 2, before + block, before)
        return table, jnp.where(merge, i, i + 1), jnp.where(merge, merged, after)

    state: Arrays = table, jnp.int32(0), table[0]
    return lax.while_loop(lambda state: state[1] < size, step, state)[0]


def _one_at_a_time(f: Callable[..., Array]) -> Callable[..., Array]:
    """Vectorised, such a loop would rewrite every member's table at every step."""
    return sequential_vmap(f) if on_cpu() else f


@jax.custom_jvp
def last_blocks(a: Array, b: Array) -> Arrays:
    """For each prefix, the sums of a and b over the last block of the decreasing fit to a / b
    with weights b, and where that block starts."""
    table = _one_at_a_time(_pool)(jnp.stack([a, b, jnp.arange(len(a), dtype=a.dtype)], 1))
    return table[:, 0], table[:, 1], table[:, 2]


@last_blocks.defjvp
def _(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    blocks = last_blocks(*primals)
    first = blocks[2].astype(jnp.int32)
    sums = [jnp.cumsum(x) - (jnp.cumsum(x) - x)[first] for x in tangents]
    return blocks, (*sums, jnp.zeros_like(blocks[2]))


def ratios(a: Array, b: Array) -> Array:
    """a / b, with 0 for 0 / 0 and a finite gradient."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1.0), jnp.where(a == 0, 0.0, a * jnp.inf))


def fit_from(last: Array) -> Array:
    """The whole decreasing fit, from the ratio of each prefix's last block: later rows can only
    raise a value, and it stops rising at the end of its own block."""
    return lax.cummax(jnp.asarray(last), reverse=True)


def decreasing(a: Array, b: Array) -> Array:
    """The decreasing sequence nearest to a / b, with weights b."""
    return fit_from(ratios(*last_blocks(a, b)[:2]))


def increasing(a: Array, b: Array) -> Array:
    return decreasing(a[::-1], b[::-1])[::-1]


def chain_sums(values: Array, first: Array) -> Array:
    """For each prefix, the empty one first, the sum of `values` at the ends of its blocks."""

    def accumulate(values: Array, first: Array) -> Array:
        def step(i: Array, state: Pair) -> Pair:
            sums, last = state
            sums = lax.dynamic_update_index_in_dim(sums, last, i, 0, allow_negative_indices=False)
            return sums, values[i] + sums[first[i]]

        zeros = jnp.zeros(len(values) + 1, values.dtype)
        return lax.fori_loop(0, len(zeros), step, (zeros, zeros[0]))[0]

    return _one_at_a_time(accumulate)(values, first.astype(jnp.int32))
