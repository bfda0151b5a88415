"""The figure that `--plot` writes."""

from argparse import Namespace
from pathlib import Path

import numpy as np

import jaxhaz as jh

from .._atomic import replacing
from .._inference.compare import Comparison
from .._model.contract import reads
from .._results.fit import solved
from . import report


def write_figure(
    result: jh.Fit | Comparison, winners: list[jh.Fit], given: report.Given, options: Namespace
) -> None:
    from matplotlib.figure import Figure

    figure, best, last = Figure((10, 6.6), layout="constrained"), winners[0], None
    if options.pool:
        jh.plots.effects(best, figure.subplots(), level=report.level_of(options))
    elif best.shape:
        named = zip(best.data.groups or (), winners, strict=True)
        shown = [(name, batch[i]) for i, (name, batch) in enumerate(named) if batch.ok[i]][:10]
        figure.suptitle(f"{len(shown)} of {len(best)} groups")
        panels = zip((jh.plots.hazard, jh.plots.survival), figure.subplots(1, 2), strict=True)
        for draw, ax in panels:
            for name, member in shown:
                draw(member, ax, label=name, data=False, given=given)
    elif options.covariates:
        first, *others = np.ravel(figure.subplots(1, 1 + bool(given) + bool(options.forecast)))
        if all(levels for _, levels in reads(solved(best).layout.blank)):
            jh.plots.survival(best, first)
        else:
            jh.plots.life_stress(best, ax=first)
        if given:
            jh.plots.probability(best, others[0], given=given)
        last = others[-1] if others else None
    else:
        last = jh.plots.overview(result, figure.subplots(2, 2))[1, 1]
    if options.forecast and last is not None:
        last.clear()
        last.set_axis_on()
        asked = {name: getattr(options, name) for name in ("side", "warranty", "sales")}
        jh.plots.forecast(
            best, max(options.forecast), last, level=report.level_of(options), **asked
        )
    with replacing(options.plot) as file:
        figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=100)
