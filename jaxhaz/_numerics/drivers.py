"""The two ways to run one algorithm: on the host in NumPy, and traced by JAX.

A lane is one search on one data set. The host runs many lanes, which lie on the last axis of each
array of a loop's state, and on the first axis of what is sent to a program. Traced code has one
lane and no such axis, since `vmap` supplies it. So `.T` converts between the two forms in both.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import only_if
from .programs import Keyed, program
from .threads import in_threads, stop_if_asked
from .types import Array, T, U

Settings = tuple[object, ...]
_TINY = 2**14  # Numbers in a call of one lane, up to which its code is not worth optimising.


class Driver(Protocol):
    @property
    def xp(self) -> ModuleType:
        """`numpy` or `jax.numpy`."""

    @property
    def sample(self) -> int | None:
        """How many rows of each data set to find its starts from. None is all of them."""

    def members(self, like: Array) -> Array | None:
        """The place of each data set, given an array with one number for each."""

    def of_members(self, tree: T, members: Array | None) -> T:
        """From arrays with the data sets on their first axis, the part for each lane."""

    def ask(
        self, f: Callable[..., np.bool_], settings: Settings, args: object, rows: object
    ) -> bool:
        """What f, as in `map_pieces`, says from the shapes of its arguments alone."""

    def map(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object = None,
        members: Array | None = None,
    ) -> T:  # fmt: skip
        """The JAX function f(*settings, args, rows) of each lane, with its member's rows."""

    def map_pieces(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object,
        members: Array | None,
    ) -> T:  # fmt: skip
        """The same for each piece of the rows. The results have a new first axis of pieces."""

    def where_needed(
        self, needed: Array, compute: Callable[[U], T], lanes: U, otherwise: T
    ) -> T:  # fmt: skip
        """`compute(lanes)` in the lanes that need it, and `otherwise` in the rest."""

    def iterate(self, running: Callable[[T], Array], advance: Callable[[T], T], state: T) -> T:
        """Advance each lane for as long as it is running."""


class Traced:
    """For `jit`, `vmap` and `grad`, and for accelerators, where the data must stay in place."""

    xp = jnp
    sample = None

    def members(self, like: Array) -> None:
        return None

    def of_members(self, tree: T, members: Array | None) -> T:
        return tree

    def ask(
        self, f: Callable[..., np.bool_], settings: Settings, args: object, rows: object
    ) -> bool:
        return bool(self.map(f, settings, args, rows))

    def map(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object = None,
        members: Array | None = None,
    ) -> T:  # fmt: skip
        return f(*(x.value if isinstance(x, Keyed) else x for x in settings), args, rows)

    def map_pieces(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object,
        members: Array | None,
    ) -> T:  # fmt: skip
        return jax.tree.map(lambda y: y[None], self.map(f, settings, args, rows))

    def where_needed(self, needed: Array, compute: Callable[[U], T], lanes: U, otherwise: T) -> T:
        return only_if(needed, lambda: compute(lanes), otherwise)

    def iterate(self, running: Callable[[T], Array], advance: Callable[[T], T], state: T) -> T:
        return lax.while_loop(running, advance, state)


TRACED = Traced()


def lanes_at(tree: T, places: Array) -> T:
    return jax.tree.map(lambda x: x.take(places, -1), tree)


def lanes_last(tree: T) -> T:
    """NumPy is quick only along the last axis in memory, so this copies."""
    return jax.tree.map(lambda x: x.T.copy() if isinstance(x, np.ndarray) else x.T, tree)


def lanes_first(tree: T) -> T:
    return jax.tree.map(lambda x: x.T, tree)


def summed(pieces: T) -> T:
    """The total of what `map_pieces` gives, with its lanes last."""
    return jax.tree.map(lambda y: y[..., 0] if y.shape[-1] == 1 else y.sum(-1), lanes_last(pieces))


def _in_order(members: Array | None, leaves: Sequence[Array]) -> bool:
    return members is None or np.array_equal(members, np.arange(len(leaves[0])))


def _vectorised(f: Callable[..., T], count: int, *given: object) -> T:
    return jax.vmap(functools.partial(f, *given[:count]))(*given[count:])


