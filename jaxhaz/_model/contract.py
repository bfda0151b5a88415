"""All that the rest of the library may ask of a family.

A family answers through a method with a leading underscore, as `len` is answered by `__len__`. So
these names cannot collide with a user's fields, and are no promise to users. `Parametric` and
`Model` hold the default answers.
"""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeGuard, TypeVar

import equinox as eqx
import jax

if TYPE_CHECKING:
    from .._data.columns import Covariates
    from .._data.covariates import Schema, Table
    from .._data.lifetimes import Lifetimes
    from .._numerics.special import Logged
    from .._numerics.types import Array, Number
    from .base import Model
    from .hazards import Hazards
    from .layout import Slot
    from .parameters import Parametric
    from .sketch import Sketch
    from .written import Formula

P = TypeVar("P", bound="Parametric")


class Trait(enum.Flag):
    """What a family's form shows, whatever its values."""

    NONE = 0
    NEGATIVE_TIMES = enum.auto()
    SPIKES = enum.auto()  # The likelihood is unbounded, as part of the law closes on one failure.
    BOUNDED = enum.auto()  # A parameter sets a first age.
    CURED = enum.auto()  # A parameter is the share that never fails.
    CLOCK = enum.auto()  # A setting carries the unit of time.
    USERS = enum.auto()  # The formula is a user's, which may be wrong, or lose every digit.
    NODES = enum.auto()  # It is a mean over a rule's nodes, of which the far tail has too few.
    QUICK = enum.auto()  # It takes short cuts, and is NaN where they fall short.
    REPAIRS = enum.auto()
    CAUSES = enum.auto()
    GROUPS = enum.auto()  # Units share a random effect.
    NEEDS_LIKELIHOOD = REPAIRS | CAUSES | GROUPS  # It is more than a law of lifetimes.


# The structure of anything that can be fitted.


def is_family(node: object) -> TypeGuard[Parametric]:
    return isinstance(node, eqx.Module) and hasattr(node, "_slots")


def parts_of(model: Parametric) -> list[Parametric]:
    """The models that this one is built from."""
    names = (f.name for f in dataclasses.fields(model) if not f.metadata.get("static"))
    leaves = jax.tree.leaves([getattr(model, name) for name in names], is_leaf=is_family)
    return list(filter(is_family, leaves))


def has(model: Parametric, trait: Trait) -> bool:
    """A model has the traits of its parts, except that it sets its own range of ages."""
    inherited = trait & ~Trait.NEGATIVE_TIMES
    own = trait & (model._traits() | (Trait.NONE if is_ours(type(model)) else Trait.USERS))
    return bool(own or (inherited and any(has(x, inherited) for x in parts_of(model))))


def _overrides(model: Parametric, method: str) -> bool:
    owner = next(kind for kind in type(model).__mro__ if method in vars(kind))
    return not owner.__module__.startswith("jaxhaz._model.")


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxhaz.")


def slots_of(model: Parametric, prefix: str) -> Iterator[Slot]:
    """The name and domain of each leaf."""
    return model._slots(prefix)


def title_of(model: Parametric) -> str:
    """The family's name, with those of its parts."""
    return model._title()


def exposed(model: Parametric) -> object:
    """What the user knows it as."""
    return model._exposed()


# A family and its data.


def for_data(model: P, data: Lifetimes) -> P:
    """With whatever structure the data decide, such as knots or categories."""
    return model._for_data(data)


def own_data(model: Parametric, data: Lifetimes, fitting: bool = False) -> Lifetimes:
    """The data in this family's terms. It refuses those that lack what it needs."""
    return model._own_data(data, fitting)


def for_units(model: Parametric, covariates: Covariates | None) -> Model:
    """The law of units with these covariates."""
    return model._for_units(covariates)


def reads(model: Parametric) -> Schema:
    """The covariates that it needs. It is empty for an ordinary law."""
    return model._reads()


def encoded(model: Parametric, units: Table) -> Covariates:
    """What `for_units` takes, from a user's table."""
    return model._encoded(units)


def multipliers(model: Model) -> tuple[str, ...]:
    """Any parameters known to multiply the hazard by e^s, if each of them is moved by s."""
    return model._multipliers()


def typical_unit(model: Parametric) -> Model:
    """The law of a unit whose covariates, if it has any, are ordinary."""
    return model._typical_unit()


