import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._data.columns import Columns
from .._families.weibull import Weibull
from .._model.hazards import is_rounded
from .._model.log_linear import LogLinear
from .._model.sketch import Sketch
from .._numerics.batching import only_if
from .._numerics.precision import Array, epsilon
from .._numerics.sums import total
from . import likelihood, pieces
from .chart import Chart
from .likelihood import Rows
from .objective import Cause, Objective
from .polish import polished


@dataclasses.dataclass(frozen=True)
class Likelihood(Objective):
    name = "maximum likelihood"
    wald = True

    zeros: bool = True  # Whether a row may end at age 0.

    def for_data(self, data: Any) -> Objective:
        # On small work, polish would cost more to compile than it saves.
        small = data._checked and math.prod(data.shape) < 2**14
        return (Likelihood if small else _Polishing)(likelihood.may_end_at_zero(data))

    def prepare(self, blank: Any, columns: Columns, targets: Any) -> Rows:
        # A loop's scalar tail can double its cost, so rows are padded to fill whole vectors: of
        # single precision where starts are polished, and not at all for one pass over plain rows.
        plain = likelihood.is_plain(columns, self.zeros)
        lanes = (1 if plain else 16) if isinstance(blank, LogLinear) else 8
        lanes = pieces.PIECE if len(columns.lower) > pieces.LONG - pieces.PIECE else lanes
        return likelihood.prepare(columns, blank._negative_times, self.zeros, lanes)

    def total(self, f: Callable[[Rows], Any], rows: Rows) -> Any:
        return pieces.total(f, rows)

    def terms(self, model: Any, rows: Rows) -> Array:
        return -likelihood.terms(self._units(model, rows), rows)

    def _units(self, model: Any, rows: Rows) -> Any:
        return model._for_units(rows.covariates)

    def scale(self, rows: Rows) -> Array:
        def count(rows: Rows) -> Array:
            failed = rows.exact if rows.upper is None else rows.exact | rows.upper.used
            return total(jnp.where(failed, rows.weight, 0.0))

        failures = self.total(count, rows)
        return jnp.where(failures > 0, failures, 1.0)

    def sketch(self, rows: Rows) -> Sketch:
        return likelihood.sketch(pieces.abridged(rows))

    def evidence(self, rows: Rows) -> Array:
        """An interval can be so wide as to say next to nothing."""
        return self.total(lambda rows: total(jnp.where(rows.exact, rows.weight, 0.0)), rows)

    def steps(self, partial: Any, rows: Rows) -> Sequence[Any]:
        """What would be a spike is then a step, with a finite likelihood for a maximum to beat."""
        if not (rows.upper and partial._spikes()):
            return []
        return [start for step in likelihood.steps(rows) for start in partial._stepping(step)]

    def is_noise(self, model: Any, rows: Rows) -> Array:
        if not model._is_users():
            return False
        units = self._units(model, rows)
        points = [point for point in (rows.lower, rows.upper) if point]
        return jnp.stack([used & is_rounded(units, age) for age, used in points]).any()

    def judge(self, model: Any, columns: Columns, rows: Rows, value: Array, found: Array) -> Array:
        cause = only_if(~found, lambda: _degeneracy(columns), jnp.int32(Cause.NONE))
        if self.zeros:
            units = self._units(model, rows)
            singular = (likelihood.poles(units, rows) != 0).any()
            if not units._negative_times:  # The stand-in for age 0 must count for nothing.
                spent = units._at(rows.lower.age).cumulative
                singular |= (rows.at_zero & (spent > epsilon(spent))).any()
            cause = jnp.where(singular, Cause.FAILURE_AT_ZERO, cause)
        return cause


@dataclasses.dataclass(frozen=True)
class _Polishing(Likelihood):
    """For large work, does in single precision whatever one exact step can finish."""

    def starts(self, partial: Any, rows: Rows, chart: Chart) -> Sequence[Any]:
        if not (isinstance(partial, LogLinear) and chart.is_free.all()):
            return super().starts(partial, rows, chart)
        rows = pieces.abridged(rows)
        sketch = self.sketch(rows)
        if rows.entry is None:  # Late entries subtract, and could cancel.
            sketch = sketch._replace(weight=sketch.weight.astype(jnp.float32))
        (start,) = partial._starts(sketch)
        exact = isinstance(partial, Weibull) and rows.upper is None  # It is the sketch's anchor.
        return [start if exact else polished(start, rows)]


@jax.jit
def _degeneracy(columns: Columns) -> Array:
    """Whether the data agree with no unit ever failing, or with all failing at once."""
    present = columns.filled("weight") > 0
    latest = jnp.max(jnp.where(present, columns.lower, 0.0))
    earliest = jnp.min(jnp.where(present, columns.filled("upper"), jnp.inf))
    cause = jnp.where(earliest == jnp.inf, Cause.NO_FAILURES, Cause.ONE_INSTANT)
    return jnp.where(latest <= earliest, cause, Cause.NONE).astype(jnp.int32)
