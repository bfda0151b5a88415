"""Follow the starts, and choose which of their ends to believe."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.batching import block_size, choose, evened, in_turn, map_blocks, when_mapped
from .._numerics.newton import Outcome, Solution
from .._numerics.newton_step import negligible
from .._numerics.types import Array
from .penalty import Penalty
from .scouts import hasty
from .search import Found, Search
from .starts import Starts, starts_of

_Contest = tuple[Found, Array, Array]  # The leader, and the starts still wanted and spare.
# The rows, scale and penalty of one data set; its fixed values; and the user's start.
_Member = tuple[tuple[object, Array, Penalty | None], Array, Array | None]


def _last(like: Array) -> Array:
    """A value that ranks after every real one, yet before that of a search that never began."""
    return jnp.finfo(like.dtype).max / 4


def _follow(search: Search, starts: Starts, place: Array | int) -> Found:
    frame, start = search.setting_out(starts.origins[place])
    if starts.ahead is None:
        return search.descend(frame, start)
    ahead = starts.ahead[place]
    return search.descend(frame, start, ahead=jnp.where(jnp.isnan(ahead), start, ahead))


def _rank(search: Search, solution: Solution) -> Array:
    """A failed search wins only if it got clearly lower: then the minima found are not global.
    Up a spike it always does, and that says nothing against them."""
    value, outcome = solution.value, solution.outcome
    value = jnp.where(search.spikes & (outcome == Outcome.STUCK), _last(value), value)
    return value + jnp.where(outcome == Outcome.MINIMUM, 0.0, 100 * negligible(value))


def _thorough(search: Search, starts: Starts, leader: Found | None = None) -> Found:
    """Follow each start that is wanted to its end, and keep the best."""
    if leader is None and len(starts.origins) == 1:
        return _follow(search, starts, 0)
    follow = jax.jit(functools.partial(_follow, search))  # To trace it once.
    if leader is None:
        shapes = jax.eval_shape(follow, starts, jnp.int32(0))
        solution, frame = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        leader = solution._replace(value=solution.value + jnp.inf), frame

    def challenge(state: _Contest) -> _Contest:
        leader, wanted, spare = state
        place = jnp.argmax(2 * wanted + spare).astype(jnp.int32)
        solution, frame = follow(starts, place)
        # A search that ran off into rounding error must not hide a maximum that another found.
        noise = search.objective.is_noise(search.chart.model(solution.point, frame), search.rows)
        noise &= solution.outcome != Outcome.MINIMUM
        solution = solution._replace(value=jnp.where(noise, _last(frame.size), solution.value))
        better = (_rank(search, solution) < _rank(search, leader[0])) | (leader[0].value == jnp.inf)
        leader, rest = choose(better, (solution, frame), leader), np.arange(len(wanted)) != place
        failed = ~(wanted & rest).any() & (leader[0].outcome != Outcome.MINIMUM)
        return leader, (wanted | (spare & failed)) & rest, spare & rest

    state: _Contest = leader, jnp.asarray(starts.wanted), jnp.asarray(starts.spare)
    return lax.while_loop(lambda state: state[1].any(), challenge, state)[0]


def best_end(search: Search, fixed: Array, own: Array | None) -> Found:
    """Under `vmap` the members first go in haste, and only what that leaves open is followed."""
    chart, objective = search.chart, search.objective

    def exact(member: _Member) -> Search:
        return Search(chart, objective, *member[0])

    def hurried(member: _Member) -> Search:
        return exact(member)._replace(rows=objective.hurried(member[0][0]))

    @jax.jit
    def alone(member: _Member) -> Found:
        return _thorough(exact(member), starts_of(exact(member), *member[1:]))

    def together(members: _Member) -> Found:
        count = len(members[1])
        length = objective.length(max(x.size for x in jax.tree.leaves(search.rows)))
        if count < max(block_size(length, chart.work) / 2, 4):  # Too few to repay the compiling.
            return in_turn(alone, members)
        plain = own is None and not search.penalty
        scouting = not (plain and objective.starts_at_the_answer(chart, search.rows))
        block = evened(count, block_size(length, chart.work))
        # Scouts go in small groups, since each waits for its slowest.
        group = evened(count, block_size(length, 8 * chart.work)) if scouting else block
        starts = map_blocks(lambda x: starts_of(hurried(x), *x[1:]), members, block)
        starts, leaders = map_blocks(
            lambda x: hasty(hurried(x[0]), x[1], scouting), (members, starts), group
        )
        rest = functools.partial(in_turn, lambda x: _thorough(exact(x[0]), *x[1:]))
        return lax.cond(starts.wanted.any(), rest, lambda x: x[2], (members, starts, leaders))

    return when_mapped(alone, together)((search[2:], fixed, own))
