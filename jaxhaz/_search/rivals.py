"""In a batch, drop a search that another on the same data set has made needless."""

import numpy as np

from .._numerics.derivatives import Quadratic
from .._numerics.newton import DROPPED, MINIMUM, RUNNING, STUCK, USUAL_STEPS, Search
from .._numerics.newton_step import negligible
from .._numerics.types import Array
from .loss import Lane, Loss

_NEAR = 0.1  # A short step, and a small relative difference in a parameter.
_SAME_BASIN = 0.01  # The curvature times the squared distance, for each failure.
_MARGIN, _MARGIN_FOR_EACH_FAILURE = 2.0, 0.02  # In log-likelihood.
_ABSURD_START = 1.0  # In log-likelihood for each failure, behind the best start.
_SAFETY = 10  # A search along a curved valley gains more than its next step predicts.


class Rivals:
    """The loss as a surface for the host, which keeps the best found so far on each data set."""

    def __init__(self, loss: Loss, own: Array) -> None:
        """`own` has a column for each data set: the user's start, or NaN."""
        self._loss, self._own = loss, own
        # With more parameters, such a start can be the only one to reach a limit of the family.
        self._drops_absurd_starts = loss.is_costly and len(loss.chart.free) <= 2
        self._least_minimum = np.full_like(own[0], np.inf)
        # Of the lowest search whose steps are short though they could be long.
        self._leading_value = np.full_like(own[0], np.inf)
        self._leading_parameters = np.full(own.shape, np.nan, own.dtype)

    def derivatives(self, u: Array, lane: Lane, insist: Array) -> Quadratic:
        return self._loss.derivatives(u, lane, insist)

    def canonical(self, u: Array, lane: Lane) -> Array:
        return self._loss.canonical(u, lane)

    def given_up(self, search: Search[Lane]) -> Array:
        early = self._loss.given_up(search)
        running = (early == RUNNING) & (search.outcome == RUNNING)
        early = np.where(running & self._has_joined_the_leader(search), DROPPED, early)
        if self._drops_absurd_starts and search.state.steps[0] == 1:  # All lanes step together.
            early = np.where(running & self._began_far_behind(search), DROPPED, early)
        return np.where(running & self._is_far_behind(search), STUCK, early)

    def _has_joined_the_leader(self, search: Search[Lane]) -> Array:
        """Whether its next point is so near the leader's that both will end at the same place."""
        state, member, chart = search.state, np.asarray(search.lane.member), self._loss.chart
        value, own = state.here.value, chart.jet(state.trial, search.lane.frame)
        settling = (state.step.length < _NEAR) & (state.radius > 2 * _NEAR) & ~search.progress.level
        np.minimum.at(self._leading_value, member[settling], value[settling])
        lag = value - self._leading_value[member]
        leads = settling & (lag == 0)
        self._leading_parameters[:, member[leads]] = own.value[:, leads]

        gap = self._leading_parameters.take(member, 1) - own.value
        is_near = (abs(gap) <= _NEAR * np.abs(own.value)).all(0)
        move = chart.narrowed(np.where(gap == 0, 0, gap / own.slope))
        rise = np.einsum("i...,ij...,j...->...", move, state.here.hessian, move)
        # The user's start goes on, since it wins a tie with the same parts in another order.
        is_own = (self._own.take(member, 1) == search.lane.frame.origin).all(0)
        # Rounding can lift the leader a little above its own record.
        return is_near & ~is_own & (abs(rise) < _SAME_BASIN) & (lag > 200 * negligible(value))

    def _began_far_behind(self, search: Search[Lane]) -> Array:
        """At such starts, as with an age for an exponent, each step needs the exact integral."""
        value, member = search.state.here.value, np.asarray(search.lane.member)
        least = np.full_like(self._least_minimum, np.inf)
        np.fmin.at(least, member, value)
        return value > least[member] + _ABSURD_START

    def _is_far_behind(self, search: Search[Lane]) -> Array:
        """Whether it is slow, and its likelihood is clearly below that of a verified maximum."""
        state, member = search.state, np.asarray(search.lane.member)
        value, found = state.here.value, search.outcome == MINIMUM
        np.minimum.at(self._least_minimum, member[found], value[found])
        is_slow = self._loss.objective.wald & (state.steps >= USUAL_STEPS)
        margin = np.maximum(_MARGIN / search.lane.scale, _MARGIN_FOR_EACH_FAILURE)
        return is_slow & (value - self._least_minimum[member] > margin + _SAFETY * state.step.gain)
