"""A trust-region Newton minimiser with lower bounds, which verifies what it finds.

The objective should be of order 1 per observation, and a change of max(1, |u|) in a coordinate
should be a large one.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import only_if
from .derivatives import Quadratic
from .linalg import conjugate_axes, diagonal, hold, inverse
from .precision import Array, by_precision, epsilon

FAR = 12.0  # A search that fails this many powers of e from its start was running away.
_MAX_STEPS = 240
_MAX_IDLE_STEPS = 8
_WARY_STEPS = 2
_BRISK_STEPS = 12
_SHARPER = 6.0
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
    tame: Array  # The last value at a point not far sharper than the start: before any spike.


class _Plan(NamedTuple):
    step: Array
    length: Array
    gain: Array  # What the quadratic promises within unit distance.
    held: Array
    verified: Array
    blocked: Array = 0  # How many steps in a row have run into a bound.


class _State(NamedTuple):
    point: Array
    here: Quadratic
    trial: Array
    plan: _Plan
    radius: Array
    mending: Array  # Whether the trial is a second try at the last step.
    count: Array


class _Record(NamedTuple):
    level: Array  # Whether a long step has changed nothing, with no real gain since.
    idle: Array  # Steps in a row that promised nothing.
    mark: Array  # The value at the last real gain, and the count then.
    marked: Array
    limit: Array  # The curvature up to which a point is tame.
    tame: Array
    outcome: Array


def _negligible(value: Array) -> Array:
    return epsilon(value) ** 0.7 * (1 + jnp.abs(value))


@jax.jit
def _plan(point: Array, here: Quadratic, held: Array, radius: Array) -> _Plan:
    """Newton's step, cut to the radius along each conjugate axis of the curvature."""
    eps = epsilon(point)
    reach = jnp.maximum(jnp.abs(point), 1)
    gradient = jnp.where(held, 0.0, here.gradient * reach)
    hessian = hold(here.hessian * reach[:, None] * reach[None, :], held)
    # A unit diagonal keeps the curvatures comparable however the coordinates are scaled.
    unit = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(hessian)), jnp.abs(gradient)) + eps**2)
    curvature, axes = conjugate_axes(hessian * unit[:, None] * unit[None, :])
    shrink = 1 / (axes * axes).sum(0)
    curvature, axes = curvature * shrink, axes * jnp.sqrt(shrink) * unit[:, None]
    slope = (axes * gradient[:, None]).sum(0)
    limit = 1 / jnp.abs(axes).max(0)
    newton = jnp.abs(slope) / jnp.maximum(curvature, eps)
    wanted = jnp.where(curvature < -(eps**0.7), jnp.inf, newton)
    travel = jnp.minimum(wanted, radius * limit)
    step = (axes * jnp.where(slope > 0, -travel, travel)[None, :]).sum(1)
    bold = jnp.minimum(wanted, limit)
    gain = (bold * (jnp.abs(slope) - curvature * bold / 2)).sum()

    # Beside a curved ridge the curvature along it is as large as the gradient across it, so a
    # minimum must show much more than that, and more than rounding.
    across = jnp.abs(gradient * unit * jnp.maximum(unit, 1)).max()
    curved = (curvature > eps**0.7 + 30 * across) & (
        curvature * limit**2 > _negligible(here.value) / 10
    )
    small = (wanted < eps**0.4 * limit).all() & (gain < _negligible(here.value))
    step = jnp.where(held, 0.0, step * reach)
    return _Plan(step, (travel / limit).max(), gain, held, curved.all() & small)


def _bounded_plan(
    point: Array, here: Quadratic, lower: Array, radius: Array, blocked: Array
) -> _Plan:
    if not np.isfinite(lower).any():
        return _plan(point, here, jnp.zeros(len(lower), bool), radius)
    at_bound = point <= lower
    pressed = at_bound & (here.gradient > 0)
    inert = (here.gradient == 0) & (diagonal(here.hessian) == 0) & at_bound.any()
    plan = _plan(point, here, pressed | inert, radius)
    # The others can drag a coordinate through its bound: plan again without it.
    dragged = at_bound & (plan.step < 0) & ~plan.verified
    # One that only their last small errors press against it may be at the end of a level ridge.
    pressure = here.gradient + (here.hessian * plan.step).sum(1)
    loose = pressed & plan.verified & (pressure < _negligible(here.value))
    second = only_if(
        (dragged | loose).any(),
        lambda: _plan(point, here, (plan.held | dragged) & ~loose, radius)._replace(blocked=None),
        plan._replace(blocked=None),
    )
    plan = plan._replace(verified=plan.verified & second.verified)
    step, length = _choose(plan.verified, plan[:2], second[:2])
    room = jnp.where((step < 0) & ~at_bound, (lower - point) / step, jnp.inf)
    # A leap to the bound could pass over a better minimum, so the first steps go part of the way.
    hits, wary = room.min() < 1, (blocked < _WARY_STEPS) & ~plan.verified
    share = jnp.where(hits, room.min() * jnp.where(wary, 0.7, 1), 1.0)
    step = jnp.where(room <= share, lower - point, share * step)
    return plan._replace(step=step, length=share * length, blocked=hits * (blocked + 1))


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _step(state: _State, there: Quadratic, lower: Array) -> _State:
    """Take the trial point or leave it, and plan the next."""
    finite = jnp.isfinite(there.value + there.gradient.sum() + there.hessian.sum())
    # Near the end the gradient still guides where differences of values are only noise.
    noise = 100 * _negligible(there.value)
    allowance = jnp.where(state.plan.gain < noise, noise, 0.0)
    accept = finite & (there.value <= state.here.value + allowance)
    point, here = _choose(accept, (state.trial, there), (state.point, state.here))
    # A long step along a curved valley lands up its side. Before it gives such a step up, a slow
    # search looks once more, from there down to the floor.
    mending = finite & ~accept & ~state.mending & (state.count >= _BRISK_STEPS)
    radius = jnp.where(accept, jnp.clip(2 * state.plan.length, state.radius, 1), state.radius)
    radius = jnp.where(accept | mending, radius, state.plan.length / 4)
    origin, slopes = _choose(accept | mending, (state.trial, there), (state.point, state.here))
    reach = jnp.where(mending, state.plan.length / 16, radius)
    plan = _bounded_plan(origin, slopes, lower, reach, state.plan.blocked)
    trial = jnp.maximum(origin + plan.step, lower)
    plan = _choose(mending, state.plan, plan)
    return _State(point, here, trial, plan, radius, mending, state.count + 1)


