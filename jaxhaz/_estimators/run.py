"""What all parametric estimators share: reading their arguments and reporting failure."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._data.lifetimes import Lifetimes, as_lifetimes
from .._data.status import count_statuses
from .._data.wrapper import run
from .._errors import FitError, FitWarning
from .._families.regression import Regression
from .._model.audit import audit
from .._model.layout import Layout
from .._model.parameters import template
from .._numerics.precision import Array, as_real, is_traced, namespace
from .._results.fit import Fit
from .._search.estimator import Estimator, Settings
from .._search.objective import Objective
from .._search.regression import RegressionEstimator


def vector(values: Sequence[Array | None]) -> Array:
    """Parameters on a last axis, with NaN for those not given."""
    if is_traced(values):
        xp = namespace(values)
        dtype = xp.result_type(*(x for x in values if is_traced(x)))
    else:
        xp, dtype = np, np.float64
    arrays = [xp.asarray(np.nan if x is None else x, dtype) for x in values]
    return xp.stack(xp.broadcast_arrays(*arrays), axis=-1)


def attempt(
    objective: Objective,
    family: Any,
    data: Any,
    fixed: Mapping[str, Any] | None = None,
    targets: Any = (),
    dtype: Any = None,
) -> Fit:
    """Fit, and leave any failure in the status."""
    data = as_lifetimes(data)._verified()
    model = template(family)._for_data(data)
    layout, regression = Layout.of(model), isinstance(model, Regression)
    if regression and not objective.wald:
        raise TypeError("A regression is fitted by likelihood: use jh.fit.")
    held: list[Array | None] = [None] * len(layout.names)
    for name, value in (fixed or {}).items():
        index = layout.index(name)
        held[index] = as_real(value)
        if not is_traced(value):
            layout.check(name, held[index])
    start = layout.values(model)
    given = any(value is not None for value in start)
    settings = Settings(vector(held), vector(start) if given else None, targets)
    free = tuple(i for i, value in enumerate(held) if value is None)
    kind = RegressionEstimator if regression and free else Estimator
    return apply(kind(layout, free, objective), data, settings, dtype)


def apply(estimator: Estimator, data: Lifetimes, settings: Settings, dtype: Any = None) -> Fit:
    data = data._verified()
    suited = dataclasses.replace(estimator, objective=estimator.objective.for_data(data))
    optimum = run(suited, data, settings, dtype)
    batch = optimum.status.shape
    settings = jax.tree.map(lambda x: namespace(x).broadcast_to(x, batch + x.shape[-1:]), settings)
    return Fit(optimum, data, settings, estimator)


def estimate(*args: Any, **kwargs: Any) -> Fit:
    return reported(attempt(*args, **kwargs), stacklevel=4)


def reported(fit: Fit, stacklevel: int) -> Fit:
    """Raise if a single concrete fit failed; for a batch, warn once."""
    if is_traced(fit._optimum):
        return fit
    if fit._estimator.layout.blank._is_users() and np.any(fit.ok):
        audit(fit.model, fit.data._longest(), stacklevel)
    if np.all(fit.ok):
        return fit
    if not fit.shape:
        raise FitError(fit.message)
    failed = np.argwhere(~fit.ok)
    kinds = count_statuses(fit.status[~fit.ok])
    first = tuple(failed[0].tolist())
    warnings.warn(
        f"{len(failed)} of {fit.ok.size} fits have no estimate ({kinds}) and hold NaN: see "
        f"`fit.ok`. The first is fit{list(first)}: {fit[first].message}",
        FitWarning,
        stacklevel=stacklevel,
    )
    return fit
