"""Profile-likelihood intervals."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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
from .._numerics.drivers import TRACED, Driver, lanes_first, lanes_last
from .._numerics.linalg import against, diagonal, hold, inverse
from .._numerics.precision import constant, epsilon, is_float, is_traced, module_of, namespace
from .._numerics.tracing import Captured, type_of
from .._numerics.types import Array, Arrays, Pair, T
from .._results.fit import Fit, solved
from .._search import captured
from .._search.estimator import Estimator, Settings
from .._search.kernels import Varied, derivatives_of
from .._search.regression import Estimates, RegressionEstimator
from .._search.threshold import BelowFirstFailure, first_exact_failure
from .profile_branches import farthest_reach, origins_of
from .profile_search import Probe, Pull, Sprung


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
    z: Array  # For each limit, the critical value with the sign of its side.
    inputs: Arrays  # Of the quantity.
    settings: Settings


def _of_function(
    quantity: int | Captured, layout: Layout, free: Varied,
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
        return jnp.asarray(x)[None]

    return derivatives_of(measured, jet, free)


def _logarithm(x: Quadratic) -> Quadratic:
    """Autodiff would square the value, which overflows long before the value does."""
    slope = x.gradient / x.value
    bend = x.hessian / x.value - slope[:, None] * slope[None]
    return Quadratic(module_of(x.value).log(x.value), slope, bend)


@dataclasses.dataclass(frozen=True)
class _Profile(Driven[_Given, Array]):
    """The limits, on a last axis."""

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

    def prepare(self, columns: Columns) -> Columns:
        return self.estimator.prepare(columns)

    def length(self, rows: int) -> int:
        return self.estimator.length(rows)

    def _of_parameter(self, place: int, jet: Jet) -> Quadratic:
        xp, (value, slope, curve) = module_of(jet.value), (x[place] for x in jet)
        own = against(np.array(self.estimator.free) == place, jet.value)
        return Quadratic(value, xp.where(own, slope, 0.0), xp.where(own[:, None] & own, curve, 0.0))

    def drive(self, driver: Driver, columns: Columns, extras: _Given) -> Array:
        columns, given = constant((columns, extras))
        xp, chart, layout = driver.xp, self.estimator.chart, self.estimator.layout
        values, spread, correlation, z = lanes_last(given[:4])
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
                found = self._of_parameter(self.quantity, jet)
            else:
                settings = self.quantity, layout, chart.free
                args = lanes_first(jet), *driver.of_members((given.inputs, restoring), member)
                found = lanes_last(driver.map(_of_function, settings, args))
            return _logarithm(found) if self.logarithmic else found

        starts = loss.starts(own.fixed, values.T)
        size = lanes_last(starts.frames.size[..., 0, :])
        lane = loss.lane(Frame(values, size))
        signed = against(np.array([domain.low < 0 for domain in chart.domains]), values)
        size = xp.where(signed & (spread > 0), spread * lane.scale**0.5, size)
        lane = lane._replace(frame=Frame(values, size))
        start = chart.coordinates(values, lane.frame)
        best = loss.derivatives(start, lane, xp.ones(lane.scale.shape, bool))

        centre, moves, _ = quantity(Jet(values, spread, xp.zeros_like(values)), lane.member)
        moves = xp.where(spread > 0, chart.widened(moves), 0.0)
        wald = (moves[:, None] * correlation * moves[None]).sum((0, 1))
        # On an edge there is no Wald error; the error with all else held is a scale all the same.
        folded = against(np.array([chart.domains[i].both for i in chart.free]), start)
        slopes = quantity(chart.jet(xp.where(folded, start + 0.3, start), lane.frame), lane.member)
        steepness = xp.abs(diagonal(best.hessian) * lane.scale) + (best.gradient * lane.scale) ** 2
        held = slopes.gradient**2 / steepness
        error = xp.sqrt(xp.maximum(wald, xp.where(held < np.inf, held, 0.0).max(0)))

        if columns.cluster is not None:
            # The ratio is scaled as the variance is (Rao and Scott 1984).
            naive = inverse(hold(best.hessian * lane.scale, chart.narrowed(spread) == 0))
            slope = xp.where(chart.narrowed(spread) > 0, slopes.gradient, 0.0)
            variance = (slope[:, None] * naive * slope[None]).sum((0, 1))
            z = z * xp.sqrt(xp.where(wald > 0, wald / variance, 1.0))

        sprung = Sprung(loss, quantity, self.logarithmic, isinstance(self.quantity, int))
        origins = origins_of(loss, starts, lane)
        errors = chart.narrowed(spread / xp.abs(chart.jet(start, lane.frame).slope))
        errors = xp.fmax(errors, steepness**-0.5)  # Of each coordinate.

        def limit(z: Array) -> Array:
            unit = xp.sign(z) * error
            pull = Pull.past(xp.abs(z), xp.abs(z), lane, centre, unit)
            reach = farthest_reach(sprung, pull, start, best, xp.abs(z), origins)
            found = centre + xp.where(unit == 0, 0.0, reach * unit)
            if not isinstance(self.quantity, int):
                # A survival is level at 1 before the estimated origin, yet it is not certain.
                probe = Probe(lane, start, xp.abs(2 * z * errors), centre, xp.sign(z))
                moves = driver.where_needed(unit == 0, sprung.moves, probe, unit != unit)
                found = xp.where(moves, np.nan, found)
            # An edge at 0 is otherwise missed by the rounding of that sum.
            return xp.where(xp.abs(found) < 8 * epsilon(found) * xp.abs(centre), 0.0, found)

        limits = lax.map(limit, z) if driver is TRACED else np.stack([limit(x) for x in z], -1)
        if isinstance(layout.blank, Shifted) and self.quantity == len(layout.names) - 1:
            return xp.minimum(limits, first_exact_failure(columns)[..., None])
        return xp.exp(limits) if self.logarithmic else limits


@jax.custom_jvp
def _with_no_derivative(limits: Array, causes: object) -> Array:
    """The search takes its inputs as constants, which would give a derivative of 0."""
    return limits


@_with_no_derivative.defjvp
def _(primals: tuple[Array, object], tangents: tuple[Array, object]) -> Pair:
    moves = sum(x.sum() for x in jax.tree.leaves(tangents[1]) if is_float(x))
    return primals[0], jnp.full_like(primals[0], np.nan) * jnp.asarray(moves, primals[0].dtype)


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
    warning, if the search fails. If the likelihood has several maxima, the interval spans the
    likely values near all those that the family's starts find. If it runs into a spike of an
    unbounded likelihood, a parameter's limit is the end of its range, and a function's is NaN. The
    range of an origin ends at the first failure. If it is estimated there, the test has two degrees
    of freedom, for the origin and for any function.

    Unlike Wald limits, these have no derivative: under `jax.grad` it is NaN.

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
    corner = solved(fit).is_at_first_failure
    z = np.array([-1, 1]) * np.asarray(reach)
    wanted = np.isfinite(z)
    given = _Given(optimum.values, optimum.spread, correlation, z[wanted], inputs, settings)
    found = run(profile, fit.data, given) if is_traced(corner) or not corner.all() else np.nan
    if isinstance(layout.blank, Shifted) and (is_traced(corner) or corner.any()):
        if not isinstance(measured, int) or measured == len(layout.names) - 1:
            # The ratio for such an origin has two degrees of freedom.
            given = given._replace(z=np.sign(given.z) * np.sqrt(-2 * np.log1p(-level)))
        below = run(dataclasses.replace(profile, at_first_failure=True), fit.data, given)
        found = namespace(below).where(corner[..., None], below, found)
    xp = namespace(found)
    limits = xp.where(wanted, xp.clip(found, *ends), xp.asarray(ends, xp.result_type(found)))
    if is_traced(causes := (optimum.values, inputs)):
        limits = _with_no_derivative(limits, causes)
    lower, upper = limits[..., 0][()], limits[..., 1][()]
    if not is_traced(limits) and (failed := np.sum(np.isnan(limits).any(-1) & fit.ok)):
        settled = positive or isinstance(quantity, str)
        hint = "" if settled else " If the function is positive, give `positive=True`."
        warn(
            f"{failed} profile intervals have a limit that was not found, and is NaN. The "
            f"likelihood may be unbounded there, or too flat to follow.{hint}"
        )
    return Interval(lower, upper)