def _review(
    past: _Record, old: _State, new: _State, start: Array, lower: Array, patience: int
) -> _Record:
    """Decide whether the search is over, and how."""
    value, verified = new.here.value, new.plan.verified
    # Far along an asymptote the Hessian is noise, and can look like that of a minimum.
    # The values on the way there are what give it away.
    fall, slight = old.here.value - value, by_precision(start, 1e-7, 2e-5)
    strode = (jnp.abs(new.point - old.point).max() > 0.3) & (fall < slight)
    landed = ((new.point <= lower) & (old.point > lower)).any()
    level = (past.level | strode) & (fall < 100 * slight) & ~landed
    idle = jnp.where(new.plan.gain < _negligible(value), past.idle + 1, 0)
    gained = value < past.mark - by_precision(start, 1e-8, 0.0)
    mark, marked = _choose(gained, (value, new.count), (past.mark, past.marked))

    most = jnp.where(jnp.abs(new.point - start).max() > FAR, patience, _MAX_STEPS)
    stuck = (new.radius < epsilon(start) ** 0.85) | (new.count > most)
    stalled = (idle > _MAX_IDLE_STEPS) | (new.count - marked > _MAX_STALLED_STEPS)
    flat = jnp.where(level, stuck | verified | stalled | (idle > 1), stalled & ~verified)
    outcome = jnp.where(verified, Outcome.MINIMUM, stuck * Outcome.STUCK)
    outcome = jnp.where(value < jnp.inf, jnp.where(flat, Outcome.FLAT, outcome), Outcome.UNDEFINED)

    sharpness = diagonal(new.here.hessian).max()
    limit = jnp.where(old.count == 0, _SHARPER * jnp.maximum(sharpness, 1), past.limit)
    tame = jnp.where(sharpness <= limit, value, past.tame)
    return _Record(level, idle, mark, marked, limit, tame, outcome.astype(jnp.int32))


def minimise(
    derivatives: Callable[[Array], Quadratic],
    start: Array,
    lower: Array,
    canonical: Callable[[Array], Array] = lambda u: u,
    patience: int = _MAX_STEPS // 3,
    at_limit: Callable[[Array], Array] = lambda u: np.False_,
) -> Solution:
    """Minimise from `start`. `canonical` picks one among points that are equivalent. A search
    that is FAR from its start is given up after `patience` steps, and one that comes to be
    `at_limit` is on an asymptote."""
    eps, size = epsilon(start), len(start)

    def advance(search: tuple[_State, _Record]) -> tuple[_State, _Record]:
        old, record = search
        new = _step(old, derivatives(old.trial), lower)
        record = _review(record, old, new, start, lower, patience)
        outcome = jnp.where(
            at_limit(new.point) & ~at_limit(start), int(Outcome.FLAT), record.outcome
        )
        return new._replace(trial=canonical(new.trial)), record._replace(outcome=outcome)

    zero, none, no, start = jnp.zeros((), start.dtype), jnp.int32(0), np.False_, canonical(start)
    inf = zero + jnp.inf
    unknown = Quadratic(inf, jnp.zeros_like(start), jnp.eye(size, dtype=start.dtype))
    plan = _Plan(jnp.zeros_like(start), zero + 1, zero, jnp.zeros(size, bool), no)
    state = _State(start, unknown, start, plan, zero + 1, no, none)
    end, record = lax.while_loop(
        lambda search: search[1].outcome == Outcome.RUNNING,
        advance,
        (state, _Record(no, none, inf, none, inf, inf, none)),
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
        record.tame,
    )


def differentiable(
    derivatives: Callable[[Array, Any], Quadratic], inputs: Any, solution: Solution
) -> Solution:
    """Give a minimum its derivatives in `inputs`, by the implicit function theorem.

    `derivatives(point, inputs)` must close over no traced value. A failed solution has zero
    derivatives, so that it leaves those of the rest of a batch clean.
    """

    @jax.custom_jvp
    def attach(inputs: Any, solution: Solution) -> Array:
        return solution.point, solution.value, solution.hessian

    @attach.defjvp
    def _(primals: Array, tangents: Array) -> Array:
        inputs, solution = primals

        def gate(tangent: Array) -> Array:
            if tangent.dtype == jax.dtypes.float0:
                return tangent
            return jnp.where(solution.outcome == Outcome.MINIMUM, tangent, 0.0)

        change = jax.tree.map(gate, tangents[0])
        point, value, hessian = attach(inputs, solution)
        push = jax.jvp(lambda x: derivatives(point, x).gradient, (inputs,), (change,))[1]
        move = -inverse(hold(hessian, solution.held)) @ jnp.where(solution.held, 0.0, push)
        result = jax.jvp(derivatives, (point, inputs), (move, change))[1]
        return (point, value, hessian), (gate(move), gate(result.value), gate(result.hessian))

    point, value, hessian = attach(inputs, solution)
    return solution._replace(point=point, value=value, hessian=hessian)
