"""What all parametric estimators share: reporting a failure."""

from typing import TypeVar, cast

import numpy as np

from .._data.lifetimes import records
from .._data.status import count_statuses
from .._errors import FitError, warn
from .._model.audit import audit
from .._model.contract import Trait, has
from .._model.parameters import Parametric
from .._numerics.precision import is_traced
from .._results.fit import Fit, fit_of, fit_of_limit, quick_message, solved
from .._search.problem import Solved

M = TypeVar("M")


def estimate(found: Solved) -> Fit[M]:
    return reported(fit_of(found))


def reported(fit: Fit[M]) -> Fit[M]:
    """Raise if a single concrete fit failed; for a batch, warn once."""
    if is_traced(solved(fit).optimum):
        return fit
    if fit.data is not None and has(solved(fit).layout.blank, Trait.USERS) and np.any(fit.ok):
        wald = solved(fit).estimator.objective.wald
        audit(cast(Parametric, fit.model), records(fit.data).longest, has_errors=wald)
    if np.all(fit.ok):
        return fit
    if not fit.shape:
        raise FitError(fit.message, fit_of_limit(fit))
    failed = np.argwhere(np.logical_not(fit.ok))
    kinds = count_statuses(solved(fit).optimum.status[np.logical_not(fit.ok)])
    first = tuple(failed[0].tolist())
    warn(
        f"{len(failed)} of {np.size(fit.ok)} fits have no estimate ({kinds}) and hold NaN: see "
        f"`fit.ok` and `fit[i].message`. The first is fit{list(first)}: "
        + quick_message(fit[first])
    )
    return fit
