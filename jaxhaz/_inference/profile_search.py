"""Follow a profile of the likelihood from the estimate out to one limit."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.derivatives import Jet, Quadratic
from .._numerics.drivers import TRACED
from .._numerics.linalg import against, applied, hold, inverse
from .._numerics.newton import FLAT, MINIMUM, RUNNING, Search, Solution, minimise
from .._numerics.precision import by_precision, module_of
from .._numerics.types import Array
from .._search.loss import Lane, Loss

_MAX_STEPS = 60
_MAX_FAILURES = 8
_STIFFNESS = 30.0  # Of the spring, relative to the curvature of the profile at the estimate.


class _Pull(NamedTuple):
    """A spring on the quantity, which is measured in `unit`s from its estimate, the `centre`."""

    lane: Lane
    centre: Array
    unit: Array
    anchor: Array


class _Walk(NamedTuple):
    pull: _Pull
    z: Array
    best: Array
    steps: Array
    failures: Array  # Searches that neither found a minimum nor got any farther.
    crossed: Array  # Whether a point of the profile has been found outside the interval.
    point: Array  # The farthest found within the interval.
    inside: Array  # The anchor that is sought lies between these two.
    outside: Array
    place: Array
    root: Array
    limit: Array  # NaN until it is known.


class _Approach(NamedTuple):
    pull: _Pull
    z: Array
    best: Array
    point: Array
    tension: Array  # The slope of the profile.
    length: Array  # Of the last step, in standard errors. NaN once the method has failed.


class Probe(NamedTuple):
    """Steps of `radius` from the estimate, along each coordinate in turn."""

    lane: Lane
    start: Array
    radius: Array
    centre: Array
    sign: Array  # Of the change in the quantity that is looked for.


def _tolerance(like: Array) -> float:
    return by_precision(like, 1e-6, 3e-3)


@dataclasses.dataclass(frozen=True)
class Sprung:
    """The loss, with a spring that pulls the quantity towards an anchor."""

    loss: Loss
    quantity: Callable[[Jet, Array | None], Quadratic]
    logarithmic: bool  # Whether that is the logarithm of what was asked for.

    def place(self, u: Array, pull: _Pull) -> Quadratic:
        value, *slopes = self.quantity(self.loss.chart.jet(u, pull.lane.frame), pull.lane.member)
        return Quadratic(*(x / pull.unit for x in (value - pull.centre, *slopes)))

    def derivatives(self, u: Array, lane: _Pull, insist: Array) -> Quadratic:
        value, gradient, hessian = self.loss.derivatives(u, lane.lane, insist)
        place, stiffness = self.place(u, lane), _STIFFNESS / lane.lane.scale
        stretch, slope = place.value - lane.anchor, place.gradient
        return Quadratic(
            value + stiffness / 2 * stretch**2,
            gradient + stiffness * stretch * slope,
            hessian + stiffness * (slope[:, None] * slope[None] + stretch * place.hessian),
        )

    def canonical(self, u: Array, lane: _Pull) -> Array:
        return u

    def given_up(self, search: Search[_Pull]) -> Array:
        return np.array(RUNNING)

    def moves(self, probe: Probe) -> Array:
        """Whether a quantity that has no slope at the estimate changes nearby all the same."""
        xp, count = self.loss.driver.xp, len(probe.start)
        axes = against(np.arange(count), probe.start)

        def advance(state: tuple[Probe, Array, Array]) -> tuple[Probe, Array, Array]:
            p, tried, _ = state
            step = xp.where(axes == tried // 2, xp.where(tried % 2, p.radius, -p.radius), 0.0)
            u = xp.maximum(p.start + step, against(self.loss.chart.lower, step)).astype(step.dtype)
            value = self.quantity(self.loss.chart.jet(u, p.lane.frame), p.lane.member).value
            return p, tried + 1, p.sign * (value - p.centre) > 0

        first = probe, xp.zeros(probe.sign.shape, int), xp.zeros(probe.sign.shape, bool)
        return self.loss.driver.iterate(lambda s: (s[1] < 2 * count) & ~s[2], advance, first)[2]

    def _compliance(self, found: Solution, slope: Array, lane: Lane) -> Array:
        """How far the quantity follows a small move of the anchor, as a share of that move."""
        slope = self.loss.driver.xp.where(found.held, 0.0, slope)
        covariance = inverse(hold(found.hessian * lane.scale, found.held))
        return _STIFFNESS * (applied(covariance, slope) * slope).sum(0)

    def advance(self, s: _Walk) -> _Walk:
        """Wherever spring and loss balance is exactly on the profile, and the tension there is
        the profile's slope, so Newton's method can move the anchor."""
        driver, anchor, z = self.loss.driver, s.pull.anchor, s.z
        xp, tolerance = driver.xp, _tolerance(s.point)
        found = minimise(driver, self, s.pull, s.point, self.loss.chart.lower.astype(z.dtype))
        place, direction, _ = self.place(found.point, s.pull)
        rise = s.pull.lane.scale * (found.value - s.best) - _STIFFNESS / 2 * (place - anchor) ** 2
        root, slope = xp.sqrt(2 * xp.maximum(rise, 0)), _STIFFNESS * (anchor - place)
        within, sound = root < z, (found.outcome == MINIMUM) | (found.outcome == FLAT)
        inside, outside = xp.where(within, anchor, s.inside), xp.where(within, s.outside, anchor)
        step = (z - root) * root / slope
        newton = anchor + xp.where(
            found.outcome == MINIMUM,
            step / self._compliance(found, direction, s.pull.lane),
            step + slope * (z / root - 1) / _STIFFNESS,  # As if the root were a straight line.
        )
        safe = (newton > inside) & (newton < xp.minimum(outside, 3 * anchor))
        fallback = xp.where(outside < np.inf, (inside + outside) / 2, 2 * inside)

        # On a steep profile the quantity is settled long before the root is.
        settled = (abs(root - z) < tolerance**0.5) & (abs(step) < tolerance)
        limit = xp.where(sound & (settled | (abs(root - z) < tolerance)), place + step, np.nan)
        # Never getting there, the quantity has met the edge of the domain, or has no end.
        # A search that failed may have stopped short, and so does not show that there is a limit.
        crossed = s.crossed | (sound & ~within)
        open_ended = within & ~crossed
        at_edge = open_ended & sound & (xp.abs(place - s.place) < tolerance * 1e-3)
        # The root also stops changing as the walk converges, so the quantity must have moved on.
        moved = within & (place > anchor / 2) & (place > 1.05 * s.place)
        endless = open_ended & moved & (abs(root - s.root) < 10 * tolerance)
        if self.logarithmic:  # No search can go on where the quantity overflows or underflows.
            logarithm = xp.sign(s.pull.unit) * (s.pull.centre + place * s.pull.unit)
            endless |= within & (logarithm > by_precision(z, 650.0, 78.0))
        return s._replace(
            pull=s.pull._replace(anchor=xp.where(safe, newton, fallback)),
            steps=s.steps + 1,
            failures=s.failures + (~sound & ~moved),
            crossed=crossed,
            point=xp.where(within, found.point, s.point),
            inside=inside,
            outside=outside,
            place=place,
            root=root,
            limit=xp.where(endless, np.inf, xp.where(at_edge, place, limit)),
        )

    def _newton_step(self, s: _Approach, loss: Quadratic) -> _Approach:
        """To where the quadratic of the `loss` meets the limit's level, and is stationary in all
        but the quantity (Venzon and Moolgavkar 1988)."""
        scale, place = s.pull.lane.scale, self.place(s.point, s.pull)
        gradient, hessian, slope = loss.gradient * scale, loss.hessian * scale, place.gradient
        spring = _STIFFNESS * slope[:, None] * slope[None] - s.tension * place.hessian
        covariance = inverse(hessian + spring)
        relaxed, pulled = -applied(covariance, gradient), applied(covariance, slope)

        # The step is relaxed + force * pulled, so the level is a quadratic equation in the force.
        excess = scale * (loss.value - s.best) - s.z**2 / 2
        excess += ((gradient + applied(hessian, relaxed) / 2) * relaxed).sum(0)
        rate = ((gradient + applied(hessian, relaxed)) * pulled).sum(0)
        bend = (applied(hessian, pulled) * pulled).sum(0)
        force = -2 * excess / (rate + np.sqrt(rate**2 - 2 * bend * excess))
        step = relaxed + force * pulled

        point, length = s.point + step, np.sqrt(abs((applied(hessian, step) * step).sum(0)))
        allowed = (point > against(self.loss.chart.lower, point)) & (np.abs(step) < 1)
        # Steps that do not shrink quickly could end on another branch of the profile.
        converging = allowed.all(0) & (length < s.length / 2)
        return s._replace(
            pull=s.pull._replace(anchor=place.value + force / _STIFFNESS),
            point=point,
            tension=force - _STIFFNESS * (slope * step).sum(0),
            length=np.where(converging, length, np.nan),
        )

    def _directly(self, walk: _Walk, best: Quadratic) -> Array:
        """The limit if Newton's method goes straight to it, and otherwise NaN. One `advance` from
        there verifies it, so this only saves the passes over the rows that a whole walk takes."""
        driver, near = self.loss.driver, _tolerance(walk.point) ** 0.5

        def advance(s: _Approach) -> _Approach:
            insist = np.zeros(s.z.shape, bool)
            return self._newton_step(s, self.loss.derivatives(s.point, s.pull.lane, insist))

        zero = np.zeros_like(walk.z)
        first = _Approach(walk.pull, walk.z, walk.best, walk.point, zero, zero + np.inf)
        end = driver.iterate(lambda s: s.length > near, advance, self._newton_step(first, best))
        there = walk._replace(pull=end.pull, point=end.point)
        return driver.where_needed(
            end.length <= near, lambda s: self.advance(s).limit, there, walk.limit
        )

    def reach(
        self, lane: Lane, start: Array, best: Quadratic, centre: Array, unit: Array, z: Array
    ) -> Array:
        """How many `unit`s the quantity goes from its estimate, the `centre`, before the signed
        root of the likelihood ratio reaches z. `best` is the loss at `start`, its minimum."""

        def running(s: _Walk) -> Array:
            able = module_of(z).isfinite(s.best) & (s.pull.unit != 0)
            able &= (s.steps < _MAX_STEPS) & (s.failures < _MAX_FAILURES)
            return able & (s.limit != s.limit)

        pull = _Pull(lane, centre, unit, z * (1 + 1 / _STIFFNESS))
        zero = module_of(z).zeros_like(z)
        unknown = zero + np.inf, zero - 1, zero - 1, zero + np.nan
        first = _Walk(pull, z, best.value, zero, zero, zero != 0, start, zero, *unknown)
        if self.loss.driver is not TRACED:  # Traced, it would be one more kernel to compile.
            first = first._replace(limit=self._directly(first, best))
        return self.loss.driver.iterate(running, self.advance, first).limit
