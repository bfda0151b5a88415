"""Figures by which to judge a fit."""

from collections.abc import Callable, Sequence

import numpy as np

from .._data.lifetimes import Data, records
from .._errors import DataError, warn
from .._families.weibull import Exponential
from .._inference.goodness import cox_snell
from .._likelihood import empirical
from .._likelihood.empirical import POSITIONS
from .._model.contract import Trait, has, reads
from .._model.domains import Domain
from .._nonparametric import product_limit
from .._nonparametric.turnbull import turnbull
from .._numerics.bands import percent
from .._numerics.types import Array, Arrays
from .._results.fit import Fit, fit_of, solved
from .._search.likelihood import Likelihood
from .._search.problem import attempt
from ._common import DATA, Axes, axes, exits, first_entry, has_intervals, literal, single
from ._series import Series, hazard_before_entry, law_of, series_of

_MOST_POINTS, _MOST_WIDENINGS, _MOST_NARROWINGS = 2000, 7, 3


def _thinned(*columns: Array) -> Arrays:
    count = len(columns[0])
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))
    return tuple(x[shown] for x in columns)


def plotting_points(series: Series) -> Arrays:
    """Ages, and the fraction failed by each."""
    data, offset = series.data, solved(series.fit).estimator.objective.positions
    if data is None or not (data.event & (data.weight > 0)).any():
        return np.zeros(0), np.zeros(0)
    records(data).need_only()
    try:
        found = empirical.residuals(
            Exponential(1.0), data, POSITIONS["median"] if offset is None else offset
        )
        ages, failed = found.actual, found.probability
    except DataError:  # Intervals that overlap have no plotting positions.
        ages = np.unique(exits(data))
        failed = 1 - turnbull(data).survival(ages)
        new = (np.diff(failed, prepend=0) > 1e-9) & (failed < 1)
        ages, failed = ages[new], failed[new]
    if spent := hazard_before_entry(series):
        failed = 1 - (1 - failed) * np.exp(-spent)
    return _thinned(ages, failed)


def _of_regression(fit: Fit) -> Arrays:
    """Each failure's age, and its unit's quantile at the position of its Cox-Snell residual."""
    data = fit.data
    records(data).need_only()
    if has(fit.model, Trait.GROUPS) or records(data).has_spells:
        raise TypeError("Random effects and spells have no such figure. Use jh.plots.probability.")
    rows = np.flatnonzero(data.event & (data.weight > 0))
    spent = cox_snell(fit)
    curve = (turnbull if has_intervals(data) else product_limit.kaplan_meier)(spent)
    # A failure within an interval stands at its end, and an exact one halfway up its step.
    at = spent.upper[rows]
    before = np.where(at == spent.lower[rows], at * (1 - 1e-9), at)
    reached = np.exp(-first_entry(spent))
    failed = 1 - reached * (curve.survival(before) + curve.survival(at)) / 2
    fitted = fit.model.given(data[rows].covariates).quantile(np.where(failed < 1, failed, np.nan))
    return _thinned(data.upper[rows], fitted)


def _against_fitted(fit: Fit, ax: Axes, height: Callable[[Array, Array], Array]) -> None:
    several = bool(solved(fit).optimum.status.shape)
    if not several and (reads(solved(single(fit)).layout.blank) or has(fit.model, Trait.GROUPS)):
        ages, fitted = _of_regression(fit)
        ax.plot(ages, height(ages, fitted), "o", color=DATA, markersize=3.5, alpha=0.8)
        return
    for one in series_of(fit):
        ages, failed = plotting_points(one)
        y, color = height(ages, law_of(one).quantile(failed)), None if several else DATA
        ax.plot(ages, y, "o", color=color, markersize=3.5, alpha=0.8, label=literal(one.name))
    if several:
        ax.legend()


