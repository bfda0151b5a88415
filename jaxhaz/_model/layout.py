"""A family apart from its values, and the flat list of its parameters."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._numerics.precision import namespace
from .._numerics.types import Array, Number
from .contract import exposed, is_family, slots_of, title_of
from .domains import REAL, Domain

if TYPE_CHECKING:
    from .parameters import Parametric


P = TypeVar("P", bound="Parametric", covariant=True)
Q = TypeVar("Q", bound="Parametric")


class Slot(NamedTuple):
    """One leaf of a model: a parameter, or an array of them."""

    name: str
    domain: Domain
    shape: tuple[int, ...] = ()  # Its last axes. Those before them are a batch.
    shared: bool = False  # Whether it is part of a network or the like, which has no batch.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def batch(self, leaf: Array) -> tuple[int, ...]:
        return () if self.shared else np.shape(leaf)[: np.ndim(leaf) - len(self.shape)]


def followed_by(slots: Iterable[Slot], last: Slot) -> list[Slot]:
    """For a law that adds a slot to one that it wraps, which may be of its own kind."""
    slots = list(slots)
    while any(slot.name == last.name for slot in slots):
        last = last._replace(name=f"outer {last.name}")
    return [*slots, last]


def is_unset(leaf: object) -> bool:
    return leaf is None


def slots_of_tree(tree: object, prefix: str) -> Iterator[Slot]:
    """Named by their paths. A model's fields keep their domains, and other leaves are real."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is None or is_family(x))
    for path, leaf in leaves:
        keys = (f".{k.key}" if hasattr(k, "key") else str(k) for k in path)
        name = (prefix + "".join(keys)).lstrip(".")
        if is_family(leaf):
            yield from (slot._replace(shared=True) for slot in slots_of(leaf, name and name + "."))
        else:
            yield Slot(name, REAL, shared=True)


@dataclasses.dataclass(frozen=True)
class Layout(Generic[P]):
    """Hashable, so that compiled code is shared."""

    structure: PyTreeDef
    slots: tuple[Slot, ...]

    def __reduce__(self) -> tuple[Callable[..., "Layout"], tuple[P]]:
        # The structure holds markers of Equinox's, which a copy would not know for its own.
        return Layout.of, (self.blank,)

    @staticmethod
    def of(model: Q) -> "Layout[Q]":
        leaves, structure = jax.tree.flatten(model, is_leaf=is_unset)
        layout = _layout(structure)
        if not any(slot.shared for slot in layout.slots):
            return layout
        slots = (
            slot._replace(shape=(0,) if x is None else np.shape(x)) if slot.shared else slot
            for slot, x in zip(layout.slots, leaves, strict=True)
        )
        return Layout(structure, tuple(slots))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            slot.name + (str(list(place)) if place else "")
            for slot in self.slots
            for place in np.ndindex(slot.shape)
        )

    @functools.cached_property
    def domains(self) -> tuple[Domain, ...]:
        return tuple(slot.domain for slot in self.slots for _ in range(slot.size))

    @property
    def work(self) -> int:
        """About how many passes over the rows its second derivatives take."""
        return max(len(self.names) * (len(self.names) + 1) // 2, 3)

    @property
    def ordinary(self) -> np.ndarray:
        """Unconstrained values, no two alike, at which to try a formula."""
        return np.cos(np.arange(len(self.names)) + 1.0) / 2

    def leaves(self, model: object) -> list[Array]:
        return list(self.structure.flatten_up_to(model))

    def build(self, values: Sequence[Number | None] | Array) -> P:
        """The model with these parameters, which are a list or lie along a first axis."""

        def leaf(slot: Slot, end: int) -> Number | None:
            if not slot.shape:
                return values[end - 1]
            part = values[end - slot.size : end]
            if not slot.size or (isinstance(part, Sequence) and part[0] is None):
                return np.full(slot.shape, np.nan) if slot.shared and slot.size else None
            xp = namespace(part)
            part = xp.stack(xp.broadcast_arrays(*part)) if isinstance(part, Sequence) else part
            return xp.moveaxis(part, 0, -1).reshape(part.shape[1:] + slot.shape)

        ends = itertools.accumulate(slot.size for slot in self.slots)
        return self.structure.unflatten(list(map(leaf, self.slots, ends)))

    def exposed(self, values: Sequence[Array] | Array) -> object:
        """The same, as the user knows it."""
        return exposed(self.build(values))

    def values(self, model: object) -> list[Array]:
        """Each parameter apart. None is one that is still to be fitted."""
        return [
            x if x is None or not place else x[(..., *place)][()]
            for slot, x in zip(self.slots, self.leaves(model), strict=True)
            for place in np.ndindex(slot.shape)
        ]

    def vector(self, model: object) -> Array:
        """The parameters of one model."""
        return jnp.concatenate([jnp.ravel(x) for x in self.leaves(model) if x is not None])

    def matrix(self, models: Sequence[object]) -> Array:
        """A row for each model. It takes fewer operations than a `vector` of each."""
        columns = [
            jnp.stack([jnp.reshape(x, slot.shape) for x in leaves]).reshape(len(models), -1)
            for slot, *leaves in zip(self.slots, *map(self.leaves, models), strict=True)
            if slot.size
        ]
        return jnp.concatenate(columns, 1)

    def batch(self, model: object) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(Slot.batch, self.slots, self.leaves(model)))

    def reshaped(self, model: object, change: Callable[[tuple[int, ...]], tuple[int, ...]]) -> P:
        """With axes of length 1 put into, or taken out of, the batch of each parameter."""
        return self.structure.unflatten(
            x if slot.shared else namespace(x).reshape(x, change(slot.batch(x)) + slot.shape)
            for slot, x in zip(self.slots, self.leaves(model), strict=True)
        )

    @functools.cached_property
    def blank(self) -> P:
        return self.build([None] * len(self.names))

    @property
    def title(self) -> str:
        return title_of(self.blank)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(
                f"{self.title} has no parameter {name!r}. Choose from: {', '.join(self.names)}."
            )
        return self.names.index(name)

    def check(self, name: str, value: Array, domain: Domain | None = None) -> None:
        domain, value = domain or self.domains[self.index(name)], np.asarray(value)
        if not (inside := domain.contains(value)).all():
            raise ValueError(
                f"{type(self.blank).__name__}'s {name} must be {domain}, not {value[~inside][0]}."
            )


@functools.lru_cache(maxsize=256)
def _layout(structure: PyTreeDef) -> Layout:
    slots = tuple(slots_of(structure.unflatten([None] * structure.num_leaves), ""))
    names = [slot.name for slot in slots]
    if len(set(names)) < len(names):
        raise ValueError(f"Two parameters share a name among: {', '.join(names)}.")
    return Layout(structure, slots)
