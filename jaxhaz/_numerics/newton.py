"""A trust-region Newton minimiser with lower bounds, which verifies what it finds.

The objective should be of order 1 per observation, and a change of max(1, |u|) in a coordinate
should be a large one. Either driver runs it: see `drivers.py` for the layout of the arrays.
"""

import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .derivatives import Quadratic
from .drivers import Driver
from .linalg import against, diagonal, hold, inverse
from .newton_step import Step, bounded_step, negligible, select
from .precision import by_precision, epsilon, module_of, own_settings
from .types import Array, T

FAR = 12.0  # A search that fails this many powers of e from its start was running away.
MAX_STEPS = 240
_MAX_IDLE_STEPS = 8
USUAL_STEPS = 12  # Most searches are over by then.
_MAX_STALLED_STEPS = 30
_MAX_UNDEFINED = 2  # Trial points with no value, after which a search insists on one.


class Outcome(enum.IntEnum):
    RUNNING = 0
    MINIMUM = 1
    FLAT = 2  # Level along some direction: an asymptote or a ridge.
    UNDEFINED = 3  # Not finite at the start.
    STUCK = 4
    DROPPED = 5  # In favour of another search.


RUNNING, MINIMUM, FLAT, UNDEFINED, STUCK, DROPPED = map(np.int32, Outcome)


class Surface(Protocol[T]):
    """What is minimised. `lane` holds whatever else differs from one search to another."""

    def derivatives(self, u: Array, lane: T, insist: Array) -> Quadratic:
        """They may be NaN for want of effort, unless the search `insist`s."""

    def canonical(self, u: Array, lane: T) -> Array:
        """The standard one among points that are equivalent."""

    def given_up(self, search: "Search[T]") -> Array:
        """An `Outcome` with which to end the search early, or RUNNING."""


class Solution(NamedTuple):
    point: Array
    value: Array
    hessian: Array
    held: Array  # Coordinates on their bound, and those that have no effect there.
    outcome: Array
    heading: Array  # Where the search was going when it ended.
    evaluated: Array  # Where the value was found. A coordinate with no effect may have moved since.


class State(NamedTuple):
    point: Array
    here: Quadratic
    trial: Array
    step: Step
    radius: Array
    blocked: Array
    correcting: Array  # Whether the trial is a second-order correction of a rejected step.
    steps: Array
    undefined: Array  # How many trials had no finite value.


class _Progress(NamedTuple):
    level: Array  # Whether a long step has changed nothing, with no real gain since.
    idle: Array  # Steps in a row that predicted no gain.
    last_value: Array  # The value at the last real gain, and the count of steps then.
    last_gain: Array


class Search(NamedTuple, Generic[T]):
    lane: T
    start: Array
    state: State
    progress: _Progress
    outcome: Array


def is_finite(there: Quadratic) -> Array:
    total = there.value + there.gradient.sum(0) + there.hessian.sum((0, 1))
    return module_of(total).isfinite(total)


def _initial(start: Array) -> State:
    xp = module_of(start)
    zero, still = xp.zeros_like(start[0]), xp.zeros_like(start)
    none, no = zero.astype(np.int32), zero.astype(bool)
    unknown = Quadratic(zero + np.inf, still, hold(still[:, None] + still, still == 0))
    step = Step(still, zero + 1, zero, still != 0, no)
    return State(start, unknown, start, step, zero + 1, none, no, none, none)


def _advance(driver: Driver, state: State, there: Quadratic, lower: Array) -> State:
    """Accept the trial point or reject it, and choose the next."""
    xp, finite, last = driver.xp, is_finite(there), state.step
    noise = 100 * negligible(there.value)
    # Near the end the gradient still guides where differences of values are only noise.
    # So too where a bound within rounding of the point cuts the step short.
    predicted = last.gain * xp.where(state.blocked > 0, last.length, 1)
    accept = finite & (there.value <= state.here.value + xp.where(predicted < noise, noise, 0.0))
    point, here = select(accept, (state.trial, there), (state.point, state.here))
    # A long step along a curved valley lands up its side. After such a step is rejected, a slow
    # search tries one corrective step from there before it shrinks the radius.
    correcting = finite & ~accept & ~state.correcting & (state.steps >= USUAL_STEPS)
    radius = xp.where(
        accept, xp.minimum(xp.maximum(2 * last.length, state.radius), 1), state.radius
    )
    radius = xp.where(accept | correcting, radius, last.length / 4)
    origin, slopes = select(correcting, (state.trial, there), (point, here))
    reach = xp.where(correcting, last.length / 16, radius)
    step, blocked = bounded_step(driver, origin, slopes, lower, reach, state.blocked)
    trial = xp.maximum(origin + step.change, against(lower, origin))
    step, blocked = select(correcting, (last, state.blocked), (step, blocked))
    counts = state.steps + 1, state.undefined + ~finite
    return State(point, here, trial, step, radius, blocked, correcting, *counts)


