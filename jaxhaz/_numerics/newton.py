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
    idle: Array
    level: Array  # Whether a long step has changed nothing, with no real gain since.
    count: Array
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
    step, length = only_if(
        dragged.any(), lambda: _plan(point, here, plan.held | dragged, radius)[:2], plan[:2]
    )
    room = jnp.where((step < 0) & ~at_bound, (lower - point) / step, jnp.inf)
    # A leap to the bound could pass over a better minimum, so the first steps go part of the way.
    hits, wary = room.min() < 1, (blocked < _WARY_STEPS) & ~plan.verified
    share = jnp.where(hits, room.min() * jnp.where(wary, 0.7, 1), 1.0)
    step = jnp.where(room <= share, lower - point, share * step)
    return plan._replace(step=step, length=share * length, blocked=hits * (blocked + 1))


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def minimise(
    derivatives: Callable[[Array], Quadratic],
    start: Array,
    lower: Array,
    canonical: Callable[[Array], Array] = lambda u: u,
) -> Solution:
    """Minimise from `start`. `canonical` picks one among points that are equivalent."""
    eps, size = epsilon(start), len(start)

    def advance(state: _State) -> _State:
        there = derivatives(state.trial)
        finite = jnp.isfinite(there.value + there.gradient.sum() + there.hessian.sum())
        # Near the end the gradient still guides where differences of values are only noise.
        noise = 100 * _negligible(there.value)
        allowance = jnp.where(state.plan.gain < noise, noise, 0.0)
        accept = finite & (there.value <= state.here.value + allowance)
        point, here = _choose(accept, (state.trial, there), (state.point, state.here))
        wider = jnp.clip(2 * state.plan.length, state.radius, 1)
        radius = jnp.where(accept, wider, state.plan.length / 4)
        plan = _bounded_plan(point, here, lower, radius, state.plan.blocked)
        # Far along an asymptote the Hessian is noise, and can look like that of a minimum.
        # The values on the way there are what give it away.
        fall, slight = state.here.value - here.value, by_precision(start, 1e-7, 2e-5)
        strode = (jnp.abs(point - state.point).max() > 0.3) & (fall < slight)
        landed = ((point <= lower) & (state.point > lower)).any()
        level = (state.level | strode) & (fall < 100 * slight) & ~landed
        idle = jnp.where(plan.gain < _negligible(here.value), state.idle + 1, 0)
        patience = jnp.where(jnp.abs(point - start).max() > FAR, _MAX_STEPS // 3, _MAX_STEPS)
        outcome = jnp.where((radius < eps**0.85) | (state.count >= patience), Outcome.STUCK, 0)
        outcome = jnp.where(plan.verified, Outcome.MINIMUM, outcome)
        flat = jnp.where(
            level, (outcome != 0) | (idle > 1), (idle > _MAX_IDLE_STEPS) & ~plan.verified
        )
        outcome = jnp.where(flat, Outcome.FLAT, outcome)
        outcome = jnp.where(here.value < jnp.inf, outcome, Outcome.UNDEFINED).astype(jnp.int32)
        trial = canonical(jnp.maximum(point + plan.step, lower))
        return _State(point, here, trial, plan, radius, idle, level, state.count + 1, outcome)

    zero, none, start = jnp.zeros((), start.dtype), jnp.int32(0), canonical(start)
    unknown = Quadratic(zero + jnp.inf, jnp.zeros_like(start), jnp.eye(size, dtype=start.dtype))
    plan = _Plan(jnp.zeros_like(start), zero + 1, zero, jnp.zeros(size, bool), jnp.bool(False))
    state = _State(start, unknown, start, plan, zero + 1, none, plan.verified, none, none)
    end = lax.while_loop(lambda state: state.outcome == Outcome.RUNNING, advance, state)

    # The last step is too small to need checking, and squares the error.
    found = end.outcome == Outcome.MINIMUM
    point = jnp.where(found, end.trial, end.point)
    value = end.here.value - jnp.where(found, end.plan.gain, 0.0)
    touching = (point - lower) * jnp.sqrt(diagonal(end.here.hessian)) < eps**0.7
    point = jnp.where(touching, lower, point)
    heading = end.plan.step / jnp.maximum(jnp.abs(point), 1)
    return Solution(point, value, end.here.hessian, end.plan.held | touching, end.outcome, heading)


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
