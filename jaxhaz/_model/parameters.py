"""Pytrees whose leaves are named parameters."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._data.lifetimes import Lifetimes
from .._numerics.precision import Array, cast_floats, is_traced, standalone
from .domains import Domain
from .layout import Layout, Slot, slots_of_tree


class Parametric(eqx.Module):
    """What can be fitted. Each leaf holds parameters; None is one that is still to be fitted."""

    _negative_times: ClassVar[bool] = False
    _tries: ClassVar[int] = 4  # How many of the starts are followed to the end.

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
        if all(x is not None or slot.shared for slot, x in pairs):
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
            if field.metadata.get("static"):
                continue
            if domain and isinstance(value, tuple):
                yield from (Slot(prefix + x, d) for x, d in self._declared_as(field.name, domain))
            elif domain:
                yield Slot(name, domain, (size,) if size else ())
            elif isinstance(value, Parametric):
                yield from value._slots(prefix)
            elif isinstance(value, tuple) and all(isinstance(x, Parametric) for x in value):
                for label, part in zip(self._labels(), value, strict=False):
                    yield from part._slots(f"{prefix}{label}.")
            else:
                yield from slots_of_tree(value, name)

    def _labels(self) -> Iterable[object]:
        """What the names of each part's parameters begin with."""
        return itertools.count()

    def _title(self) -> str:
        parts = ", ".join(part._title() for part in self._parts())
        return type(self).__name__ + (f"({parts})" if parts else "")

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name."""
        layout = Layout.of(self)
        return dict(zip(layout.names, layout.values(self), strict=True))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(map(show, value))})"
            if isinstance(value, np.generic | np.ndarray | jax.Array) and not is_traced(value):
                return f"{value:.7g}" if value.ndim == 0 else f"<array {value.shape}>"
            return repr(value)

        fields = (f"{f.name}={show(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        instance = object.__new__(cls)
        for name, value in fields.items():
            object.__setattr__(instance, name, value)
        return instance

    def _replaced(self, **changes: Any) -> Self:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return self._unchecked(**fields | changes)

    def _parts(self) -> list[Any]:
        """The models that this one is built from."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        inner = [x for field in fields for x in (field if isinstance(field, tuple) else [field])]
        return [x for x in inner if isinstance(x, Parametric)]

    def _declared_as(self, field: str, domain: Domain) -> list[tuple[str, Domain]]:
        """The parameters in a field that holds several."""
        return [(f"{field}[{i}]", domain) for i in range(len(getattr(self, field)))]

    def _for_data(self, data: Lifetimes) -> Self:
        """With whatever structure the data decide, such as knots or categories."""
        return self

    def _for_units(self, covariates: Any) -> Any:
        """The model of units with these covariates."""
        return self

    def _own_data(self, data: Lifetimes, fitting: bool = False) -> Lifetimes:
        """The data in this family's terms. It refuses those that lack what it needs."""
        for part in self._parts():
            data = part._own_data(data, fitting)
        return data

    def _needs_likelihood(self) -> bool:
        """Whether it is more than a law of lifetimes, which other estimators could not fit."""
        return any(part._needs_likelihood() for part in self._parts())

    def _is_repaired(self) -> bool:
        return any(part._is_repaired() for part in self._parts())

    def _has_causes(self) -> bool:
        return any(part._has_causes() for part in self._parts())

    def _exposed(self) -> Any:
        """What the user knows it as."""
        return self

    def _typical_unit(self) -> Any:
        """The model of a unit whose covariates, if it has any, are ordinary."""
        return self

    def _per_row(self) -> Self:
        """With a last axis for ages to broadcast along."""
        return Layout.of(self).reshaped(self, lambda batch: (*batch, 1))

    def _diagnose(self, data: Lifetimes) -> str | None:
        """What is wrong with data that have no estimate, if this family can tell."""
        return None

    def _has_no_clock(self) -> bool:
        """Whether nothing but the parameters carries the unit of time."""
        return all(part._has_no_clock() for part in self._parts())

    def _is_users(self) -> bool:
        """Whether any of its formulas is a user's, which may be wrong, or lose every digit."""
        ours = type(self).__module__.startswith("jaxhaz.")
        return not ours or any(part._is_users() for part in self._parts())

    def _spikes(self) -> bool:
        """Whether the likelihood is unbounded for most data, as part of the law closes on one
        failure. The estimate is then the best local maximum."""
        return any(part._spikes() for part in self._parts())

    def _stepping(self, step: Any) -> list[Self]:
        """Starts in which a part that can spike follows the sketch `step`. The rest stays open."""
        return []

    def _at_limit(self) -> Array:
        """Whether the law is as good as one that the family only approaches."""
        return functools.reduce(operator.or_, (p._at_limit() for p in self._parts()), np.False_)

    def requirements(self) -> dict[str, Array]:
        """Conditions beyond each parameter's own domain, by their description.

        A family may override this. Values that break one are refused, or give NaN if traced.
        """
        needs: dict[str, Array] = {}
        for part in self._parts():
            for need, met in part.requirements().items():
                needs[need] = met & needs.get(need, True)
        return needs

    def canonical(self) -> Self:
        """The standard one among the parameter values that give this same law.

        A family in which different values give one law may override this, to say which to report.
        """
        return self

    def _on_fold(self) -> Array:
        """For each parameter, whether it lies on an edge of the family other than its bound."""
        return np.False_

    def _values(self) -> list[Array]:
        layout = Layout.of(self)
        if any(
            x is None and s.size for s, x in zip(layout.slots, layout.leaves(self), strict=True)
        ):
            raise ValueError(f"{self!r} has no values yet: fit it, or give every parameter.")
        return jax.tree.leaves(self)

    def _valid(self) -> Array:
        slots = (slot for slot in Layout.of(self).slots if slot.size)
        checks = [
            jnp.all(slot.domain.contains(x), tuple(range(-len(slot.shape), 0)))
            for slot, x in zip(slots, self._values(), strict=True)
        ]
        return functools.reduce(operator.and_, [*checks, *self.requirements().values()])

    def _cast(self, x: Array) -> Array:
        """x in the precision that it has together with the parameters."""
        return jnp.asarray(x, jnp.result_type(x, *self._values()))

    def _broadcast(self, x: Array) -> Array:
        x = self._cast(x)
        return jnp.broadcast_to(x, np.broadcast_shapes(x.shape, Layout.of(self).batch(self)))


P = TypeVar("P", bound=Parametric)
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


def template(family: Family[P]) -> P:
    """A model as it is, or a family as a model with no values yet."""
    if isinstance(family, Parametric):
        return family
    if not (isinstance(family, type) and issubclass(family, Parametric)):
        raise TypeError(f"Expected a family such as jh.Weibull, or a model, not {family!r:.60}.")
    return _blank(family)


@functools.cache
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
