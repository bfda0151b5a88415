"""A likelihood with several maxima has a profile with several branches. Find the highest.

The walk from the estimate stays on one branch. So at the limit that it finds, a search is made
from each of the family's starts, and the walk begins again from any that ends on a higher branch.
"""

from typing import NamedTuple

import numpy as np

from .._model.chart import Frame
from .._numerics.derivatives import Quadratic
from .._numerics.newton import MINIMUM, Search, Solution, minimise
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
    origins: Origins
    limit: Array
    walks: Array  # How many more may be made.


class _Slack(Sprung):
    """A spring that only pulls outwards, so that a maximum beyond the anchor is found as well."""

    def stiffness(self, stretch: Array, pull: Pull) -> Array:
        return self.loss.driver.xp.where(stretch < 0, super().stiffness(stretch, pull), 0.0)

    def given_up(self, search: Search[Pull]) -> Array:
        return self.loss.given_up(Search(search.lane.lane, *search[1:]))


def origins_of(loss: Loss, starts: Starts, lane: Lane) -> Origins | None:
    """None if the family has one start. The first of the `starts` is the estimate itself."""
    values, wanted = starts.frames.origin[..., 1:, :].T, starts.wanted[..., 1:].T
    if len(wanted) == 1:
        return None
    frame = Frame(*(x[:, None] for x in lane.frame))
    return Origins(loss.chart.coordinates(values, frame).swapaxes(0, 1), wanted)


def _is_admissible(slack: _Slack, s: _Branch, found: Solution) -> Array:
    """Whether the end of a search is a model that the likelihood-ratio test does not reject."""
    loss, lane, xp = slack.loss, s.pull.lane, slack.loss.driver.xp
    stretch = xp.minimum(slack.place(found.point, s.pull).value - s.pull.anchor, 0)
    rise = lane.scale * (found.value - s.best) - s.pull.stiffness / 2 * stretch**2
    allowed, _ = loss.conditions(loss.chart.values(found.point, lane.frame))
    # The same mixture with its parts in another order is not another branch.
    is_canonical = (loss.canonical(found.point, lane) == found.point).all(0)
    is_spike = lane.spikes & (found.outcome != MINIMUM)
    return (rise < s.z**2 / 2) & allowed & is_canonical & ~is_spike


def _on_a_higher_branch(slack: _Slack, s: _Branch) -> _Branch:
    """The state for one more walk, or with none left if no branch is higher than the last."""
    driver, xp = slack.loss.driver, slack.loss.driver.xp
    lower = slack.loss.chart.lower.astype(s.z.dtype)
    margin = by_precision(s.z, 1e-4, 3e-2)

    def challenge(state: tuple[_Branch, Array, Array]) -> tuple[_Branch, Array, Array]:
        s, least, is_higher = state
        points, wanted = s.origins
        is_next = wanted & (wanted.cumsum(0) == 1)
        start = slack.loss.canonical(xp.where(is_next[:, None], points, 0.0).sum(0), s.pull.lane)
        found = minimise(driver, slack, s.pull, start, lower)
        is_lower = s.pull.lane.scale * (least - found.value) > margin
        # The first search is on the branch of the last walk, and only sets the value to beat.
        wins = is_lower & ~is_next[0] & _is_admissible(slack, s, found)
        s = s._replace(
            point=xp.where(wins, found.point, s.point), origins=Origins(points, wanted & ~is_next)
        )
        return s, xp.where(wins | is_next[0], found.value, least), is_higher | wins

    tried = s._replace(
        pull=s.pull._replace(anchor=s.limit + s.z / s.pull.stiffness),
        origins=Origins(
            xp.concatenate([s.point[None], s.origins.points]),
            xp.concatenate([s.walks[None] > 0, s.origins.wanted]),
        ),
    )
    first = tried, xp.full_like(s.z, np.inf), xp.zeros(s.z.shape, bool)
    tried, _, is_higher = driver.iterate(lambda x: xp.any(x[0].origins.wanted, 0), challenge, first)
    anchor = xp.maximum(slack.place(tried.point, s.pull).value, s.limit)
    anchor += s.z / s.pull.stiffness
    return s._replace(
        pull=s.pull._replace(anchor=anchor), point=tried.point, walks=s.walks * is_higher
    )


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

    def advance(s: _Branch) -> _Branch:
        s = _on_a_higher_branch(slack, s)
        s = driver.where_needed(s.walks > 0, walk_again, s, s)
        return s._replace(walks=s.walks - 1)

    walks = xp.where(origins.wanted.sum(0) > 1, _MOST_WALKS, 0)
    first = _Branch(pull, z, best.value, point, origins, limit, walks)
    return driver.iterate(lambda s: (s.walks > 0) & xp.isfinite(s.limit), advance, first).limit
