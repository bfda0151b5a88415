"""Split a batch or a regression into the few curves that a figure can show."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._data.covariates import Table, columns_of, label
from .._data.lifetimes import Lifetimes, like, records, verified
from .._errors import DataError
from .._families.regression import steady_ages
from .._model.base import Model
from .._model.contract import Trait, has, reads
from .._numerics.precision import standalone
from .._results.fit import Fit, fit_of, solved
from .._search.problem import solve
from ._common import first_entry, single, title

_MOST = 12


class Series(NamedTuple):
    name: str
    fit: Fit
    given: Mapping[str, object] | None
    data: Lifetimes | None  # The units that the curve describes, if there are any.


def _name(values: Mapping[str, object]) -> str:
    return ", ".join(
        f"{k} = {f'{x:.4g}' if isinstance(x, float) else label(x)}" for k, x in values.items()
    )


def _few(count: int, remedy: str) -> None:
    if count > _MOST:
        raise TypeError(f"That would be {count} curves, and a figure can show {_MOST}. {remedy}")


def steady_data(fit: Fit) -> Lifetimes:
    """The data as they can be drawn, in parts, beside curves for steady conditions."""
    columns = records(fit.data).columns._replace(cluster=None)
    with standalone():
        return verified(like(fit.data, steady_ages(fit.model, columns) if fit.ok else columns))


def _matching(data: Lifetimes, values: Mapping[str, object]) -> Lifetimes | None:
    columns = data.covariates
    rows = np.asarray(data.weight > 0)
    for name in columns.keys() & values.keys():
        rows = rows & (columns[name] == values[name])
    return data[rows] if rows.any() else None


def typical_covariates(fit: Fit, data: Lifetimes) -> dict[str, object]:
    """The median of each covariate, or its commonest category."""
    found: dict[str, object] = {}
    for name, levels in reads(solved(fit).layout.blank):
        values, places = np.unique(data.covariates[name], return_inverse=True)
        units = np.bincount(places, data.weight)
        median = np.searchsorted(np.cumsum(units), units.sum() / 2)
        found[name] = values[units.argmax() if levels else median]
    return found


def of_given(fit: Fit, given: Table) -> list[Series]:
    table = columns_of(given)
    cells = np.broadcast_arrays(*(np.atleast_1d(np.asarray(x, object)) for x in table.values()))
    _few(len(cells[0]), "Give fewer rows.")
    rows = [dict(zip(table, row, strict=True)) for row in zip(*cells, strict=True)]
    data = steady_data(fit)
    return [Series(_name(row), fit, row, _matching(data, row)) for row in rows]


def of_levels(fit: Fit, by: list[str]) -> list[Series]:
    """One for each combination of these covariates that the data hold."""
    columns, held = fit.data.covariates, solved(fit)
    if absent := [name for name in by if name not in columns]:
        raise DataError(f"The data have no covariate {', '.join(absent)}.")
    levels = sorted(
        set(zip(*(columns[name][fit.data.weight > 0].tolist() for name in by), strict=True))
    )
    _few(len(levels), "Choose some with `given`, or group them by another covariate.")
    found, data = [], steady_data(fit)
    for values in (dict(zip(by, x, strict=True)) for x in levels):
        part = _matching(data, values)
        assert part is not None
        if reads(held.layout.blank) or has(held.layout.blank, Trait.GROUPS):
            found.append(Series(_name(values), fit, typical_covariates(fit, part) | values, part))
        else:  # The family knows nothing of the groups, so each gets a fit of its own.
            own: Fit = fit_of(solve(held.estimator, part, held.settings_again()))
            found.append(Series(_name(values), own, None, part))
    return found


def series_of(fit: Fit, given: Table | None = None, by: str | None = None) -> list[Series]:
    if solved(fit).optimum.status.shape:
        _few(np.size(fit.ok), "Choose some, as in fit[:10].")
        labels = fit.data.groups if fit.shape == fit.data.shape[:1] else None
        names = labels or [", ".join(map(str, i)) for i in np.ndindex(fit.shape)]
        members = [(name, fit[i]) for name, i in zip(names, np.ndindex(fit.shape), strict=True)]
        if not np.any(fit.ok):
            raise ValueError("There is nothing to plot: no member has an estimate.")
        parts = [(name, series_of(x, given, by)) for name, x in members if x.ok]
        return [
            x._replace(name=f"{name}: {x.name}" if xs[1:] else name)
            for name, xs in parts
            for x in xs
        ]
    names = [name for name, _ in reads(solved(single(fit)).layout.blank)]
    if by is not None:
        return of_levels(fit, [by])
    if given is not None:
        return of_given(fit, given)
    return of_levels(fit, names) if names else [Series(title(fit), fit, None, fit.data)]


def law_of(series: Series) -> Model:
    model = series.fit.model
    if has(model, Trait.GROUPS):
        return model.given({k: x for k, x in (series.given or {}).items() if k != model.by})
    return model if series.given is None else model.given(series.given)


def hazard_before_entry(series: Series) -> float:
    """The data show only the units that reached the first entry. To draw them beside the fit,
    its cumulative hazard up to that age is added."""
    if series.data is None or not (series.fit.ok and first_entry(series.data)):
        return 0.0
    return float(series.fit.cumulative_hazard(first_entry(series.data), given=series.given).value)
