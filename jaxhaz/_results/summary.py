"""Results as tables, in plain text and in HTML."""

import dataclasses
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from .._data.lifetimes import records
from .._data.status import count_statuses
from .._model.contract import Trait, has
from .._numerics.bands import Side, percent
from .._numerics.types import Number
from .._search.problem import Solved
from .._search.robust import fewest_independent
from .messages import few_failures, narrow_limits

if TYPE_CHECKING:
    from .fit import Fit


Cell = str | Number


def limit_names(level: float) -> list[str]:
    return [f"{side} {percent(level)}" for side in ("lower", "upper")]


def plain(text: str) -> str:
    """A user's name for something, with no character that could steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    title: str = ""
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        def text(x: Cell) -> str:
            return plain(x) if isinstance(x, str) else "" if np.isnan(x) else f"{x:.7g}"

        return [[text(x) for x in row] for row in [self.header, *self.rows]] if self.rows else []

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        blocks = [self.title], lines, self.notes
        return "\n\n".join(filter(None, ("\n".join(map(plain, block)) for block in blocks)))

    def html(self) -> str:
        rows = "".join(
            "<tr>"
            + "".join(f"<t{'d' if i else 'h'}>{escape(x)}</t{'d' if i else 'h'}>" for x in row)
            + "</tr>"
            for i, row in enumerate(self._cells())
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs in users' names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(self.title)}</p>'
            f"<table>{rows}</table>{notes}</div>"
        )


def _single(fit: "Fit", held: Solved, title: str, level: float, side: Side) -> Table:
    title += f"{fit.status}." + ("" if fit.data is None else f" {fit.data!r}")
    if not fit.ok:
        return Table([], [], title, [fit.message])
    estimator, wald = held.estimator, held.estimator.objective.wald
    rows: list[list[Cell]] = [[name, value, "", "", ""] for name, value in fit.params.items()]
    limits = fit.confint(level, side=side) if wald else {}
    for i, (name, row) in enumerate(zip(fit.params, rows, strict=True)):
        if i not in estimator.free or held.optimum.on_edge[i]:
            row[2] = "on edge" if i in estimator.free else "fixed"
        elif wald:
            row[2:] = fit.stderr[name], *limits[name]
    if wald:
        known = {"AIC": fit.aic, "AICc": fit.aicc, "BIC": fit.bic}
        scores = ", ".join(f"{name} {x:.7g}" for name, x in known.items() if not np.isnan(x))
        notes = [f"log-likelihood {fit.loglik:.10g}, {scores}"]
        notes += filter(None, (few_failures(held, each=1), narrow_limits(held)))
        if held.optimum.degrees is not None:
            notes += [f"Penalised: {fit.degrees_of_freedom:.4g} effective degrees of freedom."]
        if (
            fit.data is not None
            and records(fit.data).has_causes
            and not has(estimator.layout.blank, Trait.CAUSES)
        ):
            notes += ["This is the law of failure from any cause: see jh.CompetingRisks."]
        if fit.data is not None and records(fit.data).is_clustered:
            count = fewest_independent(fit.data)
            notes += [f"The errors and limits are robust to dependence within {count} clusters."]
        if fit.data is not None and records(fit.data).counts_fractions:
            notes += ["Weights count units. If they are sampling weights, give each row a cluster."]
        can_spike = estimator.objective.unbounded and has(estimator.layout.blank, Trait.SPIKES)
        if can_spike and not held.is_at_first_failure:
            notes += ["This is the best local maximum: this family's likelihood can be unbounded."]
    else:
        notes = [f"sum of squares {fit.sse:.10g}"] if estimator.objective.in_ages else []
        notes += [estimator.objective.remark]
    header = ["stderr", *limit_names(level)] if wald else ["", "", ""]
    kind = (
        f"{percent(float(held.settings.targets[0]))} bound"
        if estimator.objective.is_bound
        else "estimate"
    )
    return Table(["parameter", kind, *header], rows, title, notes)


def _batch(fit: "Fit", held: Solved, title: str) -> Table:
    kinds, ok = count_statuses(np.asarray(fit.status)), np.asarray(fit.ok)
    rows = [
        [name, *np.quantile(np.asarray(values)[ok], [0.05, 0.5, 0.95])]
        for name, values in fit.params.items()
        if ok.any()
    ]
    header = ["parameter", "5% of fits", "median", "95% of fits"]
    notes = list(filter(None, [few_failures(held, each=1)]))
    return Table(header, rows, f"{title}{ok.size} data sets, {kinds}", notes)


def summarise(fit: "Fit", held: Solved, level: float = 0.95, side: Side = "both") -> Table:
    title = f"{held.layout.title} by {fit.method}: "
    return _batch(fit, held, title) if fit.shape else _single(fit, held, title, level, side)
