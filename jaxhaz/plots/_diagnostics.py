"""Figures by which to judge a fit."""

from collections.abc import Sequence

import numpy as np

from .._data.lifetimes import Data, records
from .._errors import DataError
from .._likelihood import empirical
from .._likelihood.empirical import POSITIONS
from .._nonparametric import product_limit
from .._nonparametric.turnbull import turnbull
from .._numerics.bands import Side
from .._numerics.types import Array
from .._results.fit import Fit, fit_of, solved
from .._search.likelihood import Likelihood
from .._search.problem import attempt
from ._common import DATA, Axes, axes, exits, literal, shade, single, title

_PERCENTS = (1e-4, 1e-3, 0.01, 0.1, 1, 3, 10, 30, 63.2, 90, 99, 99.99)
_MOST_POINTS = 2000


def _points(fit: Fit) -> tuple[Array, Array]:
    """Ages, and the fraction failed by each."""
    records(fit.data).need_only()
    try:
        offset = solved(fit).estimator.objective.positions
        found = empirical.residuals(
            fit.model, fit.data, POSITIONS["median"] if offset is None else offset
        )
        ages, failed = found.actual, found.probability
    except DataError:  # Intervals that overlap have no plotting positions.
        ages = np.unique(exits(fit.data))
        failed = 1 - turnbull(fit.data).survival(ages)
        new = (np.diff(failed, prepend=0) > 1e-9) & (failed < 1)
        ages, failed = ages[new], failed[new]
    # With late entry the data show only those who reached the first entry.
    start = fit.data.entry[fit.data.weight > 0].min()
    failed = 1 - (1 - failed) * (fit.model.survival(start) if start else 1)
    shown = np.unique(np.linspace(0, len(ages) - 1, min(len(ages), _MOST_POINTS)).astype(int))
    return ages[shown], failed[shown]


def _scatter(ax: Axes, x: Array, y: Array, label: str | None = None) -> None:
    ax.plot(x, y, "o", color=DATA, markersize=3.5, alpha=0.8, label=label)


def probability(
    fit: Fit, ax: Axes | None = None, *, level: float = 0.95, side: Side = "both"
) -> Axes:
    """The data and the fit on Weibull paper, where a Weibull is a straight line.

    Args:
        fit: One fit.
        ax: The Matplotlib axes to draw on; by default new ones.
        level: The confidence of the limits.
        side: "both", or "lower" or "upper" for a one-sided limit.
    """
    ages, failed = _points(single(fit))
    ax = axes(ax, xlabel="Age", ylabel="Percent failed")
    height, ages = -np.log1p(-failed[ages > 0]), ages[ages > 0]
    span = ages if len(ages) else exits(fit.data)
    t = np.geomspace(span.min() / 1.3, span.max(), 600)
    band = fit.cumulative_hazard(t, level, side=side)
    _scatter(ax, ages, height, label="Data")
    (line,) = ax.plot(t, band.value, linewidth=2, label=literal(title(fit)))
    shade(ax, t, band, line.get_color(), None)
    ax.set(xscale="log", yscale="log")
    ax.set_yticks(-np.log1p(-np.array(_PERCENTS) / 100), [f"{p:g}" for p in _PERCENTS])
    ax.set_yticks([], minor=True)
    ax.set_ylim(height.min(initial=0.5) / 3, height.max(initial=1e-9) * 3)
    ax.legend(loc="upper left")
    return ax


def quantiles(fit: Fit, ax: Axes | None = None) -> Axes:
    """Each failure's age against the fitted quantile at its plotting position.

    Args:
        fit: One fit.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    ages, failed = _points(single(fit))
    ax = axes(ax, xlabel="Actual age", ylabel="Fitted age")
    _scatter(ax, ages, fit.model.quantile(failed))
    middle = float(ages.mean())
    ax.axline((middle, middle), slope=1, linewidth=1.5)
    return ax


def residuals(fit: Fit, ax: Axes | None = None) -> Axes:
    """What `quantiles` leaves: the actual age less the fitted.

    Args:
        fit: One fit.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    ages, failed = _points(single(fit))
    ax = axes(ax, xlabel="Actual age", ylabel="Actual less fitted age")
    _scatter(ax, ages, ages - fit.model.quantile(failed))
    ax.axhline(0, linewidth=1.5)
    return ax


def total_time_on_test(data: Data, ax: Axes | None = None) -> Axes:
    """Above the diagonal the hazard rises, below it falls, and below then above is a bathtub.

    Args:
        data: `Lifetimes`, or bare failure times.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    points = product_limit.total_time_on_test(data)
    ax = axes(ax, xlabel="Share of the failures", ylabel="Share of the time on test")
    ax.plot([0, 1], [0, 1], color=DATA, linestyle="--", linewidth=1, label="Constant hazard")
    ax.plot(points.failed.T, points.time_on_test.T, linewidth=2)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="lower right")
    return ax


def contours(
    fit: Fit,
    ax: Axes | None = None,
    *,
    parameters: Sequence[str] | None = None,
    levels: Sequence[float] = (0.5, 0.9, 0.95, 0.99),
) -> Axes:
    """Likelihood-ratio confidence regions for two parameters, with any others refitted.

    Args:
        fit: One fit, by maximum likelihood.
        ax: The Matplotlib axes to draw on; by default new ones.
        parameters: Two names; by default the first two that are free.
        levels: The confidence of each region.
    """
    layout, free = solved(single(fit)).layout, solved(fit).estimator.free
    if solved(fit).is_penalised:
        raise TypeError("Contours cannot take a penalty into account. Use jh.profile_interval.")
    names = parameters or [layout.names[i] for i in free if not solved(fit).optimum.on_edge[i]][:2]
    limits = fit.confint(1 - (1 - max(levels)) ** 2.5)
    if len(names) != 2 or not all(
        np.diff(limits[layout.names[layout.index(name)]]) > 0 for name in names
    ):
        raise ValueError("Contours need two free parameters that are not on an edge.")
    sides = []
    for name in names:
        (low, high), value, domain = (
            limits[name],
            fit.params[name],
            layout.domains[layout.index(name)],
        )
        if domain.closed and domain.low == 0:
            low, high = (
                np.maximum(value - 5 * fit.stderr[name], 0),
                np.minimum(value + 6 * fit.stderr[name], domain.high * 0.999),
            )
        sides.append((np.geomspace if low > 0 and high > 20 * low else np.linspace)(low, high, 51))
    grid = dict(zip(names, np.meshgrid(*sides), strict=True))
    held = {name: x for i, (name, x) in enumerate(fit.params.items()) if i not in free}
    drop = fit.loglik - fit_of(attempt(Likelihood(), layout.blank, fit.data, held | grid)).loglik
    ax = axes(ax, xlabel=names[0], ylabel=names[1])
    cuts = {-np.log1p(-level): f"{level:.0%}" for level in sorted(levels)}
    ax.clabel(ax.contour(*sides, drop, list(cuts), cmap="winter"), fmt=cuts)
    ax.plot(*(fit.params[name] for name in names), "+", color="black", markersize=10)
    ax.set(
        **{
            f"{axis}scale": "log" if x[-1] > 20 * x[0] > 0 else "linear"
            for axis, x in zip("xy", sides, strict=True)
        }
    )
    return ax
