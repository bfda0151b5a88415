from collections.abc import Callable

from jax.typing import ArrayLike, DTypeLike

from .._data.lifetimes import Data
from .._errors import kind_of
from .._model.contract import P
from .._model.parameters import Family
from .._results.fit import Fit
from .._search.likelihood import Likelihood
from .._search.problem import Fixed, attempt
from .run import estimate


def fit(
    family: Family[P],
    data: Data,
    *,
    fixed: Fixed = None,
    penalty: Callable[[P], ArrayLike] | None = None,
    dtype: DTypeLike | None = None,
) -> Fit[P]:
    """Fit a family to one data set, or to each of a batch, by maximum likelihood.

    Args:
        family: A family such as `jh.Weibull`, or a model, whose values then join the starts.
        data: `Lifetimes`, or bare failure times.
        fixed: Parameters to hold at given values. Arrays broadcast with the batch.
        penalty: A JAX function of the model, to subtract from the log-likelihood. `loglik` stays
            unpenalised. The errors are then those of the posterior whose log prior is minus the
            penalty, and the AIC counts effective `degrees_of_freedom`.
        dtype: The precision. By default float64 for concrete input whatever JAX's setting, and
            the caller's own under `jit`, `vmap` or `grad`.

    Raises:
        DataError: Concrete data are invalid. Traced ones get the status INVALID_DATA.
        FitError: A single concrete data set has no estimate. In a batch, or when traced, that
            is a status with NaN estimates.

    Examples:
        >>> data = jh.Lifetimes([12, 31, 47, 55, 60, 60], event=[1, 1, 1, 1, 0, 0])
        >>> print(f"{jh.fit(jh.Exponential, data).model.mean():.2f}")
        66.25
    """
    if penalty is not None and not callable(penalty):
        raise TypeError(
            f"`penalty` must be a function of the model, not {kind_of(penalty)}. "
            "An example is `lambda model: 0.1 * (model.shape - 2) ** 2`."
        )
    return estimate(attempt(Likelihood(), family, data, fixed, dtype=dtype, penalty=penalty))
