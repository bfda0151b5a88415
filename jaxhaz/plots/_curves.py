"""A model's curves, with bands, over what the data alone say."""

import numpy as np
from matplotlib.lines import Line2D

from .._data.covariates import Table
from .._data.lifetimes import Lifetimes, records
from .._errors import DataError, FitError
from .._model.base import Model
from .._nonparametric.curve import Curve, last_age_seen
from .._nonparametric.grid import grid_hazard
from .._nonparametric.product_limit import kaplan_meier
from .._nonparametric.turnbull import turnbull
from .._numerics.bands import Side
from .._numerics.precision import as_real
from .._numerics.types import Array, Values
from .._results.fit import Fit
from ._common import (
    DATA,
    Axes,
    axes,
    exits,
    first_entry,
    has_intervals,
    literal,
    name_of_limits,
    shade,
    title,
)
from ._series import Series, hazard_before_entry, series_of

_POINTS, _MOST_BANDS = 600, 4


def empirical(data: Lifetimes, curve: str) -> tuple[Curve | None, str]:
    if curve == "hazard":
        try:
            return grid_hazard(data, method="graphical"), "Data, in cells"
        except (DataError, FitError):  # Intervals that overlap have no cells.
            return None, ""
    return (
        (turnbull(data), "Turnbull")
        if has_intervals(data)
        else (kaplan_meier(data), "Kaplan-Meier")
    )


def _special_data(ax: Axes, data: Lifetimes, curve: str) -> None:
    columns = records(data).columns
    if columns.exposure is None or curve != "hazard":
        ax.plot([], [], " ", color=DATA, label="These data have no such curve of their own")
        return
    rows = (columns.exposure > 0) & (data.weight > 0)
    rates = columns.filled("deaths")[rows] / columns.exposure[rows]
    middles = (data.lower + data.upper)[rows] / 2
    ax.plot(middles, rates, "o", color=DATA, markersize=3.5, label="Deaths over exposure")


def _draw_data(ax: Axes, series: Series, curve: str, t: Array, named: bool) -> Line2D | None:
    if (data := series.data) is None:
        return None
    if records(data).special:
        if named:
            _special_data(ax, data, curve)
        return None
    estimate, name = empirical(data, curve)
    if estimate is None:
        return None
    values = getattr(estimate, curve)(t)
    if curve != "hazard" and (spent := hazard_before_entry(series)):
        values = values * np.exp(-spent) if curve == "survival" else values + spent
        values = np.where(t < first_entry(data), np.nan, values)
    return ax.plot(t, values, color=DATA, linewidth=1.1, label=name if named else None)[0]


def _last_age(subject: Fit | Model | Curve) -> float:
    if isinstance(subject, Fit):
        return float(exits(subject.data).max())
    if isinstance(subject, Curve):
        return float(last_age_seen(subject))
    ages = np.asarray(subject.quantile(np.array([0.99, 0.9, 0.5, 0.1, 0.01])))
    return float(next(iter(ages[np.isfinite(ages)]), 1.0))


def _untested_life(one: Series) -> float:
    """Under conditions that the data do not hold, lives may be far longer than any seen."""
    return float(np.nan_to_num(one.fit.quantile(0.9, given=one.given).value, posinf=0))


def _limit_height(ax: Axes, lines: list[Array], fresh: bool) -> None:
    """Show all of a bounded curve, but only the foot of one that runs to infinity."""
    tops = []
    for y in lines:
        finite = np.asarray(y)[np.isfinite(y)]
        if finite.any():
            tops.append(min(1.1 * finite.max(), 2.5 * np.quantile(finite[finite > 0], 0.85)))
    ax.set_ylim(0, max([*tops, 0 if fresh else ax.get_ylim()[1]]) or 1)


