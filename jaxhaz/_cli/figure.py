"""The figure that `--plot` writes."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

import jaxhaz as jh

from .._atomic import replacing
from .._data.lifetimes import records
from .._families.design import columns_in
from .._families.regression import effects_of
from .._inference.compare import Comparison
from .._model.contract import reads
from .._numerics.bands import opposite
from .._results.fit import solved
from . import report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _stresses(fit: jh.Fit) -> list[str]:
    """The covariates that are numbers, and that the formula does not take as categories."""
    model = solved(fit).layout.blank
    factors = [x for term in effects_of(model).terms for x in term.factors if x.levels]
    categories = {name for x in factors for name in columns_in(x.expression)}
    return [name for name, levels in reads(model) if not levels and name not in categories]


def _life_stress(fit: jh.Fit, ax: "Axes", given: report.Given, options: Namespace) -> None:
    """The stresses shown reach from those tested to the one in use."""
    stress = _stresses(fit)[0]
    others = {name: cast(float | str, x) for name, x in (given or {}).items()}
    shown = np.append(fit.data.covariates[stress], others.pop(stress, []))
    span, level = (shown.min(), shown.max()), report.level_of(options)
    jh.plots.life_stress(fit, stress, ax, given=others, span=span, level=level, side=options.side)


def write_figure(
    result: jh.Fit | Comparison, winners: list[jh.Fit], given: report.Given, options: Namespace
) -> None:
    from matplotlib.figure import Figure

    figure, best, last = Figure((10, 6.6), layout="constrained"), winners[0], None
    level, side = report.level_of(options), options.side
    # A lower limit on life is an upper limit on the hazard, and on the share that has failed.
    on_failure = opposite(side)
    if options.pool:
        jh.plots.effects(best, figure.subplots(), level=level)
    elif best.shape:
        named = zip(best.data.groups or (), winners, strict=True)
        shown = [(name, batch[i]) for i, (name, batch) in enumerate(named) if batch.ok[i]][:10]
        figure.suptitle(f"{len(shown)} of {len(best)} groups")
        left, right = figure.subplots(1, 2)
        for name, member in shown:
            jh.plots.hazard(
                member, left, label=name, data=False, given=given, level=level, side=on_failure
            )
            jh.plots.survival(
                member, right, label=name, data=False, given=given, level=level, side=side
            )
    elif options.covariates and records(best.data).has_repairs_or_exposure:
        # Repairs and exposure have no lives to set against a stress.
        panels = figure.subplots(2, 2)
        last = jh.plots.overview(best, panels, given=given, level=level, side=side)[1, 1]
    elif options.covariates:
        first, *others = np.ravel(figure.subplots(1, 1 + bool(given) + bool(options.forecast)))
        if not _stresses(best):
            jh.plots.survival(best, first, level=level, side=side)
        else:
            _life_stress(best, first, given, options)
        if given:
            jh.plots.probability(best, others[0], given=given, level=level, side=on_failure)
        last = others[-1] if others else None
    else:
        last = jh.plots.overview(result, figure.subplots(2, 2), level=level, side=side)[1, 1]
    if options.forecast and last is not None:
        last.clear()
        last.set_axis_on()
        asked = {name: getattr(options, name) for name in ("side", "warranty", "sales")}
        jh.plots.forecast(best, max(options.forecast), last, level=level, **asked)
    with replacing(options.plot) as file:
        figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=100)
