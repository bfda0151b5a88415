"""Follow the starts, and choose which of their ends to believe."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.contract import Trait, has
from .._numerics.batching import choose
from .._numerics.drivers import TRACED, lanes_at
from .._numerics.linalg import against, diagonal, hold, inverse
from .._numerics.newton import DROPPED, FLAT, MINIMUM, STUCK, Solution, Surface, minimise
from .._numerics.newton_step import negligible
from .._numerics.precision import epsilon, module_of
from .._numerics.types import Array
from .corners import Challengers, starts_beside
from .loss import Lane, Loss
from .rivals import Rivals
from .starts import Starts

_FEW = 8  # Data sets, up to which every search is followed to its end.
_MOST_ROUNDS = 3  # Of searches beside the best maximum so far.
_FAR_FOR_ROUNDING = 3.0  # Powers of e from the start.
_NEAR_AN_EDGE = 1e-3


class End(NamedTuple):
    solution: Solution
    lane: Lane
    rank: Array  # The lowest wins.


def _rounding(loss: Loss, solution: Solution, lane: Lane, has_rivals: bool) -> Array:
    """The rounding error of the value at each end where it could matter, and 0 elsewhere."""
    xp, none = loss.driver.xp, loss.driver.xp.zeros_like(solution.value)
    cancels, found = loss.objective.cancels(loss.rows), solution.outcome == MINIMUM
    # A search that ran off into rounding error must not hide a minimum that another found.
    may_hide = has_rivals and (cancels or has(loss.layout.blank, Trait.USERS))
    if not (cancels or may_hide):
        return none
    u = solution.evaluated
    is_near_edge = against(np.isfinite(loss.chart.lower), u) & (u > 0) & (u < _NEAR_AN_EDGE)
    is_far = (is_near_edge | (xp.abs(loss.chart.drift(u, lane.frame)) > _FAR_FOR_ROUNDING)).any(0)
    needed = (may_hide & ~found & (solution.outcome != DROPPED)) | (cancels & found & is_far)
    ends = loss.chart.values(u, lane.frame), lane.member
    return loss.driver.where_needed(
        needed, lambda x: loss.of_rows("rounding", *x).astype(none.dtype), ends, none
    )


def _doubted(solution: Solution, rounding: Array, lower: Array) -> Solution:
    """Far along an asymptote, rounding alone can have the slope and the curvature of a minimum."""
    xp, variance = module_of(rounding), diagonal(inverse(hold(solution.hessian, solution.held)))
    # Near an edge at 0, rounding grows as it would in the logarithm.
    near_edge = against(np.isfinite(lower), variance) & ~solution.held & (solution.point < 1)
    variance /= xp.where(near_edge, solution.point, 1.0) ** 2
    noise = rounding
    if rounding.dtype == np.float64:  # Single precision has no such margin to spare.
        # The derivatives can cancel once more than the value does.
        noise = rounding * (100 + rounding / epsilon(rounding))
    is_noise = (solution.outcome == MINIMUM) & (variance.max(0) * noise > 1)
    return solution._replace(outcome=xp.where(is_noise, FLAT, solution.outcome))


def _follow(loss: Loss, surface: Surface[Lane], lane: Lane, has_rivals: bool) -> End:
    chart, xp = loss.chart, loss.driver.xp
    start = chart.coordinates(lane.frame.origin, lane.frame)
    solution = minimise(loss.driver, surface, lane, start, chart.lower.astype(start.dtype))
    spiked = loss.is_up_a_spike(solution, lane)
    lane = lane._replace(spikes=lane.spikes | spiked)
    solution = solution._replace(outcome=xp.where(spiked, STUCK, solution.outcome))
    rounding = _rounding(loss, solution, lane, has_rivals)
    if loss.objective.cancels(loss.rows):
        solution = _doubted(solution, rounding / lane.scale, chart.lower)
    failed = (solution.outcome != MINIMUM) & (solution.outcome != DROPPED)
    last = np.finfo(start.dtype).max / 4  # After every real value, yet before an undefined one.
    solution = solution._replace(
        value=xp.where(failed & (rounding == np.inf), last, solution.value)
    )
    # A failed search wins only if it got clearly lower: then the minima found are not global.
    # Up a spike it always does, and that says nothing against them.
    value = solution.value + xp.where(failed & (rounding < np.inf), rounding / lane.scale, 0.0)
    value = xp.where(lane.spikes & (solution.outcome == STUCK), last, value)
    value = xp.where(solution.outcome == DROPPED, np.nan, value)  # It ranks after all others.
    return End(solution, lane, value + xp.where(failed, 100 * negligible(value), 0.0))


def _favouring(is_first: Array, end: End) -> End:
    """A tie goes to the first start, so that a refit keeps the order of a mixture's parts."""
    xp = module_of(end.rank)
    return end._replace(rank=xp.where(is_first, end.rank - negligible(end.rank), end.rank))


