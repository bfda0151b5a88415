"""Pytrees whose leaves are named parameters."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Covariates
from .._data.covariates import Schema, Table, encode
from .._data.lifetimes import Lifetimes, records, with_categories
from .._errors import need_kind
from .._numerics.precision import cast_floats, evaluate, is_traced, standalone
from .._numerics.types import Array, Labels, Values
from .contract import (
    P,
    Trait,
    at_limit,
    for_units,
    has_conditions,
    is_family,
    is_ours,
    on_fold,
    own_data,
    parts_of,
    slots_of,
    title_of,
)
from .covariates import Unfilled, bound, unfilled
from .domains import Domain
from .layout import Layout, Slot, slots_of_tree
from .sketch import Sketch

if TYPE_CHECKING:
    from .base import Model


class Parametric(eqx.Module):
    """What can be fitted. Each leaf holds parameters; None is one that is still to be fitted."""

    # Methods with an underscore give the default answers to what `contract.py` asks.
    _tries: ClassVar[int] = 4

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """Equinox makes a pytree of each method that is called. For our own, that would be a
            fifth of the time of a small fit."""
            if name.startswith("_") and name in Parametric.__dict__:
                return object.__getattribute__(self, name)
            return super().__getattribute__(name)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not field.metadata.keys() & {"domain", "static"}:
                value = _with_static_functions(self, field.name)
                object.__setattr__(self, field.name, value)
        layout = Layout.of(self)
        pairs = list(zip(layout.slots, layout.leaves(self), strict=True))
        for slot, x in pairs:
            if x is not None and slot.shape and np.shape(x)[-len(slot.shape) :] != slot.shape:
                raise ValueError(
                    f"{type(self).__name__}'s {slot.name} needs a last axis of {slot.size}, "
                    f"but has shape {np.shape(x)}."
                )
        if is_traced(self):
            return
        for slot, x in pairs:
            if x is not None and not slot.shared:
                layout.check(slot.name, x, slot.domain)
        if all(x is not None or slot.shared for slot, x in pairs) and not unfilled(self):
            layout.batch(self)
            with standalone():
                needs = cast_floats(self, float, np).requirements()
                unmet = [need for need, met in needs.items() if not np.all(met)]
            if unmet:
                raise ValueError(f"{type(self).__name__} needs {' and '.join(unmet)}.")

    def _slots(self, prefix: str) -> Iterator[Slot]:
        for field in dataclasses.fields(self):
            value, domain = getattr(self, field.name), field.metadata.get("domain")
            size, name = field.metadata.get("size"), prefix + field.name
            if field.metadata.get("static") or isinstance(value, Unfilled):
                continue
            if domain and isinstance(value, tuple):
                yield from (Slot(prefix + x, d) for x, d in self._declared_as(field.name, domain))
            elif domain:
                yield Slot(name, domain, (size,) if size else ())
            elif isinstance(value, Parametric):
                yield from slots_of(value, prefix)
            elif isinstance(value, tuple) and all(isinstance(x, Parametric) for x in value):
                for label, part in zip(self._labels(), value, strict=False):
                    yield from slots_of(part, f"{prefix}{label}.")
            else:
                yield from slots_of_tree(value, name)

    def _labels(self) -> Iterable[object]:
        """What the names of each part's parameters begin with."""
        return itertools.count()

    def _title(self) -> str:
        parts = ", ".join(title_of(part) for part in parts_of(self))
        return type(self).__name__ + (f"({parts})" if parts else "")

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name."""
        layout = Layout.of(self)
        return dict(zip(layout.names, layout.values(self), strict=True))

    def __repr__(self) -> str:
        def show(value: object) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(map(show, value))})"
            if isinstance(value, np.generic | np.ndarray | jax.Array) and not is_traced(value):
                return f"{value:.7g}" if value.ndim == 0 else f"<array {value.shape}>"
            return repr(value)

        fields = (f"{f.name}={show(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"

    def _declared_as(self, field: str, domain: Domain) -> list[tuple[str, Domain]]:
        """The parameters in a field that holds several."""
        return [(f"{field}[{i}]", domain) for i in range(len(getattr(self, field)))]

    def _traits(self) -> Trait:
        return Trait.NONE

    def _rotations(self) -> Sequence[Self]:
        return ()

    def _for_data(self, data: Lifetimes) -> Self:
        return bound(self, records(data).schema)

    def _own_data(self, data: Lifetimes, fitting: bool) -> Lifetimes:
        for part in parts_of(self):
            data = own_data(part, data, fitting)
        return with_categories(data, schema) if (schema := self._reads()) else data

    def _for_units(self, covariates: Covariates | None) -> "Model":
        raise NotImplementedError

    def _reads(self) -> Schema:
        return unfilled(self)

    def _encoded(self, units: Table) -> Covariates:
        return encode(units, self._reads())[0]

    def given(self, units: Table | None = None, /, **values: Values | Labels | str) -> "Model":
        """The ordinary model of units with these covariates.

        Args:
            units: A table or a dict, with the raw columns.
            **values: The same, as keywords.
        """
        if not self._reads() or any(x is None for x in self.params.values()):
            raise ValueError(
                f"{self!r} has no covariates, or no values yet. Fit it, or give it values: for a "
                "regression, by `with_coefficients`."
            )
        return evaluate(for_units, self, self._encoded(values if units is None else units))

    def _typical_unit(self) -> "Model":
        raise NotImplementedError

    def _exposed(self) -> object:
        return self

    def _diagnose(self, data: Lifetimes) -> str | None:
        return None

    def _stepping(self, step: Sketch) -> list[Self]:
        return []

    def _at_limit(self) -> Array:
        return functools.reduce(operator.or_, map(at_limit, parts_of(self)), np.array(False))

    def _on_fold(self) -> Array:
        """Its parts' parameters lie on their own folds."""

        def flags(leaf: "Parametric | Array") -> Array:
            if is_family(leaf):
                return jnp.broadcast_to(on_fold(leaf), (len(leaf.params),))
            return np.zeros(jnp.size(cast(Array, leaf)), bool)

        if not any(map(has_conditions, parts_of(self))):
            return np.array(False)
        leaves = jax.tree.leaves(self, is_leaf=lambda x: x is not self and is_family(x))
        return jnp.concatenate(list(map(flags, leaves)))

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        """Models to start a fit from. See `Model.starting_points`."""
        raise NotImplementedError

    def requirements(self) -> dict[str, Array]:
        """Conditions beyond each parameter's own domain, by their description.

        A family may override this. Values that break one are refused, or give NaN if traced.
        """
        needs: dict[str, Array] = {}
        for part in parts_of(self):
            for need, met in part.requirements().items():
                needs[need] = met & needs.get(need, True)
        return needs

    def canonical(self) -> Self:
        """The standard one among the parameter values that give this same law.

        A family in which different values give one law may override this, to say which to report.
        """
        return self


