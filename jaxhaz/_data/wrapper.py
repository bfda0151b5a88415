"""The one way in which every estimator is called, eagerly or under a transformation."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._numerics.batching import (
    USUAL_WORK,
    block_size,
    map_blocks,
    map_host,
    map_in_place,
    power_of_four,
    round_up,
)
from .._numerics.precision import (
    callers_float,
    cast_floats,
    is_resident,
    is_traced,
    namespace,
    own_settings,
    standalone,
    widest_float,
)
from .._numerics.types import Array
from .columns import Checked, Columns, Fault, is_valid
from .convert import refuse
from .lifetimes import Lifetimes, records, verified

X = TypeVar("X")
Y = TypeVar("Y")

_LARGE = 2**16  # Rows in a call from which padding costs more than compiling.


@dataclasses.dataclass(frozen=True)
class Kernel(Generic[X, Y]):
    """A pure JAX function of one data set and its `extras`. Its fields are its settings."""

    keep: ClassVar[type | None] = None  # What it returns, if later processes may reuse its trace.

    @property
    def honours(self) -> frozenset[str]:
        """The columns of field data that it takes into account."""
        return frozenset()

    def length(self, rows: int) -> int:
        """How many terms it sums for so many rows."""
        return rows

    def __call__(self, columns: Columns, extras: X) -> Y:
        raise NotImplementedError

    @property
    def work(self) -> int:
        """About how many passes over the rows a step takes."""
        return USUAL_WORK

    def prepare(self, columns: Columns) -> Columns:
        """Work that NumPy does faster than XLA. It must accept either, and batches."""
        return columns

    def faults(self, columns: Columns) -> Iterator[Fault]:
        """Valid rows that this kernel cannot take, in NumPy or JAX."""
        return iter(())

    def accepts(self, columns: Columns) -> Array:
        checks = (~fault[0].any() for fault in self.faults(columns))
        return functools.reduce(operator.and_, checks, jnp.asarray(is_valid(columns)))


@dataclasses.dataclass(frozen=True)
class _OfPair(Generic[X, Y]):
    kernel: Kernel[X, Y]

    def __call__(self, member: tuple[Columns, X]) -> Y:
        return self.kernel(*member)


def _bucket(count: int, size: int) -> int:
    """One of a few sizes, so that a loop over data sets does not compile for each."""
    if count * size >= _LARGE:
        return round_up(size, max(2, 1 << max(size.bit_length() - 5, 0)))
    return power_of_four(max(size, 64)) if size <= 1024 else 1 << (size - 1).bit_length()


def _eager(kernel: Kernel[X, Y], columns: Columns, extras: X, dtype: DTypeLike) -> Y:
    count, size = columns.lower.shape
    bucket = _bucket(count, size)

    def prepare(piece: tuple[Columns, X]) -> tuple[Columns, X]:
        columns, extras = cast_floats(piece, dtype, namespace(piece))
        columns = Checked(*kernel.prepare(columns))
        return columns.padded(bucket) if bucket > size or count * size < _LARGE else columns, extras

    block = block_size(kernel.length(bucket), kernel.work)
    if is_resident((columns, extras)):
        with standalone(dtype):
            return map_in_place(_OfPair(kernel), (columns, extras), block, prepare)
    return map_host(
        _OfPair(kernel), (columns, extras), block, dtype, prepare, kernel.work, kernel.keep
    )


def _merge(places: list[np.ndarray], *parts: Array) -> Array:
    """Join the results of groups in their batch's order. Longer axes repeat their last entry."""
    shape = np.max([part.shape for part in parts], axis=0)[1:]
    padded = [
        np.pad(part, [(0, 0), *((0, extra) for extra in shape - part.shape[1:])], mode="edge")
        for part in parts
    ]
    return np.concatenate(padded)[np.argsort(np.concatenate(places))]


@functools.partial(jax.jit, static_argnums=0)
def _traced(kernel: Kernel[X, Y], columns: Columns, extras: X) -> Y:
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
        with own_settings():
            result = _traced(kernel, *jax.tree.map(flatten, inputs))
        return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:]), result)

    places = [at for at, _ in records(data).groups]
    for part, sets in itertools.zip_longest(records(data).parts, places):
        for fault in kernel.faults(part):
            refuse(*fault, sets)
    dtype = widest_float() if dtype is None else np.dtype(dtype)
    extras = jax.tree.map(lambda x: flatten(x if is_resident(x) else np.asarray(x)), extras)
    if records(data).groups and batch == data.shape[:-1]:
        parts = [
            _eager(kernel, group, jax.tree.map(lambda x, at=at: x[at], extras), dtype)
            for at, group in records(data).groups
        ]
        result = jax.tree.map(functools.partial(_merge, places), *parts)
    else:
        with standalone():
            columns = jax.tree.map(flatten, records(data).columns)
        result = _eager(kernel, columns, extras, dtype)
    return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:])[()], result)
