"""An objective on one data set: the way down from a point, and what its end means."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._data.columns import Columns
from .._model.chart import Chart, Frame
from .._model.contract import Trait, at_limit, has
from .._model.parameters import Parametric
from .._model.values import is_allowed
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.newton import FAR, MAX_STEPS, Outcome, Solution, minimise
from .._numerics.newton_step import negligible
from .._numerics.types import Array, Flag
from .objective import Cause, Objective
from .penalty import Penalty

Found = tuple[Solution, Frame]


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

    def setting_out(self, origin: Array) -> tuple[Frame, Array]:
        """The frame of a search from these values, and their coordinates in it."""
        frame = self.objective.frame(self.chart, origin, self.sketched)
        return frame, self.chart.coordinates(origin, frame)

    def descend(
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
