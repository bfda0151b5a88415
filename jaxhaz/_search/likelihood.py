import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp

from .._data.columns import Columns
from .._data.lifetimes import Lifetimes
from .._likelihood import pieces
from .._likelihood import terms as likelihood
from .._likelihood.terms import Rows
from .._model.base import Hurried, Model, is_power_law
from .._model.chart import Chart
from .._model.contract import Trait, for_units, has, hazards_at, stepping
from .._model.hazards import is_rounded
from .._model.sketch import Sketch
from .._numerics.batching import only_if
from .._numerics.precision import epsilon
from .._numerics.sums import total
from .._numerics.types import Array, T
from .objective import Cause, Objective, P, Targets


class _HurriedRows(Rows):
    pass


@dataclasses.dataclass(frozen=True)
class Likelihood(Objective[P, Rows]):
    name = "maximum likelihood"
    wald = unbounded = True
    honours = frozenset({"horizon", "system", "exposure"})

    zeros: bool = True  # Whether a row may end at age 0.

    def for_data(self, data: Lifetimes | None) -> Self:
        return dataclasses.replace(self, zeros=data is None or likelihood.may_end_at_zero(data))

    def prepare(self, blank: P, columns: Columns, targets: Targets) -> Rows:
        # A loop's scalar tail can double its cost, so rows are padded to fill whole vectors,
        # unless there is only one pass over them.
        once = likelihood.is_plain(columns, self.zeros) and is_power_law(blank)
        long = len(columns.lower) > pieces.LONG - pieces.PIECE
        lanes = pieces.PIECE if long else 1 if once else 16
        return likelihood.prepare(columns, has(blank, Trait.NEGATIVE_TIMES), self.zeros, lanes)

    def hurried(self, rows: Rows) -> Rows:
        return _HurriedRows(*rows)

    def as_if_failed(self, rows: Rows) -> Rows:
        none = likelihood.sketch(rows).failed.sum() == 0
        return rows._replace(exact=rows.exact | (none & rows.lower.used))

    def starts_at_the_answer(self, chart: Chart, rows: Rows) -> bool:
        """The sketch's anchor is the estimate of a Weibull, unless there are intervals."""
        return (
            bool(chart.is_free.all())
            and not (rows.upper or rows.horizon)
            and is_power_law(chart.layout.blank)
        )

    def total(self, f: Callable[[Rows], T], rows: Rows) -> T:
        return pieces.total(f, rows)

    def terms(self, model: P, rows: Rows) -> Array:
        return self._of_units(self._units(model, rows), rows)

    def _of_units(self, units: Model, rows: Rows) -> Array:
        hurried = isinstance(rows, _HurriedRows)
        return -likelihood.terms(Hurried.throughout(units) if hurried else units, rows, hurried)

    def _units(self, model: P, rows: Rows) -> Model:
        return for_units(model, rows.covariates)

    def scale(self, rows: Rows) -> Array:
        def count(rows: Rows) -> Array:
            failed = rows.exact if rows.upper is None else rows.exact | rows.upper.used
            return total(
                jnp.where(failed, rows.weight, 0.0) * (1 if rows.deaths is None else rows.deaths)
            )

        failures = self.total(count, rows)
        return jnp.where(failures > 0, failures, 1.0)

    def sketch(self, rows: Rows) -> Sketch:
        return likelihood.sketch(pieces.abridged(rows))

    def starts(self, partial: P, rows: Rows, chart: Chart) -> Sequence[P]:
        sketch = self.sketch(rows)
        # Single precision is enough for a start. But late entries subtract, and could cancel.
        if isinstance(rows, _HurriedRows) and sketch.log_entry is None:
            sketch = sketch._replace(weight=sketch.weight.astype(jnp.float32))
        return partial.starting_points(sketch)

    def evidence(self, rows: Rows) -> Array:
        """An interval can be so wide as to say next to nothing."""
        return self.total(lambda rows: total(jnp.where(rows.exact, rows.weight, 0.0)), rows)

    def steps(self, partial: P, rows: Rows) -> Sequence[P]:
        """What would be a spike is then a step, with a finite likelihood for a maximum to beat."""
        if not (rows.upper and rows.deaths is None and has(partial, Trait.SPIKES)):
            return []
        return [start for step in likelihood.steps(rows) for start in stepping(partial, step)]

    def is_noise(self, model: P, rows: Rows) -> Array | bool:
        if not has(model, Trait.USERS):
            return False
        units = self._units(model, rows)
        points = [point for point in (rows.lower, rows.upper) if point]
        return jnp.stack([used & is_rounded(units, age) for age, used in points]).any()

    def judge(self, model: P, columns: Columns, rows: Rows, value: Array, found: Array) -> Array:
        cause = only_if(~found, lambda: _degeneracy(columns), jnp.int32(Cause.NONE))
        if self.zeros:
            units = self._units(model, rows)
            singular = (likelihood.poles(units, rows) != 0).any()
            if not has(
                units, Trait.NEGATIVE_TIMES
            ):  # The stand-in for age 0 must count for nothing.
                spent = hazards_at(units, rows.lower.age).cumulative
                singular |= (rows.at_zero & (spent > epsilon(spent))).any()
            cause = jnp.where(singular, Cause.FAILURE_AT_ZERO, cause)
        return cause


@jax.jit
def _degeneracy(columns: Columns) -> Array:
    """Whether the data agree with no unit ever failing, or with all failing at once."""
    present = columns.filled("weight") > 0
    if columns.deaths is not None:
        return jnp.where(
            (present & (columns.deaths > 0)).any(), Cause.NONE, Cause.NO_FAILURES
        ).astype(jnp.int32)
    latest = jnp.max(jnp.where(present, columns.lower, 0.0))
    earliest = jnp.min(jnp.where(present, columns.filled("upper"), jnp.inf))
    cause = jnp.where(earliest == jnp.inf, Cause.NO_FAILURES, Cause.ONE_INSTANT)
    return jnp.where(latest <= earliest, cause, Cause.NONE).astype(jnp.int32)
