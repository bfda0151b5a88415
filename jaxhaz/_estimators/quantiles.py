"""Least squares on the quantile function (Acar 1978)."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._data.columns import Columns, Fault
from .._data.risk import in_order
from .._likelihood import empirical
from .._likelihood import terms as likelihood
from .._model.chart import Chart
from .._model.sketch import Sketch
from .._numerics.precision import Array
from .._numerics.special import Logged, log1p
from .._numerics.sums import total
from .._results.fit import Fit
from .._search.objective import Cause, Objective
from .._search.problem import attempt
from .run import estimate


class Scatter(NamedTuple):
    time: Array
    exponential: Logged
    weight: Array
    sketch: Sketch


@dataclasses.dataclass(frozen=True)
class LeastSquares(Objective):
    name = "least squares on quantiles"
    in_ages = True

    offset: float = 0.0

    @property
    def positions(self) -> float:
        return self.offset

    def order(self, columns: Columns) -> Columns:
        return in_order(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        return empirical.faults(columns)

    def prepare(self, blank: Any, columns: Columns, targets: Any) -> Scatter:
        time, probability, weight = empirical.plotting_points(columns, self.offset)
        harmless = jnp.min(jnp.where(weight > 0, probability, 0.5))
        exponential = Logged.of(-log1p(-jnp.where(weight > 0, probability, harmless)))
        return Scatter(time, exponential, weight, likelihood.sketch_of(columns))

    def terms(self, model: Any, rows: Scatter) -> Array:
        return rows.weight * (rows.time - model._time(rows.exponential).value) ** 2

    def scale(self, rows: Scatter) -> Array:
        mean = total(rows.weight * rows.time) / total(rows.weight)
        return total(rows.weight * ((rows.time - mean) ** 2 + 1e-4 * mean**2))

    def starts(self, partial: Any, rows: Scatter, chart: Chart) -> Sequence[Any]:
        near = chart.is_free.all() and partial._near(rows.exponential.value, rows.time, rows.weight)
        return [near] if near else super().starts(partial, rows, chart)

    def judge(
        self, model: Any, columns: Columns, rows: Scatter, value: Array, found: Array
    ) -> Array:
        return jnp.where((rows.weight > 0).any(), Cause.NONE, Cause.NO_FAILURES)


def fit_quantiles(
    family: Any,
    data: Any,
    *,
    positions: str | float = "mean",
    fixed: Mapping[str, Any] | None = None,
    dtype: Any = None,
) -> Fit:
    """Minimise the sum of squares between the ordered failures and the model's quantiles.

    `positions` places the i-th of n: "mean" is i / (n + 1); "median", "blom", "gringorten",
    "hazen" or a number give the a of (i - a) / (n + 1 - 2a). Ranks are adjusted for censoring,
    and a row of weight w counts w times at its middle rank. Grouped data and life tables give
    one point at the end of each bin. See `fit.sse` and `fit.residuals()`; the rest is as `jh.fit`.
    """
    return estimate(
        attempt(LeastSquares(empirical.offset_of(positions)), family, data, fixed, dtype=dtype)
    )
