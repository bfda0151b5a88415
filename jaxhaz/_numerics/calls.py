"""Run a JAX function of one lane on any number of NumPy lanes, with one compiled program."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef

from .batching import round_up
from .precision import aligned
from .programs import Effort, program
from .shared import is_shared
from .threads import at_once, cores, outside_python, stop_if_asked
from .types import Array, T

Settings = tuple[object, ...]
_MANY_BLOCKS, _MANY_NUMBERS = 8, 2**14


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


class _Lanes(NamedTuple):
    """The leaves of the arguments."""

    own: list[Array]  # With an entry for each lane.
    data: list[Array]  # With an entry for each data set.
    members: Array | None  # The data set of each lane, unless they are the same.
    structure: PyTreeDef


def _pipelined(start: Callable[[int], T], firsts: Sequence[int]) -> list[T]:
    """XLA runs each call in a thread of its own, so the next is made ready in the meantime."""
    results: list[T] = []
    for first in firsts:
        stop_if_asked()
        results.append(start(first))
        if len(results) > 1:
            results[-2] = jax.tree.map(np.asarray, results[-2])
    return [*results[:-1], jax.tree.map(np.asarray, results[-1])]


class Calls(NamedTuple):
    capacity: int  # The most lanes in a call. It costs only for those that it is given.
    block: int  # Lanes that are vectorised.
    effort: Effort
    shares: bool = False  # Whether a row that all data sets share is sent once.

    def _on_every_core(self, start: Callable[[int], T], firsts: range) -> list[T]:
        threads = 1 if self.effort == "tiny" else min(cores(), len(firsts))
        length = -(-len(firsts) // threads)
        runs = [firsts[i : i + length] for i in range(0, len(firsts), length)]
        with outside_python():
            results = at_once(functools.partial(_pipelined, start), runs)
            return [x for run in results for x in run]

    def _singly(self, f: Callable[..., T], settings: Settings, lanes: _Lanes) -> T:
        def leaves(i: int) -> list[Array]:
            member = i if lanes.members is None else lanes.members[i]
            return [x[i] for x in lanes.own] + [x[member] for x in lanes.data]

        like = jax.tree.unflatten(lanes.structure, leaves(0))
        function = program(f, settings, like, self.effort)
        results = self._on_every_core(lambda i: function(*leaves(i)), range(len(lanes.own[0])))
        return jax.tree.map(lambda *ys: np.array(ys), *results)

    def _is_long(self, lanes: _Lanes) -> bool:
        """Whether these take longer than it does to wake another thread."""
        count = len(lanes.own[0])
        numbers = count * sum(x[0].size for x in lanes.own + lanes.data)
        return numbers >= _MANY_NUMBERS and count >= min(_MANY_BLOCKS * self.block, self.capacity)

    def _spans(self, count: int, is_long: bool) -> range:
        """The first lane of each call, such that no core is left with more than the others."""
        calls = -(-count // self.capacity)
        if is_long:
            calls = round_up(calls, cores())
        return range(0, count, round_up(-(-count // calls), self.block))

    def _gathered(self, x: Array, places: Array) -> Array:
        """In an array of the full capacity. The rest of it is never read."""
        result = aligned((self.capacity, *x.shape[1:]), x.dtype)
        if is_shared(x):  # `take` would first write out all of it.
            result[: len(places)] = x[0]
        else:
            np.take(x, places, 0, result[: len(places)], mode="clip")
        return result

    def _in_blocks(self, f: Callable[..., T], settings: Settings, lanes: _Lanes) -> T:
        count, is_long = len(lanes.own[0]), self._is_long(lanes)
        firsts = self._spans(count, is_long)
        in_place = lanes.members is None and count >= self.capacity  # A slice needs no copy.

        def span(first: int) -> slice:
            """Where the lanes from `first` on lie in their call."""
            begin = max(first + self.capacity - count, 0) if in_place else 0
            return slice(begin, begin + min(firsts.step, count - first))

        def leaves(first: int) -> list[Array]:
            begin, end = span(first).start, span(first).stop
            places = np.minimum(first + np.arange(round_up(end, self.block)), count - 1)
            members = places if lanes.members is None else lanes.members[places]

            def sent(x: Array, at: Array) -> Array:
                return x[first - begin :][: self.capacity] if in_place else self._gathered(x, at)

            data = (x[:1] if self.shares and is_shared(x) else sent(x, members) for x in lanes.data)
            return [np.array([begin, end], np.int32), *(sent(x, places) for x in lanes.own), *data]

        opening = leaves(0)
        like = opening[0], jax.tree.unflatten(lanes.structure, opening[1:])
        function = program(_looped, (f, self.block, *settings), like, self.effort)
        run = self._on_every_core if is_long else _pipelined
        results = run(lambda i: function(*(leaves(i) if i else opening)), firsts)

        def joined(*ys: Array) -> Array:
            return np.concatenate([y[span(i)] for y, i in zip(ys, firsts, strict=True)])

        return jax.tree.map(joined, *results)

    def __call__(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object,
        members: Array | None,
    ) -> T:  # fmt: skip
        """f(*settings, args, rows) of each lane, with the rows of its member."""
        own, data = map(jax.tree.leaves, (args, rows))
        members = None if not data or in_order(members, len(data[0])) else members
        lanes = _Lanes(own, data, members, jax.tree.structure((args, rows)))
        return (self._singly if self.capacity == 1 else self._in_blocks)(f, settings, lanes)


ALONE = Calls(1, 1, "tiny")
