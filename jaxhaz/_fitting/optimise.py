"""From one data set to one verified estimate, for any family and any objective."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns, Fault
from .._data.status import Status
from .._data.wrapper import Kernel
from .._model.parameters import Layout
from .._numerics.derivatives import Quadratic
from .._numerics.linalg import hold, inverse
from .._numerics.newton import FAR, Outcome, Solution, differentiable, minimise
from .._numerics.precision import Array
from .chart import Chart, Frame
from .objective import Cause, Objective

_MOST_ROUNDS = 4
_AMPLE = 15  # Failures for each parameter.


class Optimum(NamedTuple):
    """Vectors and matrices run over all parameters, the fixed ones too."""

    values: Array
    objective: Array
    status: Array
    cause: Array
    spread: Array  # Standard errors, but 0 for a parameter held on its bound.
    correlation: Array
    on_edge: Array
    drift: Array
    units: Array


class Settings(NamedTuple):
    """The numbers that go with each data set."""

    fixed: Array  # NaN where a parameter is free.
    start: Array | None = None
    targets: Any = ()


@dataclasses.dataclass(frozen=True)
class Estimator(Kernel):
    layout: Layout
    free: tuple[int, ...]
    objective: Objective

    @property
    def chart(self) -> Chart:
        return Chart(self.layout, self.free)

    @property
    def work(self) -> int:
        return self.layout.blank._work(len(self.free))

    def prepare(self, columns: Columns) -> Columns:
        return self.objective.order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return self.objective.faults(columns)

    def __call__(self, columns: Columns, extras: Settings) -> Optimum:
        frozen, settings = lax.stop_gradient((columns, extras))
        rows = self.objective.prepare(self.layout.blank, frozen, settings.targets)
        scale = self.objective.scale(rows)
        if not self.free:
            return self._evaluate(columns, extras, rows)
        solution, frame = self._search(rows, scale, settings)
        model = self.chart.model(list(solution.point), frame)
        drift = self.chart.drift(solution.point, frame)
        cause = self._cause(model, frozen, rows, solution, drift)
        valid = self.accepts(frozen) & self._admits(settings.fixed)
        ok = valid & (cause == Cause.NONE) & (solution.outcome == Outcome.MINIMUM)

        def derivatives(u: Array, inputs: Any) -> Quadratic:
            columns, extras, frame, scale = inputs
            rows = self.objective.prepare(self.layout.blank, columns, extras.targets)
            return self._derivatives(u, self._with_fixed(frame, extras.fixed), rows, scale)

        solution = solution._replace(outcome=jnp.where(ok, Outcome.MINIMUM, Outcome.STUCK))
        solution = differentiable(derivatives, (columns, extras, frame, scale), solution)
        frame = self._with_fixed(frame, extras.fixed)
        spread, correlation = self._uncertainty(solution, frame, scale)
        on_edge = self._widen(solution.held) | (model._on_fold() & self.chart.is_free)
        values = jnp.stack(self.chart.values(list(solution.point), frame))
        optimum = Optimum(
            values=values,
            objective=solution.value * scale,
            status=jnp.where(on_edge.any(), Status.BOUNDARY, Status.CONVERGED),
            cause=cause,
            spread=spread,
            correlation=correlation,
            on_edge=on_edge & ok,
            drift=self._widen(jnp.where(jnp.abs(drift).max() > 3, drift, solution.heading)),
            units=columns.filled("weight").sum(),
        )
        return conclude(optimum, ok, valid)

    def _admits(self, fixed: Array) -> Array:
        inside = [domain.contains(x) for domain, x in zip(self.layout.domains, fixed, strict=True)]
        return (jnp.stack(inside) | self.chart.is_free).all()

    def _with_fixed(self, frame: Frame, fixed: Array) -> Frame:
        return frame._replace(origin=jnp.where(self.chart.is_free, frame.origin, fixed))

    def _widen(self, x: Array) -> Array:
        """From the free parameters to all, with zeros for the fixed."""
        if len(self.free) == len(self.layout.names):
            return x
        index = np.ix_(*[self.free] * x.ndim)
        return jnp.zeros((len(self.layout.names),) * x.ndim, x.dtype).at[index].set(x)

    def _derivatives(self, u: Array, frame: Frame, rows: Any, scale: Array) -> Quadratic:
        found = self.objective.derivatives(self.chart, u, frame, rows)
        return jax.tree.map(lambda x: x / scale, found)

    def _origins(self, rows: Any, settings: Settings) -> tuple[Array, Array]:
        """Starts in rounds, each with the user's own, and how many of the rounds to run.

        One round holds the most promising. Few failures leave more maxima, and get more rounds.
        """
        partial, dtype = self.layout.build(list(settings.fixed)), settings.fixed.dtype
        starts, tries = self.objective.starts(partial, rows, self.chart), partial._tries
        origins = jnp.array([self.layout.values(start) for start in starts], dtype)
        origins = jnp.where(self.chart.is_free, origins, settings.fixed)
        rounds, count = origins[None], jnp.int32(1)
        if len(starts) > tries:

            def score(origin: Array) -> Array:
                return self.objective.terms(self.layout.build(list(origin)), rows).sum()

            def best_of(runs: int) -> Array:
                """Of each run of neighbours: the best few of all would share one basin."""
                in_run = np.arange(len(starts)) * runs // len(starts) == np.arange(runs)[:, None]
                return origins[jnp.argmin(jnp.where(in_run, scores, jnp.inf), axis=1)]

            scores = lax.map(score, origins, batch_size=len(starts) if len(starts) < 40 else None)
            scores = jnp.where(jnp.isfinite(scores), scores, jnp.finfo(dtype).max)
            most = min(len(starts) // tries, _MOST_ROUNDS)
            scant = self.objective.evidence(rows) < _AMPLE * len(self.free)
            rounds = best_of(most * tries).reshape(most, tries, -1)
            rounds, count = jnp.where(scant, rounds, best_of(tries)), jnp.where(scant, most, 1)
        if settings.start is None:
            return rounds, count
        own = jnp.where(jnp.isnan(settings.start), rounds[:, 0], settings.start)
        own = jnp.where(self.chart.is_free, own, settings.fixed)
        return jnp.concatenate([own[:, None], rounds], 1), count

    def _search(self, rows: Any, scale: Array, settings: Settings) -> tuple[Solution, Frame]:
        chart, sketch = self.chart, self.objective.sketch(rows)
        spikes = self.objective.wald and self.layout.blank._spikes()

        @jax.jit
        def descend(origin: Array) -> tuple[Solution, Frame]:
            frame = chart.frame(origin, sketch.typical.value)
            solution = minimise(
                lambda u: self._derivatives(u, frame, rows, scale),
                chart.coordinates(origin, frame),
                chart.lower.astype(origin.dtype),
                lambda u: chart.canonical(u, frame),
                patience=30 if spikes else 80,
                at_limit=lambda u: chart.model(list(u), frame)._at_limit(),
            )
            return solution, frame

        def best(found: tuple[Solution, Frame]) -> tuple[Solution, Frame]:
            """A failed search wins only if it got clearly lower: then the minima found are not
            global. Up a spike it always does, so there it counts only while it was tame."""
            value, outcome = found[0].value, found[0].outcome
            if spikes:
                value = jnp.where(outcome == Outcome.STUCK, found[0].tame, value)
            margin = 100 * jnp.finfo(scale.dtype).eps ** 0.7 * (1 + jnp.abs(value))
            place = jnp.argmin(value + jnp.where(outcome == Outcome.MINIMUM, 0.0, margin))
            return jax.tree.map(lambda x: x[place], found)

        def follow(origins: Array) -> tuple[Solution, Frame]:
            solution, frame = jax.vmap(descend)(origins)
            if (
                settings.start is not None
            ):  # The user asks for a local maximum: others' spikes yield.
                never = jnp.finfo(scale.dtype).max / 4
                tame = jnp.where(np.arange(len(origins)) > 0, never, solution.tame)
                solution = solution._replace(tame=tame)
            return solution, frame

        rounds, count = self._origins(rows, settings)
        if rounds.shape[:2] == (1, 1):
            return descend(rounds[0, 0])
        if len(rounds) == 1:
            return best(follow(rounds[0]))

        def another(i: Array, leader: Any) -> tuple[Solution, Frame]:
            found = follow(rounds[i])
            return best(jax.tree.map(lambda xs, x: jnp.concatenate([xs, x[None]]), found, leader))

        shapes = jax.eval_shape(descend, rounds[0, 0])
        solution, frame = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        none = solution._replace(value=solution.value + jnp.inf)
        return lax.fori_loop(0, count, another, (none, frame))

    def _cause(
        self, model: Any, columns: Columns, rows: Any, solution: Solution, drift: Array
    ) -> Array:
        found, travel = solution.outcome == Outcome.MINIMUM, jnp.abs(drift).max()
        allowed = model._valid()
        known = self.objective.judge(model, columns, rows, solution.value, found & allowed)
        away = (travel > FAR) | (solution.outcome == Outcome.FLAT)
        cause = jnp.where(~found & away, Cause.RUNAWAY, Cause.NONE)
        if self.objective.wald and self.layout.blank._spikes():
            cause = jnp.where(solution.outcome == Outcome.STUCK, Cause.UNBOUNDED, cause)
        cause = jnp.where(solution.outcome == Outcome.UNDEFINED, Cause.IMPOSSIBLE, cause)
        cause = jnp.where(found & ~allowed, Cause.REQUIREMENT, cause)
        return jnp.where(known != Cause.NONE, known, cause)

    def _uncertainty(self, solution: Solution, frame: Frame, scale: Array) -> tuple[Array, Array]:
        """Errors and correlations apart, since a covariance can underflow where they do not."""
        size = len(self.layout.names)
        if not self.objective.wald:
            return jnp.full(size, jnp.nan, scale.dtype), jnp.full(
                (size, size), jnp.nan, scale.dtype
            )
        covariance = inverse(hold(solution.hessian * scale, solution.held))
        error = jnp.sqrt(jnp.diagonal(covariance))
        _, slope = jax.jvp(
            lambda u: jnp.stack(self.chart.values(list(u), frame)),
            (solution.point,),
            (jnp.where(solution.held, 0.0, error),),
        )
        sign = jnp.where(slope < 0, -1, 1)
        correlation = self._widen(covariance / error[:, None] / error[None, :])
        return sign * slope, sign[:, None] * correlation * sign

    def _evaluate(self, columns: Columns, extras: Settings, rows: Any) -> Optimum:
        """With every parameter fixed there is only the objective to report."""
        model, zeros = self.layout.build(list(extras.fixed)), jnp.zeros_like(extras.fixed)
        live = self.objective.prepare(self.layout.blank, columns, extras.targets)
        value = self.objective.terms(model, live).sum()
        cause = self.objective.judge(model, columns, rows, value, jnp.bool(True))
        cause = jnp.where(jnp.isfinite(value) & model._valid(), cause, Cause.IMPOSSIBLE)
        optimum = Optimum(
            extras.fixed, value, Status.CONVERGED, cause, zeros, jnp.diag(zeros), zeros != 0,
            zeros, columns.filled("weight").sum(),
        )  # fmt: skip
        valid = self.accepts(columns) & self._admits(extras.fixed)
        return conclude(optimum, valid & (cause == Cause.NONE), valid)


def conclude(optimum: Optimum, ok: Array, valid: Array) -> Optimum:
    """Give a failed fit its status, and NaN for every estimate."""
    failure = jnp.where(optimum.cause == Cause.NONE, Status.NOT_CONVERGED, Status.NO_SOLUTION)
    status = jnp.where(ok, optimum.status, jnp.where(valid, failure, Status.INVALID_DATA))
    estimates = ("values", "objective", "spread", "correlation")
    return optimum._replace(
        status=status.astype(jnp.int32),
        cause=jnp.asarray(optimum.cause, jnp.int32),
        **{name: jnp.where(ok, getattr(optimum, name), jnp.nan) for name in estimates},
    )
