"""More starts, where a parameter moves a corner of the hazard, as a change point does.

The likelihood then has a corner at each failure, and maxima between them. The one that a search
reaches is often not the highest.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from .._likelihood.rows import Rows, sketch
from .._model.contract import Trait, formula_of, has, kinks, parts_of, typical_unit
from .._model.parameters import Parametric
from .._numerics.derivatives import Quadratic
from .._numerics.drivers import lanes_at
from .._numerics.linalg import hold, inverse
from .._numerics.newton import DROPPED, Search, Solution
from .._numerics.newton_step import negligible
from .._numerics.types import Array
from .likelihood import Likelihood
from .loss import Lane, Loss

_SHARES = np.linspace(0.04, 1, 12)
_LAST_FAILURES = 5
_STEPS = 0.25 * 1.25 ** np.arange(12)  # In standard errors, up to 3.
_OFFSETS = np.append(-_STEPS, _STEPS)
_MOST_PARAMETERS = 12
_SAFETY = 2  # A search may gain more than its next step predicts.


class Challengers(NamedTuple):
    """The loss as a surface, on which a search is dropped unless it may beat the best so far."""

    loss: Loss
    best: Array  # The value on each data set.

    def derivatives(self, u: Array, lane: Lane, insist: Array) -> Quadratic:
        return self.loss.derivatives(u, lane, insist)

    def canonical(self, u: Array, lane: Lane) -> Array:
        return self.loss.canonical(u, lane)

    def given_up(self, search: Search[Lane]) -> Array:
        hope = search.state.here.value - _SAFETY * search.state.step.gain
        is_beaten = hope > self.best[np.asarray(search.lane.member)] - negligible(hope)
        return np.where(is_beaten, DROPPED, self.loss.given_up(search))


def _has_corners(model: Parametric) -> bool:
    formula = formula_of(model)
    if formula and has(model, Trait.USERS) and formula.has_corners(typical_unit(model)):
        return True
    return any(map(_has_corners, parts_of(model)))


def _corners(model: Parametric) -> Array:
    return jnp.array(kinks(typical_unit(model)))


def _paces(loss: Loss, values: Array) -> Array:
    """How fast each corner moves with each free parameter, from the values of one data set."""
    nudges = np.where(values == 0, 1e-3, 1e-3 * values) * loss.chart.is_free
    ages = loss.of_model(_corners, values[:, None] + np.c_[np.diag(nudges), 0 * nudges])
    moves = ~np.isclose(ages[:, :-1], ages[:, -1:], 1e-5, 0) & np.isfinite(ages[:, -1:])
    return np.where(moves, (ages[:, :-1] - ages[:, -1:]) / nudges, 0.0)


def _along_profile(loss: Loss, best: Solution, lane: Lane, place: int) -> Iterator[Array]:
    """Values in which the other parameters follow this one, as their errors are correlated."""
    coordinate = loss.chart.free.index(place)
    covariance = inverse(hold(best.hessian * lane.scale, best.held))[coordinate]
    for errors in _OFFSETS:
        point = best.point + errors * covariance / np.sqrt(covariance[coordinate])
        yield loss.chart.values(np.maximum(point, loss.chart.lower[:, None]), lane.frame)


def _ages_across(loss: Loss, members: Array) -> Array:
    """Quantiles of the failures of each data set. A corner among its very last would be a spike."""
    rough = sketch(cast(Rows, loss.driver.of_members(loss.rows, members)))
    order = np.argsort(rough.log_time, -1)
    log_time, failed = (np.take_along_axis(x, order, -1) for x in (rough.log_time, rough.failed))
    so_far = np.cumsum(failed, -1)
    room = np.maximum(so_far[:, -1:] - _LAST_FAILURES, 0)
    places = np.stack([(so_far < share * room).sum(-1) for share in _SHARES], -1)
    return np.exp(np.take_along_axis(log_time, places, -1)).T


def starts_beside(loss: Loss, best: Solution, lane: Lane, chosen: Array) -> Lane | None:
    """On the host, from the chosen minima. A corner is tried nearby, and across the data."""
    applies = isinstance(loss.objective, Likelihood) and len(loss.layout.names) <= _MOST_PARAMETERS
    if not (chosen.any() and applies and _has_corners(loss.layout.blank)):
        return None
    best, lane = lanes_at((best, lane), np.flatnonzero(chosen))
    values = loss.chart.values(best.point, lane.frame)
    paces, starts = _paces(loss, values[:, 0]), list[Array]()
    if not paces.any():
        return None
    ages, targets = loss.of_model(_corners, values), _ages_across(loss, np.asarray(lane.member))
    for place in np.flatnonzero(paces.any(0)).tolist():
        corner = np.flatnonzero(paces[:, place])[0]
        age, pace = ages[corner], paces[corner, place]
        for target in targets:
            starts.append(values.copy())
            starts[-1][place] += (target - age) / pace
        for start in _along_profile(loss, best, lane, place):
            is_late = age + pace * (start[place] - values[place]) > np.maximum(age, targets[-1])
            starts.append(np.where(is_late, np.nan, start))
    origin = np.concatenate(starts, -1).astype(values.dtype)
    allowed = np.flatnonzero(loss.chart.contains(origin).all(0))
    if not len(allowed):
        return None
    lane = lanes_at(lane, allowed % len(lane.scale))
    return lane._replace(frame=lane.frame._replace(origin=origin[:, allowed]))
