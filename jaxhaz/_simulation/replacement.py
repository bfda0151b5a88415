"""The age at which to replace a unit that has not yet failed."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._errors import warn
from .._model import moments
from .._model.base import Model
from .._model.contract import age_kept, hazards_at, kinks, time_at
from .._model.edges import limits_of
from .._model.values import broadcast, is_allowed
from .._numerics.batching import choose
from .._numerics.precision import as_real, by_precision, evaluate, is_traced, may_be_positive
from .._numerics.programs import jit
from .._numerics.roots import solve_between
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Pair, Values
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
    """A first minimum of the cost, which running to failure beats."""

    age: Array
    cost_rate: Array
    exists: Array


def _first_minimum(costs: Array) -> tuple[Array, Array]:
    """Whether costs on a grid ever rise, and the place before they do, or else the middle."""
    rises = (costs[1:] > costs[:-1] * (1 + 1e-4)) & (costs[1:] < jnp.inf)
    exists = jnp.any(rises, 0)
    return exists, jnp.where(exists, jnp.argmax(rises, 0), len(costs) // 2)


class _Point(NamedTuple):
    """An age, and the cumulative hazard there."""

    age: Logged
    spent: Array

    @classmethod
    def at(cls, model: Model, log_e: Array) -> "_Point":
        e = Logged.exp(broadcast(model, log_e))
        return cls(time_at(model, e), e.value)


def _best_point(model: Model, cuts: list[Array], root: Array) -> _Point:
    """Where the hazard jumps up, the cost has a corner and its slope has no root. The best age
    then moves only as that jump does."""
    frozen = lax.stop_gradient(root)
    is_corner, spent = jnp.zeros(root.shape, bool), jnp.exp(frozen)
    corner: Number = jnp.zeros_like(spent)
    level: Array = jnp.zeros_like(spent)
    for age, there in zip(kinks(model), cuts, strict=False):
        is_here = jnp.abs(there - spent) < by_precision(spent, 1e-9, 1e-5) * spent + 2e-12
        is_here &= (age > corner) & (age < jnp.inf)  # If H is level between two, the later.
        is_corner, corner, level = choose(
            is_here, (is_here, age, there), (is_corner, corner, level)
        )
    smooth = _Point.at(model, jnp.where(is_corner, frozen, root))
    level = spent + level - lax.stop_gradient(level)
    return choose(is_corner, _Point(Logged.of(jnp.where(is_corner, corner, 1.0)), level), smooth)


def _cycle(model: Model, cuts: list[Array], point: _Point) -> Pair:
    """The chance of failing before this point, and a cycle's length."""
    age, spent = point
    nodes, log_weight = moments.exponential_nodes(spent, cuts, upto=spent)
    lives = jnp.maximum(moments.lives_at(model, nodes).value, 0)
    return -jnp.expm1(-spent), age.value * jnp.exp(-spent) + (lives * jnp.exp(log_weight)).sum(0)


@jit
def _optimise(model: Model, planned: Array, failure: Array) -> tuple[Replacement, _Nearby]:
    like, cuts = broadcast(model, planned + failure), moments.kink_levels(model)

    def cost(point: _Point) -> Array:
        failing, length = _cycle(model, cuts, point)
        return (planned + (failure - planned) * failing) / length

    def slope(log_e: Array) -> Array:
        failing, length = _cycle(model, cuts, point := _Point.at(model, log_e))
        hazard = jnp.exp(hazards_at(model, point.age).log_hazard)
        return (hazard * length - failing) * (failure / planned - 1) - 1

    grid = jnp.asarray(np.sinh(np.linspace(-4.0, 1.9, 100)), like.dtype)
    costs = lax.stop_gradient(
        lax.map(lambda x: cost(_Point.at(model, x + jnp.zeros_like(like))), grid)
    )
    costs = jnp.where(costs > 0, costs, jnp.inf)
    passive = failure / model.exact_moment(1.0)
    # A slight saving may be an error of quadrature, unless the cost truly rises again after it.
    rises = slope(grid[jnp.minimum(jnp.argmin(costs, 0) + 1, len(grid) - 1)]) > 0
    least = jnp.where(rises, by_precision(like, 1e-10, 1e-5), 1e-3)
    pays = costs.min(0) < passive * (1 - least)
    has_minimum, first = _first_minimum(costs)
    best = jnp.where(pays, jnp.argmin(costs, 0), first)
    root = solve_between(slope, grid[best], grid[jnp.maximum(best - 1, 0)], grid[best + 1])
    valid = is_allowed(model) & (planned > 0) & (failure > 0) & ~jnp.isnan(passive)
    point = _best_point(model, cuts, root)
    nearby = _Nearby(point.age.value, cost(point), valid & ~pays & has_minimum)
    age, rate = jnp.where(pays, nearby.age, jnp.inf), jnp.where(pays, nearby.cost_rate, passive)
    found = jnp.where(valid, age, jnp.nan), jnp.where(valid, rate, jnp.nan)
    return Replacement(*found, valid & ~pays), nearby


