"""Figures of causes, repairs, stresses and forecasts."""

from collections.abc import Mapping

import jax
import numpy as np
from matplotlib.colors import to_rgba_array

from .._data.covariates import label
from .._data.lifetimes import Data, Lifetimes, as_lifetimes, records
from .._data.spells import last_spells
from .._families.causes import CompetingRisks
from .._inference import forecast as forecasting
from .._model.base import Model
from .._model.contract import Trait, has, reads
from .._nonparametric.field import aalen_johansen, mean_cumulative
from .._numerics.bands import Side, percent
from .._numerics.types import Array, Number, Values
from .._results.fit import Fit, solved
from .._simulation.repair import simulate_repairs
from ._common import (
    DATA,
    Axes,
    axes,
    exits,
    first_entry,
    literal,
    name_of_limits,
    shade,
    single,
    title,
)
from ._series import steady_data, typical_covariates

_POINTS = 400


def _one_data_set(subject: Fit | Data) -> Lifetimes:
    data = single(subject).data if isinstance(subject, Fit) else as_lifetimes(subject)
    if len(data.shape) > 1:
        raise TypeError("This figure shows one data set. Choose one of the batch, as in data[0].")
    return data


def incidence(subject: Fit | Data, ax: Axes | None = None) -> Axes:
    """Each cause's cumulative incidence: the data's own steps, under the curves of a fit.

    Args:
        subject: A fit of `CompetingRisks`, or `Lifetimes` with causes.
        ax: The axes to draw on.
    """
    model = single(subject).model if isinstance(subject, Fit) else None
    if model is not None and not isinstance(model, CompetingRisks):
        raise TypeError("Incidence needs a fit of jh.CompetingRisks, or the data alone.")
    data = _one_data_set(subject)
    curves, t = aalen_johansen(data), np.linspace(0, exits(data).max(), _POINTS)
    ax = axes(ax, xlabel="Age", ylabel="Share failed of the cause")
    # The data show only the units that reached the first entry. The fit supplies the rest.
    start = first_entry(data)
    reached = model.survival(start) if model is not None and start else 1.0
    for cause in curves.causes or ():
        shares = reached * curves.incidence(cause, t)
        if model is not None and start:
            shares = np.where(t < start, np.nan, model.incidence(cause, start) + shares)
        (steps,) = ax.step(t, shares, where="post", linewidth=1.1)
        line = (
            steps
            if model is None
            else ax.plot(t, model.incidence(cause, t), color=steps.get_color(), linewidth=2)[0]
        )
        line.set_label(literal(cause))
    if (unknown := reached * curves.incidence(None, t)).any():
        ax.step(t, unknown, where="post", color=DATA, linewidth=1.1, label="Unknown, in the data")
    ax.set(xlim=(0, t[-1]), ylim=(0, None))
    ax.legend(loc="upper left")
    return ax


def mean_failures(
    subject: Fit | Data, ax: Axes | None = None, *, level: float = 0.95, side: Side = "both"
) -> Axes:
    """Nelson's mean cumulative failures with their limits, under the curve of a fit.

    Args:
        subject: `Lifetimes.repairs`, or a fit to them. That of `Repaired` is simulated.
        ax: The axes to draw on.
        level: Of the limits.
        side: "both", "lower" or "upper".
    """
    data = _one_data_set(subject)
    if isinstance(subject, Fit) and not isinstance(subject.model, Model):
        raise TypeError("A regression has no one curve of mean failures. Plot `fit.data` alone.")
    t = np.linspace(0, exits(data).max(), _POINTS)
    band = mean_cumulative(data).mean_failures(t, level, side=side)
    ax = axes(ax, xlabel="Age", ylabel="Mean failures of a system")
    ax.step(t, band.value, where="post", color=DATA, linewidth=1.1, label="Data")
    shade(ax, t, band, DATA, name_of_limits(level, side))
    if isinstance(subject, Fit):
        ax.plot(
            t, _expected(subject, t, band.value[-1]), linewidth=2, label=literal(title(subject))
        )
    ax.set(xlim=(0, t[-1]), ylim=(0, None))
    ax.legend(loc="upper left")
    return ax


