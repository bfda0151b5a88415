"""Whether repaired systems fail more often, or less, as they age."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from .._data.columns import Columns
from .._data.kernel import Kernel
from .._data.lifetimes import Data, records, verified
from .._data.spells import places_of
from .._data.wrapper import run
from .._errors import DataError
from .._results.significance import Test


@dataclasses.dataclass(frozen=True)
class _Laplace(Kernel[None, Test]):
    @property
    def honours(self) -> frozenset[str]:
        return frozenset({"system"})

    def __call__(self, columns: Columns, extras: None) -> Test:
        system = places_of(columns.filled("system"))
        age = columns.lower
        weight = columns.filled("weight")
        end = jax.ops.segment_max(jnp.where(weight > 0, age, 0.0), system, len(age))[system]
        # Where a record ends at the age of a failure, that failure was bound to come last.
        counted = weight * (columns.event & (age < end))
        score = counted @ (age - end / 2) / jnp.sqrt(counted @ end**2 / 12)
        score = jnp.where(self.accepts(columns), score, jnp.nan)
        return Test(score, erfc(jnp.abs(score) / 2**0.5))


def trend_test(data: Data) -> Test:
    """Laplace's test that repaired systems fail at a rate which does not change with age.

    The statistic is a normal score: above 0 if failures come ever sooner, and below 0 if the
    systems improve. The p-value is two-sided. Each system may have a rate of its own.

    Args:
        data: From `Lifetimes.repairs`.

    Examples:
        >>> data = jh.Lifetimes.repairs([1] * 5, [60, 80, 90, 95, 100], [1, 1, 1, 1, 0])
        >>> print(f"{jh.trend_test(data).pvalue:.3f}")
        0.030
    """
    held = records(data := verified(data))
    if "system" not in held.special:
        raise DataError("A test of trend needs histories. Give them as Lifetimes.repairs(...).")
    found = run(_Laplace(), data, None)
    if held.checked and len(held.shape) == 1 and np.isnan(found.statistic):
        raise DataError(
            "No system failed before the end of its record, so there is no trend to test."
        )
    return found
