"""Pytrees whose leaves are named parameters, and their flat form."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.precision import Array, is_traced, standalone
from .domains import Domain


class Parametric(eqx.Module):
    """What can be fitted. Each leaf is one parameter; None is one that is still to be fitted."""

    _negative_times: ClassVar[bool] = False
    _tries: ClassVar[int] = 4  # How many of the starts are followed to the end.

    def __check_init__(self) -> None:
        layout = Layout.of(self)
        values = layout.values(self)
        if is_traced(values):
            return
        for name, value in zip(layout.names, values, strict=True):
            if value is not None:
                layout.check(name, value)
        if all(value is not None for value in values):
            np.broadcast_shapes(*(np.shape(value) for value in values))
            on_host = layout.build([np.asarray(value, float) for value in values])
            with standalone():
                unmet = [need for need, met in on_host._requirements().items() if not np.all(met)]
            if unmet:
                raise ValueError(f"{type(self).__name__} needs {' and '.join(unmet)}.")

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

    def _for_data(self, data: Any) -> Self:
        """With whatever structure the data decide, such as knots or categories."""
        return self

    def _for_units(self, covariates: Any) -> Any:
        """The model of units with these covariates."""
        return self

    def _diagnose(self, data: Any) -> str | None:
        """What is wrong with data that have no estimate, if this family can tell."""
        return None

    def _has_no_clock(self) -> bool:
        """Whether nothing but the parameters carries the unit of time."""
        return all(part._has_no_clock() for part in self._parts())

    def _is_users(self) -> bool:
        """Whether any of its formulas is a user's, which may lose every digit far from the data."""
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

    def _requirements(self) -> dict[str, Array]:
        """Conditions beyond each parameter's own domain, by their description."""
        needs: dict[str, Array] = {}
        for part in self._parts():
            for need, met in part._requirements().items():
                needs[need] = met & needs.get(need, True)
        return needs

    def _canonical(self) -> Self:
        """The standard one among the parameter values that give this same law."""
        return self

    def _on_fold(self) -> Array:
        """For each parameter, whether it lies on an edge of the family other than its bound."""
        return jnp.zeros(len(Layout.of(self).names), bool)

    def _values(self) -> list[Array]:
        values = Layout.of(self).values(self)
        if any(value is None for value in values):
            raise ValueError(f"{self!r} has no values yet: fit it, or give every parameter.")
        return values

    def _valid(self) -> Array:
        layout, values = Layout.of(self), self._values()
        checks = [d.contains(x) for d, x in zip(layout.domains, values, strict=True)]
        return functools.reduce(operator.and_, [*checks, *self._requirements().values()])

    def _cast(self, x: Array) -> Array:
        """x in the precision that it has together with the parameters."""
        return jnp.asarray(x, jnp.result_type(x, *self._values()))

    def _broadcast(self, x: Array) -> Array:
        shapes = (jnp.shape(leaf) for leaf in [x, *self._values()])
        return jnp.broadcast_to(self._cast(x), jnp.broadcast_shapes(*shapes))


def _is_unset(leaf: Any) -> bool:
    return leaf is None


def _declared(node: Any, prefix: str = "") -> Iterator[tuple[str, Domain]]:
    for field in dataclasses.fields(node):
        value, domain = getattr(node, field.name), field.metadata.get("domain")
        if field.metadata.get("static"):
            continue
        if domain is not None and isinstance(value, tuple):
            yield from ((prefix + name, d) for name, d in node._declared_as(field.name, domain))
        elif domain is not None:
            yield prefix + field.name, domain
        elif isinstance(value, Parametric):
            yield from _declared(value, prefix)
        elif isinstance(value, tuple) and all(isinstance(part, Parametric) for part in value):
            for i, part in enumerate(value):
                yield from _declared(part, f"{prefix}{i}.")
        else:
            raise TypeError(
                f"{type(node).__name__}.{field.name} has no domain: declare it with "
                "jh.positive(), jh.nonnegative() or jh.real(), or as eqx.field(static=True)."
            )


@dataclasses.dataclass(frozen=True)
class Layout:
    """A family apart from its values: hashable, so that compiled code is shared."""

    structure: Any
    names: tuple[str, ...] = dataclasses.field(compare=False)
    domains: tuple[Domain, ...] = dataclasses.field(compare=False)

    @staticmethod
    def of(model: Parametric) -> "Layout":
        return _layout(jax.tree.structure(model, is_leaf=_is_unset))

    def build(self, values: Sequence[Array]) -> Any:
        return self.structure.unflatten(list(values))

    def values(self, model: Parametric) -> list[Array]:
        return list(self.structure.flatten_up_to(model))

    @functools.cached_property
    def blank(self) -> Any:
        return self.build([None] * len(self.names))

    @property
    def title(self) -> str:
        """The family's name, with those of its parts."""
        parts = ", ".join(Layout.of(part).title for part in self.blank._parts())
        return type(self.blank).__name__ + (f"({parts})" if parts else "")

    def work(self, free: int) -> int:
        """The second derivatives in each step of a fit with so many free parameters."""
        return self.blank._tries * max(free * (free + 1) // 2, 3)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(
                f"{type(self.blank).__name__} has no parameter {name!r}. "
                f"Choose from: {', '.join(self.names)}."
            )
        return self.names.index(name)

    def check(self, name: str, value: Array) -> None:
        domain, value = self.domains[self.index(name)], np.asarray(value)
        if not (inside := domain.contains(value)).all():
            raise ValueError(
                f"{type(self.blank).__name__}'s {name} must be {domain}, not {value[~inside][0]}."
            )


@functools.cache
def _layout(structure: Any) -> Layout:
    declared = list(_declared(structure.unflatten([None] * structure.num_leaves)))
    names = tuple(name for name, _ in declared)
    if len(set(names)) < len(names):
        raise ValueError(f"Two parameters share a name among: {', '.join(names)}.")
    return Layout(structure, names, tuple(domain for _, domain in declared))


def template(family: Any) -> Any:
    """A model as it is, or a family as a model with no values yet."""
    if isinstance(family, Parametric):
        return family
    if not (isinstance(family, type) and issubclass(family, Parametric)):
        raise TypeError(f"Expected a family such as jh.Weibull, or a model, not {family!r:.60}.")
    return _blank(family)


@functools.cache
def _blank(family: type[Parametric]) -> Parametric:
    fields = [field for field in dataclasses.fields(family) if "domain" in field.metadata]
    try:
        return family(**{field.name: None for field in fields})
    except TypeError as error:
        raise TypeError(
            f"{family.__name__} needs more than its name: call it with its parts or settings, "
            f"and pass that. ({error})"
        ) from None
