"""The one way in which every estimator is called, eagerly or under a transformation."""

import dataclasses
import functools
import itertools
import math
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._numerics.batching import block_size, is_one_cpu, map_blocks, map_host, map_in_place, on_cpu
from .._numerics.precision import (
    callers_float,
    cast_floats,
    is_resident,
    is_traced,
    namespace,
    own_settings,
    standalone,
    widest_float,
    with_automatic_sharding,
)
from .._numerics.programs import jit
from .._numerics.types import Array
from .columns import Checked, Columns
from .convert import refuse
from .host import on_host
from .kernel import Driven, Kernel, X, Y
from .lifetimes import Lifetimes, records, verified
from .planning import size_class


@dataclasses.dataclass(frozen=True)
class _OfPair(Generic[X, Y]):
    kernel: Kernel[X, Y]

    def __call__(self, member: tuple[Columns, X]) -> Y:
        return self.kernel(*member)


def _eager(
    kernel: Kernel[X, Y], columns: Columns, extras: X, dtype: DTypeLike, spare_rows: int = 0
) -> Y:
    count, size = columns.lower.shape
    resident = is_resident((columns, extras))
    if isinstance(kernel, Driven) and not resident and (is_one_cpu() or (on_cpu() and count == 1)):
        return on_host(kernel, columns, extras, dtype)
    padded = size_class(count, size + spare_rows)

    def prepare(piece: tuple[Columns, X]) -> tuple[Columns, X]:
        columns, extras = cast_floats(piece, dtype, namespace(piece))
        return Checked(*kernel.prepare(columns)).padded(padded), extras

    block = block_size(kernel.length(padded), kernel.work)
    if resident:
        with standalone(dtype):
            return map_in_place(_OfPair(kernel), (columns, extras), block, prepare)
    return map_host(_OfPair(kernel), (columns, extras), block, dtype, prepare, kernel.work)


def _merge(places: list[np.ndarray], *parts: Array) -> Array:
    """Join the results of groups in their batch's order. Shorter axes repeat their last entry, so
    that must belong to a row of no weight."""
    shape = np.max([part.shape for part in parts], axis=0)[1:]
    padded = [
        np.pad(part, [(0, 0), *((0, extra) for extra in shape - part.shape[1:])], mode="edge")
        for part in parts
    ]
    return np.concatenate(padded)[np.argsort(np.concatenate(places))]


@jit
def _traced(columns: Columns, extras: X, kernel: Kernel[X, Y]) -> Y:
    block = block_size(kernel.length(columns.lower.shape[-1]), kernel.work)
    return map_blocks(_OfPair(kernel), (kernel.prepare(columns), extras), block)


def run(
    kernel: Kernel[X, Y], data: Lifetimes | None, extras: X, dtype: DTypeLike | None = None
) -> Y:
    """Apply a kernel to each data set. `extras` are vectors whose leading axes join the batch.

    Concrete input is checked, computed in float64 and returned as NumPy. Traced input is
    computed as it is, in the caller's precision. A kernel that needs only its extras is given
    no data.
    """
    if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {dtype}.")
    data = Lifetimes([1.0]) if data is None else verified(data)
    records(data).need_only(*kernel.honours)
    leading = [data.shape[:-1], *(x.shape[:-1] for x in jax.tree.leaves(extras))]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(
            f"The batch of data sets has shape {leading[0]}, which does not broadcast with "
            f"settings of shape {leading[1:]}. Give one value, or one for each data set."
        ) from None

    def flatten(x: Array) -> Array:
        if x.shape[:-1] != batch:
            x = namespace(x).broadcast_to(x, (*batch, x.shape[-1]))
        return x.reshape(math.prod(batch), x.shape[-1])

    if not records(data).checked or is_traced(extras):
        inputs = (records(data).columns, extras)
        inputs = cast_floats(inputs, callers_float(inputs) if dtype is None else dtype, jnp)

        def mapped(inputs: tuple[Columns, X]) -> Y:
            columns, extras = jax.tree.map(flatten, inputs)
            result = _traced(columns, extras, kernel=kernel)
            return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:]), result)

        with own_settings():
            return with_automatic_sharding(mapped, inputs, len(batch))

    places = [at for at, _ in records(data).groups]
    for part, sets in itertools.zip_longest(records(data).parts, places):
        for fault in kernel.faults(part):
            refuse(*fault, sets)
    dtype = widest_float() if dtype is None else np.dtype(dtype)
    extras = jax.tree.map(lambda x: flatten(x if is_resident(x) else np.asarray(x)), extras)
    if records(data).groups and batch == data.shape[:-1]:
        spare_rows = int(len(places) > 1)
        parts = [
            _eager(kernel, group, jax.tree.map(lambda x, at=at: x[at], extras), dtype, spare_rows)
            for at, group in records(data).groups
        ]
        result = jax.tree.map(functools.partial(_merge, places), *parts)
    else:
        with standalone():
            columns = jax.tree.map(flatten, records(data).columns)
        result = _eager(kernel, columns, extras, dtype)
    return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:])[()], result)
