"""Probability plots, on the paper that makes the fitted family a straight line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import Formatter
from scipy.special import log_ndtr, ndtri_exp

from .._data.covariates import Table
from .._families.heavy_tailed import LogLogistic
from .._families.loglog import Loglog
from .._families.normal import LogNormal, Normal
from .._model.contract import typical_unit
from .._numerics.bands import Side
from .._numerics.types import Pair
from .._results.fit import Fit, solved
from ._common import DATA, Axes, axes, exits, literal, shade
from ._diagnostics import plotting_points
from ._series import Series, series_of

_PERCENTS = np.array([*10.0 ** np.arange(-10, 1), 3, 10, 30, 63.2, 90, 99, 99.99])
Scale = Callable[[np.ndarray], np.ndarray]


class _Paper(NamedTuple):
    ages: str
    height: tuple[Scale, Scale] | None = None  # From H, and back. None is the logarithm.


class _SparseTicks(Formatter):
    """Labels between the powers of ten, where the axis is short and they have room."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis is not None
        low, high = self.axis.get_view_interval()
        digits = "123456789" if high < 3 * low else "25" if high < 200 * low else ""
        return f"{x:g}" if f"{x:e}"[0] in digits else ""


def _of_positive(f: Scale) -> Scale:
    """Matplotlib also asks about places beyond the axis."""
    return lambda x: f(np.clip(x, 1e-30, 500))


_PROBIT = _of_positive(lambda x: -ndtri_exp(-x)), lambda z: -log_ndtr(-z)
_PAPERS: dict[type, _Paper] = {
    LogNormal: _Paper("log", _PROBIT),
    Normal: _Paper("linear", _PROBIT),
    LogLogistic: _Paper(
        "log", (_of_positive(lambda x: np.log(np.expm1(x))), lambda z: np.logaddexp(0, z))
    ),
    Loglog: _Paper(
        "log",
        (_of_positive(lambda x: np.log(np.log1p(x))), lambda z: np.expm1(np.exp(np.minimum(z, 6)))),
    ),
}


def _points(series: Series) -> Pair:
    """Ages, and the cumulative hazard by each, where the paper has a place for both."""
    ages, failed = plotting_points(series)
    shown = (ages > 0) & (failed < 1)
    return ages[shown], -np.log1p(-failed[shown])


def _span_in_use(series: Series, bottom: float, top: float, level: float) -> Pair:
    """The ages over which H rises from `bottom` to `top`, or nearly as far as it ever does."""
    ever = series.fit.cumulative_hazard(np.inf, level, given=series.given).value
    top = min(top, 0.99 * float(ever))
    shares = -np.expm1(-np.array([min(bottom, top / 10), top]))
    lives = series.fit.quantile(shares, level, given=series.given)
    first, last = np.clip(np.nan_to_num(lives.value), 1e-300, 1e300)
    # The band reaches to shorter and longer lives than the line does.
    return (
        np.clip(np.nan_to_num(lives.lower[0], nan=first), first / 1000, first),
        np.clip(np.nan_to_num(lives.upper[1], nan=last), last, 3 * last),
    )


def probability(
    fit: Fit,
    ax: Axes | None = None,
    *,
    by: str | None = None,
    given: Table | None = None,
    level: float = 0.95,
    side: Side = "both",
) -> Axes:
    """The data and the fit on probability paper.

    `LogNormal`, `Normal`, `LogLogistic` and `Loglog` have their own. Others are on Weibull paper.

    Args:
        fit: One fit, a regression, or a batch of a few.
        ax: The Matplotlib axes to draw on; by default new ones.
        by: A covariate, each of whose values gets a colour and a line. Other covariates are at
            their medians there. A family that takes no covariates is fitted to each group.
        given: For a regression, the conditions in use, which get a dashed line.
        level: The confidence of the limits, which are drawn for a single fit and for those in use.
        side: "both", or "lower" or "upper" for a one-sided limit on the share that has failed.
            So "upper" draws the lower limit on life.
    """
    in_use = [] if given is None else series_of(fit, given)
    try:
        tested = series_of(fit, by=by)
    except TypeError:
        if not in_use or by:
            raise
        tested = []  # Too many settings to show, so only those in use are.
    paper = _PAPERS.get(type(typical_unit(solved(fit).layout.blank)), _Paper("log"))
    ax, alone = axes(ax, xlabel="Age", ylabel="Percent failed"), len(tested + in_use) == 1
    points = [_points(one) for one in tested]
    heights = np.concatenate([[], *(y for _, y in points)])
    bottom, top = (heights.min() / 3, heights.max() * 3) if len(heights) else (0.005, 5.0)

    if in_use:  # What is wanted in use is an early life, such as B1.
        bottom = min(bottom, 0.007)

    for one, (ages, height) in zip(tested, points, strict=True):
        color = None
        if one.fit.ok and one.data is not None:
            span = ages if len(ages) else exits(one.data)
            t = np.geomspace(span.min() / 1.3, span.max() * (1 if alone else 1.3), 600)
            band = one.fit.cumulative_hazard(t, level, side=side, given=one.given)
            color = ax.plot(t, band.value, linewidth=2, label=literal(one.name))[0].get_color()
            if alone:
                shade(ax, t, band, color, None)
        name = "Data" if alone else None if color else literal(f"{one.name} (no fit)")
        ax.plot(ages, height, "o", color=DATA if alone else color, markersize=3.5, label=name)
    for one in in_use:
        t = np.geomspace(*_span_in_use(one, bottom, min(top, 20), level), 600)
        band = one.fit.cumulative_hazard(t, level, side=side, given=one.given)
        (line,) = ax.plot(t, band.value, "--", linewidth=2, label=literal(f"In use: {one.name}"))
        shade(ax, t, band, line.get_color(), None)

    ax.set_xscale(paper.ages)
    if paper.ages == "log":  # Plain numbers are short enough not to run into one another.
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(_SparseTicks())
    if paper.height is None:
        ax.set_yscale("log")
    else:
        ax.set_yscale("function", functions=paper.height)
    percents = np.where(_PERCENTS == 63.2, 50, _PERCENTS) if paper.height else _PERCENTS
    ax.set_yticks(-np.log1p(-percents / 100), [f"{p:g}" for p in percents])
    ax.set_yticks([], minor=True)
    ax.set_ylim(bottom, top if paper.height is None else top / 2)
    ax.legend(loc="upper left" if alone else "best", fontsize=None if alone else "small")
    return ax
