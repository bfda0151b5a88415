"""Which starts to follow on one data set, and which of their ends to believe."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._model.base import has_default_starts, is_power_law
from .._model.chart import Chart, Frame
from .._model.contract import Trait, at_limit, has, tries_of, typical_unit
from .._model.parameters import Parametric
from .._model.values import is_allowed
from .._numerics.batching import (
    block_size,
    choose,
    evened,
    in_turn,
    map_blocks,
    only_if,
    when_mapped,
)
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.newton import FAR, MAX_STEPS, Approach, Outcome, Solution, approach, minimise
from .._numerics.newton_step import negligible
from .._numerics.precision import cast_floats
from .._numerics.types import Array, Flag
from .objective import Cause, Objective
from .penalty import Penalty

Found = tuple[Solution, Frame]
_Contest = tuple[Found, Array, Array]  # The leader, and the starts still wanted and spare.
# The rows, scale and penalty of one data set; its fixed values; and the user's start.
_Member = tuple[tuple[object, Array, Penalty | None], Array, Array | None]

_MOST_ROUNDS = 4
_SCOUTING_STEPS = 24
_FINISHING_STEPS = 5


def _last(like: Array) -> Array:
    """A value that ranks after every real one, yet before that of a search that never began."""
    return jnp.finfo(like.dtype).max / 4


class Starts(NamedTuple):
    origins: Array
    wanted: Array
    spare: Array  # Those to follow as well, if no minimum is found.
    ahead: Array | None = None  # The coordinates that a scout has reached; NaN for none.

    def then(self, others: "Starts") -> "Starts":
        return jax.tree.map(lambda *pair: jnp.concatenate(pair), self, others)


class Search(NamedTuple):
    chart: Chart
    objective: Objective
    rows: object
    scale: Array
    penalty: Penalty | None = None

    @property
    def spikes(self) -> Flag:
        """Only a density is unbounded, so it takes an exact failure."""
        able = self.objective.unbounded and has(self.chart.layout.blank, Trait.SPIKES)
        return able and self.objective.evidence(self.rows) > 0

    @property
    def sketched(self) -> object:
        return self.objective.as_if_failed(self.rows) if self.penalty else self.rows

    def derivatives(self, u: Array, frame: Frame) -> Quadratic:
        found = self.objective.quadratic(self.chart, u, frame, self.rows)
        if penalty := self.penalty:
            cost = sum_derivatives(
                lambda u: penalty(self.chart.layout, self.chart.values(u, frame)), u
            )
            found = jax.tree.map(jnp.add, found, cost)
        return jax.tree.map(lambda x: (x / self.scale).astype(u.dtype), found)

    def _starts(self, fixed: Array, own: Array | None) -> Starts:
        """Few failures leave more maxima, and get more starts. `own` is the user's start, with
        NaN for what it leaves open."""
        layout, count = self.chart.layout, len(self.chart.free)
        partial = layout.build(fixed)

        def stacked(models: Sequence[Parametric]) -> Array:
            values = jnp.stack([layout.vector(x).astype(fixed.dtype) for x in models])
            return jnp.where(self.chart.is_free, values, fixed)

        origins = stacked(self.objective.starts(partial, self.sketched, self.chart))
        middle, evidence = origins[len(origins) // 2], self.objective.evidence(self.rows)
        scant, tries = evidence < min(15 * count, 50), tries_of(partial)
        if matched := len(origins) > 1 and has_default_starts(typical_unit(partial)):
            middle, tries = origins[0], 5 if 2 < count <= 8 else 1
            scant &= not is_power_law(typical_unit(partial))
        elif len(origins) > tries:
            origins = self._promising(origins, tries, scant)
        wanted: Array = np.arange(len(origins)) < tries
        wanted = wanted if wanted.all() else wanted | scant
        starts = Starts(origins, wanted, np.full(len(origins), matched))
        if steps := self.objective.steps(partial, self.rows):
            more = jnp.where(jnp.isnan(stacked(steps)), middle, stacked(steps))
            wanted = jnp.full(len(more), evidence == 0)
            starts = starts.then(Starts(more, wanted, np.zeros(len(more), bool)))
        if own is not None:
            first = jnp.where(jnp.isnan(own) | ~self.chart.is_free, origins[0], own)
            starts = Starts(first[None], np.ones(1, bool), np.zeros(1, bool)).then(starts)
        return starts

    def _promising(self, origins: Array, tries: int, scant: Flag) -> Array:
        """The best of each run of neighbours: the best few of all would share one basin."""

        def score(origin: Array) -> Array:
            model = self.chart.layout.build(origin)
            return self.objective.total(lambda x: self.objective.terms(model, x).sum(), self.rows)

        def best_of(runs: int) -> Array:
            in_run = np.arange(len(origins)) * runs // len(origins) == np.arange(runs)[:, None]
            return origins[jnp.argmin(jnp.where(in_run, scores, jnp.inf), axis=1)]

        scores = in_turn(score, origins)
        scores = jnp.where(jnp.isfinite(scores), scores, jnp.finfo(scores.dtype).max)
        rounds = min(len(origins) // tries, _MOST_ROUNDS)
        return jnp.where(scant, best_of(rounds * tries), jnp.tile(best_of(tries), (rounds, 1)))

    def _descend(
        self, frame: Frame, start: Array, steps: int = MAX_STEPS, ahead: Array | None = None
    ) -> Found:
        chart = self.chart
        solution = minimise(
            lambda u: self.derivatives(u, frame),
            start,
            chart.lower.astype(start.dtype),
            lambda u: chart.canonical(u, frame),
            patience=jnp.where(self.spikes, 30, MAX_STEPS),
            at_limit=lambda u: at_limit(chart.model(u, frame)),
            steps=steps,
            ahead=ahead,
        )
        return solution, frame

    def _follow(self, starts: Starts, place: Array | int) -> Found:
        origin = starts.origins[place]
        frame = self.objective.frame(self.chart, origin, self.sketched)
        start = self.chart.coordinates(origin, frame)
        if starts.ahead is None:
            return self._descend(frame, start)
        ahead = starts.ahead[place]
        return self._descend(frame, start, ahead=jnp.where(jnp.isnan(ahead), start, ahead))

    def _rank(self, solution: Solution) -> Array:
        """A failed search wins only if it got clearly lower: then the minima found are not global.
        Up a spike it always does, and that says nothing against them."""
        value, outcome = solution.value, solution.outcome
        value = jnp.where(self.spikes & (outcome == Outcome.STUCK), _last(value), value)
        return value + jnp.where(outcome == Outcome.MINIMUM, 0.0, 100 * negligible(value))

    def _thorough(self, starts: Starts, leader: Found | None = None) -> Found:
        """Follow each start that is wanted to its end, and keep the best."""
        if leader is None and len(starts.origins) == 1:
            return self._follow(starts, 0)
        follow = jax.jit(self._follow)  # To trace it once.
        if leader is None:
            shapes = jax.eval_shape(follow, starts, jnp.int32(0))
            solution, frame = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            leader = solution._replace(value=solution.value + jnp.inf), frame

        def challenge(state: _Contest) -> _Contest:
            leader, wanted, spare = state
            place = jnp.argmax(2 * wanted + spare).astype(jnp.int32)
            solution, frame = follow(starts, place)
            # A search that ran off into rounding error must not hide a maximum that another found.
            noise = self.objective.is_noise(self.chart.model(solution.point, frame), self.rows)
            noise &= solution.outcome != Outcome.MINIMUM
            solution = solution._replace(value=jnp.where(noise, _last(frame.size), solution.value))
            better = (self._rank(solution) < self._rank(leader[0])) | (leader[0].value == jnp.inf)
            leader, rest = (
                choose(better, (solution, frame), leader),
                np.arange(len(wanted)) != place,
            )
            failed = ~(wanted & rest).any() & (leader[0].outcome != Outcome.MINIMUM)
            return leader, (wanted | (spare & failed)) & rest, spare & rest

        state: _Contest = leader, jnp.asarray(starts.wanted), jnp.asarray(starts.spare)
        return lax.while_loop(lambda state: state[1].any(), challenge, state)[0]

    def _scout(self, origin: Array) -> tuple[Approach, Frame]:
        """A few steps in single precision, which cost half as much."""
        frame = self.objective.frame(self.chart, origin, self.sketched)
        rows, scale, near, start = cast_floats(
            (self.rows, self.scale, frame, self.chart.coordinates(origin, frame)), jnp.float32
        )
        rough = self._replace(rows=rows, scale=scale)
        lower = self.chart.lower.astype(np.float32)
        end = approach(lambda u: rough.derivatives(u, near), start, lower, _SCOUTING_STEPS)
        end = cast_floats(end, origin.dtype)
        # Far along an asymptote, rounding can pass for arrival.
        sound = (jnp.abs(end.point - start).max() < FAR) & (end.value < jnp.inf)
        point = jnp.where(sound, end.point, jnp.nan)
        return end._replace(point=point, arrived=end.arrived & sound), frame

    def _hasty(self, starts: Starts, scouting: bool) -> tuple[Starts, Found]:
        """What a block of members can do in step: scout the starts, and finish the best. The
        starts left wanted are those that this does not rule out."""
        origins, places = starts.origins, np.arange(len(starts.origins))
        if not scouting:
            frame = self.objective.frame(self.chart, origins[0], self.rows)
            point, open_ = self.chart.coordinates(origins[0], frame), places < 0
        else:
            scout = jax.jit(self._scout)
            shapes = jax.eval_shape(scout, origins[0])
            blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            ends, frames = lax.map(
                lambda x: only_if(x[1], lambda: scout(x[0]), blank), (origins, starts.wanted)
            )
            best = jnp.argmin(jnp.where(ends.arrived, ends.value, jnp.inf))
            end, frame = jax.tree.map(lambda x: x[best], (ends, frames))
            point = jnp.where(end.arrived, end.point, self.chart.coordinates(frame.origin, frame))
            behind = (ends.value - end.value) * self.scale > 0.5 + 10 * ends.gain * self.scale
            behind = jnp.where(ends.arrived, ends.value > end.value + 1e-4, behind)
            joined = self._apart(ends, frames, end, frame) < 0.02
            ruled_out = joined | (behind & (ends.value < jnp.inf))
            if len(origins) > 1:
                starts = starts._replace(
                    ahead=jnp.where(starts.wanted[:, None], ends.point, jnp.nan)
                )
            open_ = starts.wanted & (places != best) & ~(ruled_out & end.arrived)
        solution, frame = self._descend(frame, point, _FINISHING_STEPS)
        found = solution.outcome == Outcome.MINIMUM
        solution = solution._replace(value=jnp.where(found, solution.value, jnp.inf))
        return starts._replace(wanted=jnp.where(found, open_, starts.wanted)), (solution, frame)

    def _apart(self, ends: Approach, frames: Frame, end: Approach, frame: Frame) -> Array:
        """How far each scout's end is from the best one."""

        def standard(point: Array, own: Frame) -> Array:
            model = self.chart.model(point, own).canonical()
            return self.chart.coordinates(self.chart.layout.vector(model), frame)

        gaps = jax.vmap(standard)(ends.point, frames) - standard(end.point, frame)
        return jnp.abs(gaps).max(1)

    def run(self, fixed: Array, own: Array | None) -> Found:
        def search(member: _Member) -> Search:
            return Search(self.chart, self.objective, *member[0])

        def hurried(member: _Member) -> Search:
            return search(member)._replace(rows=self.objective.hurried(member[0][0]))

        @jax.jit
        def alone(member: _Member) -> Found:
            return search(member)._thorough(search(member)._starts(*member[1:]))

        def together(members: _Member) -> Found:
            count, rows = len(members[1]), max(x.size for x in jax.tree.leaves(self.rows))
            length, work = self.objective.length(rows), self.chart.work
            if count < max(block_size(length, work) / 2, 4):  # Too few to repay the compiling.
                return in_turn(alone, members)
            plain = own is None and not self.penalty
            scouting = not (plain and self.objective.starts_at_the_answer(self.chart, self.rows))
            # Scouts go in small groups, since each waits for its slowest.
            block = evened(count, block_size(length, work))
            group = evened(count, block_size(length, 8 * work)) if scouting else block
            starts = map_blocks(lambda x: hurried(x)._starts(*x[1:]), members, block)
            starts, leaders = map_blocks(
                lambda x: hurried(x[0])._hasty(x[1], scouting), (members, starts), group
            )
            rest = functools.partial(in_turn, lambda x: search(x[0])._thorough(*x[1:]))
            return lax.cond(starts.wanted.any(), rest, lambda x: x[2], (members, starts, leaders))

        return when_mapped(alone, together)((self[2:], fixed, own))

    def cause(self, model: Parametric, data: Columns, solution: Solution, drift: Array) -> Array:
        """Why the end that won is no estimate, if it is none and that can be told."""
        found, travel = solution.outcome == Outcome.MINIMUM, jnp.abs(drift).max()
        allowed = is_allowed(model)
        # A likelihood of 1 is level all round, and on an edge that can pass for a maximum.
        certain = self.objective.unbounded & (jnp.abs(solution.value) < negligible(solution.value))
        known = self.objective.judge(
            model, data, self.rows, solution.value, found & allowed & ~certain
        )
        away = (travel > FAR) | (solution.outcome == Outcome.FLAT)
        cause = jnp.where(~found & away, Cause.RUNAWAY, Cause.NONE)
        cause = jnp.where(self.spikes & (solution.outcome == Outcome.STUCK), Cause.UNBOUNDED, cause)
        cause = jnp.where(solution.outcome == Outcome.UNDEFINED, Cause.IMPOSSIBLE, cause)
        cause = jnp.where(found & ~allowed, Cause.REQUIREMENT, cause)
        return jnp.where(known != Cause.NONE, known, cause)