def quantiles(fit: Fit, ax: Axes | None = None) -> Axes:
    """Each failure's age against the fitted quantile at its plotting position.

    Args:
        fit: One fit, a regression, or a batch of a few.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    ax = axes(ax, xlabel="Actual age", ylabel="Fitted age")
    _against_fitted(fit, ax, lambda _, fitted: fitted)
    middle = float(np.mean(ax.get_xlim()))
    ax.axline((middle, middle), slope=1, linewidth=1.5)
    return ax


def residuals(fit: Fit, ax: Axes | None = None) -> Axes:
    """What `quantiles` leaves: the actual age less the fitted.

    Args:
        fit: One fit, a regression, or a batch of a few.
        ax: The Matplotlib axes to draw on; by default new ones.
    """
    ax = axes(ax, xlabel="Actual age", ylabel="Actual less fitted age")
    _against_fitted(fit, ax, np.subtract)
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


def _side(domain: Domain, value: Array, error: Array, reach: Array) -> Array:
    """Values from so many errors below the estimate to so many above, within the domain."""
    steps = error * np.linspace(-reach[0], reach[1], 81)
    if domain.low == 0 and domain.high > 1 and not domain.closed:
        return value * np.exp(np.clip(steps / value, -300, 300))
    least = domain.low if domain.edge == domain.low else domain.low + 1e-6
    low, high = np.clip(value + steps[[0, -1]], least, domain.high - 1e-6)
    return np.linspace(low, high, 81)


def _narrowed(y: np.ndarray, drop: Array, cut: float) -> np.ndarray:
    """Each column of a grid, shrunk to just hold the region, or else its own highest point."""
    is_inside = drop <= np.maximum(np.fmin.reduce(drop), cut)
    first, last = is_inside.argmax(0), len(y) - 1 - is_inside[::-1].argmax(0)
    low, high = np.take_along_axis(y, np.clip([first - 1, last + 1], 0, len(y) - 1), 0)
    return np.geomspace(low, high, len(y)) if (low > 0).all() else np.linspace(low, high, len(y))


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
    if fit.data is not None:
        records(fit.data).warn_if_clustered("A likelihood-ratio region")
    names = parameters or [layout.names[i] for i in free if not solved(fit).optimum.on_edge[i]][:2]
    limits = fit.confint(1 - (1 - max(levels)) ** 2.5)
    if len(names) != 2 or not all(
        np.diff(limits[layout.names[layout.index(name)]]) > 0 for name in names
    ):
        raise ValueError("Contours need two free parameters that are not on an edge.")
    domains = [layout.domains[layout.index(name)] for name in names]
    held = {name: x for i, (name, x) in enumerate(fit.params.items()) if i not in free}
    reach = np.full((2, 2), 1.25 * np.sqrt(-2 * np.log1p(-max(levels))))
    cut = -np.log1p(-max(levels))

    def fallen(x: Array, y: Array) -> Array:
        fixed = held | {names[0]: x, names[1]: y}
        return fit.loglik - fit_of(attempt(Likelihood(), layout.blank, fit.data, fixed)).loglik

    for _ in range(_MOST_WIDENINGS):
        centres = ((fit.params[name], fit.stderr[name]) for name in names)
        sides = [
            _side(domain, *centre, x)
            for domain, centre, x in zip(domains, centres, reach, strict=True)
        ]
        across, up = np.meshgrid(*sides)
        drop = fallen(across, up)
        cut_off = np.array([(x[[0, -1]] < cut).any(1) for x in (drop.T, drop)])
        cut_off[:, 0] &= [x[0] > domain.low for x, domain in zip(sides, domains, strict=True)]
        if not cut_off.any():
            break
        reach = np.where(cut_off, 1.6 * reach, reach)
    else:
        warn("The outer region is open: the data set no limit on that side.")
    # Where the two are closely correlated, the region is a ridge that a square grid breaks up.
    for _ in range(_MOST_NARROWINGS):
        if (drop < cut).sum(0).max() < len(up) / 3:
            drop = fallen(across, up := _narrowed(up, drop, cut))
    ax = axes(ax, xlabel=names[0], ylabel=names[1])
    scales = ["log" if x[-1] > 20 * x[0] > 0 else "linear" for x in sides]
    ax.set(xscale=scales[0], yscale=scales[1], xlim=sides[0][[0, -1]], ylim=sides[1][[0, -1]])
    cuts = {-np.log1p(-level): percent(level) for level in sorted(levels)}
    ax.clabel(ax.contour(across, up, drop, list(cuts), cmap="winter"), fmt=cuts)
    ax.plot(*(fit.params[name] for name in names), "+", color="black", markersize=10)
    return ax
