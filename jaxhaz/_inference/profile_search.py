"""Follow a profile of the likelihood from the estimate out to one limit."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.derivatives import Jet, Quadratic
from .._numerics.drivers import TRACED
from .._numerics.linalg import against, applied, hold, inverse
from .._numerics.newton import FLAT, MINIMUM, RUNNING, STUCK, Search, Solution, minimise
from .._numerics.newton_step import select
from .._numerics.precision import by_precision, module_of
from .._numerics.types import Array, Pair
from .._search.loss import Lane, Loss

_MAX_STEPS = 60
_MAX_FAILURES = 8
_STIFFNESS = 30.0  # Of the spring, relative to the curvature of the profile at the estimate.
_STIFFEST = 3e4
_BESIDE_A_SPIKE = 0.02  # In standard errors.


class Pull(NamedTuple):
    """A spring on the quantity, which is measured in `unit`s from its estimate, the `centre`."""

    lane: Lane
    centre: Array
    unit: Array
    anchor: Array
    stiffness: Array

    @classmethod
    def past(cls, place: Array, z: Array, lane: Lane, centre: Array, unit: Array) -> "Pull":
        """The spring that would balance at `place`, if the profile's slope there were z."""
        return cls(lane, centre, unit, place + z / _STIFFNESS, 0 * z + _STIFFNESS)


class _Walk(NamedTuple):
    pull: Pull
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
    end_of_range: Array  # The nearest anchor at which a parameter has overflowed.
    spike: Array  # The nearest anchor from which a search has gone up a spike of the likelihood.
    limit: Array  # NaN until it is known.


class _Balance(NamedTuple):
    point: Array
    place: Array
    root: Array  # The signed root of the likelihood ratio.
    slope: Array
    step: Array  # From `place` to the limit, if the root were a straight line.
    newton: Array  # The next anchor.
    sound: Array
    out_of_range: Array
    up_a_spike: Array


class _Approach(NamedTuple):
    pull: Pull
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


def _stiffened(s: _Walk, at: _Balance) -> _Walk:
    """The walk from this balance, with a stiffer spring, and with no bracket beyond it."""
    xp, stiffness = module_of(s.z), 10 * s.pull.stiffness
    inside = at.place + at.slope / stiffness
    anchor = inside + xp.minimum(at.step, 0.1 * at.place)
    return s._replace(
        pull=s.pull._replace(anchor=anchor, stiffness=stiffness),
        crossed=xp.zeros_like(s.crossed),
        inside=inside,
        outside=xp.full_like(inside, np.inf),
    )


def _first_walk(pull: Pull, start: Array, best: Array, z: Array) -> _Walk:
    zero = module_of(z).zeros_like(z)
    unknown = zero + np.inf, zero - 1, zero - 1, zero + np.inf, zero + np.inf, zero + np.nan
    return _Walk(pull, z, best, zero, zero, zero != 0, start, zero, *unknown)


