"""One trust-region step within lower bounds, and whether the point needs none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .batching import choose, only_if
from .derivatives import Quadratic
from .linalg import conjugate_axes, diagonal, hold
from .precision import epsilon
from .types import Array

_WARY_STEPS = 2


class Plan(NamedTuple):
    step: Array
    length: Array
    gain: Array  # What the quadratic promises within unit distance.
    held: Array
    verified: Array


def negligible(value: Array) -> Array:
    return epsilon(value) ** 0.7 * (1 + jnp.abs(value))


@jax.jit
def _plan(point: Array, here: Quadratic, held: Array, radius: Array) -> Plan:
    """Newton's step, cut to the radius along each conjugate axis of the curvature."""
    eps = epsilon(point)
    reach = jnp.maximum(jnp.abs(point), 1)
    gradient = jnp.where(held, 0.0, here.gradient * reach)
    hessian = hold(here.hessian * reach[:, None] * reach[None, :], held)
    # A unit diagonal keeps the curvatures comparable however the coordinates are scaled.
    unit = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(hessian)), jnp.abs(gradient)) + eps**2)
    curvature, axes = conjugate_axes(hessian * unit[:, None] * unit[None, :])
    shrink = 1 / (axes * axes).sum(0)
    curvature, axes = curvature * shrink, axes * jnp.sqrt(shrink)[None] * unit[:, None]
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
        curvature * limit**2 > negligible(here.value) / 10
    )
    small = (wanted < eps**0.4 * limit).all() & (gain < negligible(here.value))
    step = jnp.where(held, 0.0, step * reach)
    return Plan(step, (travel / limit).max(), gain, held, curved.all() & small)


def bounded_plan(
    point: Array, here: Quadratic, lower: Array, radius: Array, blocked: Array
) -> tuple[Plan, Array]:
    """The plan, and `blocked` anew: how many steps in a row have run into a bound."""
    if not np.isfinite(lower).any():
        return _plan(point, here, jnp.zeros(len(lower), bool), radius), blocked
    at_bound = point <= lower
    pressed = at_bound & (here.gradient > 0)
    inert = (here.gradient == 0) & (diagonal(here.hessian) == 0) & at_bound.any()
    plan = _plan(point, here, pressed | inert, radius)
    # The others can drag a coordinate through its bound: plan again without it.
    dragged = at_bound & (plan.step < 0) & ~plan.verified
    # One that only their last small errors press against it may be at the end of a level ridge.
    pressure = here.gradient + (here.hessian * plan.step[None]).sum(1)
    loose = pressed & plan.verified & (pressure < negligible(here.value))
    second = only_if(
        (dragged | loose).any(),
        lambda: _plan(point, here, (plan.held | dragged) & ~loose, radius),
        plan,
    )
    plan = plan._replace(verified=plan.verified & second.verified)
    step, length = choose(plan.verified, plan[:2], second[:2])
    room = jnp.where((step < 0) & ~at_bound, (lower - point) / step, jnp.inf)
    # A leap to the bound could pass over a better minimum, so the first steps go part of the way.
    hits, wary = room.min() < 1, (blocked < _WARY_STEPS) & ~plan.verified
    share = jnp.where(hits, room.min() * jnp.where(wary, 0.7, 1), 1.0)
    step = jnp.where(room <= share, lower - point, share * step)
    return plan._replace(step=step, length=share * length), hits * (blocked + 1)
