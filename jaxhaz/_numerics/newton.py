"""A trust-region Newton minimiser with lower bounds, which verifies what it finds.

The objective should be of order 1 per observation, and a change of max(1, |u|) in a coordinate
should be a large one.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import choose
from .derivatives import Quadratic
from .linalg import diagonal, hold, inverse
from .newton_step import Plan, bounded_plan, negligible
from .precision import by_precision, epsilon, own_settings
from .types import Array, T

FAR = 12.0  # A search that fails this many powers of e from its start was running away.
MAX_STEPS = 240
_MAX_IDLE_STEPS = 8
_BRISK_STEPS = 12  # Most searches are over by then.
_MAX_STALLED_STEPS = 30


class Outcome(enum.IntEnum):
    RUNNING = 0
    MINIMUM = 1
    FLAT = 2  # Level along some direction: an asymptote or a ridge.
    UNDEFINED = 3  # Not finite at the start.
    STUCK = 4


class Solution(NamedTuple):
    point: Array
    value: Array
    hessian: Array
    held: Array  # Coordinates on their bound, and those that have no effect there.
    outcome: Array
    heading: Array  # Where the search was going when it ended.


class _State(NamedTuple):
    point: Array
    here: Quadratic
    trial: Array
    plan: Plan
    radius: Array
    blocked: Array
    mending: Array  # Whether the trial is a second try at the last step.
    steps: Array


class _Record(NamedTuple):
    level: Array  # Whether a long step has changed nothing, with no real gain since.
    idle: Array  # Steps in a row that promised nothing.
    mark: Array  # The value at the last real gain, and the count then.
    marked: Array
    outcome: Array


def _step(state: _State, there: Quadratic, lower: Array, noise: Array) -> _State:
    """Take the trial point or leave it, and plan the next."""
    finite = jnp.isfinite(there.value + there.gradient.sum() + there.hessian.sum())
    # Near the end the gradient still guides where differences of values are only noise.
    # So too where a bound within rounding of the point cuts the step short.
    promise = state.plan.gain * jnp.where(state.blocked > 0, state.plan.length, 1)
    allowance = jnp.where(promise < noise, noise, 0.0)
    accept = finite & (there.value <= state.here.value + allowance)
    point, here = choose(accept, (state.trial, there), (state.point, state.here))
    # A long step along a curved valley lands up its side. Before it gives such a step up, a slow
    # search looks once more, from there down to the floor.
    mending = finite & ~accept & ~state.mending & (state.steps >= _BRISK_STEPS)
    radius = jnp.where(accept, jnp.clip(2 * state.plan.length, state.radius, 1), state.radius)
    radius = jnp.where(accept | mending, radius, state.plan.length / 4)
    origin, slopes = choose(accept | mending, (state.trial, there), (state.point, state.here))
    reach = jnp.where(mending, state.plan.length / 16, radius)
    plan, blocked = bounded_plan(origin, slopes, lower, reach, state.blocked)
    trial = jnp.maximum(origin + plan.step, lower)
    plan, blocked = choose(mending, (state.plan, state.blocked), (plan, blocked))
    return _State(point, here, trial, plan, radius, blocked, mending, state.steps + 1)


def _review(
    past: _Record, old: _State, new: _State, start: Array, lower: Array, patience: Array | int
) -> _Record:
    """Decide whether the search is over, and how."""
    value, verified = new.here.value, new.plan.verified
    # Far along an asymptote the Hessian is noise, and can look like that of a minimum.
    # The values on the way there are what give it away.
    fall, slight = old.here.value - value, by_precision(start, 1e-7, 2e-5)
    moves = jnp.abs(new.point - old.point)
    # Far out a stride is a small part of the whole, and gains little even beside a true minimum.
    part = (moves / jnp.maximum(jnp.abs(old.point), 1)).max()
    strode = (moves.max() > 0.3) & (
        fall < slight * jnp.clip(part**2, by_precision(start, 1e-4, 1), 1)
    )
    landed = ((new.point <= lower) & (old.point > lower)).any()
    level = (past.level | strode) & (fall < 100 * slight) & ~landed
    idle = jnp.where(new.plan.gain < negligible(value), past.idle + 1, 0)
    gained = value < past.mark - by_precision(start, 1e-8, 0.0)
    mark, marked = choose(gained, (value, new.steps), (past.mark, past.marked))

    most = jnp.where(jnp.abs(new.point - start).max() > FAR, patience, MAX_STEPS)
    waiting = new.steps - marked > _MAX_STALLED_STEPS
    stalled = (idle > _MAX_IDLE_STEPS) | (waiting & (new.plan.gain < 1e-3))
    stuck = (new.radius < epsilon(start) ** 0.85) | (new.steps > most) | waiting
    flat = jnp.where(level, stuck | verified | stalled | (idle > 1), stalled & ~verified)
    outcome = jnp.where(verified, Outcome.MINIMUM, stuck * Outcome.STUCK)
    outcome = jnp.where(value < jnp.inf, jnp.where(flat, Outcome.FLAT, outcome), Outcome.UNDEFINED)
    return _Record(level, idle, mark, marked, outcome.astype(jnp.int32))


def _first(start: Array) -> _State:
    zero, none, no = jnp.zeros((), start.dtype), jnp.int32(0), np.array(False)
    unknown = Quadratic(
        zero + jnp.inf, jnp.zeros_like(start), jnp.eye(len(start), dtype=zero.dtype)
    )
    plan = Plan(jnp.zeros_like(start), zero + 1, zero, jnp.zeros(len(start), bool), no)
    return _State(start, unknown, start, plan, zero + 1, none, no, none)


class Approach(NamedTuple):
    point: Array
    value: Array
    gain: Array  # The least that the last few steps promised. A single promise can be wild.
    arrived: Array


def approach(
    derivatives: Callable[[Array], Quadratic],
    start: Array,
    lower: Array,
    steps: int,
    share: float = 0.0,
) -> Approach:
    """The steps of `minimise`, with nothing verified. They end when one is so short that its
    square is lost in single precision, or promises less than this `share` of the value."""

    def arrived(state: _State) -> Array:
        short = (state.plan.length < 4e-4) & (state.plan.length < state.radius / 2)
        # A bound can cut a long step short.
        return short & ((state.blocked == 0) | (state.plan.gain < 1e-4))

    def advance(search: tuple[_State, Array]) -> tuple[_State, Array]:
        old, gain = search
        there = derivatives(old.trial)
        new = _step(old, there, lower, 30 * epsilon(start) * (1 + jnp.abs(there.value)))
        return new, jnp.minimum(new.plan.gain, gain * (1 + (new.here.value < old.here.value)))

    def going(search: tuple[_State, Array]) -> Array:
        state = search[0]
        worthwhile = ~(state.plan.gain < share * state.here.value) & (state.here.value < jnp.inf)
        return (state.steps == 0) | ((state.steps < steps) & worthwhile & ~arrived(state))

    state = _first(start)
    end, gain = lax.while_loop(going, advance, (state, state.here.value))
    there = arrived(end) & (end.here.value < jnp.inf)
    return Approach(jnp.where(there, end.trial, end.point), end.here.value, gain, there)


def minimise(
    derivatives: Callable[[Array], Quadratic],
    start: Array,
    lower: Array,
    canonical: Callable[[Array], Array] = lambda u: u,
    patience: Array | int = MAX_STEPS,
    at_limit: Callable[[Array], Array] = lambda u: np.array(False),
    steps: int = MAX_STEPS,
    ahead: Array | None = None,
) -> Solution:
    """Minimise from `start`. `canonical` picks one among points that are equivalent. A search
    that is FAR from its start is given up after `patience` steps, and one that comes to be
    `at_limit` is on an asymptote. One that has fewer `steps` than it needs is left RUNNING.
    `ahead` is a point that it is known to reach, to go on from."""
    eps = epsilon(start)

    def advance(search: tuple[_State, _Record]) -> tuple[_State, _Record]:
        old, record = search
        there = derivatives(old.trial)
        new = _step(old, there, lower, 100 * negligible(there.value))
        record = _review(record, old, new, start, lower, patience)
        outcome = jnp.where(
            at_limit(new.point) & ~at_limit(start), int(Outcome.FLAT), record.outcome
        )
        return new._replace(trial=canonical(new.trial)), record._replace(outcome=outcome)

    start, none = canonical(start), jnp.int32(0)
    state = _first(start if ahead is None else canonical(ahead))
    end, record = lax.while_loop(
        lambda search: (search[1].outcome == Outcome.RUNNING) & (search[0].steps <= steps),
        advance,
        (state, _Record(np.array(False), none, state.here.value, none, none)),
    )

    # The last step is too small to need checking, and squares the error.
    found = record.outcome == Outcome.MINIMUM
    point = jnp.where(found, end.trial, end.point)
    value = end.here.value - jnp.where(found, end.plan.gain, 0.0)
    touching = (point - lower) * jnp.sqrt(diagonal(end.here.hessian)) < eps**0.7
    point = jnp.where(touching, lower, point)
    heading = end.plan.step / jnp.maximum(jnp.abs(point), 1)
    return Solution(
        point,
        value,
        end.here.hessian,
        end.plan.held | touching,
        record.outcome,
        heading,
    )


_Minimum = tuple[Array, Array, Array]  # The point, the value and the Hessian.


def differentiable(
    derivatives: Callable[[Array, T], Quadratic], inputs: T, solution: Solution
) -> Solution:
    """Give a minimum its derivatives in `inputs`, by the implicit function theorem.

    `derivatives(point, inputs)` must close over no traced value. A failed solution has zero
    derivatives, so that it leaves those of the rest of a batch clean.
    """

    @jax.custom_jvp
    def attach(inputs: T, solution: Solution) -> _Minimum:
        return solution.point, solution.value, solution.hessian

    @attach.defjvp
    @own_settings()
    def _(primals: tuple[T, Solution], tangents: tuple[T, Solution]) -> tuple[_Minimum, _Minimum]:
        inputs, solution = primals

        def gate(tangent: Array) -> Array:
            if tangent.dtype == jax.dtypes.float0:
                return tangent
            return jnp.where(solution.outcome == Outcome.MINIMUM, tangent, 0.0)

        change = jax.tree.map(gate, tangents[0])
        point, value, hessian = attach(inputs, solution)
        push = jax.jvp(lambda x: derivatives(point, x).gradient, (inputs,), (change,))[1]
        push = jnp.where(solution.held, 0.0, push)
        move = -jnp.matmul(inverse(hold(hessian, solution.held)), push, precision="highest")
        result = jax.jvp(derivatives, (point, inputs), (move, change))[1]
        return (point, value, hessian), (gate(move), gate(result.value), gate(result.hessian))

    point, value, hessian = attach(inputs, solution)
    return solution._replace(point=point, value=value, hessian=hessian)
