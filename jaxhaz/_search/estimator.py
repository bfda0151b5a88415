"""From one data set to one verified estimate, for any family and any objective."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Checked, Columns, Fault
from .._data.status import Status
from .._data.wrapper import Kernel
from .._model.chart import Chart, Frame
from .._model.contract import on_fold
from .._model.layout import Layout
from .._model.values import is_allowed
from .._numerics.batching import block_size, in_blocks
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.linalg import hold, inverse
from .._numerics.newton import Outcome, Solution, differentiable
from .._numerics.types import Array
from .contest import best_end
from .objective import Cause, Objective, Targets
from .penalty import Penalty
from .search import Search

# The end of a search, the objective's scale, any `Cause` of failure, and whether input is valid.
_Searched = tuple[Solution, Frame, Array, Array, Array]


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


@dataclasses.dataclass(frozen=True)
class Estimator(Kernel[Settings, Optimum]):
    layout: Layout
    free: tuple[int, ...]
    objective: Objective

    keep = Optimum

    @property
    def chart(self) -> Chart:
        return Chart(self.layout, self.free)

    @property
    def work(self) -> int:
        return self.chart.work

    def prepare(self, columns: Columns) -> Columns:
        return self.objective.order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return self.objective.faults(columns)

    @property
    def honours(self) -> frozenset[str]:
        return self.objective.honours

    def length(self, rows: int) -> int:
        return self.objective.length(rows)

    def __call__(self, columns: Columns, extras: Settings) -> Optimum:
        optimum = self.solve(columns, extras)
        return (
            self._unpenalised(optimum, extras.penalty) if extras.penalty and self.free else optimum
        )

    def _unpenalised(self, optimum: Optimum, penalty: Penalty) -> Optimum:
        """The degrees of freedom are the trace of the information over the penalised one."""
        ok = optimum.status <= Status.BOUNDARY
        values, spread, correlation = (
            jnp.where(ok, x, 0.5) for x in (optimum.values, optimum.spread, optimum.correlation)
        )
        cost = sum_derivatives(functools.partial(penalty, self.layout), values)
        covariance = spread[:, None] * correlation * spread
        spent = jnp.where(covariance == 0, 0.0, covariance * cost.hessian).sum()
        degrees = jnp.where(ok, len(self.free) - spent, jnp.nan)
        return optimum._replace(
            objective=optimum.objective - cost.value, degrees=degrees, reached=None
        )

    def _search(self, member: tuple[Columns, Settings]) -> _Searched:
        columns, settings = member
        rows = self.objective.prepare(self.layout.blank, columns, settings.targets)
        scale = self.objective.scale(rows)
        search = Search(self.chart, self.objective, rows, scale, settings.penalty)
        solution, frame = best_end(search, settings.fixed, settings.start)
        model = self.chart.model(solution.point, frame)
        cause = search.cause(model, columns, solution, self.chart.drift(solution.point, frame))
        return solution, frame, scale, cause, self.accepts(columns) & self._admits(settings.fixed)

    def solve(self, columns: Columns, extras: Settings) -> Optimum:
        if not self.free:
            return self._evaluate(columns, extras)
        search: Callable[[tuple[Columns, Settings]], _Searched] = self._search
        if not isinstance(columns, Checked):  # It may be under a caller's `vmap` of any width.
            search = in_blocks(search, block_size(self.length(len(columns.lower)), self.work))
        solution, frame, scale, cause, valid = search(lax.stop_gradient((columns, extras)))
        model = self.chart.model(solution.point, frame)
        drift = self.chart.drift(solution.point, frame)
        ok = valid & (cause == Cause.NONE) & (solution.outcome == Outcome.MINIMUM)

        def derivatives(u: Array, inputs: tuple[Columns, Settings, Frame, Array]) -> Quadratic:
            columns, extras, frame, scale = inputs
            rows = self.objective.prepare(self.layout.blank, columns, extras.targets)
            search = Search(self.chart, self.objective, rows, scale, extras.penalty)
            return search.derivatives(u, self._with_fixed(frame, extras.fixed))

        solution = solution._replace(outcome=jnp.where(ok, Outcome.MINIMUM, Outcome.STUCK))
        solution = differentiable(derivatives, (columns, extras, frame, scale), solution)
        frame = self._with_fixed(frame, extras.fixed)
        spread, correlation = self._uncertainty(solution, frame, scale)
        on_edge = self._widen(solution.held) | (on_fold(model) & self.chart.is_free)
        values = jnp.stack(self.chart.values(solution.point, frame))
        optimum = Optimum(
            values=values,
            objective=solution.value * scale,
            status=jnp.where(on_edge.any(), Status.BOUNDARY, Status.CONVERGED),
            cause=cause,
            spread=spread,
            correlation=correlation,
            on_edge=on_edge & ok,
            drift=self._widen(jnp.where(jnp.abs(drift).max() > 3, drift, solution.heading)),
            units=self.objective.units(columns),
            reached=lax.stop_gradient(solution.value * scale),
        )
        return conclude(optimum, ok, valid)

    def _admits(self, fixed: Array) -> Array:
        held = np.flatnonzero(~self.chart.is_free)
        return jnp.array([self.layout.domains[i].contains(fixed[i]) for i in held], bool).all()

    def _with_fixed(self, frame: Frame, fixed: Array) -> Frame:
        return frame._replace(origin=jnp.where(self.chart.is_free, frame.origin, fixed))

    def _widen(self, x: Array) -> Array:
        """From the free parameters to all, with zeros for the fixed."""
        if len(self.free) == len(self.layout.names):
            return x
        index = np.ix_(*[self.free] * x.ndim)
        return jnp.zeros((len(self.layout.names),) * x.ndim, x.dtype).at[index].set(x)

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
            lambda u: jnp.stack(self.chart.values(u, frame)),
            (solution.point,),
            (jnp.where(solution.held, 0.0, error),),
        )
        sign = jnp.where(slope < 0, -1, 1)
        correlation = self._widen(covariance / error[:, None] / error[None, :])
        return sign * slope, sign[:, None] * correlation * sign

    def _evaluate(self, columns: Columns, extras: Settings) -> Optimum:
        """With every parameter fixed there is only the objective to report."""
        model, zeros = self.layout.build(extras.fixed), jnp.zeros_like(extras.fixed)
        live = self.objective.prepare(self.layout.blank, columns, extras.targets)
        value = self.objective.terms(model, live).sum()
        cause = self.objective.judge(model, columns, lax.stop_gradient(live), value, jnp.bool(True))
        cause = jnp.where(jnp.isfinite(value) & is_allowed(model), cause, Cause.IMPOSSIBLE)
        optimum = Optimum(
            extras.fixed,
            value,
            jnp.int32(Status.CONVERGED),
            cause,
            zeros,
            jnp.diag(zeros),
            zeros != 0,
            zeros,
            self.objective.units(columns),
        )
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