def _expected(fit: Fit, t: Array, seen: Number) -> Array:
    if not has(fit.model, Trait.REPAIRS):
        return fit.model.cumulative_hazard(t)
    fleet = simulate_repairs(
        fit.model, jax.random.key(0), t[-1], 2000, max_failures=int(4 * seen) + 64
    )
    return fleet.mean_failures(t).value


def life_stress(
    fit: Fit,
    stress: str | None = None,
    ax: Axes | None = None,
    *,
    given: Mapping[str, float | str] | None = None,
    span: tuple[float, float] | None = None,
    level: float = 0.95,
    side: Side = "both",
) -> Axes:
    """The median life, with its limits, and the 10% and 90% lives, against one covariate.

    Units whose other covariates differ from those `given` are drawn faint. A unit of a step-stress
    test is drawn at its last stress, and at the age that would have worn it as much there.

    Args:
        fit: A regression.
        stress: A numeric covariate; by default the first.
        ax: The axes to draw on.
        given: The other covariates. By default their medians, or their first categories.
        span: The stresses to draw between, such as from that of use to the highest tested.
        level: Of the limits.
        side: "both", "lower" or "upper".
    """
    if not isinstance(fit, Fit) or fit.shape or not reads(solved(fit).layout.blank):
        raise TypeError("Life against stress needs one fit of a regression.")
    data, schema = steady_data(fit), dict(reads(solved(fit).layout.blank))
    records(data).need_only("horizon")
    numeric = [name for name, levels in schema.items() if levels is None]
    if (stress := stress or next(iter(numeric), None)) not in numeric:
        raise ValueError(f"`stress` must be a numeric covariate, among: {', '.join(numeric)}.")
    columns = data.covariates
    present = (data.weight > 0) & last_spells(records(fit.data).columns)
    low, high = span or (float(columns[stress].min()), float(columns[stress].max()))
    x = np.linspace(low, high, 100)
    typical = typical_covariates(fit, data)
    others = {
        name: levels[0] if levels else typical[name]
        for name, levels in schema.items()
        if name != stress
    } | dict(given or {})
    band = fit.quantile([0.1, 0.5, 0.9], level, side=side, given=others | {stress: x})
    held = ", ".join(f"{name} = {label(value)}" for name, value in others.items())
    ax = axes(ax, xlabel=stress, ylabel="Life", title=held and f"At {held}")
    alike = np.all(np.stack([present, *(columns[name] == x for name, x in others.items())]), 0)
    for rows, marker, name in ((data.event, "o", "Failed"), (~data.event, "^", "Still running")):
        if (rows := rows & present).any():
            ages = np.where(data.event, data.upper, data.lower)[rows]
            colors = to_rgba_array(DATA, np.where(alike[rows], 1.0, 0.25).tolist())
            ax.scatter(columns[stress][rows], ages, 16, colors, marker=marker, label=name)
    (line,) = ax.plot(x, band.value[:, 1], linewidth=2, label="Median")
    ax.plot(
        x,
        band.value[:, ::2],
        "--",
        color=line.get_color(),
        linewidth=1,
        label=["10% and 90%", None],
    )
    ax.set(yscale="log")
    shade(
        ax, x, type(band)(*(y[:, 1] for y in band)), line.get_color(), name_of_limits(level, side)
    )
    ax.legend()
    return ax


def forecast(
    fit: Fit,
    ahead: float,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    ages: Data | None = None,
    warranty: float | None = None,
    sales: Values = (),
    side: Side = "both",
) -> Axes:
    """The failures to expect of the survivors, with their prediction interval, up to `ahead`.

    Args:
        fit: One fit, by maximum likelihood.
        ahead: The longest span of age.
        ax: The axes to draw on.
        level: Of the interval.
        ages: Another fleet, as in `jh.forecast`.
        warranty: As in `jh.forecast`.
        sales: As in `jh.forecast`.
        side: "both", "lower" or "upper".
    """
    t = np.linspace(0, np.max(ahead), 41)
    found = forecasting.forecast(
        single(fit), t, level, ages=ages, warranty=warranty, sales=sales, side=side
    )
    ax = axes(ax, xlabel="Further age", ylabel="Further failures")
    (line,) = ax.plot(t, found.value, linewidth=2, label="Expected")
    shade(ax, t, found, line.get_color(), f"{percent(level)} prediction interval")
    ax.set(xlim=(0, t[-1]), ylim=(0, None))
    ax.legend(loc="upper left")
    return ax
