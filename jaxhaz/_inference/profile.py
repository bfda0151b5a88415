"""Profile-likelihood intervals."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data.columns import Columns
from .._data.kernel import Driven, Integrals
from .._data.wrapper import run
from .._errors import warn
from .._families.altered import Shifted
from .._families.regression import restated
from .._model.chart import Frame
from .._model.layout import Layout
from .._numerics.bands import Side, critical_value
from .._numerics.derivatives import Jet, Quadratic, Vector
from .._numerics.drivers import Driver, lanes_first, lanes_last
from .._numerics.linalg import against, diagonal, hold, inverse
from .._numerics.newton import FLAT, MINIMUM, RUNNING, Search, minimise
from .._numerics.precision import by_precision, constant, is_traced, module_of, namespace
from .._numerics.tracing import Captured, type_of
from .._numerics.types import Array, Arrays, T
from .._results.fit import Fit, solved
from .._search import captured
from .._search.estimator import Estimator, Settings
from .._search.kernels import Varied, derivatives_of
from .._search.loss import Lane, Loss
from .._search.regression import Estimates, RegressionEstimator
from .._search.threshold import BelowFirstFailure, is_at_first_failure

_MAX_STEPS = 60
_STIFFNESS = 30.0  # Of the spring, relative to the curvature of the profile at the estimate.


class Interval(NamedTuple):
    """Confidence limits.

    Attributes:
        lower: The lower limit.
        upper: The upper limit.
    """

    lower: Array
    upper: Array


class _Given(NamedTuple):
    values: Array
    spread: Array
    correlation: Array  # Flattened.
    z: Array  # The critical value, with the sign of the side.
    inputs: Arrays  # Of the quantity.
    settings: Settings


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
    point: Array  # The farthest found within the interval.
    inside: Array
    outside: Array
    place: Array
    root: Array
    limit: Array  # NaN until it is known.


def _of_function(
    quantity: int | Captured, layout: Layout, free: Varied, log: bool,
    args: tuple[Jet, Arrays, Arrays], _: None,
) -> Quadratic:  # fmt: skip
    """`restoring` turns a regression on standardised terms back into the user's."""
    jet, inputs, restoring = args

    def measured(values: Vector) -> Array:
        model = layout.build(values)
        model = restated(model, *restoring) if restoring else model
        x = (
            layout.values(model)[quantity]
            if isinstance(quantity, int)
            else quantity(inputs, model)[0]
        )
        return (jnp.log(x) if log else jnp.asarray(x))[None]

    return derivatives_of(measured, jet, free)


@dataclasses.dataclass(frozen=True)
class _Sprung:
    """The loss, with a spring that pulls the quantity towards an anchor."""

    loss: Loss
    quantity: Callable[[Jet, Array | None], Quadratic]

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

    def advance(self, s: _Walk) -> _Walk:
        """Wherever spring and loss balance is exactly on the profile, and the tension there is
        the profile's slope, so Newton's method can move the anchor."""
        driver, anchor, z = self.loss.driver, s.pull.anchor, s.z
        xp, tolerance = driver.xp, by_precision(s.point, 1e-6, 3e-3)
        found = minimise(driver, self, s.pull, s.point, self.loss.chart.lower.astype(z.dtype))
        place = self.place(found.point, s.pull).value
        rise = s.pull.lane.scale * (found.value - s.best) - _STIFFNESS / 2 * (place - anchor) ** 2
        root, slope = xp.sqrt(2 * xp.maximum(rise, 0)), _STIFFNESS * (anchor - place)
        within, sound = root < z, (found.outcome == MINIMUM) | (found.outcome == FLAT)
        inside, outside = xp.where(within, anchor, s.inside), xp.where(within, s.outside, anchor)
        step = (z - root) * root / slope
        newton = anchor + step + slope * (z / root - 1) / _STIFFNESS
        safe = (newton > inside) & (newton < xp.minimum(outside, 3 * anchor))
        fallback = xp.where(outside < np.inf, (inside + outside) / 2, 2 * inside)

        limit = xp.where(sound & (abs(root - z) < tolerance), place + step, np.nan)
        # Never getting there, the quantity has met the edge of the domain, or has no end.
        open_ended = within & (outside == np.inf)
        at_edge = open_ended & sound & (xp.abs(place - s.place) < tolerance * 1e-3)
        endless = open_ended & (abs(root - s.root) < 10 * tolerance) & (place > anchor / 2)
        return s._replace(
            pull=s.pull._replace(anchor=xp.where(safe, newton, fallback)),
            steps=s.steps + 1,
            point=xp.where(within, found.point, s.point),
            inside=inside,
            outside=outside,
            place=place,
            root=root,
            limit=xp.where(endless, np.inf, xp.where(at_edge, place, limit)),
        )

    def reach(self, pull: _Pull, start: Array, best: Array, z: Array) -> Array:
        """How far the quantity goes before the signed root of the likelihood ratio reaches z."""

        def running(s: _Walk) -> Array:
            able = module_of(z).isfinite(s.best) & (s.pull.unit != 0)
            return (s.steps < _MAX_STEPS) & (s.limit != s.limit) & able

        zero = module_of(z).zeros_like(z)
        unknown = zero + np.inf, zero - 1, zero - 1, zero + np.nan
        first = _Walk(pull, z, best, zero, start, zero, *unknown)
        return self.loss.driver.iterate(running, self.advance, first).limit


