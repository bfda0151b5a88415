"""A failure-free age whose estimate is the first failure itself."""

import dataclasses

import numpy as np

from .._data.columns import Columns
from .._data.status import Status
from .._families.altered import Shifted
from .._model.chart import Chart, Frame
from .._model.edges import limits_of
from .._numerics.derivatives import Jet
from .._numerics.drivers import TRACED, Driver
from .._numerics.linalg import against
from .._numerics.newton_step import select
from .._numerics.precision import constant, epsilon, module_of
from .._numerics.types import Array
from . import kernels
from .estimator import Estimator, Optimum, Settings
from .objective import Cause


def _starts_level(model: Shifted) -> Array:
    """Whether the hazard is finite and above 0 as life begins."""
    return limits_of(model.base).pole == 0


def first_exact_failure(columns: Columns) -> Array:
    is_seen = columns.is_exact & (columns.filled("weight") > 0)
    return module_of(columns.lower).where(is_seen, columns.lower, np.inf).min(-1)


@dataclasses.dataclass(frozen=True)
class BelowFirstFailure(Chart):
    """Coordinates about a fit whose origin is the first failure, in which it can only fall."""

    def jet(self, u: Array, frame: Frame) -> Jet:
        xp = module_of(u)
        origin = frame.origin[-1:] * xp.exp(-u[-1:])
        pairs = zip(super().jet(u, frame), (origin, -origin, origin), strict=True)
        return Jet(*(xp.concatenate([others[:-1], last]) for others, last in pairs))

    def coordinates(self, values: Array, frame: Frame) -> Array:
        xp, others = module_of(values), super().coordinates(values, frame)[:-1]
        return xp.concatenate([others, xp.log(frame.origin[-1:] / values[-1:])])


@dataclasses.dataclass(frozen=True)
class ThresholdEstimator(Estimator):
    """For `Shifted`. If its base has a finite hazard at 0, as the exponential has, the likelihood
    can rise right up to the first failure and stay bounded. That corner is then the maximum."""

    def solve(self, driver: Driver, columns: Columns, settings: Settings) -> Optimum:
        xp, smooth = driver.xp, super().solve(driver, columns, settings)
        first = first_exact_failure(columns)
        stopped = (smooth.cause == Cause.UNBOUNDED) & (first < np.inf)
        if driver is not TRACED and not stopped.any():
            return smooth

        last = np.arange(len(self.layout.names)) == self.free[-1]
        origin = xp.where(stopped, first * (1 - 2 * epsilon(first)), 0.0)
        fixed = xp.where(last, origin[..., None], settings.fixed)
        rest = Estimator(self.layout, self.free[:-1], self.objective)
        corner = rest.solve(driver, columns, settings._replace(fixed=fixed))
        level = driver.map(
            kernels.of_model, (_starts_level, self.layout), constant(corner.values).T
        )
        found = stopped & level & (corner.status <= Status.BOUNDARY)
        corner = corner._replace(
            status=xp.full_like(corner.status, Status.BOUNDARY),
            on_edge=corner.on_edge | against(last, corner.on_edge),
            reached=None if smooth.reached is None else constant(corner.objective),
            degrees=smooth.degrees if corner.degrees is None else corner.degrees + 1,
        )
        return select(found, corner, smooth)