@dataclasses.dataclass(frozen=True)
class Sprung:
    """The loss, with a spring that pulls the quantity towards an anchor."""

    loss: Loss
    quantity: Callable[[Jet, Array | None], Quadratic]
    logarithmic: bool  # Whether that is the logarithm of what was asked for.
    is_parameter: bool = False

    def place(self, u: Array, pull: Pull) -> Quadratic:
        value, *slopes = self.quantity(self.loss.chart.jet(u, pull.lane.frame), pull.lane.member)
        return Quadratic(*(x / pull.unit for x in (value - pull.centre, *slopes)))

    def stiffness(self, stretch: Array, pull: Pull) -> Array:
        return pull.stiffness / pull.lane.scale

    def derivatives(self, u: Array, lane: Pull, insist: Array) -> Quadratic:
        value, gradient, hessian = self.loss.derivatives(u, lane.lane, insist)
        place = self.place(u, lane)
        stretch, slope = place.value - lane.anchor, place.gradient
        stiffness = self.stiffness(stretch, lane)
        return Quadratic(
            value + stiffness / 2 * stretch**2,
            gradient + stiffness * stretch * slope,
            hessian + stiffness * (slope[:, None] * slope[None] + stretch * place.hessian),
        )

    def canonical(self, u: Array, lane: Pull) -> Array:
        return u

    def given_up(self, search: Search[Pull]) -> Array:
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

    def _compliance(self, found: Solution, slope: Array, pull: Pull) -> Array:
        """How far the quantity follows a small move of the anchor, as a share of that move."""
        slope = self.loss.driver.xp.where(found.held, 0.0, slope)
        covariance = inverse(hold(found.hessian * pull.lane.scale, found.held))
        return pull.stiffness * (applied(covariance, slope) * slope).sum(0)

    def _is_out_of_range(self, u: Array, lane: Lane) -> Array:
        """Whether a parameter is about to overflow or underflow, so that no search can go on."""
        chart, most = self.loss.chart, by_precision(u, 1e300, 1e36)
        return chart.is_extreme(chart.values(u, lane.frame), 1 / most, most)

    def _balance(self, s: _Walk) -> _Balance:
        """Wherever spring and loss balance is exactly on the profile, and the tension there is
        the profile's slope, so Newton's method can move the anchor."""
        driver, xp, pull, z = self.loss.driver, self.loss.driver.xp, s.pull, s.z
        found = minimise(driver, self, pull, s.point, self.loss.chart.lower.astype(z.dtype))
        place, direction, _ = self.place(found.point, pull)
        slope = pull.stiffness * (pull.anchor - place)
        rise = pull.lane.scale * (found.value - s.best) - slope * (pull.anchor - place) / 2
        root = xp.sqrt(2 * xp.maximum(rise, 0))
        step = (z - root) * root / slope
        newton = pull.anchor + xp.where(
            found.outcome == MINIMUM,
            step / self._compliance(found, direction, pull),
            step + slope * (z / root - 1) / pull.stiffness,  # As if the root were a straight line.
        )
        out_of_range = self._is_out_of_range(found.point, pull.lane)
        sound = ((found.outcome == MINIMUM) | (found.outcome == FLAT)) & ~out_of_range
        spiked = pull.lane.spikes & (found.outcome == STUCK) & (root < z)
        return _Balance(found.point, place, root, slope, step, newton, sound, out_of_range, spiked)

    def _is_endless(self, s: _Walk, at: _Balance, moved: Array) -> Array:
        """Whether the profile stays within the interval however far it is followed."""
        # The root also stops changing as the walk converges, so the quantity must have moved on.
        is_level = moved & (module_of(s.z).abs(at.root - s.root) < 10 * _tolerance(s.z))
        # Some laws are reached only as a parameter leaves the range of floating point.
        is_near_end = at.sound & (at.root < s.z) & (s.pull.anchor > 0.6 * s.end_of_range)
        is_levelling = is_near_end & (at.step > at.place) & (at.newton > s.end_of_range)
        endless = ~s.crossed & (is_level | is_levelling)
        if not self.logarithmic:
            return endless
        logarithm = module_of(s.z).sign(s.pull.unit) * (s.pull.centre + at.place * s.pull.unit)
        return endless | ((at.root < s.z) & (logarithm > by_precision(s.z, 650.0, 78.0)))

    def advance(self, s: _Walk) -> _Walk:
        xp, anchor, z, at = self.loss.driver.xp, s.pull.anchor, s.z, self._balance(s)
        too_far = at.out_of_range | at.up_a_spike
        within, tolerance = (at.root < z) & ~too_far, _tolerance(z)
        inside, outside = xp.where(within, anchor, s.inside), xp.where(within, s.outside, anchor)
        safe = (at.newton > inside) & (at.newton < xp.minimum(outside, 3 * anchor)) & ~too_far
        fallback = xp.where(outside < np.inf, (inside + outside) / 2, 2 * inside)

        # On a steep profile the quantity is settled long before the root is.
        settled = (xp.abs(at.root - z) < tolerance**0.5) & (xp.abs(at.step) < tolerance)
        settled |= xp.abs(at.root - z) < tolerance
        limit = xp.where(at.sound & settled, at.place + at.step, np.nan)
        # Never getting there, the quantity has met the edge of the domain, or has no end.
        # A search that failed may have stopped short, and so does not show that there is a limit.
        crossed, on_profile = s.crossed | (at.sound & ~within), at.sound & within
        at_edge = on_profile & ~crossed & (xp.abs(at.place - s.place) < tolerance * 1e-3)
        moved = within & (at.place > anchor / 2) & (at.place > 1.05 * s.place)
        limit = xp.where(self._is_endless(s, at, moved), np.inf, xp.where(at_edge, at.place, limit))
        failed = ~at.sound & ~moved & ~at.up_a_spike
        spike = xp.where(at.up_a_spike, anchor, s.spike)
        # The interval runs into a spike, where a parameter can be anything. A function may not be.
        meets_spike = (spike == outside) & (outside < inside + _BESIDE_A_SPIKE)
        limit = xp.where(meets_spike & self.is_parameter, np.inf, limit)
        s = s._replace(
            spike=spike,
            pull=s.pull._replace(anchor=xp.where(safe, at.newton, fallback)),
            steps=s.steps + 1,
            failures=xp.where(meets_spike, _MAX_FAILURES, s.failures + failed),
            crossed=crossed,
            point=xp.where(within, at.point, s.point),
            inside=inside,
            outside=outside,
            place=at.place,
            root=at.root,
            end_of_range=xp.where(at.out_of_range, anchor, s.end_of_range),
            limit=limit,
        )
        # The spring has slipped over a hump of the profile, or on to a lower branch.
        slipped = on_profile & crossed & (at.newton > outside) & (outside < 1.02 * inside)
        return select(slipped & (s.pull.stiffness < _STIFFEST), _stiffened(s, at), s)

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

    def _walked(self, first: _Walk) -> Pair:
        def running(s: _Walk) -> Array:
            able = module_of(s.z).isfinite(s.best) & (s.pull.unit != 0)
            able &= (s.steps < _MAX_STEPS) & (s.failures < _MAX_FAILURES)
            return able & (s.limit != s.limit)

        end = self.loss.driver.iterate(running, self.advance, first)
        return end.limit, end.point

    def reach(self, pull: Pull, start: Array, best: Array, z: Array) -> Pair:
        """How many units the quantity goes from its estimate before the signed root of the
        likelihood ratio reaches z, on the branch of the profile that `start` is near. With it
        comes the last point of that branch that was within the interval."""
        return self._walked(_first_walk(pull, start, best, z))

    def reach_from_estimate(self, pull: Pull, estimate: Array, best: Quadratic, z: Array) -> Pair:
        """The same from the `estimate`, where the loss is `best`."""
        first = _first_walk(pull, estimate, best.value, z)
        if self.loss.driver is not TRACED:  # Traced, it would be one more kernel to compile.
            first = first._replace(limit=self._directly(first, best))
        return self._walked(first)
