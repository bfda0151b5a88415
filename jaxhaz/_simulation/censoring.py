"""Test plans: what is seen of the lives of the units on test."""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc

from .._data.lifetimes import Lifetimes
from .._errors import warn, whole_number
from .._families.weibull import Exponential
from .._model.base import Model
from .._model.layout import Layout
from .._numerics.precision import (
    as_real,
    epsilon,
    is_traced,
    may_be_positive,
    namespace,
)
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Parameter, Values
from .._numerics.uniform import need_key, open_uniform


def _positive(value: Values, or_zero: bool = False) -> Array:
    value = as_real(value)
    if not may_be_positive(value, or_zero):
        raise ValueError(f"A test's times must be finite and above 0, not {value}.")
    return value


class Plan(eqx.Module):
    """No censoring. Every plan is a pytree, called with lives and a key to give `Lifetimes`."""

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        return Lifetimes(lives)

    def _watching(self, age: Logged, cumulative: Logged, units: Array) -> Number:
        return 1.0

    def _limit(self, lives: Array, key: jax.Array | None) -> Number:
        return np.inf

    def _turns(self, model: Model, units: Array) -> list[Array]:
        return []

    def _last_age(self) -> Array | None:
        return None


Censoring: TypeAlias = Plan | Sequence[Plan] | None


def turns_of(plan: Plan, model: Model, units: Array) -> list[Array]:
    """The model's cumulative hazards at which `still_watched` bends, or may fall steeply."""
    return plan._turns(model, units)


def last_age_of(plan: Plan) -> Array | None:
    """The age past which no unit is watched, if there is one."""
    return plan._last_age()


def still_watched(plan: Plan, age: Logged, cumulative: Logged, units: Array) -> Number:
    """The chance that a unit that is alive at this age is still being watched."""
    return plan._watching(age, cumulative, units)


@jax.custom_jvp
def _deciding_status(x: Array) -> Array:
    """x itself. Units change status as it moves, and no derivative shows that."""
    return x


@_deciding_status.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "The gradient through this test plan ignores the units that change status, so that of "
        "any fit to its data is biased. To plan a test, differentiate jh.fisher_information."
    )
    return primals[0], tangents[0]


def _guarded(x: Values) -> Array:
    return _deciding_status(x) if is_traced(x := as_real(x)) else x


def _censored(lives: Values, limit: Number) -> Lifetimes:
    lives = as_real(lives)
    limit = namespace(lives, limit).asarray(limit, lives.dtype)
    return Lifetimes(namespace(lives, limit).minimum(lives, limit), lives <= limit)


class CensorAt(Plan):
    """The test stops at a fixed time (type I).

    Args:
        time: When it stops.
    """

    time: Parameter = eqx.field(converter=_positive)

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        return _censored(_guarded(lives), self._limit(as_real(lives), key))

    def _limit(self, lives: Array, key: jax.Array | None) -> Array:
        return _guarded(self.time)

    def _last_age(self) -> Array:
        return self.time


class StaggeredEntry(Plan):
    """Units enter evenly over a period, and the study ends some time after the last.

    Args:
        accrual: The length of that period.
        follow_up: The time from its end to the end of the study.
    """

    accrual: Parameter = eqx.field(converter=_positive)
    follow_up: Parameter = eqx.field(converter=functools.partial(_positive, or_zero=True))

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        return _censored(_guarded(lives), self._limit(as_real(lives), key))

    def _limit(self, lives: Array, key: jax.Array | None) -> Array:
        if key is None:
            raise TypeError("Staggered entry needs a key.")
        need_key(key)
        share = open_uniform(key, lives.shape, jnp.result_type(lives))
        return _guarded(self.follow_up + self.accrual * share)

    def _watching(self, age: Logged, cumulative: Logged, units: Array) -> Array:
        return jnp.clip((self.follow_up + self.accrual - age.value) / self.accrual, 0, 1)

    def _turns(self, model: Model, units: Array) -> list[Array]:
        return [model.cumulative_hazard(self.follow_up)]

    def _last_age(self) -> Array:
        return self.follow_up + self.accrual


class CensorAfter(Plan):
    """The test stops when so many units have failed (type II).

    Args:
        failures: How many.
    """

    failures: int = eqx.field(static=True, converter=functools.partial(whole_number, "failures"))

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        return self._of_sorted(as_real(lives), namespace(lives).sort(as_real(lives), -1))

    def _of_sorted(self, lives: Array, ordered: Array) -> Lifetimes:
        if self.failures > lives.shape[-1]:
            raise ValueError(f"{lives.shape[-1]} units cannot have {self.failures} failures.")
        return _censored(lives, ordered[..., self.failures - 1, None])

    def _watching(self, age: Logged, cumulative: Logged, units: Array) -> Array:
        """Fewer than `failures` of the other units have failed."""
        spare = jnp.maximum(units - self.failures, 1)
        chance = betainc(spare, self.failures, jnp.exp(-cumulative.value))
        return jnp.where(units > self.failures, chance, 1.0)

    def _turns(self, model: Model, units: Array) -> list[Array]:
        return [-jnp.log1p(-jnp.minimum(self.failures / units, 1))]


