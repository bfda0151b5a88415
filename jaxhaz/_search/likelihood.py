"""Minus the log-likelihood, as an objective."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns, Covariates
from .._likelihood import rows as observations
from .._likelihood.rows import Bands, Censored, Rows
from .._likelihood.subsample import subsample
from .._likelihood.terms import poles, quick_summands, terms
from .._model.base import Model
from .._model.contract import Trait, for_units, has, hazards_at, stepping
from .._model.covariates import covariate_columns
from .._model.hazards import is_rounded
from .._model.layout import Layout
from .._model.sketch import Sketch
from .._numerics.drivers import Driver
from .._numerics.precision import epsilon, module_of
from .._numerics.shared import for_each_set, over_rows
from .._numerics.threads import outside_python
from .._numerics.types import Array
from .objective import Cause, Objective, P, Sizes, Targets

_BATCH = 8
_SPIKE = 1e3  # The density of log t. A Weibull's reaches this at a shape of 2,700.


@dataclasses.dataclass(frozen=True)
class Likelihood(Objective[P, Rows]):
    name = "maximum likelihood"
    wald = unbounded = separable = True
    honours = frozenset({"horizon", "system", "exposure"})
    suspicion = Cause.FAILURE_AT_ZERO

    def prepare(self, blank: P, columns: Columns, targets: Targets) -> Rows:
        return observations.prepare(columns, has(blank, Trait.NEGATIVE_TIMES))

    def rows(self, driver: Driver, layout: Layout, columns: Columns, targets: Targets) -> Rows:
        if not self.separable:
            return super().rows(driver, layout, columns, targets)
        with outside_python():
            return self.prepare(layout.blank, columns, targets)

    def law(self, model: P, rows: Rows) -> Model:
        """That of each row."""
        return for_units(model, rows.covariates)

    def terms(self, model: P, rows: Rows) -> Array:
        return -terms(self.law(model, rows), rows)

    def quick_terms(self, model: P, rows: Rows) -> Array:
        return -quick_summands(self.law(model, rows), rows)

    def sizes(self, rows: Rows) -> Sizes:
        """An interval can be so wide as to say next to nothing, and so is no evidence."""
        exact = observations.exact_failures(rows)
        failures = exact + observations.inexact_failures(rows)
        return Sizes(module_of(failures).where(failures > 0, failures, 1.0), exact)

    def sketch(self, rows: Rows) -> Sketch:
        sketch = observations.sketch(rows)
        return sketch._replace(failed=sketch.failed.astype(sketch.log_time.dtype))

    def starts(self, partial: P, rows: Rows, all_free: bool) -> Sequence[P]:
        share, columns = rows.weight / rows.weight.sum(), rows.covariates or {}
        spreads: Covariates = {
            name: jnp.sqrt((x - x @ share) ** 2 @ share)
            for name, x in columns.items()
            if name in covariate_columns(partial)
        }
        return partial.starting_points(self.sketch(rows)._replace(spreads=spreads or None))

    def means(self, rows: Rows, names: Sequence[str]) -> Covariates:
        share = rows.weight / rows.weight.sum()
        return {name: (rows.covariates or {})[name] @ share for name in names}

    def for_starts(self, driver: Driver, rows: Rows, penalised: bool) -> Rows:
        """Under a penalty even no failure has an estimate: start as if every unit had failed."""
        if penalised and not isinstance(rows, Bands):
            failures = observations.exact_failures(rows) + observations.inexact_failures(rows)
            none = failures[..., None] == 0
            rows = rows._replace(exact=rows.exact | (none & observations.points(rows)[0].used))
        if not driver.sample:
            return rows
        rows = subsample(rows, driver.sample)
        # Single precision is enough for a batch's starts, unless late entries cancel the rest.
        late = isinstance(rows, Bands) or (isinstance(rows, Censored) and rows.entry)
        if len(rows.weight) <= _BATCH or late:
            return rows
        weight = for_each_set(lambda x: x.astype(np.float32, copy=False), rows.weight)
        units = over_rows(weight)
        return rows._replace(weight=weight) if 1e-9 < units.min() <= units.max() < 1e18 else rows

    def steps(self, partial: P, rows: Rows) -> Sequence[P]:
        """What would be a spike is then a step, with a finite likelihood for a maximum to beat."""
        if not (isinstance(rows, Censored) and rows.upper and has(partial, Trait.SPIKES)):
            return []
        sketches = observations.steps(rows.lower, rows.upper)
        return [start for step in sketches for start in stepping(partial, step)]

    def cancels(self, rows: Rows) -> bool:
        is_truncated = isinstance(rows, Censored) and bool(rows.entry or rows.horizon)
        return is_truncated or isinstance(rows, Bands)

    def rounding(self, model: P, rows: Rows) -> Array:
        law, points = self.law(model, rows), observations.points(rows)
        is_noise = jnp.stack([used & is_rounded(law, age) for age, used in points]).any(0)
        cancelled: Array = jnp.zeros_like(rows.weight)
        if isinstance(rows, Bands):
            spent = hazards_at(law, rows.lower.age).cumulative * jnp.exp(rows.log_exposed)
            cancelled = jnp.where(rows.lower.used, spent, 0.0)
        if isinstance(rows, Censored) and rows.entry:  # H at entry is taken from H at exit.
            cancelled = jnp.where(rows.entry.used, hazards_at(law, rows.entry.age).cumulative, 0.0)
        if isinstance(rows, Censored) and rows.horizon:  # And its log from that of the density.
            depth = jnp.maximum(-hazards_at(law, rows.horizon.age).log_cumulative, 0)
            cancelled += jnp.where(rows.horizon.used, depth, 0.0)
        return jnp.where(is_noise, jnp.inf, 16 * epsilon(cancelled) * rows.weight * cancelled)

    def spiked(self, model: P, rows: Rows) -> Array:
        if isinstance(rows, Bands):
            return jnp.zeros_like(rows.weight)
        age = observations.points(rows)[0].age
        at = hazards_at(self.law(model, rows), age)
        is_sharp = at.log_hazard - at.cumulative + age.log > math.log(_SPIKE)
        return jnp.where(rows.exact & is_sharp, rows.weight, 0.0)

    def judge(self, columns: Columns, rows: Rows, value: Array, found: Array) -> Array | Cause:
        if isinstance(found, np.ndarray) and found.all():
            return Cause.NONE
        return module_of(found).where(found, Cause.NONE, _degeneracy(columns))

    def suspect(self, rows: Rows, values: Array, value: Array, found: Array) -> Array | None:
        return module_of(value).any(rows.at_zero, -1) if isinstance(rows, Censored) else None

    def confirm(self, model: P, rows: Rows) -> Array:
        assert isinstance(rows, Censored)
        law = self.law(model, rows)
        singular = (poles(law, rows) != 0).any()
        if has(law, Trait.NEGATIVE_TIMES):
            return singular
        # The stand-in for age 0 must count for nothing.
        spent = hazards_at(law, rows.lower.age).cumulative
        return singular | (rows.at_zero & (spent > epsilon(spent))).any()


def _degeneracy(columns: Columns) -> Array:
    """Whether the data agree with no unit ever failing, or with all failing at once."""
    xp, present = module_of(columns.lower), columns.filled("weight") > 0
    if columns.deaths is not None:
        return xp.where((present & (columns.deaths > 0)).any(-1), Cause.NONE, Cause.NO_FAILURES)
    latest = xp.where(present, columns.lower, 0.0).max(-1)
    earliest = xp.where(present, columns.filled("upper"), np.inf).min(-1)
    cause = xp.where(earliest == np.inf, Cause.NO_FAILURES, Cause.ONE_INSTANT)
    return xp.where(latest <= earliest, cause, Cause.NONE)
