from collections.abc import Mapping
from typing import Any

from .._results.fit import Fit
from .._search.likelihood import Likelihood
from .run import estimate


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
