"""Results as tables, in plain text and in HTML."""

import dataclasses
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from .._data.status import count_statuses


def plain(text: str) -> str:
    """A user's name for something, with no character that could steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


@dataclasses.dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        def text(x: Any) -> str:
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


def _single(fit: Any, title: str) -> Table:
    title += f"{fit.status}. {fit.data!r}"
    if not fit.ok:
        return Table([], [], title, [fit.message])
    estimator, wald = fit._estimator, fit._estimator.objective.wald
    rows = [[name, value, "", "", ""] for name, value in fit.params.items()]
    limits = fit.confint() if wald else {}
    for i, row in enumerate(rows):
        if i not in estimator.free or fit._optimum.on_edge[i]:
            row[2] = "on edge" if i in estimator.free else "fixed"
        elif wald:
            row[2:] = fit.stderr[row[0]], *limits[row[0]]
    if wald:
        scores = f"AIC {fit.aic:.7g}, AICc {fit.aicc:.7g}, BIC {fit.bic:.7g}"
        notes = [f"log-likelihood {fit.loglik:.10g}, {scores}"]
        if estimator.layout.blank._spikes():
            notes += ["This is the best local maximum: this family's likelihood can be unbounded."]
    else:
        notes = [] if estimator.objective.positions is None else [f"sum of squares {fit.sse:.10g}"]
        notes += ["This estimator has no Wald errors: use jh.bootstrap."]
    header = ["stderr", "lower 95%", "upper 95%"] if wald else ["", "", ""]
    return Table(["parameter", "estimate", *header], rows, title, notes)


def _batch(fit: Any, title: str) -> Table:
    kinds, ok = count_statuses(fit.status), np.asarray(fit.ok)
    rows = [
        [name, *np.quantile(np.asarray(values)[ok], [0.05, 0.5, 0.95])]
        for name, values in fit.params.items()
        if ok.any()
    ]
    header = ["parameter", "5% of fits", "median", "95% of fits"]
    return Table(header, rows, f"{title}{ok.size} data sets, {kinds}")


def summarise(fit: Any) -> Table:
    return (_batch if fit.shape else _single)(
        fit, f"{fit._estimator.layout.title} by {fit.method}: "
    )