def diagnose(model: Parametric, data: Lifetimes) -> str | None:
    """What is wrong with data that have no estimate, if this family can tell."""
    return model._diagnose(data)


# A family and the search.


def tries_of(model: Parametric) -> int:
    """How many of its starts are followed to the end."""
    return model._tries


def stepping(model: P, step: Sketch) -> Sequence[P]:
    """Starts in which a part that can spike follows the sketch `step`. The rest stays open."""
    return model._stepping(step)


def rotations(model: P) -> Sequence[P]:
    """The same law with its parts moved round by one place, by two, and so on, if all are alike."""
    return model._rotations()


def member_through(model: Model, e: Array, t: Array) -> Model | None:
    """The member with ages t at exponentials e, if a formula gives it."""
    return model._through(e, t)


def member_near(model: Model, e: Array, t: Array, weight: Array) -> Model | None:
    """A member close to the least-squares fit of ages t to exponentials e, if one is known."""
    return model._near(e, t, weight)


def has_canonical_form(model: Parametric) -> bool:
    """Whether a fit of it is put into its `canonical` form."""
    return _overrides(model, "canonical") and not reads(model)


def has_limits(model: Parametric) -> bool:
    """Whether `at_limit` can be true."""
    return _overrides(model, "_at_limit") or any(map(has_limits, parts_of(model)))


def has_conditions(model: Parametric) -> bool:
    """Whether it can have `requirements`, or be `on_fold`."""
    own = _overrides(model, "requirements") or _overrides(model, "_on_fold")
    mapped = inverse_of(model) and not formula_of(model)
    return bool(own or mapped or any(map(has_conditions, parts_of(model))))


def at_limit(model: Parametric) -> Array:
    """Whether the law is as good as one that the family only approaches."""
    return model._at_limit()


def on_fold(model: Parametric) -> Array:
    """For each parameter, whether it lies on an edge of the family other than its bound."""
    return model._on_fold()


# A law of lifetimes.


def hazards_at(model: Model, age: Logged) -> Hazards:
    """The hazards at a positive, finite age."""
    return model._at(age)


def log_hazard_at(model: Model, age: Logged) -> Array:
    """The same hazard alone, which spares tracing any quadrature."""
    formula = formula_of(model)
    if formula and formula.name == "hazard":
        return formula.logged(model, age).log
    return hazards_at(model, age).log_hazard


def time_at(model: Model, e: Logged) -> Logged:
    """The age at which the cumulative hazard reaches a positive, finite e."""
    return model._time(e)


def formula_of(model: Parametric) -> Formula | None:
    """The hazard or its integral, if the family's author wrote either."""
    return getattr(model, "_formula", None)


def is_integrated(model: Parametric) -> bool:
    """Whether it, or any part, is written as a hazard."""
    formula = formula_of(model)
    return bool(formula and formula.name == "hazard") or any(map(is_integrated, parts_of(model)))


def inverse_of(model: Parametric) -> Formula | None:
    """The map from the exponential to the lifetime, if the family's author wrote it."""
    return getattr(model, "_inverse", None)


def declares_an_end(model: Parametric) -> bool:
    """Whether its form shows that a parameter may set a first or a last age."""
    if parts := parts_of(model):
        return has(model, Trait.BOUNDED) or any(map(declares_an_end, parts))
    return hasattr(model, "_end") and _overrides(model, "_end")


def first_age(model: Model) -> Number:
    """The age before which no unit fails."""
    return model._beginning()


def last_age(model: Model) -> Array:
    """The age that no unit outlives."""
    return model._end()


def kinks(model: Model) -> list[Number]:
    """The ages at which the law is not smooth, or nearly so. Integrals are split there."""
    return model._kinks()


def central_moment(model: Model, order: int) -> Array:
    return model._central_moment(order)


def trend(model: Model) -> tuple[Number, ...] | None:
    """If known: the signs of the hazard's slope in each stretch of age, from early to late."""
    return model._trend()


def log_share(model: Model, age: Logged, cause: Array) -> Number:
    """The log of a cause's share of the hazard. A law of failure from any cause has all."""
    return model._log_share(age, cause)


def age_kept(model: Model) -> Number:
    """The share of its age that a repair leaves a system."""
    return model._age_kept()
