"""Maximum likelihood with covariates, whatever their number and their units."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._data.columns import Columns
from .._data.status import Status
from .._families.regression import (
    TIME,
    Regression,
    absorbing,
    effects_of,
    movable,
    shifted,
    stretches_time,
)
from .._model.contract import reads
from .._model.layout import Layout
from .._numerics.drivers import TRACED, Driver, lanes_first, lanes_last
from .._numerics.linalg import against, diagonal, outer_sum
from .._numerics.precision import cast_floats, constant, epsilon, module_of, standalone
from .._numerics.types import Array, Pair
from .estimator import Estimator, Optimum, Settings, conclude
from .likelihood import Likelihood
from .loss import Loss
from .objective import Cause, Objective
from .regression_loss import (
    EFFECT,
    CumulativeExposure,
    ExposureOnDesign,
    RegressionLoss,
    UnderEffects,
    runs_of,
)


class Estimates(NamedTuple):
    """With their lanes last."""

    values: Array
    spread: Array
    correlation: Array


def _shift(
    layout: Layout, targets: tuple[str, ...], by: tuple[str, ...], args: Pair, _: None
) -> tuple[Array, Pair]:
    """The baseline under so much effect on each target, and its Jacobians in both."""

    def moved(values: Array, sums: Array) -> Pair:
        baseline = shifted(layout.build(values), dict(zip(targets, sums, strict=True)), by)
        return (layout.vector(baseline),) * 2

    slopes, values = jax.jacfwd(moved, (0, 1), has_aux=True)(*args)
    return values, slopes


@dataclasses.dataclass(frozen=True)
class RegressionEstimator(Estimator):
    """Fits on standardised covariates, and restates the answer for the given ones."""

    @functools.cached_property
    def _baseline(self) -> Layout:
        return Layout.of(self.layout.blank.baseline)

    @functools.cached_property
    def _runs(self) -> dict[str, slice]:
        return runs_of(self.layout)

    @functools.cached_property
    def _absorbing(self) -> tuple[str, ...]:
        return absorbing(self.layout.blank)

    @functools.cached_property
    def _movable(self) -> Array:
        return movable(self.layout.blank, self.free, self._absorbing)

    @property
    def work(self) -> int:
        count = len(self._baseline.names) + len(self._runs)
        return count * (count + 1) // 2

    @property
    def has_cheap_starts(self) -> bool:
        return len(self._baseline.names) <= 2

    def _design(self, columns: Columns) -> Array:
        terms, xp = effects_of(self.layout.blank).terms, module_of(columns.lower)
        values = [term.of(columns.covariates or {}) for term in terms]
        return xp.stack(values, -2).astype(columns.lower.dtype)

    def loss(self, driver: Driver, columns: Columns, settings: Settings) -> Loss:
        """`settings.targets` hold the centre and the unit of each term, if it has others."""
        design, penalty, blank = self._design(columns), settings.penalty, self.layout.blank
        if centred := len(settings.targets) > 0:
            centre, unit = settings.targets
            design = (design - centre[..., None]) / unit[..., None]
            penalty = penalty and dataclasses.replace(penalty, restoring=(-centre / unit, 1 / unit))
        kept = {name: (columns.covariates or {})[name] for name, _ in reads(blank.baseline)}
        if isinstance(self.objective, CumulativeExposure):
            kept |= {f"{EFFECT}{i}": design[..., i, :] for i in range(design.shape[-2])}
            rows = self.objective.rows(driver, self.layout, columns._replace(covariates=kept), ())
            return Loss(driver, self.chart, self.layout, ExposureOnDesign(), rows, penalty)
        objective: Objective = UnderEffects(tuple(self._runs))
        rows = objective.rows(
            driver, self._baseline, columns._replace(covariates=kept or None, subject=None), ()
        )
        whole = bool(self.chart.is_free.all() and self._movable.all())
        return RegressionLoss(
            driver, self.chart, self._baseline, objective, rows, penalty,
            design=design, runs=self._runs, stretches=centred and whole and stretches_time(blank),
        )  # fmt: skip

    def _restated(self, driver: Driver, values: Array, centre: Array, unit: Array) -> Pair:
        """The values for terms measured as (x - centre) / unit, and the Jacobian, lanes last."""
        xp, count = driver.xp, len(self._baseline.names)
        parts = values[count:] * centre
        sums = xp.stack([parts[run].sum(0) for run in self._runs.values()])
        args = lanes_first((values[:count], sums))
        moved, (in_values, in_sums) = driver.map(
            _shift, (self._baseline, tuple(self._runs), self._absorbing), args
        )
        target = np.repeat(range(len(self._runs)), [x.stop - x.start for x in self._runs.values()])
        in_values, in_sums = lanes_last((in_values.mT, in_sums.mT))
        upper = xp.concatenate([in_values, in_sums[:, target] * centre[None]], 1)
        picks = against(np.eye(len(unit), len(values), count, dtype=bool), upper, 2)
        jacobian = xp.concatenate([upper, xp.where(picks, unit[:, None], 0.0)])
        return xp.concatenate([moved.T, values[count:] * unit]), jacobian

    def standardised(self, driver: Driver, columns: Columns, settings: Settings) -> Settings:
        """The settings for terms of mean 0 and spread 1, with each term's centre and unit."""
        xp, count, weight = driver.xp, len(self._baseline.names), columns.filled("weight")
        design = constant(self._design(columns))
        share = constant(weight / weight.sum(-1, keepdims=True))[..., None]
        mean = (design @ share)[..., 0]
        spread = xp.sqrt((design - mean[..., None]) ** 2 @ share)[..., 0]
        unit = xp.where(spread <= 8 * epsilon(mean) * xp.abs(mean), 1.0, spread)
        centre = xp.where(self._movable, mean, 0.0)

        fixed, start = settings.fixed, settings.start
        fixed = xp.concatenate([fixed[..., :count], fixed[..., count:] * unit], -1)
        if start is not None:
            start = self._restated(driver, start.T, centre.T, unit.T)[0].T
        return Settings(fixed, start, (centre, unit), settings.penalty)

    def solve(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        settings = self.standardised(driver, columns, settings)
        inner, (centre, unit) = super().solve(driver, columns, settings), settings.targets
        if driver is TRACED or inner.values.dtype == np.float64:
            return self._for_given_terms(driver, inner, centre, unit)
        # The baseline, where every covariate is 0, can lie beyond the range of single precision.
        with standalone():
            wide = self._for_given_terms(driver, *cast_floats((inner, centre, unit), float, np))
        sizes = np.abs(wide.values[wide.values != 0])
        return (
            wide if ((sizes < 1e-30) | (sizes > 1e30)).any() else cast_floats(wide, np.float32, np)
        )

    def estimates_for(
        self, driver: Driver, found: Estimates, centre: Array, unit: Array
    ) -> Estimates:
        """The same for terms measured as (x - centre) / unit."""
        xp, (values, jacobian) = driver.xp, self._restated(driver, found.values, centre.T, unit.T)
        moves = jacobian * found.spread[None]
        size = constant(xp.abs(moves).max(1))
        moves /= xp.where(size > 0, size, 1.0)[:, None]
        covariance = outer_sum(outer_sum(moves, found.correlation), moves)
        error = xp.sqrt(xp.where(size > 0, diagonal(covariance), 1.0))
        return Estimates(values, size * error, covariance / error[:, None] / error[None])

    def _for_given_terms(
        self, driver: Driver, inner: Optimum, centre: Array, unit: Array
    ) -> Optimum:
        xp = driver.xp
        # A failed member's NaN must not reach the gradients of what the batch shares.
        ok = inner.status <= Status.BOUNDARY
        found, errors = (xp.where(ok, x, 0.5) for x in (inner.values, inner.spread))
        unrelated = against(np.eye(len(found), dtype=bool), inner.correlation, 2)
        known = Estimates(found, errors, xp.where(ok, inner.correlation, unrelated))
        given = self.estimates_for(driver, known, -centre / unit, 1 / unit)
        judge = Loss(driver, self.chart, self._baseline, self.objective, None)
        lost = ok & ~(judge.conditions(given.values)[0] & xp.isfinite(given.spread).all(0))
        cause = xp.where(lost, Cause.FAR_BASELINE, inner.cause)
        outer = inner._replace(**given._asdict(), cause=cause)
        return conclude(outer, ok & ~lost, inner.status != Status.INVALID_DATA)


def likelihood_estimator(layout: Layout, free: tuple[int, ...], spells: bool) -> Estimator:
    if not isinstance(layout.blank, Regression):
        return Estimator(layout, free, Likelihood())
    accumulates = spells and TIME in effects_of(layout.blank).targets
    kind = RegressionEstimator if free else Estimator
    return kind(layout, free, CumulativeExposure() if accumulates else Likelihood())