@jit
def _overhaul(model: Model, planned: Array, failure: Array) -> tuple[Replacement, _Nearby]:
    like = broadcast(model, planned + failure)

    def cost(point: _Point) -> Array:
        return (planned + failure * point.spent) / point.age.value

    def slope(log_e: Array) -> Array:
        age = time_at(model, Logged.exp(log_e))
        rise = jnp.exp(hazards_at(model, age).log_hazard + age.log)
        return rise / (planned / failure + jnp.exp(log_e)) - 1

    grid = jnp.asarray(np.sinh(np.linspace(-4.0, 3.4, 140)), like.dtype)
    costs = lax.stop_gradient(
        lax.map(lambda x: cost(_Point.at(model, x + jnp.zeros_like(like))), grid)
    )
    costs = jnp.where(costs > 0, costs, jnp.inf)
    passive = failure * jnp.exp(limits_of(model).last_log_hazard)
    pays = (costs.min(0) < passive * (1 - by_precision(like, 1e-10, 1e-5))) & (
        costs.argmin(0) < 139
    )
    has_minimum, first = _first_minimum(costs)
    best = jnp.where(pays, jnp.argmin(costs, 0), first)
    root = solve_between(slope, grid[best], grid[jnp.maximum(best - 1, 0)], grid[best + 1])
    point = _best_point(model, moments.kink_levels(model), root)
    age, least = point.age, cost(point)
    rate = jnp.where(pays, least, jnp.minimum(passive, costs.min(0)))
    valid = is_allowed(model) & (planned > 0) & (failure > 0) & ~jnp.isnan(passive)
    chosen = jnp.where(valid, jnp.where(pays, age.value, jnp.inf), jnp.nan)
    nearby = _Nearby(age.value, least, valid & ~pays & has_minimum)
    return Replacement(chosen, jnp.where(valid, rate, jnp.nan), valid & ~pays), nearby


def _warn_of_nearby(model: Model, nearby: _Nearby, costs: Pair, is_renewed: bool) -> None:
    """Where only a far longer run beats the first minimum."""
    planned, failure = costs
    later = _MUCH_LONGER * np.where(nearby.exists, nearby.age, 1.0)
    if is_renewed:
        rate = (planned + (failure - planned) * model.cdf(later)) / model.restricted_mean(later)
    else:
        rate = (planned + failure * model.cumulative_hazard(later)) / later
    if np.any(matters := nearby.exists & (rate > nearby.cost_rate)):
        age, cost = (float(np.ravel(x)[np.argmax(matters)]) for x in nearby[:2])
        warn(
            "Running to failure is best only because the model's hazard falls at great ages. "
            f"{'Replacement' if is_renewed else 'An overhaul'} at age {age:.6g}, at a cost of "
            f"{cost:.6g} per unit of time, beats a run of {_MUCH_LONGER} times that length. "
            "Prefer it, or choose a family that wears out."
        )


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
    kept = age_kept(model)
    if repair == "minimal" and not is_traced(kept) and np.any(np.asarray(kept) != 1):
        raise ValueError(
            "This model's repairs make a system younger, so they are not minimal, and no formula "
            "gives their cost. Compare intervals by the counts of jh.simulate_repairs."
        )
    found, nearby = evaluate(_optimise if repair == "renewal" else _overhaul, model, *costs)
    if not is_traced(nearby) and np.any(nearby.exists):
        _warn_of_nearby(model, nearby, costs, repair == "renewal")
    return found
