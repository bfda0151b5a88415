"""What all parametric estimators share: reporting a failure."""

import warnings
from typing import TypeVar

import numpy as np

from .._data.status import count_statuses
from .._errors import FitError, FitWarning
from .._model.audit import audit
from .._numerics.precision import is_traced
from .._results.fit import Fit
from .._search.problem import Solved

M = TypeVar("M")


def estimate(solved: Solved) -> Fit:
    return reported(Fit(*solved), stacklevel=4)


def reported(fit: Fit[M], stacklevel: int) -> Fit[M]:
    """Raise if a single concrete fit failed; for a batch, warn once."""
    if is_traced(fit._optimum):
        return fit
    if fit._estimator.layout.blank._is_users() and np.any(fit.ok):
        audit(fit.model, fit.data._longest(), stacklevel)
    if np.all(fit.ok):
        return fit
    if not fit.shape:
        raise FitError(fit.message, fit._limit)
    failed = np.argwhere(np.logical_not(fit.ok))
    kinds = count_statuses(fit._optimum.status[np.logical_not(fit.ok)])
    first = tuple(failed[0].tolist())
    warnings.warn(
        f"{len(failed)} of {np.size(fit.ok)} fits have no estimate ({kinds}) and hold NaN: see "
        f"`fit.ok`. The first is fit{list(first)}: {fit[first].message}",
        FitWarning,
        stacklevel=stacklevel,
    )
    return fit
