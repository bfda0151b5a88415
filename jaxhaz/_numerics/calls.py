"""Run a JAX function of one lane on any number of NumPy lanes, with one compiled program."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import round_up
from .precision import aligned
from .programs import Effort, program
from .shared import is_shared
from .threads import cores, in_threads, outside_python, stop_if_asked
from .types import Array, T

Settings = tuple[object, ...]


def in_order(members: Array | None, count: int) -> bool:
    """Whether the lanes are just the data sets."""
    return members is None or (len(members) == count and bool((np.diff(members) == 1).all()))


def _looped(f: Callable[..., T], block: int, *given: object) -> T:
    """f of the lanes in a `span`, a block at a time, so that each stays in the cache.

    An array with only one lane is shared by all.
    """
    *settings, span, lanes = given
    (begin, end), of_lane = cast(Array, span), functools.partial(f, *settings)
    capacity = len(jax.tree.leaves(lanes)[0])

    @jax.jit  # To trace it once.
    def block_at(first: Array) -> T:
        def part(x: Array) -> Array:
            if len(x) < capacity:
                return x[0]
            found = lax.dynamic_slice_in_dim(x, first, block, allow_negative_indices=False)
            return found if block > 1 else found[0]

        if block == 1:
            return jax.tree.map(lambda y: y[None], of_lane(*jax.tree.map(part, lanes)))
        axes = jax.tree.map(lambda x: 0 if len(x) == capacity else None, lanes)
        return jax.vmap(of_lane, axes)(*jax.tree.map(part, lanes))

    def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        """A block that would overhang is moved back, both to read and to write."""
        first, results = state
        parts = jax.tree.leaves(block_at(first))
        return first + block, [
            lax.dynamic_update_slice_in_dim(y, part, first, 0, allow_negative_indices=False)
            for y, part in zip(results, parts, strict=True)
        ]

    shapes = block_at.eval_shape(begin)
    empty: list[Array] = [
        jnp.zeros((capacity, *y.shape[1:]), y.dtype) for y in jax.tree.leaves(shapes)
    ]
    _, results = lax.while_loop(lambda state: state[0] < end, advance, (begin, empty))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class Calls(NamedTuple):
    capacity: int  # The most lanes in a call. It costs only for those that it is given.
    block: int  # Lanes that are vectorised.
    effort: Effort
    shares: bool = False  # Whether a row that all data sets share is sent once.

    def _filled(self, x: Array, places: Array | slice) -> Array:
        """These lanes, in an array of the full capacity. The rest of it is never read."""
        if isinstance(places, slice):
            return x[places]
        result = aligned((self.capacity, *x.shape[1:]), x.dtype)
        np.take(x, places, 0, result[: len(places)], mode="clip")
        return result

    def _places(self, first: int, share: int, count: int, in_place: bool) -> Array | slice:
        """The lanes to send for those from `first` on. A slice of them needs no copy."""
        if in_place and count >= self.capacity:
            start = min(first, count - self.capacity)
            return slice(start, start + self.capacity)
        size = round_up(min(share, count - first), self.block)
        return np.minimum(np.arange(first, first + size), count - 1)

    def _share(self, count: int) -> int:
        """The lanes in each call, such that no core is left with more than the others."""
        if self.capacity == 1 or count <= self.capacity or cores() == 1:
            return self.capacity
        calls = round_up(-(-count // self.capacity), cores())
        return round_up(-(-count // calls), self.block)

    def __call__(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object,
        members: Array | None,
    ) -> T:  # fmt: skip
        """f(*settings, args, rows) of each lane, with the rows of its member."""
        own, data = map(jax.tree.leaves, (args, rows))
        structure = jax.tree.structure((args, rows))
        count = len(own[0])
        share = self._share(count)
        members = None if not data or in_order(members, len(data[0])) else members

        def leaves(first: int) -> list[Array]:
            if self.capacity == 1:
                member = first if members is None else members[first]
                return [x[first] for x in own] + [x[member] for x in data]
            size = min(share, count - first)
            places = self._places(first, share, count, in_place=members is None)
            theirs = places if members is None else members[places]
            begin = first - places.start if isinstance(places, slice) else 0
            return [
                np.array([begin, begin + size], np.int32),
                *(self._filled(x, places) for x in own),
                *(x[:1] if self.shares and is_shared(x) else self._filled(x, theirs) for x in data),
            ]

        opening = leaves(0)
        if self.capacity == 1:
            function = program(f, settings, jax.tree.unflatten(structure, opening), self.effort)
        else:
            like = opening[0], jax.tree.unflatten(structure, opening[1:])
            function = program(_looped, (f, self.block, *settings), like, self.effort)

        def call(first: int) -> T:
            stop_if_asked()
            given = leaves(first) if first else opening
            wanted = None if self.capacity == 1 else slice(*given[0])
            return jax.tree.map(lambda y: np.asarray(y)[wanted], function(*given))

        firsts = range(0, count, share)
        with outside_python():
            results = list(map(call, firsts) if self.effort == "tiny" else in_threads(call, firsts))
        if len(results) == 1:
            return results[0]
        return jax.tree.map(lambda *ys: np.concatenate(ys), *results)


ALONE = Calls(1, 1, "tiny")