@dataclasses.dataclass(frozen=True)
class _Profile(Driven[_Given, Array]):
    """One limit."""

    estimator: Estimator
    quantity: int | Captured  # A parameter's place, or a function of the model.
    logarithmic: bool
    at_first_failure: bool = False

    @property
    def honours(self) -> frozenset[str]:
        return self.estimator.honours

    @property
    def separable(self) -> bool:
        return self.estimator.separable

    @property
    def work(self) -> int:
        return self.estimator.work

    @property
    def integrals(self) -> Integrals:
        return self.estimator.integrals

    def length(self, rows: int) -> int:
        return self.estimator.length(rows)

    def _of_parameter(self, place: int, jet: Jet) -> Quadratic:
        xp, (value, slope, curve) = module_of(jet.value), (x[place] for x in jet)
        if self.logarithmic:
            value, slope, curve = xp.log(value), slope / value, curve / value - (slope / value) ** 2
        own = against(np.array(self.estimator.free) == place, jet.value)
        return Quadratic(value, xp.where(own, slope, 0.0), xp.where(own[:, None] & own, curve, 0.0))

    def drive(self, driver: Driver, columns: Columns, extras: _Given) -> Array:
        columns, given = constant((columns, extras))
        xp, chart, layout = driver.xp, self.estimator.chart, self.estimator.layout
        values, spread, correlation, (z,) = lanes_last(given[:4])
        correlation = correlation.reshape(len(values), *values.shape)
        own, restoring = given.settings, cast(Arrays, ())
        if isinstance(self.estimator, RegressionEstimator):
            # A covariate far from 0 makes a valley too narrow to follow.
            own = self.estimator.standardised(driver, columns, own)
            (mean, scale), found = own.targets, Estimates(values, spread, correlation)
            values, spread, correlation = self.estimator.estimates_for(driver, found, mean, scale)
            restoring = -mean / scale, 1 / scale
        loss = self.estimator.loss(driver, columns, own)
        if self.at_first_failure:
            chart = loss.chart = BelowFirstFailure(chart.domains, chart.free)

        def quantity(jet: Jet, member: Array | None) -> Quadratic:
            if isinstance(self.quantity, int) and not restoring:
                return self._of_parameter(self.quantity, jet)
            settings = self.quantity, layout, chart.free, self.logarithmic
            args = lanes_first(jet), *driver.of_members((given.inputs, restoring), member)
            return lanes_last(driver.map(_of_function, settings, args))

        size = lanes_last(loss.starts(own.fixed, values.T).frames.size[..., 0, :])
        lane = loss.lane(Frame(values, size))
        signed = against(np.array([domain.low < 0 for domain in chart.domains]), values)
        size = xp.where(signed & (spread > 0), spread * lane.scale**0.5, size)
        lane = lane._replace(frame=Frame(values, size))
        start = chart.coordinates(values, lane.frame)
        best = loss.derivatives(start, lane, xp.ones(z.shape, bool))

        centre, moves, _ = quantity(Jet(values, spread, xp.zeros_like(values)), lane.member)
        moves = xp.where(spread > 0, chart.widened(moves), 0.0)
        wald = (moves[:, None] * correlation * moves[None]).sum((0, 1))
        # On an edge there is no Wald error; the error with all else held is a scale all the same.
        folded = against(np.array([chart.domains[i].both for i in chart.free]), start)
        slopes = quantity(chart.jet(xp.where(folded, start + 0.3, start), lane.frame), lane.member)
        steepness = xp.abs(diagonal(best.hessian) * lane.scale) + (best.gradient * lane.scale) ** 2
        held = slopes.gradient**2 / steepness
        unit = xp.sign(z) * xp.sqrt(xp.maximum(wald, xp.where(held < np.inf, held, 0.0).max(0)))

        if columns.cluster is not None:
            # The ratio is scaled as the variance is (Rao and Scott 1984).
            naive = inverse(hold(best.hessian * lane.scale, chart.narrowed(spread) == 0))
            slope = xp.where(chart.narrowed(spread) > 0, slopes.gradient, 0.0)
            variance = (slope[:, None] * naive * slope[None]).sum((0, 1))
            z = z * xp.sqrt(xp.where(wald > 0, wald / variance, 1.0))
        pull = _Pull(lane, centre, unit, abs(z) * (1 + 1 / _STIFFNESS))
        reach = _Sprung(loss, quantity).reach(pull, start, best.value, abs(z))
        limit = centre + xp.where(unit == 0, 0.0, reach * unit)
        return xp.exp(limit) if self.logarithmic else limit


