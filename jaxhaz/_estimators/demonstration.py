"""How large or how long a test must be, to show a reliability."""

from typing import NamedTuple

import numpy as np

from .._model.base import Model
from .._model.parameters import Family
from .._numerics.bands import critical_value
from .._numerics.precision import as_real, may_be_positive
from .._numerics.types import Array, Values
from .._search.problem import Fixed
from .bound import need_lengthening, need_one_free
from .matching import fit_percentiles

_MOST_UNITS = 2**40


class Demonstration(NamedTuple):
    """A test that is passed if no more than `failures` of its units fail.

    Attributes:
        units: How many to test.
        time: How long each must run.
        failures: How many may fail.
    """

    units: Array | int
    time: Array
    failures: int

    def __str__(self) -> str:
        if np.ndim(self.time):
            return repr(self)
        allowed = f"at most {self.failures}" if self.failures else "none"
        return f"Test {self.units} units for {self.time:.6g} each. To pass, {allowed} may fail."


def _fewest_units(failing: Array, failures: int, level: float) -> Array:
    """With which so few failures have a chance of at most 1 - level, by bisection."""
    from scipy.special import betainc

    def enough(units: Array) -> Array:
        return betainc(failures + 1, units - failures, failing) >= level * (1 - 1e-12)

    low, high = np.full(np.shape(failing), failures), np.full(np.shape(failing), _MOST_UNITS)
    if not enough(high).all():
        raise ValueError(
            "So short a test shows nothing, with any number of units. Lengthen `time`."
        )
    while (high - low > 1).any():
        middle = np.maximum((low + high) // 2, failures + 1)
        low, high = np.where(enough(middle), low, middle), np.where(enough(middle), middle, high)
    return high


def demonstration(
    family: Family[Model],
    fixed: Fixed = None,
    *,
    reliability: Values,
    at: Values,
    level: float = 0.9,
    failures: int = 0,
    units: Values | None = None,
    time: Values | None = None,
) -> Demonstration:
    """The test that shows a reliability at an age, with a given confidence.

    Give `units` to learn the time, or `time` to learn the units. With neither, the test runs to the
    age `at`. The family and its fixed shape carry the result from the test's length to that age.

    Args:
        family: Any family.
        fixed: Every parameter but one, which must lengthen or shorten all lives, as a scale does.
        reliability: The chance of survival that is to be shown.
        at: The age at which it is to be shown.
        level: The confidence.
        failures: How many units may fail in a test that is passed.
        units: How many are tested.
        time: How long each is tested.

    Examples:
        >>> print(jh.demonstration(jh.Weibull, {"shape": 2}, reliability=0.9, at=1000, time=2000))
        Test 6 units for 2000 each. To pass, none may fail.
    """
    from scipy.special import betaincinv

    critical_value(level)
    need_one_free(family, fixed)
    if units is not None and time is not None:
        raise ValueError("Give `units` or `time`, and the other is worked out.")
    age = np.asarray(as_real(at), float)
    share, age = np.broadcast_arrays(np.asarray(reliability, float), age)
    length: Array = age if time is None else np.asarray(as_real(time), float)
    if not ((share > 0) & (share < 1)).all():
        raise ValueError(f"`reliability` is a chance such as 0.9, not {reliability}.")
    if not isinstance(failures, int | np.integer) or failures < 0:
        raise ValueError(f"`failures` is one whole number of 0 or more, not {failures}.")
    if not (may_be_positive(age) and may_be_positive(length)):
        raise ValueError("`at` and `time` must be finite and above 0.")
    required = fit_percentiles(
        family, None, 1 - share[..., None], quantiles=age[..., None], fixed=fixed
    )
    need_lengthening(required)
    if units is None:
        count: Array = _fewest_units(required.model.cdf(length), failures, level)
    else:
        count = np.asarray(units)
        if (count % 1).any() or not (count > failures).all():
            raise ValueError("`units` must be a whole number, and more than `failures`.")
        length = required.model.quantile(betaincinv(failures + 1, count - failures, level))
        if np.isinf(length).any():
            raise ValueError("So few units show nothing, however long they run. Test more `units`.")
        length = np.maximum(length, 0.0)  # A law such as the normal has failures before age 0.
    count, length = np.broadcast_arrays(count.astype(int), length)
    return Demonstration(count if count.ndim else int(count), length[()], failures)
