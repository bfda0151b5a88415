"""A likelihood with several maxima has a profile with several branches. Find the highest.

The walk from the estimate stays on one branch. So at the limit that it finds, a search is made
from each of the family's starts, and the walk begins again from any that ends on a higher branch.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from .._model.chart import Frame
from .._model.contract import has_canonical_form, parts_of
from .._model.parameters import Parametric
from .._numerics.batching import only_if
from .._numerics.derivatives import Quadratic
from .._numerics.drivers import TRACED, lanes_at
from .._numerics.newton import MINIMUM, Search, minimise
from .._numerics.precision import by_precision
from .._numerics.types import Array
from .._search.loss import Lane, Loss
from .._search.starts import Starts
from .profile_search import Pull, Sprung

_MOST_WALKS = 4


class Origins(NamedTuple):
    """The family's starts, in the coordinates of the profile. They lie on the first axis."""

    points: Array
    wanted: Array


class _Branch(NamedTuple):
    pull: Pull
    z: Array
    best: Array  # The loss at the estimate.
    point: Array  # Where the next walk begins.
    limit: Array
    walks: Array  # How many more may be made.


class _End(NamedTuple):
    point: Array
    value: Array
    is_likely: Array  # Whether it is a model that the likelihood-ratio test does not reject.


class _Slack(Sprung):
    """A spring that only pulls outwards, so that a maximum beyond the anchor is found as well."""

    def stiffness(self, stretch: Array, pull: Pull) -> Array:
        return self.loss.driver.xp.where(stretch < 0, super().stiffness(stretch, pull), 0.0)

    def given_up(self, search: Search[Pull]) -> Array:
        return self.loss.given_up(Search(search.lane.lane, *search[1:]))


def _has_aliases(model: Parametric) -> bool:
    """Whether one law has several sets of parameters, as a mixture of like parts has."""
    return has_canonical_form(model) or any(map(_has_aliases, parts_of(model)))


def origins_of(loss: Loss, starts: Starts, lane: Lane) -> Origins | None:
    """None if there is nothing to try. The first of the `starts` is the estimate itself."""
    values, wanted = starts.frames.origin[..., 1:, :].T, starts.wanted[..., 1:].T
    blank = loss.layout.blank
    if len(wanted) == 1 or (_has_aliases(blank) and not has_canonical_form(blank)):
        return None
    # An alias of the estimate is no other branch, and only the canonical form tells them apart.
    wanted = wanted & (wanted.sum(0) > 1) & loss.is_canonical(lane.frame.origin)
    frame = Frame(*(x[:, None] for x in lane.frame))
    return Origins(loss.chart.coordinates(values, frame).swapaxes(0, 1), wanted)


def _searched(slack: _Slack, s: _Branch, start: Array) -> _End:
    loss, lane, xp = slack.loss, s.pull.lane, slack.loss.driver.xp
    lower = loss.chart.lower.astype(s.z.dtype)
    found = minimise(loss.driver, slack, s.pull, loss.canonical(start, lane), lower)
    stretch = xp.minimum(slack.place(found.point, s.pull).value - s.pull.anchor, 0)
    value, values = lane.scale * (found.value - s.best), loss.chart.values(found.point, lane.frame)
    is_likely = value - s.pull.stiffness / 2 * stretch**2 < s.z**2 / 2
    is_likely &= loss.conditions(values)[0] & loss.is_canonical(values)
    is_spike = (lane.spikes & (found.outcome != MINIMUM)) | loss.is_up_a_spike(found, lane)
    return _End(found.point, value, is_likely & ~is_spike)


def _from_each(slack: _Slack, s: _Branch, origins: Origins) -> _End:
    """The end of the search from each origin, on a first axis."""
    xp, (points, wanted) = slack.loss.driver.xp, origins
    none = _End(points, xp.full(wanted.shape, np.inf, points.dtype), xp.zeros_like(wanted))
    if slack.loss.driver is TRACED:

        def search(given: tuple[Array, _End]) -> _End:
            is_wanted, otherwise = given
            return only_if(is_wanted, lambda: _searched(slack, s, otherwise.point), otherwise)

        return lax.map(search, (wanted, none))
    places, lanes = np.nonzero(wanted)
    found = _searched(slack, lanes_at(s, lanes), points[places, :, lanes].T)
    ends = jax.tree.map(np.array, none)
    for each, own in zip(ends, found, strict=True):
        each[places, ..., lanes] = own.T
    return ends


def _on_a_higher_branch(slack: _Slack, s: _Branch, origins: Origins) -> _Branch:
    """The state for one more walk, or with none left if no branch is higher than the last."""
    xp, beyond = slack.loss.driver.xp, s.z / s.pull.stiffness
    # The first search is on the branch of the last walk, and sets the value to beat.
    own = Origins(s.point[None], s.walks[None] > 0)
    origins = jax.tree.map(lambda *xs: xp.concatenate(xs), own, origins)
    ends = _from_each(slack, s._replace(pull=s.pull._replace(anchor=s.limit + beyond)), origins)
    values = xp.where(ends.is_likely, ends.value, np.inf)
    is_higher = values.min(0) < ends.value[0] - by_precision(s.z, 1e-4, 3e-2)
    point = xp.take_along_axis(ends.point, values.argmin(0)[None, None], 0)[0]
    anchor = xp.maximum(slack.place(point, s.pull).value, s.limit) + beyond
    return s._replace(pull=s.pull._replace(anchor=anchor), point=point, walks=s.walks * is_higher)


def farthest_reach(
    sprung: Sprung, pull: Pull, start: Array, best: Quadratic, z: Array, origins: Origins | None
) -> Array:
    """How many units the quantity goes from its estimate before the signed root of the likelihood
    ratio reaches z on every branch. `best` is the loss at `start`, its minimum."""
    driver, xp = sprung.loss.driver, sprung.loss.driver.xp
    limit, point = sprung.reach_from_estimate(pull, start, best, z)
    if origins is None:
        return limit
    slack = _Slack(sprung.loss, sprung.quantity, sprung.logarithmic)

    def walk_again(s: _Branch) -> _Branch:
        limit, point = sprung.reach(s.pull, s.point, s.best, s.z)
        return s._replace(limit=xp.maximum(s.limit, limit), point=point)

    def advance(state: tuple[_Branch, Origins]) -> tuple[_Branch, Origins]:
        s = _on_a_higher_branch(slack, *state)
        s = driver.where_needed(s.walks > 0, walk_again, s, s)
        return s._replace(walks=s.walks - 1), state[1]

    def running(state: tuple[_Branch, Origins]) -> Array:
        return (state[0].walks > 0) & xp.isfinite(state[0].limit)

    walks = xp.where(origins.wanted.any(0), _MOST_WALKS, 0)
    first = _Branch(pull, z, best.value, point, limit, walks)
    return driver.iterate(running, advance, (first, origins))[0].limit
