"""A model's values: setting them, checking them, and lining them up with arrays."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.precision import as_real, evaluate
from .._numerics.programs import jit
from .._numerics.types import Array, Number, Values
from .contract import P
from .layout import Layout

if TYPE_CHECKING:
    from .parameters import Parametric

F = TypeVar("F", bound=Callable[..., object])


def unchecked(family: type[P], /, **fields: object) -> P:
    """A model whose constructor is not run."""
    model = object.__new__(family)
    for name, value in fields.items():
        object.__setattr__(model, name, value)
    return model


def replaced(model: P, /, **changes: object) -> P:
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return unchecked(type(model), **fields | changes)


def need_values(model: "Parametric") -> list[Array]:
    layout = Layout.of(model)
    pairs = zip(layout.slots, layout.leaves(model), strict=True)
    if missing := ", ".join(slot.name for slot, x in pairs if x is None and slot.size):
        raise ValueError(
            f"{layout.title} has no values yet for {missing}: fit it, or give every parameter."
        )
    return jax.tree.leaves(model)


def is_allowed(model: "Parametric") -> Array:
    """Whether each parameter is in its domain, and the family's requirements are met."""
    slots = (slot for slot in Layout.of(model).slots if slot.size)
    checks = [
        jnp.all(slot.domain.contains(x), tuple(range(-len(slot.shape), 0)))
        for slot, x in zip(slots, need_values(model), strict=True)
    ]
    return functools.reduce(operator.and_, [*checks, *model.requirements().values()])


def checked(model: "Parametric", result: Number) -> Array:
    return jnp.where(is_allowed(model), result, jnp.nan)


def in_precision(model: "Parametric", x: Number) -> Array:
    """x in the precision that it has together with the parameters."""
    return jnp.asarray(x, jnp.result_type(x, *need_values(model)))


def broadcast(model: "Parametric", x: Number) -> Array:
    x = in_precision(model, x)
    return jnp.broadcast_to(x, np.broadcast_shapes(x.shape, Layout.of(model).batch(model)))


def per_row(model: P) -> P:
    """With a last axis for ages to broadcast along."""
    return Layout.of(model).reshaped(model, lambda batch: (*batch, 1))


def compiled(method: F) -> F:
    """Compile a method whose arguments are all numbers, and run it as `evaluate` does."""

    @jit
    def call(self: "Parametric", args: list[Array], kwargs: dict[str, Array]) -> object:
        need_values(self)
        return method(self, *args, **kwargs)

    @functools.wraps(method)
    def wrapper(self: "Parametric", *args: Values, **kwargs: Values) -> object:
        named = {name: as_real(value) for name, value in kwargs.items()}
        return evaluate(call, self, [as_real(value) for value in args], named)

    return cast(F, wrapper)
