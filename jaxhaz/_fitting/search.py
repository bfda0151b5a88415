"""Which starts to follow on one data set, and which of their ends to believe."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns
from .._numerics.derivatives import Quadratic
from .._numerics.newton import FAR, MAX_STEPS, Outcome, Solution, minimise
from .._numerics.newton_step import negligible
from .._numerics.precision import Array
from .chart import Chart, Frame
from .objective import Cause, Objective

Found = tuple[Solution, Frame]

_MOST_ROUNDS = 4
_AMPLE = 15  # Failures for each free parameter.


def _last(like: Array) -> Array:
    """A value that ranks after every real one, yet before that of a search that never began."""
    return jnp.finfo(like.dtype).max / 4


class Search(NamedTuple):
    chart: Chart
    objective: Objective
    rows: Any
    scale: Array

    @property
    def spikes(self) -> Array:
        """Only a density is unbounded, so it takes an exact failure."""
        able = self.objective.wald and self.chart.layout.blank._spikes()
        return able and self.objective.evidence(self.rows) > 0

    def derivatives(self, u: Array, frame: Frame) -> Quadratic:
        of_rows = functools.partial(self.objective.derivatives, self.chart, u, frame)
        found = self.objective.total(of_rows, self.rows)
        return jax.tree.map(lambda x: x / self.scale, found)

    def _rounds(self, fixed: Array) -> tuple[Array, Array]:
        """The family's starts, in rounds that are followed together, and how many rounds to run.

        One round holds the most promising. Few failures leave more maxima, and get more rounds.
        """
        layout = self.chart.layout
        partial = layout.build(list(fixed))
        starts, tries = self.objective.starts(partial, self.rows, self.chart), partial._tries

        def stacked(models: Sequence[Any]) -> Array:
            values = jnp.array([layout.values(model) for model in models], fixed.dtype)
            return jnp.where(self.chart.is_free, values, fixed)

        origins = stacked(starts)
        if len(starts) <= tries:
            return origins[None], 1

        def score(origin: Array) -> Array:
            model = layout.build(list(origin))
            return self.objective.total(
                lambda rows: self.objective.terms(model, rows).sum(), self.rows
            )

        scores = lax.map(score, origins, batch_size=len(starts) if len(starts) < 40 else None)
        scores = jnp.where(jnp.isfinite(scores), scores, jnp.finfo(fixed.dtype).max)

        def best_of(runs: int) -> Array:
            """Of each run of neighbours: the best few of all would share one basin."""
            in_run = np.arange(len(starts)) * runs // len(starts) == np.arange(runs)[:, None]
            return origins[jnp.argmin(jnp.where(in_run, scores, jnp.inf), axis=1)]

        most = min(len(starts) // tries, _MOST_ROUNDS)
        evidence = self.objective.evidence(self.rows)
        scant = evidence < _AMPLE * len(self.chart.free)
        rounds = jnp.where(scant, best_of(most * tries).reshape(most, tries, -1), best_of(tries))
        count = jnp.where(scant, most, 1)
        if steps := self.objective.steps(partial, self.rows):
            last = jnp.resize(stacked(steps), rounds.shape[1:])
            last = jnp.where(jnp.isnan(last), origins[len(starts) // 2], last)
            return jnp.concatenate([rounds, last[None]]), count + (evidence == 0)
        return rounds, count

    def _descend(self, origin: Array, typical_time: Array) -> Found:
        chart, frame = self.chart, self.chart.frame(origin, typical_time)
        solution = minimise(
            lambda u: self.derivatives(u, frame),
            chart.coordinates(origin, frame),
            chart.lower.astype(origin.dtype),
            lambda u: chart.canonical(u, frame),
            patience=jnp.where(self.spikes, 30, MAX_STEPS),
            at_limit=lambda u: chart.model(list(u), frame)._at_limit(),
        )
        # A search that ran off into rounding error must not hide a maximum that another found.
        noise = self.objective.is_noise(chart.model(list(solution.point), frame), self.rows)
        noise &= solution.outcome != Outcome.MINIMUM
        solution = solution._replace(value=jnp.where(noise, _last(origin), solution.value))
        return solution, frame

    def _best(self, found: Found) -> Found:
        """A failed search wins only if it got clearly lower: then the minima found are not global.
        Up a spike it always does, so there it counts only while it was tame."""
        value, outcome = found[0].value, found[0].outcome
        value = jnp.where(self.spikes & (outcome == Outcome.STUCK), found[0].tame, value)
        rank = value + jnp.where(outcome == Outcome.MINIMUM, 0.0, 100 * negligible(value))
        return jax.tree.map(lambda x: x[jnp.argmin(rank)], found)

    def run(self, fixed: Array, own: Array | None) -> Found:
        """`own` is the user's start, with NaN for what it leaves open."""
        rounds, count = self._rounds(fixed)
        typical_time = self.objective.sketch(self.rows).typical.value
        descend = jax.jit(lambda origin: self._descend(origin, typical_time))  # To trace it once.

        def follow(origins: Array) -> Found:
            if own is None:
                return jax.vmap(descend)(origins)
            first = jnp.where(jnp.isnan(own) | ~self.chart.is_free, origins[0], own)
            solution, frame = jax.vmap(descend)(jnp.concatenate([first[None], origins]))
            # Whoever gives a start is after a local maximum, which others' spikes must not hide.
            tame = solution.tame.at[1:].set(_last(fixed))
            return solution._replace(tame=tame), frame

        if rounds.shape[:2] == (1, 1) and own is None:
            return descend(rounds[0, 0])
        if len(rounds) == 1:
            return self._best(follow(rounds[0]))

        def another(i: Array, leader: Found) -> Found:
            return self._best(
                jax.tree.map(
                    lambda xs, x: jnp.concatenate([xs, x[None]]), follow(rounds[i]), leader
                )
            )

        shapes = jax.eval_shape(descend, rounds[0, 0])
        solution, frame = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        none = solution._replace(value=solution.value + jnp.inf)
        return lax.fori_loop(0, count, another, (none, frame))

    def cause(self, model: Any, columns: Columns, solution: Solution, drift: Array) -> Array:
        """Why the end that won is no estimate, if it is none and that can be told."""
        found, travel = solution.outcome == Outcome.MINIMUM, jnp.abs(drift).max()
        allowed = model._valid()
        # A likelihood of 1 is level all round, and on an edge that can pass for a maximum.
        certain = self.objective.wald & (jnp.abs(solution.value) < negligible(solution.value))
        known = self.objective.judge(
            model, columns, self.rows, solution.value, found & allowed & ~certain
        )
        away = (travel > FAR) | (solution.outcome == Outcome.FLAT)
        cause = jnp.where(~found & away, Cause.RUNAWAY, Cause.NONE)
        cause = jnp.where(self.spikes & (solution.outcome == Outcome.STUCK), Cause.UNBOUNDED, cause)
        cause = jnp.where(solution.outcome == Outcome.UNDEFINED, Cause.IMPOSSIBLE, cause)
        cause = jnp.where(found & ~allowed, Cause.REQUIREMENT, cause)
        return jnp.where(known != Cause.NONE, known, cause)
