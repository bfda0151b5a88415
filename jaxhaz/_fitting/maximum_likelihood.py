import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from .._data.columns import Columns
from .._model.sketch import Sketch
from .._numerics.precision import Array
from .._numerics.special import total
from . import likelihood
from .likelihood import Rows
from .objective import Cause, Objective
from .result import Fit
from .run import estimate


@dataclasses.dataclass(frozen=True)
class Likelihood(Objective):
    name = "maximum likelihood"
    wald = True

    zeros: bool = True  # Whether a unit may have failed at age 0.

    def for_data(self, data: Any) -> Objective:
        return Likelihood(likelihood.may_fail_at_zero(data))

    def prepare(self, blank: Any, columns: Columns, targets: Any) -> Rows:
        return likelihood.prepare(columns, blank._negative_times)

    def terms(self, model: Any, rows: Rows) -> Array:
        return -likelihood.terms(model, rows)

    def scale(self, rows: Rows) -> Array:
        failed = rows.exact if rows.upper is None else rows.exact | rows.upper.used
        failures = total(jnp.where(failed, rows.weight, 0.0))
        return jnp.where(failures > 0, failures, 1.0)

    def sketch(self, rows: Rows) -> Sketch:
        return likelihood.sketch(rows)

    def judge(self, model: Any, columns: Columns, rows: Rows, value: Array, found: Array) -> Array:
        present = rows.weight > 0
        latest = jnp.max(jnp.where(present, columns.lower, 0.0))
        earliest = jnp.min(jnp.where(present, columns.filled("upper"), jnp.inf))
        cause = jnp.where(earliest == jnp.inf, Cause.NO_FAILURES, Cause.ONE_INSTANT)
        cause = jnp.where(~found & (latest <= earliest), cause, Cause.NONE)
        if self.zeros:
            singular = (likelihood.poles(model, rows) != 0).any()
            cause = jnp.where(singular, Cause.FAILURE_AT_ZERO, cause)
        return cause


def fit(
    family: Any, data: Any, *, fixed: Mapping[str, Any] | None = None, dtype: Any = None
) -> Fit:
    """Fit a family to one data set, or to each of a batch, by maximum likelihood.

    Args:
        family: A family such as `jh.Weibull`, or a model, whose values then join the starts.
        data: `Lifetimes`, or bare failure times.
        fixed: Parameters to hold at given values. Arrays broadcast with the batch.
        dtype: The precision. By default float64 for concrete input whatever JAX's setting, and
            the caller's own under `jit`, `vmap` or `grad`.

    Raises:
        DataError: Concrete data are invalid. Traced ones get the status INVALID_DATA.
        FitError: A single concrete data set has no estimate. In a batch, or when traced, that
            is a status with NaN estimates.
    """
    return estimate(Likelihood(), family, data, fixed, dtype=dtype)
