"""Profile-likelihood intervals."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._data.columns import Columns
from .._data.wrapper import Kernel, run
from .._errors import FitWarning
from .._numerics.bands import Side, critical_value
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.linalg import diagonal
from .._numerics.newton import Outcome, minimise
from .._numerics.precision import by_precision, is_traced, namespace
from .._numerics.types import Array, T
from .._results.fit import Fit, solved
from .._search.estimator import Estimator, Settings
from .._search.search import Search

_MAX_STEPS = 60
_STIFFNESS = 30.0  # Of the spring, relative to the curvature of the profile at the estimate.


# The estimate, its errors and correlations; the critical value; and the fit's own settings.
_Extras = tuple[Array, Array, Array, Array, Settings]


class Interval(NamedTuple):
    """Confidence limits.

    Attributes:
        lower: The lower limit.
        upper: The upper limit.
    """

    lower: Array
    upper: Array


class _Search(NamedTuple):
    steps: Array
    point: Array  # The farthest found within the interval.
    pull: Array  # Where the spring is anchored, in standard errors from the estimate.
    inside: Array
    outside: Array
    place: Array
    root: Array
    limit: Array  # NaN until it is known.


def _walk(
    derivatives: Callable[..., Quadratic],
    g: Callable[..., Array],
    start: Array,
    lower: Array,
    scale: Array,
    z: Array,
) -> Array:
    """How far g rises before the signed root of the likelihood ratio reaches z.

    A spring pulls g towards an anchor. Wherever the two balance is exactly on the profile, and
    the tension there is the profile's slope, so Newton's method can move the anchor.
    """
    best, tolerance = derivatives(start).value, by_precision(start, 1e-6, 3e-3)

    def advance(s: _Search) -> _Search:
        def spring(u: Array) -> Array:
            return _STIFFNESS / 2 * (g(u) - s.pull) ** 2 / scale

        def pulled(u: Array) -> Quadratic:
            return jax.tree.map(
                jnp.add, derivatives(u), sum_derivatives(lambda v: spring(jnp.stack(v))[None], u)
            )

        found = minimise(pulled, s.point, lower)
        place = g(found.point)
        root = jnp.sqrt(2 * scale * jnp.maximum(found.value - spring(found.point) - best, 0))
        slope = _STIFFNESS * (s.pull - place)
        within = root < z
        sound = (found.outcome == Outcome.MINIMUM) | (found.outcome == Outcome.FLAT)
        inside, outside = jnp.where(within, s.pull, s.inside), jnp.where(within, s.outside, s.pull)
        step = (z - root) * root / slope
        newton = s.pull + step + slope * (z / root - 1) / _STIFFNESS
        fallback = jnp.where(outside < jnp.inf, (inside + outside) / 2, 2 * inside)
        pull = jnp.where(
            (newton > inside) & (newton < jnp.minimum(outside, 3 * s.pull)), newton, fallback
        )
        limit = jnp.where(sound & (jnp.abs(root - z) < tolerance), place + step, jnp.nan)
        # Never getting there, g has met the edge of the domain, or has no end.
        open_ended = within & (outside == jnp.inf)
        limit = jnp.where(
            open_ended & sound & (jnp.abs(place - s.place) < tolerance * 1e-3), place, limit
        )
        limit = jnp.where(
            open_ended & (jnp.abs(root - s.root) < 10 * tolerance) & (place > s.pull / 2),
            jnp.inf,
            limit,
        )
        return _Search(
            s.steps + 1,
            jnp.where(within, found.point, s.point),
            pull,
            inside,
            outside,
            place,
            root,
            limit,
        )

    zero = jnp.zeros_like(z)
    first = _Search(
        jnp.int32(0),
        start,
        z * (1 + 1 / _STIFFNESS),
        zero,
        zero + jnp.inf,
        zero - 1,
        zero - 1,
        zero + jnp.nan,
    )
    return lax.while_loop(
        lambda s: (s.steps < _MAX_STEPS) & jnp.isnan(s.limit) & jnp.isfinite(best), advance, first
    ).limit


@dataclasses.dataclass(frozen=True)
class _Profile(Kernel[_Extras, Array]):
    estimator: Estimator
    quantity: str | Callable[..., ArrayLike]
    logarithmic: bool

    @property
    def honours(self) -> frozenset[str]:
        return self.estimator.honours

    def __call__(self, columns: Columns, extras: _Extras) -> Array:
        columns, (values, spread, correlation, z, settings) = lax.stop_gradient((columns, extras))
        chart, objective = self.estimator.chart, self.estimator.objective
        rows = objective.prepare(chart.layout.blank, columns, settings.targets)
        scale, frame = objective.scale(rows), objective.frame(chart, values, rows)
        signed = np.array([domain.low < 0 for domain in chart.layout.domains])
        frame = frame._replace(
            size=jnp.where(signed & (spread > 0), spread * scale**0.5, frame.size)
        )
        start = chart.coordinates(values, frame)

        def derivatives(u: Array) -> Quadratic:
            return Search(chart, objective, rows, scale, settings.penalty).derivatives(u, frame)

        def measured(values: Array) -> Array:
            x = (
                values[chart.layout.index(self.quantity)]
                if isinstance(self.quantity, str)
                else self.quantity(chart.layout.exposed(values))
            )
            if jnp.shape(x):
                raise ValueError("A profile is of one number: the function must return a scalar.")
            return jnp.log(x) if self.logarithmic else jnp.asarray(x)

        def at(u: Array) -> Array:
            return measured(jnp.stack(chart.values(u, frame)))

        # On an edge there is no Wald error; the error with all else held is a scale all the same.
        centre, moves = at(start), jnp.where(spread > 0, jax.jacfwd(measured)(values) * spread, 0.0)
        folded = np.array([chart.layout.domains[i].both for i in chart.free])
        held = jax.jacfwd(at)(start + 0.3 * folded.astype(start.dtype)) ** 2 / jnp.abs(
            diagonal(derivatives(start).hessian) * scale
        )
        wald = moves @ correlation.reshape(len(values), -1) @ moves
        unit = jnp.sqrt(jnp.maximum(wald, jnp.where(jnp.isfinite(held), held, 0.0).max()))

        def side(sign: Array) -> Array:
            lower = chart.lower.astype(start.dtype)
            reach = _walk(
                derivatives, lambda u: sign * (at(u) - centre) / unit, start, lower, scale, z[0]
            )
            return centre + sign * jnp.where(unit == 0, 0.0, reach * unit)

        limits = jax.vmap(side)(jnp.array([-1, 1], start.dtype))
        return jnp.exp(limits) if self.logarithmic else limits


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
    if isinstance(quantity, str):
        domain = layout.domains[layout.index(quantity)]
        positive = domain.low == 0 and not domain.closed
    if not solved(fit).estimator.free:
        raise ValueError("Every parameter is fixed, so there is nothing to profile.")
    reach = critical_value(level, side)
    if not reach.min() > 0:
        raise ValueError("A one-sided profile limit needs a `level` above 0.5.")
    z = reach.min(keepdims=True)
    extras = (
        optimum.values,
        optimum.spread,
        optimum.correlation.reshape(*fit.shape, -1),
        z,
        solved(fit).settings_again(),
    )
    limits = run(_Profile(solved(fit).estimator, quantity, positive), fit.data, extras)
    limits = namespace(limits).where(
        reach < np.inf, limits, np.array([0 if positive else -np.inf, np.inf], limits.dtype)
    )
    if isinstance(quantity, str):
        limits = namespace(limits).clip(limits, domain.low, domain.high)
    if not is_traced(limits) and (failed := np.sum(np.isnan(limits).any(-1) & fit.ok)):
        message = f"{failed} profile intervals have a limit that was not found, and is NaN."
        warnings.warn(message + " If the function is positive, say so.", FitWarning, stacklevel=2)
    return Interval(limits[..., 0][()], limits[..., 1][()])
