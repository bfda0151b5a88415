import dataclasses
from typing import Any

import jax.numpy as jnp

from .._data.columns import Columns
from .._model.sketch import Sketch
from .._numerics.derivatives import Quadratic, sum_derivatives
from .._numerics.precision import Array, epsilon
from .._numerics.special import total
from . import likelihood
from .chart import Chart, Frame
from .likelihood import Rows
from .objective import Cause, Objective


@dataclasses.dataclass(frozen=True)
class Likelihood(Objective):
    name = "maximum likelihood"
    wald = True

    zeros: bool = True  # Whether a row may end at age 0.

    def for_data(self, data: Any) -> Objective:
        return Likelihood(likelihood.may_end_at_zero(data))

    def prepare(self, blank: Any, columns: Columns, targets: Any) -> Rows:
        return likelihood.prepare(columns, blank._negative_times, self.zeros)

    def terms(self, model: Any, rows: Rows) -> Array:
        return -likelihood.terms(self._units(model, rows), rows)

    def _units(self, model: Any, rows: Rows) -> Any:
        return model._for_units(rows.covariates)

    def scale(self, rows: Rows) -> Array:
        failed = rows.exact if rows.upper is None else rows.exact | rows.upper.used
        failures = total(jnp.where(failed, rows.weight, 0.0))
        return jnp.where(failures > 0, failures, 1.0)

    def sketch(self, rows: Rows) -> Sketch:
        return likelihood.sketch(rows)

    def derivatives(self, chart: Chart, u: Array, frame: Frame, rows: Rows) -> Quadratic:
        cheap = chart.layout.blank._cheap and rows.upper is None
        return sum_derivatives(lambda u: self.terms(chart.model(u, frame), rows), u, cheap)

    def judge(self, model: Any, columns: Columns, rows: Rows, value: Array, found: Array) -> Array:
        present = rows.weight > 0
        latest = jnp.max(jnp.where(present, columns.lower, 0.0))
        earliest = jnp.min(jnp.where(present, columns.filled("upper"), jnp.inf))
        cause = jnp.where(earliest == jnp.inf, Cause.NO_FAILURES, Cause.ONE_INSTANT)
        cause = jnp.where(~found & (latest <= earliest), cause, Cause.NONE)
        if self.zeros:
            units = self._units(model, rows)
            singular = (likelihood.poles(units, rows) != 0).any()
            if not units._negative_times:  # The stand-in for age 0 must count for nothing.
                spent = units._at(rows.lower.age).cumulative
                singular |= (rows.at_zero & (spent > epsilon(spent))).any()
            cause = jnp.where(singular, Cause.FAILURE_AT_ZERO, cause)
        return cause