def stopped_in_order(plan: CensorAfter, lives: Array) -> Lifetimes:
    """The plan's data, from lives that are already sorted."""
    return plan._of_sorted(lives, lives)


class CensorRandomly(Plan):
    """Each unit is lost at its own age, drawn from `model`.

    Args:
        model: The law of the ages at which units are lost.
    """

    model: Model

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        return _censored(_guarded(lives), self._limit(as_real(lives), key))

    def _limit(self, lives: Array, key: jax.Array | None) -> Array:
        if key is None:
            raise TypeError("Random censoring needs a key.")
        need_key(key)
        law = jax.tree.map(lambda x: jnp.asarray(_guarded(x), jnp.result_type(lives)), self.model)
        if Layout.of(law).batch(law):
            return law.from_exponential(Exponential(jnp.ones(lives.shape, lives.dtype)).sample(key))
        return law.sample(key, lives.shape)

    def _watching(self, age: Logged, cumulative: Logged, units: Array) -> Array:
        return self.model.survival(age.value)

    def _turns(self, model: Model, units: Array) -> list[Array]:
        return [model.cumulative_hazard(self.model.quantile(p)) for p in (0.5, 0.9999)]


class Inspections(Plan):
    """Units are inspected `count` times, once every `period`, and the test then stops.

    Args:
        period: The time between inspections.
        count: How many there are.
    """

    period: Parameter = eqx.field(converter=_positive)
    count: int = eqx.field(static=True, converter=functools.partial(whole_number, "count"))

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        lives = _guarded(lives)
        xp = namespace(lives, self.period)
        period = xp.asarray(_guarded(self.period), lives.dtype)
        passed = xp.clip(xp.ceil(lives / period) - 1, 0, self.count)
        upper = xp.where(passed < self.count, (passed + 1) * period, xp.inf)
        return Lifetimes.between(passed * period, upper)


class Combined(Plan):
    """Several plans at once: a unit leaves at the first of their limits."""

    plans: tuple[Plan, ...]

    def __call__(self, lives: Values, key: jax.Array | None = None) -> Lifetimes:
        lives = _guarded(lives)
        xp, limit = namespace(lives, key, self), np.full(lives.shape, np.inf, lives.dtype)
        for i, plan in enumerate(self.plans):
            own = None if key is None else jax.random.fold_in(key, i)
            limit = xp.minimum(limit, plan._limit(lives, own))
        inspections = next((x for x in self.plans if isinstance(x, Inspections)), None)
        found = lives  # The age at which each failure would be seen.
        if inspections:  # A unit that leaves misses all later inspections.
            seen, period = inspections(lives), xp.asarray(inspections.period, lives.dtype)
            # One that leaves on an inspection is seen there, though 0.3 / 0.1 is below 3.
            limit = xp.floor(limit / period * (1 + 4 * epsilon(lives))) * period
            found = seen.upper
        for plan in self.plans:
            if isinstance(plan, CensorAfter):  # Only the failures that are seen count.
                last = min(plan.failures, lives.shape[-1]) - 1
                limit = xp.minimum(
                    limit, xp.sort(xp.where(found <= limit, found, np.inf))[..., last, None]
                )
        if not inspections:
            return _censored(lives, limit)
        upper = xp.where(found <= limit, found, np.inf)
        return Lifetimes.between(xp.minimum(seen.lower, limit), upper)

    def _watching(self, age: Logged, cumulative: Logged, units: Array) -> Number:
        return math.prod(still_watched(plan, age, cumulative, units) for plan in self.plans)

    def _turns(self, model: Model, units: Array) -> list[Array]:
        return [level for plan in self.plans for level in turns_of(plan, model, units)]

    def _last_age(self) -> Array | None:
        ages = [age for age in map(last_age_of, self.plans) if age is not None]
        return functools.reduce(jnp.minimum, ages) if ages else None


def as_plan(censoring: Censoring) -> Plan:
    if callable(censoring) and not isinstance(censoring, type):
        # To draw data, any function of the lives and a key will do. A sweep needs it as a pytree.
        is_bare = jax.tree_util.all_leaves([censoring])
        return cast(Plan, jax.tree_util.Partial(censoring)) if is_bare else censoring
    plans = tuple(censoring) if isinstance(censoring, Sequence) else (censoring or Plan(),)
    if not all(isinstance(x, Plan) for x in plans):
        raise TypeError("`censoring` is a test plan such as jh.CensorAt(100), or a list of them.")
    if sum(isinstance(x, Inspections) for x in plans) > 1:
        raise ValueError("A test can have one plan of inspections.")
    return Combined(plans) if len(plans) > 1 else plans[0] if plans else Plan()
