"""From a data set to one verified estimate, for any family and any objective."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import lax

from .._data.columns import Checked, Columns, Fault
from .._data.kernel import Driven, Integrals
from .._data.status import Status
from .._model.chart import Chart, Frame
from .._model.contract import is_integrated
from .._model.covariates import unfilled
from .._model.layout import Layout
from .._numerics.batching import block_size, in_blocks
from .._numerics.derivatives import Jet, Quadratic
from .._numerics.drivers import TRACED, Driver, lanes_first, lanes_last
from .._numerics.linalg import against, diagonal, hold, inverse
from .._numerics.newton import FAR, FLAT, MINIMUM, STUCK, UNDEFINED, Solution, differentiable
from .._numerics.newton_step import negligible
from .._numerics.precision import constant, module_of
from .._numerics.types import Array, Pair
from .loss import Lane, Loss
from .multistart import best_end
from .objective import Cause, Objective, Targets
from .penalty import Penalty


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
    reached: Array | None = None  # The objective where the search ended, even in failure.
    degrees: Array | None = None  # The effective degrees of freedom, under a penalty.


class Settings(NamedTuple):
    """The numbers that go with each data set."""

    fixed: Array  # NaN where a parameter is free.
    start: Array | None = None
    targets: Targets = ()
    penalty: Penalty | None = None


class _Verdict(NamedTuple):
    solution: Solution
    lane: Lane
    cause: Array
    on_fold: Array


@dataclasses.dataclass(frozen=True)
class Estimator(Driven[Settings, Optimum]):
    layout: Layout
    free: tuple[int, ...]
    objective: Objective

    @functools.cached_property
    def chart(self) -> Chart:
        return Chart(self.layout.domains, self.free)

    @property
    def work(self) -> int:
        return self.layout.work

    @property
    def has_cheap_starts(self) -> bool:
        return len(self.layout.names) <= 2

    @property
    def honours(self) -> frozenset[str]:
        return self.objective.honours

    @property
    def separable(self) -> bool:
        return self.objective.separable

    @property
    def integrals(self) -> Integrals:
        if not is_integrated(self.layout.blank):
            return Integrals.NONE
        return Integrals.FOR_EACH_ROW if unfilled(self.layout.blank) else Integrals.ONE

    def prepare(self, columns: Columns) -> Columns:
        return self.objective.order(columns.with_plain_absent_rows())

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return self.objective.faults(columns)

    def length(self, rows: int) -> int:
        return self.objective.length(rows)

    def loss(self, driver: Driver, columns: Columns, settings: Settings) -> Loss:
        rows = self.objective.rows(driver, self.layout, columns, settings.targets)
        return Loss(driver, self.chart, self.layout, self.objective, rows, settings.penalty)

    def drive(self, driver: Driver, columns: Columns, extras: Settings) -> Optimum:
        return lanes_first(self.solve(driver, columns, extras))

    def solve(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        """The result has its lanes last."""
        xp, chart, fixed = driver.xp, self.chart, lanes_last(settings.fixed)
        valid: Array = self.accepts(columns) & xp.all(
            chart.contains(fixed) | against(chart.is_free, fixed), 0
        )
        if not self.free:
            return self._evaluate(self.loss(driver, columns, settings), columns, fixed, valid)
        if driver is TRACED:
            loss, verdict = None, self._traced_search(columns, settings, valid)
        else:
            loss = self.loss(driver, columns, settings)
            verdict = _search(loss, columns, settings)
        solution, lane, cause, on_fold = verdict
        ok = valid & (cause == Cause.NONE) & (solution.outcome == MINIMUM)
        jet = chart.jet(solution.point, lane.frame)
        drift = constant(chart.drift(solution.point, lane.frame))
        on_edge = chart.widened(solution.held) | (on_fold & against(chart.is_free, on_fold))
        spread, correlation = self._uncertainty(solution, jet, lane.scale)
        optimum = Optimum(
            values=jet.value,
            objective=solution.value * lane.scale,
            status=xp.where(on_edge.any(0), Status.BOUNDARY, Status.CONVERGED),
            cause=cause,
            spread=spread,
            correlation=correlation,
            on_edge=on_edge & ok,
            drift=chart.widened(xp.where(xp.abs(drift).max(0) > 3, drift, solution.heading)),
            units=self.objective.units(columns),
            reached=constant(solution.value * lane.scale),
        )
        if settings.penalty:
            optimum = _unpenalised(loss or self.loss(driver, columns, settings), optimum, lane, ok)
        return conclude(optimum, ok, valid)

    def _traced_search(self, columns: Columns, settings: Settings, valid: Array) -> _Verdict:
        """The search itself has no derivatives. They come from the condition at its end."""

        def search(member: tuple[Columns, Settings]) -> _Verdict:
            return _search(self.loss(TRACED, *member), *member)

        def with_fixed(lane: Lane, fixed: Array) -> Lane:
            origin = TRACED.xp.where(self.chart.is_free, lane.frame.origin, fixed)
            return lane._replace(frame=Frame(origin, lane.frame.size))

        def derivatives(u: Array, inputs: tuple[Columns, Settings, Lane]) -> Quadratic:
            columns, settings, lane = inputs
            loss = dataclasses.replace(self.loss(TRACED, columns, settings), quick=False)
            return loss.derivatives(u, with_fixed(lane, settings.fixed), np.array(True))

        block = block_size(self.length(len(columns.lower)), self.work)
        # Unchecked data may be under a caller's `vmap` of any width.
        blocked = search if isinstance(columns, Checked) else in_blocks(search, block)
        solution, lane, cause, on_fold = blocked(lax.stop_gradient((columns, settings)))
        ok = valid & (cause == Cause.NONE) & (solution.outcome == MINIMUM)
        solution = solution._replace(outcome=TRACED.xp.where(ok, MINIMUM, STUCK))
        solution = differentiable(derivatives, (columns, settings, lane), solution)
        return _Verdict(solution, with_fixed(lane, settings.fixed), cause, on_fold)

    def _uncertainty(self, solution: Solution, jet: Jet, scale: Array) -> Pair:
        """Errors and correlations apart, since a covariance can underflow where they do not."""
        xp, chart = module_of(scale), self.chart
        if not self.objective.wald:
            unknown = xp.full_like(jet.value, np.nan)
            return unknown, unknown[:, None] + unknown
        covariance = inverse(hold(solution.hessian * scale, solution.held))
        error = xp.sqrt(diagonal(covariance))
        moves = jet.slope * chart.widened(xp.where(solution.held, 0.0, error))
        sign = xp.where(moves < 0, -1, 1).astype(moves.dtype)
        correlation = chart.widened(covariance / error[:, None] / error[None], 2)
        return sign * moves, sign[:, None] * correlation * sign[None]

    def _evaluate(self, loss: Loss, columns: Columns, fixed: Array, valid: Array) -> Optimum:
        """With every parameter fixed there is only the objective to report."""
        xp, member = loss.driver.xp, loss.driver.members(fixed[0])
        value, zeros = loss.of_rows("terms", fixed, member), xp.zeros_like(fixed)
        cause = _known_cause(loss, columns, constant(fixed), value, xp.ones(value.shape, bool))
        cause = xp.where(xp.isfinite(value) & loss.conditions(fixed)[0], cause, Cause.IMPOSSIBLE)
        optimum = Optimum(
            values=fixed,
            objective=value,
            status=xp.full(value.shape, Status.CONVERGED),
            cause=cause,
            spread=zeros,
            correlation=zeros[:, None] * zeros,
            on_edge=zeros != 0,
            drift=zeros,
            units=self.objective.units(columns),
        )
        return conclude(optimum, valid & (cause == Cause.NONE), valid)


def _known_cause(loss: Loss, columns: Columns, values: Array, value: Array, found: Array) -> Array:
    """What the objective can tell against an estimate."""
    objective, driver = loss.objective, loss.driver
    loss = dataclasses.replace(loss, rows=constant(loss.rows)) if driver is TRACED else loss
    cause = driver.xp.asarray(objective.judge(columns, loss.rows, value, found))
    suspect = objective.suspect(loss.rows, values, value, found)
    if suspect is None:
        return cause
    lanes, none = (values, driver.members(value)), driver.xp.zeros_like(suspect)
    confirmed = driver.where_needed(suspect, lambda x: loss.of_rows("confirm", *x) > 0, lanes, none)
    return driver.xp.where(confirmed, objective.suspicion, cause)


def _search(loss: Loss, columns: Columns, settings: Settings) -> _Verdict:
    """The end that won, and why it is no estimate, if it is none and that can be told."""
    solution, lane, _ = best_end(loss, settings.fixed, settings.start)
    xp, outcome, value = loss.driver.xp, solution.outcome, solution.value
    values = loss.chart.values(solution.point, lane.frame)
    found, (allowed, on_fold) = outcome == MINIMUM, loss.conditions(values)
    # A likelihood of 1 is level all round, and on an edge that can pass for a maximum.
    certain = loss.objective.unbounded & (xp.abs(value) < negligible(value))
    known = _known_cause(loss, columns, values, value, found & allowed & ~certain)
    away = (xp.abs(loss.chart.drift(solution.point, lane.frame)).max(0) > FAR) | (outcome == FLAT)
    # Parameters seem to have no effect there, and likewise at either end of a float's range.
    floats = np.finfo(values.dtype)
    is_extreme = loss.chart.is_extreme(values, 16 * floats.tiny, floats.max / 16)
    is_stranded = (certain & solution.held.all(0)) | (away & is_extreme)
    cause = xp.where((~found & away) | is_stranded, Cause.RUNAWAY, Cause.NONE)
    cause = xp.where(lane.spikes & (outcome == STUCK), Cause.UNBOUNDED, cause)
    cause = xp.where(outcome == UNDEFINED, Cause.IMPOSSIBLE, cause)
    cause = xp.where(found & ~allowed, Cause.REQUIREMENT, cause)
    return _Verdict(solution, lane, xp.where(known != Cause.NONE, known, cause), on_fold)


def _unpenalised(loss: Loss, optimum: Optimum, lane: Lane, ok: Array) -> Optimum:
    """The degrees of freedom are the trace of the information over the penalised one."""
    xp, chart = loss.driver.xp, loss.chart
    values, spread, correlation = (
        xp.where(ok, x, 0.5) for x in (optimum.values, optimum.spread, optimum.correlation)
    )
    # In units of the standard errors, the covariance is the correlation.
    cost = loss.of_penalty(Jet(values, spread, xp.zeros_like(values)), lane.member)
    moving = chart.narrowed(spread[:, None] * spread[None] != 0, 2)
    spent = xp.where(moving, chart.narrowed(correlation, 2) * cost.hessian, 0.0).sum((0, 1))
    degrees = xp.where(ok, len(chart.free) - spent, np.nan)
    return optimum._replace(objective=optimum.objective - cost.value, degrees=degrees, reached=None)


def conclude(optimum: Optimum, ok: Array, valid: Array) -> Optimum:
    """Give a failed fit its status, and NaN for every estimate. Lanes are last."""
    xp = module_of(optimum.values)
    failure = xp.where(optimum.cause == Cause.NONE, Status.NOT_CONVERGED, Status.NO_SOLUTION)
    status = xp.where(ok, optimum.status, xp.where(valid, failure, Status.INVALID_DATA))
    estimates = ("values", "objective", "spread", "correlation")
    return optimum._replace(
        status=status.astype(np.int32),
        cause=optimum.cause.astype(np.int32),
        **{name: xp.where(ok, getattr(optimum, name), np.nan) for name in estimates},
    )
