"""One trust-region step within lower bounds, and whether the point needs none.

Coordinates are on the first axis, and any lanes on the last. The arrays are NumPy's or JAX's.
"""

from typing import NamedTuple

import jax
import numpy as np

from .derivatives import Quadratic
from .drivers import Driver
from .linalg import against, applied, conjugate_axes, diagonal, hold
from .precision import epsilon, module_of
from .types import Array, T

# A leap to a bound could pass over a better minimum, so the first steps go only part of the way.
_PARTIAL_STEPS = 2
_PARTIAL_SHARE = 0.7


class Step(NamedTuple):
    change: Array
    length: Array
    gain: Array  # What the quadratic predicts within unit distance.
    held: Array
    verified: Array  # Whether the point is a minimum, so that this step only polishes it.


def negligible(value: Array) -> Array:
    return epsilon(value) ** 0.7 * (1 + module_of(value).abs(value))


def select(condition: Array, a: T, b: T) -> T:
    xp = module_of(condition)
    if xp is np and (condition.all() or not condition.any()):
        return a if condition.all() else b
    return jax.tree.map(lambda x, y: xp.where(condition, x, y), a, b)


def _free_step(point: Array, here: Quadratic, held: Array, radius: Array) -> Step:
    """Newton's step, cut to the radius along each conjugate axis of the curvature."""
    xp, eps = module_of(point), epsilon(point)
    reach = xp.maximum(abs(point), 1) * ~held
    gradient, bend = here.gradient * reach, abs(diagonal(here.hessian)) * reach**2 + held
    # A unit diagonal keeps the curvatures comparable however the coordinates are scaled.
    unit = 1 / xp.sqrt(xp.maximum(bend, abs(gradient)) + eps**2)
    scale = reach * unit
    curvature, axes = conjugate_axes(hold(here.hessian * scale[:, None] * scale[None], held))
    shrink = 1 / (axes * axes).sum(0)
    curvature, axes = curvature * shrink, axes * xp.sqrt(shrink)[None] * unit[:, None]
    slope = (axes * gradient[:, None]).sum(0)
    limit = 1 / abs(axes).max(0)
    newton = abs(slope) / xp.maximum(curvature, eps)
    wanted = xp.where(curvature < -(eps**0.7), np.inf, newton)
    travel = xp.minimum(wanted, radius * limit)
    change = applied(axes, xp.where(slope > 0, -travel, travel))
    longest = xp.minimum(wanted, limit)
    gain = (longest * (abs(slope) - curvature * longest / 2)).sum(0)

    # Beside a curved ridge the curvature along it is as large as the gradient across it, so a
    # minimum must show much more than that, and more than rounding.
    across, noise = abs(gradient * unit * xp.maximum(unit, 1)).max(0), negligible(here.value)
    curved = (curvature > eps**0.7 + 30 * across) & (curvature * limit**2 > noise / 10)
    verified = (curved & (wanted < eps**0.4 * limit)).all(0) & (gain < noise)
    return Step(change * reach, (travel / limit).max(0), gain, held, verified)


def bounded_step(
    driver: Driver, point: Array, here: Quadratic, lower: Array, radius: Array, blocked: Array
) -> tuple[Step, Array]:
    """The step, and `blocked` anew: how many steps in a row have run into a bound."""
    xp = driver.xp
    if not np.isfinite(lower).any():
        return _free_step(point, here, xp.zeros(point.shape, bool), radius), blocked
    lower = against(lower, point)
    at_bound = point <= lower
    pressed = at_bound & (here.gradient > 0)
    inert = (here.gradient == 0) & (diagonal(here.hessian) == 0) & at_bound.any(0)
    step = _free_step(point, here, pressed | inert, radius)
    # The others can drag a coordinate through its bound: try again without it.
    dragged = at_bound & (step.change < 0) & ~step.verified
    # One that only their last small errors press against it may be at the end of a level ridge.
    pressure = here.gradient + applied(here.hessian, step.change)
    loose = pressed & step.verified & (pressure < negligible(here.value))
    again = point, here, (step.held | dragged) & ~loose, radius
    second = driver.where_needed(xp.any(dragged | loose, 0), lambda x: _free_step(*x), again, step)
    verified = step.verified & second.verified
    change, length = select(verified, step[:2], second[:2])
    room = xp.where((change < 0) & ~at_bound, (lower - point) / change, np.inf)
    least = room.min(0)
    partial = (blocked < _PARTIAL_STEPS) & ~verified
    share = xp.where(least < 1, xp.where(partial, _PARTIAL_SHARE * least, least), 1.0)
    change = xp.where(room <= share, lower - point, share * change)
    blocked = xp.where(least < 1, blocked + 1, 0)
    return Step(change, share * length, step.gain, step.held, verified), blocked
