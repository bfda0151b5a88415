"""Run a JAX function of one lane on any number of NumPy lanes, with one compiled program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import round_up
from .precision import aligned
from .programs import Effort, program
from .threads import cores, in_threads, outside_python, stop_if_asked
from .types import Array, T

Settings = tuple[object, ...]


def in_order(members: Array | None, count: int) -> bool:
    """Whether the lanes are just the data sets."""
    return members is None or (len(members) == count and bool((np.diff(members) == 1).all()))


def _looped(f: Callable[..., T], block: int, *given: object) -> T:
    """f of the first `count` lanes, a block at a time, so that each stays in the cache."""
    *settings, count, lanes = given
    capacity, of_lane = len(jax.tree.leaves(lanes)[0]), functools.partial(f, *settings)

    def block_at(first: Array) -> T:
        part = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, block, allow_negative_indices=False), lanes
        )
        if block == 1:
            return jax.tree.map(lambda y: y[None], of_lane(*jax.tree.map(lambda x: x[0], part)))
        return jax.vmap(of_lane)(*part)

    closed, shapes = jax.make_jaxpr(block_at, return_shape=True)(np.int32(0))

    def write(i: Array, results: list[Array]) -> list[Array]:
        parts = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, i * block)
        return [
            lax.dynamic_update_slice_in_dim(y, part, i * block, 0, allow_negative_indices=False)
            for y, part in zip(results, parts, strict=True)
        ]

    empty = [jnp.zeros((capacity, *y.shape[1:]), y.dtype) for y in jax.tree.leaves(shapes)]
    return jax.tree.unflatten(
        jax.tree.structure(shapes), lax.fori_loop(np.int32(0), count, write, empty)
    )


class Calls(NamedTuple):
    capacity: int  # The most lanes in a call. It costs only for those that it is given.
    block: int  # Lanes that are vectorised.
    effort: Effort

    def _filled(self, x: Array, places: Array | slice) -> Array:
        """These lanes, and copies of the last up to a whole block. The rest is never read."""
        if isinstance(places, slice):
            return x[places]
        result = aligned((self.capacity, *x.shape[1:]), x.dtype)
        np.take(x, places, 0, result[: len(places)], mode="clip")
        return result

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
        own, shared = map(jax.tree.leaves, (args, rows))
        structure = jax.tree.structure((args, rows))
        count = len(own[0])
        share = self._share(count)
        members = None if not shared or in_order(members, len(shared[0])) else members

        def leaves(first: int) -> list[Array]:
            if self.capacity == 1:
                member = first if members is None else members[first]
                return [x[first] for x in own] + [x[member] for x in shared]
            blocks = -(-min(share, count - first) // self.block)
            places: Array | slice = slice(first, first + self.capacity)
            if first + self.capacity > count:
                places = np.minimum(np.arange(first, first + blocks * self.block), count - 1)
            theirs = places if members is None else members[places]
            lanes = [self._filled(x, places) for x in own] + [
                self._filled(x, theirs) for x in shared
            ]
            return [np.array(blocks, np.int32), *lanes]

        opening = leaves(0)
        if self.capacity == 1:
            function = program(f, settings, jax.tree.unflatten(structure, opening), self.effort)
        else:
            like = opening[0], jax.tree.unflatten(structure, opening[1:])
            function = program(_looped, (f, self.block, *settings), like, self.effort)

        def call(first: int) -> T:
            stop_if_asked()
            return jax.tree.map(np.asarray, function(*(leaves(first) if first else opening)))

        firsts = range(0, count, share)
        with outside_python():
            results = list(map(call, firsts) if self.effort == "tiny" else in_threads(call, firsts))
        if self.capacity == 1:
            return jax.tree.map(lambda *ys: np.array(ys), *results)
        if len(results) == 1:
            return jax.tree.map(lambda y: y[:count], results[0])
        return jax.tree.map(lambda *ys: np.concatenate([y[:share] for y in ys])[:count], *results)


ALONE = Calls(1, 1, "tiny")
