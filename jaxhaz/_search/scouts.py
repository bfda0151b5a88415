"""What the members of a batch can do in step: scout their starts, and finish the best."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.chart import Frame
from .._numerics.batching import only_if
from .._numerics.newton import FAR, Approach, Outcome, approach
from .._numerics.precision import cast_floats
from .._numerics.types import Array
from .search import Found, Search
from .starts import Starts

_SCOUTING_STEPS = 24
_FINISHING_STEPS = 5


def _scout(search: Search, origin: Array) -> tuple[Approach, Frame]:
    """A few steps in single precision, which cost half as much."""
    frame, start = search.setting_out(origin)
    rows, scale, near, start = cast_floats((search.rows, search.scale, frame, start), jnp.float32)
    rough = search._replace(rows=rows, scale=scale)
    lower = search.chart.lower.astype(np.float32)
    end = approach(lambda u: rough.derivatives(u, near), start, lower, _SCOUTING_STEPS)
    end = cast_floats(end, origin.dtype)
    # Far along an asymptote, rounding can pass for arrival.
    sound = (jnp.abs(end.point - start).max() < FAR) & (end.value < jnp.inf)
    point = jnp.where(sound, end.point, jnp.nan)
    return end._replace(point=point, arrived=end.arrived & sound), frame


def _apart(search: Search, ends: Approach, frames: Frame, end: Approach, frame: Frame) -> Array:
    """How far each scout's end is from the best one."""

    def standard(point: Array, own: Frame) -> Array:
        model = search.chart.model(point, own).canonical()
        return search.chart.coordinates(search.chart.layout.vector(model), frame)

    gaps = jax.vmap(standard)(ends.point, frames) - standard(end.point, frame)
    return jnp.abs(gaps).max(1)


def _scouted(search: Search, starts: Starts) -> tuple[Frame, Array, Array, Array | None]:
    """The best end, in its frame; the other starts that are not ruled out; and where each got."""
    scout = jax.jit(functools.partial(_scout, search))
    shapes = jax.eval_shape(scout, starts.origins[0])
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    ends, frames = lax.map(
        lambda x: only_if(x[1], lambda: scout(x[0]), blank), (starts.origins, starts.wanted)
    )
    best, places = jnp.argmin(jnp.where(ends.arrived, ends.value, jnp.inf)), len(ends.value)
    end, frame = jax.tree.map(lambda x: x[best], (ends, frames))
    point = jnp.where(end.arrived, end.point, search.chart.coordinates(frame.origin, frame))
    behind = (ends.value - end.value) * search.scale > 0.5 + 10 * ends.gain * search.scale
    behind = jnp.where(ends.arrived, ends.value > end.value + 1e-4, behind)
    joined = _apart(search, ends, frames, end, frame) < 0.02
    ruled_out = end.arrived & (joined | (behind & (ends.value < jnp.inf)))
    ahead = jnp.where(starts.wanted[:, None], ends.point, jnp.nan) if places > 1 else None
    return frame, point, starts.wanted & (np.arange(places) != best) & ~ruled_out, ahead


def hasty(search: Search, starts: Starts, scouting: bool) -> tuple[Starts, Found]:
    """The starts that must still be followed, and a verified minimum, or else an infinite value."""
    if scouting:
        frame, point, open_, ahead = _scouted(search, starts)
    else:
        frame, point = search.setting_out(starts.origins[0])
        open_, ahead = np.array(False), None
    solution, frame = search.descend(frame, point, _FINISHING_STEPS)
    found = solution.outcome == Outcome.MINIMUM
    solution = solution._replace(value=jnp.where(found, solution.value, jnp.inf))
    wanted = jnp.where(found, open_, starts.wanted)
    return starts._replace(wanted=wanted, ahead=ahead), (solution, frame)