def profile_interval(
    fit: Fit[T],
    quantity: str | Callable[[T], ArrayLike],
    level: float = 0.95,
    *,
    positive: bool = False,
    side: Side = "both",
) -> Interval:
    """The values of a quantity that a likelihood-ratio test would not reject.

    A limit is at the end of the range if the likelihood never falls far enough, and NaN, with a
    warning, if the search fails.

    Args:
        fit: A fit, or a batch of them.
        quantity: A parameter's name, or a scalar JAX function of the model.
        level: The confidence of the limits.
        positive: Whether the function is positive, as a life or a hazard is. It is then searched on
            the log scale, where limits that span many powers of ten are found.
        side: "both", or "lower" or "upper" for a one-sided limit.
    """
    solved(fit).need_wald()
    layout, optimum = solved(fit).layout, solved(fit).optimum
    if not solved(fit).estimator.free:
        raise ValueError("Every parameter is fixed, so there is nothing to profile.")
    reach = critical_value(level, side)
    if not reach.min() > 0:
        raise ValueError("A one-sided profile limit needs a `level` above 0.5.")
    measured: int | Captured
    if isinstance(quantity, str):
        measured, inputs = layout.index(quantity), cast(Arrays, ())
        domain = layout.domains[measured]
        positive, ends = domain.low == 0 and not domain.closed, (domain.low, domain.high)
    else:
        measured, inputs = captured.quantity(quantity, layout, optimum)
        if type_of(measured.jaxpr.outvars[0]).shape:
            raise ValueError("A profile is of one number: the function must return a scalar.")
        ends = 0.0 if positive else -np.inf, np.inf
    profile = _Profile(solved(fit).estimator, measured, positive)
    correlation = optimum.correlation.reshape(*fit.shape, -1)
    settings = solved(fit).settings_again()
    corner = is_at_first_failure(solved(fit).estimator, optimum)

    def limit(z: float) -> Array:
        given = _Given(optimum.values, optimum.spread, correlation, np.array([z]), inputs, settings)
        found = run(profile, fit.data, given) if is_traced(corner) or not corner.all() else np.nan
        if isinstance(layout.blank, Shifted) and (is_traced(corner) or corner.any()):
            below = run(dataclasses.replace(profile, at_first_failure=True), fit.data, given)
            found = namespace(below).where(corner, below, found)
        return namespace(found).clip(found, *ends)

    found = {i: limit(z) for i, z in enumerate(reach * [-1, 1]) if np.isfinite(z)}
    like = next(iter(found.values()))
    lower, upper = (found.get(i, namespace(like).full_like(like, ends[i]))[()] for i in range(2))
    if not is_traced(like) and (failed := np.sum((np.isnan(lower) | np.isnan(upper)) & fit.ok)):
        message = f"{failed} profile intervals have a limit that was not found, and is NaN."
        warn(message + " If the function is positive, say so.")
    return Interval(lower, upper)