Family: TypeAlias = type[P] | P  # A class, or an instance whose values may be missing.


def _with_static_functions(model: Parametric, name: str) -> object:
    """A field with no domain holds models or arrays. A network's activations are leaves too,
    which JAX would refuse, so they become pytrees with none."""
    value = getattr(model, name)
    if value is None or isinstance(value, int | float | str | np.generic):
        raise TypeError(
            f"{type(model).__name__}.{name} has no domain: declare it with "
            "jh.positive(), jh.nonnegative() or jh.real(), or as eqx.field(static=True)."
        )
    if not any(map(callable, jax.tree.leaves(value))):
        return value
    return jax.tree.map(lambda x: jax.tree_util.Partial(x) if callable(x) else x, value)


def need_model(model: object) -> None:
    need_kind(model, Parametric, "a model with values, such as jh.Weibull(1.5, 10.0)")


def template(family: Family[P]) -> P:
    """A model as it is, or a family as a model with no values yet."""
    if isinstance(family, Parametric):
        return family
    if not (isinstance(family, type) and issubclass(family, Parametric)):
        need_kind(family, Parametric, "a family such as jh.Weibull, or a model")
    # The defaults of a user's family may read a global.
    return _built_in_blank(family) if is_ours(family) else _blank(family)


@functools.cache
def _built_in_blank(family: type[P]) -> P:
    return _blank(family)


def _blank(family: type[P]) -> P:
    fields = [field for field in dataclasses.fields(family) if "domain" in field.metadata]
    try:
        return family(**{field.name: None for field in fields})
    except TypeError as error:
        if str(error).startswith(f"{family.__name__} "):  # Its own check has said what is wrong.
            raise
        raise TypeError(
            f"{family.__name__} needs more than its name: call it with its parts or settings, "
            f"and pass that. ({error})"
        ) from None