def _draw(
    curve: str,
    subject: Fit | Model | Curve,
    ax: Axes | None,
    t: Values | None,
    label: str | None,
    level: float,
    data: bool,
    side: Side,
    given: Table | None,
) -> Axes:
    names = {"survival": "Survival", "hazard": "Hazard", "cumulative_hazard": "Cumulative hazard"}
    if not isinstance(subject, Fit | Model | Curve):
        raise TypeError(f"Plot a fit, a model or a nonparametric estimate, not {subject!r:.60}.")
    parts = series_of(subject, given) if isinstance(subject, Fit) else []
    if given is not None and not isinstance(subject, Fit):
        raise TypeError("`given` needs a fit. For a model, plot `model.given(...)`.")
    ax = axes(ax, xlabel="Age", ylabel=names[curve])
    fresh, lines, alone = not ax.lines, [], len(parts) < 2
    if t is None:
        last = max([_last_age(subject), *(_untested_life(x) for x in parts if x.data is None)])
        t = np.linspace(0, last, _POINTS + 1)[1:]
    t = np.asarray(as_real(t), float)
    if not parts:
        lines.append(getattr(subject, curve)(t))
        if np.shape(lines[-1]) != t.shape:
            raise TypeError("Plot one model or estimate at a time, on the same axes.")
        ax.plot(t, lines[-1], linewidth=2, label=literal(label or title(subject)))
    for one in parts:
        beneath = None
        if data and (alone or curve != "hazard"):
            beneath = _draw_data(ax, one, curve, t, named=alone)
        band = getattr(one.fit, curve)(t, level, side=side, given=one.given)
        name = f"{label}: {one.name}" if label and not alone else label or one.name
        (line,) = ax.plot(t, band.value, linewidth=2, label=literal(name))
        lines += [band.value] if beneath is None else [np.asarray(beneath.get_ydata()), band.value]
        if beneath is not None and not alone:
            beneath.set_color(line.get_color())
        if np.isfinite(band.lower).any() and len(parts) <= _MOST_BANDS:
            legend = name_of_limits(level, side) if data and alone else None
            shade(ax, t, band, line.get_color(), legend)
    ax.set_xlim(0, max(t.max(), 0 if fresh else ax.get_xlim()[1]))
    if curve == "survival":
        ax.set_ylim(0, 1.02)
    else:
        _limit_height(ax, lines, fresh)
    ax.legend()
    return ax


def hazard(
    subject: Fit | Model | Curve,
    ax: Axes | None = None,
    *,
    t: Values | None = None,
    label: str | None = None,
    level: float = 0.95,
    data: bool = True,
    side: Side = "both",
    given: Table | None = None,
) -> Axes:
    """The hazard of a fit, with pointwise limits, or of a model or an estimate.

    Args:
        subject: A fit, a batch of a few, a model or a nonparametric estimate.
        ax: The Matplotlib axes to draw on; by default new ones.
        t: The ages to draw at; by default up to the last seen, or for untested conditions B90.
        label: For the legend; by default the family's name.
        level: The confidence of the limits.
        data: Whether to draw the data's own estimate beneath a fit.
        side: "both", or "lower" or "upper" for a one-sided limit.
        given: For a regression, a row of covariates for each curve. By default, each setting that
            the data hold, if there are few.
    """
    return _draw("hazard", subject, ax, t, label, level, data, side, given)


def survival(
    subject: Fit | Model | Curve,
    ax: Axes | None = None,
    *,
    t: Values | None = None,
    label: str | None = None,
    level: float = 0.95,
    data: bool = True,
    side: Side = "both",
    given: Table | None = None,
) -> Axes:
    """The survival of a fit, with pointwise limits, or of a model or an estimate.

    Args:
        subject: A fit, a batch of a few, a model or a nonparametric estimate.
        ax: The Matplotlib axes to draw on; by default new ones.
        t: The ages to draw at; by default up to the last seen, or for untested conditions B90.
        label: For the legend; by default the family's name.
        level: The confidence of the limits.
        data: Whether to draw the data's own estimate beneath a fit.
        side: "both", or "lower" or "upper" for a one-sided limit.
        given: For a regression, a row of covariates for each curve. By default, each setting that
            the data hold, if there are few.
    """
    return _draw("survival", subject, ax, t, label, level, data, side, given)


def cumulative_hazard(
    subject: Fit | Model | Curve,
    ax: Axes | None = None,
    *,
    t: Values | None = None,
    label: str | None = None,
    level: float = 0.95,
    data: bool = True,
    side: Side = "both",
    given: Table | None = None,
) -> Axes:
    """The cumulative hazard of a fit, with pointwise limits, or of a model or an estimate.

    Args:
        subject: A fit, a batch of a few, a model or a nonparametric estimate.
        ax: The Matplotlib axes to draw on; by default new ones.
        t: The ages to draw at; by default up to the last seen, or for untested conditions B90.
        label: For the legend; by default the family's name.
        level: The confidence of the limits.
        data: Whether to draw the data's own estimate beneath a fit.
        side: "both", or "lower" or "upper" for a one-sided limit.
        given: For a regression, a row of covariates for each curve. By default, each setting that
            the data hold, if there are few.
    """
    return _draw("cumulative_hazard", subject, ax, t, label, level, data, side, given)
