"""A fit as plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.status import Status


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Aligned columns: names to the left, numbers to the right."""
    cells = [[x if isinstance(x, str) else f"{x:.7g}" for x in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def _single(fit: Any) -> list[str]:
    lines = [f"{fit.status}. {fit.data!r}"]
    if not fit.ok:
        return [*lines, fit.message]
    estimator = fit._estimator
    rows = [[name, value, "", "", ""] for name, value in fit.params.items()]
    wald = estimator.objective.wald
    limits = fit.confint() if wald else {}
    for i, row in enumerate(rows):
        if i not in estimator.free or fit._optimum.on_edge[i]:
            row[2] = "on edge" if i in estimator.free else "fixed"
        elif wald:
            row[2:] = fit.stderr[row[0]], *limits[row[0]]
    header = ["stderr", "lower 95%", "upper 95%"] if wald else ["", "", ""]
    lines += ["", table(["parameter", "estimate", *header], rows), ""]
    if not wald:
        squares = (
            [f"sum of squares {fit.sse:.10g}"] if hasattr(estimator.objective, "offset") else []
        )
        return [*lines, *squares, "This estimator has no Wald errors: use jh.bootstrap."]
    scores = f"AIC {fit.aic:.7g}, AICc {fit.aicc:.7g}, BIC {fit.bic:.7g}"
    return [*lines, f"log-likelihood {fit.loglik:.10g}, {scores}"]


def _batch(fit: Any) -> list[str]:
    counts = np.bincount(np.ravel(fit.status))
    kinds = ", ".join(f"{n} {Status(code)}" for code, n in enumerate(counts) if n)
    lines, ok = [f"{counts.sum()} data sets: {kinds}"], np.asarray(fit.ok)
    if not ok.any():
        return lines
    rows = [
        [name, *np.quantile(np.asarray(values)[ok], [0.05, 0.5, 0.95])]
        for name, values in fit.params.items()
    ]
    return [*lines, "", table(["parameter", "5% of fits", "median", "95% of fits"], rows)]


def summarise(fit: Any) -> str:
    first, *rest = _batch(fit) if fit.shape else _single(fit)
    return "\n".join([f"{type(fit.model).__name__} by {fit.method}: {first}", *rest])
