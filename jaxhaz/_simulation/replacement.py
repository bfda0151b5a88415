"""The age at which to replace a unit that has not yet failed."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._errors import warn
from .._model import moments
from .._model.base import Model
from .._model.contract import hazards_at, time_at
from .._model.edges import limits_of
from .._model.values import broadcast, is_allowed
from .._numerics.precision import as_real, by_precision, evaluate, is_traced, may_be_positive
from .._numerics.programs import jit
from .._numerics.roots import solve_between
from .._numerics.special import Logged
from .._numerics.types import Array, Values
from .drawing import law_of

_MUCH_LONGER = 10


class Replacement(NamedTuple):
    """The best policy of replacement by age.

    Attributes:
        run_to_failure: Whether no age saves anything.
    """

    age: Array
    """inf if running to failure is best."""
    cost_rate: Array
    """The long-run cost per unit of time."""
    run_to_failure: Array

    def __str__(self) -> str:
        if np.ndim(self.age) or is_traced(self):
            return repr(self)
        advice = "Run to failure" if self.run_to_failure else f"Replace at age {self.age:.6g}"
        return f"{advice}, at a cost of {self.cost_rate:.6g} per unit of time."


class _Nearby(NamedTuple):
    """A first minimum of the cost, which only a far longer run beats."""

    age: Array
    cost_rate: Array
    matters: Array


def _cycle(model: Model, log_e: Array) -> tuple[Logged, Array, Array]:
    """At this cumulative hazard: the age, the chance of failing first, and a cycle's length."""
    e = Logged.exp(log_e)
    age = time_at(model, e)
    nodes, log_weight = moments.exponential_nodes(e.value, moments.kink_levels(model), upto=e.value)
    lives = jnp.maximum(time_at(model, nodes).value, 0)
    length = age.value * jnp.exp(-e.value) + (lives * jnp.exp(log_weight)).sum(0)
    return age, -jnp.expm1(-e.value), length


@jit
def _optimise(model: Model, planned: Array, failure: Array) -> Replacement:
    like = broadcast(model, planned + failure)

    def cost(log_e: Array) -> Array:
        _, failing, length = _cycle(model, log_e + jnp.zeros_like(like))
        return (planned + (failure - planned) * failing) / length

    def slope(log_e: Array) -> Array:
        age, failing, length = _cycle(model, log_e)
        hazard = jnp.exp(hazards_at(model, age).log_hazard)
        return (hazard * length - failing) * (failure / planned - 1) - 1

    grid = jnp.asarray(np.sinh(np.linspace(-4.0, 1.9, 100)), like.dtype)
    costs = lax.stop_gradient(lax.map(cost, grid))
    costs = jnp.where(costs > 0, costs, jnp.inf)
    passive = failure / model.exact_moment(1.0)
    # A slight saving may be an error of quadrature, unless the cost truly rises again after it.
    rises = slope(grid[jnp.minimum(jnp.argmin(costs, 0) + 1, len(grid) - 1)]) > 0
    least = jnp.where(rises, by_precision(like, 1e-10, 1e-5), 1e-3)
    pays = costs.min(0) < passive * (1 - least)
    best = jnp.where(pays, jnp.argmin(costs, 0), 60)
    root = solve_between(slope, grid[best], grid[jnp.maximum(best - 1, 0)], grid[best + 1])
    age = jnp.where(pays, _cycle(model, root)[0].value, jnp.inf)
    rate = jnp.where(pays, cost(root), passive)
    valid = is_allowed(model) & (planned > 0) & (failure > 0) & ~jnp.isnan(passive)
    return Replacement(
        jnp.where(valid, age, jnp.nan), jnp.where(valid, rate, jnp.nan), valid & ~pays
    )


@jit
def _overhaul(model: Model, planned: Array, failure: Array) -> tuple[Replacement, _Nearby]:
    like = broadcast(model, planned + failure)

    def cost(log_e: Array) -> Array:
        e = Logged.exp(log_e + jnp.zeros_like(like))
        return (planned + failure * e.value) / time_at(model, e).value

    def slope(log_e: Array) -> Array:
        age = time_at(model, Logged.exp(log_e))
        rise = jnp.exp(hazards_at(model, age).log_hazard + age.log)
        return rise / (planned / failure + jnp.exp(log_e)) - 1

    grid = jnp.asarray(np.sinh(np.linspace(-4.0, 3.4, 140)), like.dtype)
    costs = lax.stop_gradient(lax.map(cost, grid))
    costs = jnp.where(costs > 0, costs, jnp.inf)
    passive = failure * jnp.exp(limits_of(model).last_log_hazard)
    pays = (costs.min(0) < passive * (1 - by_precision(like, 1e-10, 1e-5))) & (
        costs.argmin(0) < 139
    )
    rises = (costs[1:] > costs[:-1] * (1 + 1e-4)) & (costs[1:] < jnp.inf)
    best = jnp.where(pays, jnp.argmin(costs, 0), jnp.where(rises.any(0), jnp.argmax(rises, 0), 70))
    root = solve_between(slope, grid[best], grid[jnp.maximum(best - 1, 0)], grid[best + 1])
    age, least = time_at(model, Logged.exp(root)), cost(root)
    later = Logged.exp(age.log + np.log(_MUCH_LONGER))
    lasts = (planned + failure * hazards_at(model, later).cumulative) / later.value > least
    rate = jnp.where(pays, least, jnp.minimum(passive, costs.min(0)))
    valid = is_allowed(model) & (planned > 0) & (failure > 0) & ~jnp.isnan(passive)
    chosen = jnp.where(valid, jnp.where(pays, age.value, jnp.inf), jnp.nan)
    nearby = _Nearby(age.value, least, valid & ~pays & rises.any(0) & lasts)
    return Replacement(chosen, jnp.where(valid, rate, jnp.nan), valid & ~pays), nearby


def replacement_age(
    model: Model,
    planned_cost: Values,
    failure_cost: Values,
    *,
    repair: Literal["renewal", "minimal"] = "renewal",
) -> Replacement:
    """The age of replacement that costs least in the long run, differentiable in every argument.

    The cost per unit of time is (planned S(t) + failure F(t)) / ∫₀ᵗ S. Under minimal repair it is
    (planned + failure H(t)) / t, and the age is the interval between overhauls.

    Args:
        model: A model with values.
        planned_cost: Of a replacement before failure.
        failure_cost: The whole cost of a replacement after a failure, or of a minimal repair.
        repair: "renewal" if a failed unit is replaced, or "minimal" if it goes on at the same age.
    """
    model = law_of(model, None)
    if repair not in ("renewal", "minimal"):
        raise ValueError(f'`repair` is "renewal" or "minimal", not {repair!r}.')
    costs = as_real(planned_cost), as_real(failure_cost)
    if not all(map(may_be_positive, costs)):
        raise ValueError("Both costs must be finite and above 0.")
    if repair == "renewal":
        return evaluate(_optimise, model, *costs)
    found, nearby = evaluate(_overhaul, model, *costs)
    if not is_traced(nearby) and np.any(nearby.matters):
        age, cost = (float(np.ravel(x)[np.argmax(nearby.matters)]) for x in nearby[:2])
        warn(
            "Running to failure is best only because the model's hazard falls at great ages. An "
            f"overhaul at age {age:.6g}, at a cost of {cost:.6g} per unit of time, beats a run of "
            f"{_MUCH_LONGER} times that length. Prefer it, or choose a family that wears out."
        )
    return found