@dataclasses.dataclass(frozen=True)
class Host:
    """Only the family's own mathematics is compiled, for calls of one size. Lanes that have
    finished are dropped, so that a slow one holds back no other."""

    sets: int  # Lanes in each call of `map`.
    pieces: int  # Pieces in each call of `map_pieces`.
    width: int | None = None  # Rows in a piece. None takes each data set whole.
    sample: int | None = None

    @property
    def xp(self) -> ModuleType:
        return np

    def members(self, like: Array) -> Array:
        return np.arange(len(like))

    def of_members(self, tree: T, members: Array | None) -> T:
        leaves = jax.tree.leaves(tree)
        whole = not leaves or _in_order(members, leaves)
        return tree if whole else jax.tree.map(lambda x: x[members], tree)

    def ask(
        self, f: Callable[..., np.bool_], settings: Settings, args: object, rows: object
    ) -> bool:
        piece = jax.tree.map(lambda x: x[:1, ..., : self.width] if self.width else x[:1], rows)
        return bool(self._calls(f, settings, jax.tree.map(lambda x: x[:1], args), piece, None, 1))

    def map(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object = None,
        members: Array | None = None,
    ) -> T:  # fmt: skip
        return self._calls(f, settings, args, rows, members, self.sets)

    def _calls(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object,
        members: Array | None, block: int,
    ) -> T:  # fmt: skip
        own, shared = jax.tree.leaves(args), jax.tree.leaves(rows)
        count, in_order = len(own[0]), _in_order(members, shared)

        def leaves(first: int) -> Sequence[Array]:
            """The last call is filled up with copies of the last lane."""
            place: int | slice | Array = first if block == 1 else slice(first, first + block)
            if first + block > count:
                place = np.minimum(np.arange(first, first + block), count - 1)
            if in_order or members is None:
                return [x[place] for x in (*own, *shared)]
            return [x[place] for x in own] + [x[members[place]] for x in shared]

        like = jax.tree.structure((args, rows)).unflatten(opening := leaves(0))
        if block == 1:
            tiny = sum(x.size for x in opening) <= _TINY
            function = program(f, settings, like, "tiny" if tiny else "large")
        else:
            function = program(_vectorised, (f, len(settings), *settings), like, "threaded")

        def call(first: int) -> T:
            stop_if_asked()
            return jax.tree.map(np.asarray, function(*(leaves(first) if first else opening)))

        firsts = range(0, count, block)
        results = map(call, firsts) if block == 1 else in_threads(call, firsts)
        join = np.array if block == 1 else np.concatenate
        return jax.tree.map(lambda *ys: join(ys)[:count], *results)

    def map_pieces(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object,
        members: Array | None,
    ) -> T:  # fmt: skip
        count = len(jax.tree.leaves(args)[0])
        pieces = jax.tree.leaves(rows)[0].shape[-1] // self.width if self.width else 1
        if pieces > 1:
            args = jax.tree.map(lambda x: x.repeat(pieces, 0), args)
            rows = jax.tree.map(lambda x: x.reshape(-1, self.width), rows)
            if members is not None:
                members = (members[:, None] * pieces + np.arange(pieces)).ravel()
        found = self._calls(f, settings, args, rows, members, self.pieces)
        return jax.tree.map(lambda y: y.reshape(count, pieces, *y.shape[1:]).swapaxes(0, 1), found)

    def where_needed(self, needed: Array, compute: Callable[[U], T], lanes: U, otherwise: T) -> T:
        if not needed.any():
            return otherwise
        places = np.flatnonzero(needed)

        def merged(old: Array, new: Array) -> Array:
            result = np.array(old)
            result[..., places] = new
            return result

        return jax.tree.map(merged, otherwise, compute(lanes_at(lanes, places)))

    def iterate(self, running: Callable[[T], Array], advance: Callable[[T], T], state: T) -> T:
        going = running(state)
        places, finished = np.arange(len(going)), []
        while going.any():
            if not going.all():
                done, rest = np.flatnonzero(~going), np.flatnonzero(going)
                finished.append(lanes_at((places, state), done))
                places, state = lanes_at((places, state), rest)
            state = advance(state)
            going = running(state)
        if not finished:
            return state
        joined = jax.tree.map(lambda *xs: np.concatenate(xs, -1), *finished, (places, state))
        return lanes_at(joined[1], np.argsort(joined[0]))
