"""The two ways to run one algorithm: on the host in NumPy, and traced by JAX.

A lane is one search on one data set. The host runs many lanes, which lie on the last axis of each
array of a loop's state, and on the first axis of what is sent to a program. Traced code has one
lane and no such axis, since `vmap` supplies it. So `.T` converts between the two forms in both.
"""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import only_if
from .calls import ALONE, Calls, Settings, in_order
from .programs import Keyed
from .shared import members_of
from .threads import compiling_ahead
from .types import Array, T, U


class Driver(Protocol):
    @property
    def xp(self) -> ModuleType:
        """`numpy` or `jax.numpy`."""

    @property
    def sample(self) -> int | None:
        """How many rows of each data set to find its starts from. None is all of them."""

    @property
    def one_by_one(self) -> "Driver":
        """The same with no lane waiting for another, for a kernel whose work varies."""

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

    def compiling_ahead(self, *calls: Callable[[], object]) -> AbstractContextManager[None]:
        """See `threads.compiling_ahead`."""


class Traced:
    """For `jit`, `vmap` and `grad`, and for accelerators, where the data must stay in place."""

    xp = jnp
    sample = None

    @property
    def one_by_one(self) -> "Traced":
        return self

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

    def compiling_ahead(self, *calls: Callable[[], object]) -> AbstractContextManager[None]:
        return nullcontext()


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


@dataclasses.dataclass(frozen=True)
class Host:
    """Only the family's own mathematics is compiled. Lanes that have finished are dropped, so
    that a slow one holds back no other."""

    sets: Calls  # Those of `map`.
    pieces: Calls  # Those of `map_pieces`.
    width: int | None = None  # Rows in a piece. None takes each data set whole.
    sample: int | None = None
    report: Callable[[float], None] = lambda share: None  # Is told what share of lanes is done.

    @property
    def one_by_one(self) -> "Host":
        """Few lanes need such a kernel, so it is not worth the longest compiling."""
        effort = "brief" if self.pieces.effort == "heavy" else self.pieces.effort
        return dataclasses.replace(self, pieces=self.pieces._replace(block=1, effort=effort))

    @property
    def xp(self) -> ModuleType:
        return np

    def members(self, like: Array) -> Array:
        return np.arange(len(like))

    def of_members(self, tree: T, members: Array | None) -> T:
        leaves = jax.tree.leaves(tree)
        if members is None or not leaves or in_order(members, len(leaves[0])):
            return tree
        return jax.tree.map(lambda x: members_of(x, members), tree)

    def ask(
        self, f: Callable[..., np.bool_], settings: Settings, args: object, rows: object
    ) -> bool:
        piece = jax.tree.map(lambda x: x[:1, ..., : self.width] if self.width else x[:1], rows)
        return bool(ALONE(f, settings, jax.tree.map(lambda x: x[:1], args), piece, None))

    def map(
        self, f: Callable[..., T], settings: Settings, args: object, rows: object = None,
        members: Array | None = None,
    ) -> T:  # fmt: skip
        return self.sets(f, settings, args, rows, members)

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
        found = self.pieces(f, settings, args, rows, members)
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
        count, places, finished = len(going), np.arange(len(going)), []
        while going.any():
            if not going.all():
                done, rest = np.flatnonzero(~going), np.flatnonzero(going)
                finished.append(lanes_at((places, state), done))
                places, state = lanes_at((places, state), rest)
            self.report(1 - len(places) / count)
            state = advance(state)
            going = running(state)
        if not finished:
            return state
        joined = jax.tree.map(lambda *xs: np.concatenate(xs, -1), *finished, (places, state))
        return lanes_at(joined[1], np.argsort(joined[0]))

    def compiling_ahead(self, *calls: Callable[[], object]) -> AbstractContextManager[None]:
        return compiling_ahead(*calls)