def _side_by_side(loss: Loss, starts: Starts, has_own: bool) -> End:
    """On the host, each start of each data set is a lane."""

    def rivals() -> Rivals:
        first = starts.frames.origin[:, 0].T
        return Rivals(loss, first if has_own else np.full_like(first, np.nan))

    def followed(chosen: Array, may_drop: bool) -> End:
        places = np.flatnonzero(chosen)
        members = places // chosen.shape[1]
        every = jax.tree.map(lambda x: x.reshape(chosen.size, -1).T, starts.frames)
        frame = lanes_at(every, places)
        lane = Lane(members, frame, each.scale[members], each.spikes[members])
        surface = rivals() if may_drop else loss
        ends = _follow(loss, surface, lane, has_rivals=chosen.shape[1] > 1)
        return _favouring(places % chosen.shape[1] == 0, ends)

    def winners(ends: End) -> End:
        members = np.asarray(ends.lane.member)
        if len(members) == len(starts.wanted):
            return ends
        order = np.lexsort((ends.rank, members))
        return lanes_at(ends, order[np.diff(members[order], prepend=-1) > 0])

    def challenged(best: End, more: End) -> End:
        return winners(jax.tree.map(lambda *xs: np.concatenate(xs, -1), best, more))

    each = loss.lane(starts.frames)
    ends = followed(starts.wanted, may_drop=_FEW < len(starts.wanted) < int(starts.wanted.sum()))
    best, left = winners(ends), starts.spare & ~starts.wanted
    # Where no minimum won, the searches that were dropped are made again, to their ends.
    left[starts.wanted] = ends.solution.outcome == DROPPED
    left &= (best.solution.outcome != MINIMUM)[:, None]
    if left.any():
        best = challenged(best, followed(left, may_drop=False))
    is_new = best.solution.outcome == MINIMUM
    for _ in range(_MOST_ROUNDS):
        if not (nearby := starts_beside(loss, best.solution, best.lane, is_new)):
            break
        before = best.rank
        more = _follow(loss, Challengers(loss, before), nearby, has_rivals=True)
        rank = np.where(more.solution.outcome == MINIMUM, more.rank, np.nan)
        best = challenged(best, more._replace(rank=rank))
        is_new = best.rank < before
    return best


def _in_turn(loss: Loss, starts: Starts) -> End:
    """Traced, the one lane takes each start after the last."""
    count = len(starts.wanted)

    @jax.jit  # To trace it once.
    def followed(place: Array) -> End:
        lane = loss.lane(jax.tree.map(lambda x: x[place], starts.frames))
        return _favouring(place == 0, _follow(loss, loss, lane, count > 1))

    def challenge(state: tuple[End, Array, Array]) -> tuple[End, Array, Array]:
        best, wanted, spare = state
        place = jnp.argmax(wanted).astype(jnp.int32)
        end, rest = followed(place), np.arange(count) != place
        best = choose((end.rank < best.rank) | jnp.isnan(best.rank), end, best)
        failed = ~(wanted & rest).any() & (best.solution.outcome != MINIMUM)
        return best, (wanted | (spare & failed)) & rest, spare & rest

    if count == 1:
        return followed(jnp.int32(0))
    shapes = jax.eval_shape(followed, jnp.int32(0))
    none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    state = none._replace(rank=none.rank + jnp.nan), starts.wanted, starts.spare
    return lax.while_loop(lambda state: state[1].any(), challenge, state)[0]


def best_end(loss: Loss, fixed: Array, own: Array | None) -> End:
    """The best end for each data set. `own` is the user's start, if there is one."""
    xp = loss.driver.xp
    with loss.driver.compiling_ahead(lambda: loss.compile_kernel(fixed)):
        starts = loss.starts(fixed, xp.full_like(fixed, np.nan) if own is None else own)
    if own is None:
        frames = jax.tree.map(lambda x: x[..., 1:, :], starts.frames)
        starts = Starts(frames, starts.wanted[..., 1:], starts.spare[..., 1:])
    if loss.driver is TRACED:
        return _in_turn(loss, starts)
    return _side_by_side(loss, starts, has_own=own is not None)