def _review(past: _Progress, old: State, new: State, lower: Array) -> tuple[_Progress, Array]:
    """Decide whether the search is over, and how."""
    xp, value, verified = module_of(new.point), new.here.value, new.step.verified
    # Far along an asymptote the Hessian is noise, and can look like that of a minimum.
    # The values on the way there are what give it away.
    fall, slight = old.here.value - value, by_precision(value, 1e-7, 2e-5)
    moves, lower = xp.abs(new.point - old.point), against(lower, new.point)
    # Far out a long step is a small part of the whole, and gains little even beside a minimum.
    part = (moves / xp.maximum(xp.abs(old.point), 1)).max(0)
    discount = xp.minimum(xp.maximum(part**2, by_precision(value, 1e-4, 1.0)), 1)
    long_and_level = (moves.max(0) > 0.3) & (fall < slight * discount)
    landed = ((new.point <= lower) & (old.point > lower)).any(0)
    level = (past.level | long_and_level) & (fall < 100 * slight) & ~landed
    idle = xp.where(new.step.gain < negligible(value), past.idle + 1, 0)
    gained = value < past.last_value - by_precision(value, 1e-8, 0.0)
    progress = _Progress(level, idle, *select(gained, (value, new.steps), past[2:]))

    waiting = new.steps - progress.last_gain > _MAX_STALLED_STEPS
    stalled = (idle > _MAX_IDLE_STEPS) | (waiting & (new.step.gain < 1e-3))
    stuck = (new.radius < epsilon(value) ** 0.85) | (new.steps > MAX_STEPS) | waiting
    flat = xp.where(level, stuck | verified | stalled | (idle > 1), stalled & ~verified)
    outcome = xp.where(flat, FLAT, xp.where(verified, MINIMUM, xp.where(stuck, STUCK, RUNNING)))
    return progress, xp.where(value < np.inf, outcome, UNDEFINED)


def minimise(driver: Driver, surface: Surface[T], lane: T, start: Array, lower: Array) -> Solution:
    """Search from `start` in each lane. `lower` is a NumPy vector of bounds, shared by all."""
    xp = driver.xp

    def advance(search: Search[T]) -> Search[T]:
        old = search.state
        insist = (old.steps == 0) | (old.undefined >= _MAX_UNDEFINED)
        there = surface.derivatives(old.trial, search.lane, insist)
        new = _advance(driver, old, there, lower)
        progress, outcome = _review(search.progress, old, new, lower)
        new = new._replace(trial=surface.canonical(new.trial, search.lane))
        search = Search(search.lane, search.start, new, progress, outcome)
        early = surface.given_up(search)
        return search._replace(outcome=xp.where(early == RUNNING, outcome, early))

    start = surface.canonical(start, lane)
    state = _initial(start)
    progress = _Progress(state.correcting, state.steps, state.here.value, state.steps)
    first = Search(lane, start, state, progress, state.steps)
    _, _, end, _, outcome = driver.iterate(lambda x: x.outcome == RUNNING, advance, first)

    # The last step is too small to need checking, and squares the error.
    found, lower = outcome == MINIMUM, against(lower, start)
    point = xp.where(found, end.trial, end.point)
    value = end.here.value - xp.where(found, end.step.gain, 0.0)
    touching = (point - lower) * xp.sqrt(diagonal(end.here.hessian)) < epsilon(start) ** 0.7
    point = xp.where(touching, lower, point)
    heading = end.step.change / xp.maximum(abs(point), 1)
    held = end.step.held | touching
    return Solution(point, value, end.here.hessian, held, outcome, heading, end.point)


_Minimum = tuple[Array, Array, Array]  # The point, the value and the Hessian.


def differentiable(
    derivatives: Callable[[Array, T], Quadratic], inputs: T, solution: Solution
) -> Solution:
    """Give a traced minimum its derivatives in `inputs`, by the implicit function theorem.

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
            return jnp.where(solution.outcome == MINIMUM, tangent, 0.0)

        change = jax.tree.map(gate, tangents[0])
        point, value, hessian = attach(inputs, solution)
        push = jax.jvp(lambda x: derivatives(point, x).gradient, (inputs,), (change,))[1]
        push = jnp.where(solution.held, 0.0, push)
        move = -jnp.matmul(inverse(hold(hessian, solution.held)), push, precision="highest")
        result = jax.jvp(derivatives, (point, inputs), (move, change))[1]
        return (point, value, hessian), (gate(move), gate(result.value), gate(result.hessian))

    point, value, hessian = attach(inputs, solution)
    return solution._replace(point=point, value=value, hessian=hessian)
