"""Whether groups of units have the same law of life, with no family assumed."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns, Fault
from .._data.kernel import Kernel
from .._data.lifetimes import Data, records, verified
from .._data.risk import rounding_of_totals
from .._data.rounding import with_shared_ends
from .._data.wrapper import run
from .._errors import DataError
from .._numerics.linalg import hold, inverse
from .._numerics.precision import epsilon
from .._numerics.types import Array
from .._results.significance import Test
from .chi_square import chi_square_tail

_MOST_GROUPS, _MOST_TRACED_GROUPS = 100, 8


def _from_each(ages: Array, weights: Array, t: Array, side: str) -> Array:
    """The sum of the weights of the ages from each t on ("left"), or beyond it ("right")."""
    order = jnp.argsort(ages)
    sums = jnp.cumsum(weights[order][::-1], 0)[::-1]
    return jnp.append(sums, 0 * sums[:1], 0)[jnp.searchsorted(ages[order], t, side)]


def _linked(together: Array) -> Array:
    """Which groups are linked, directly or through others."""
    linked = together | np.eye(len(together), dtype=bool)
    for _ in range(len(together).bit_length()):
        linked = linked @ linked
    return linked


@dataclasses.dataclass(frozen=True)
class _LogRank(Kernel[None, Test]):
    by: str
    groups: int  # The most that there may be.

    def prepare(self, columns: Columns) -> Columns:
        return with_shared_ends(columns)

    def faults(self, columns: Columns) -> Iterator[Fault]:
        if columns.upper is not None:
            inexact = columns.event & (columns.upper > columns.lower)
            remedy = "Fit a regression on the groups, and use jh.likelihood_ratio."
            yield inexact, "A failure is known only within an interval", remedy, None

    def __call__(self, columns: Columns, extras: None) -> Test:
        assert columns.covariates
        t, weight, label = columns.lower, columns.filled("weight"), columns.covariates[self.by]
        levels = jnp.unique(label, size=self.groups, fill_value=jnp.nan)
        member = label[:, None] == levels
        units, failed = weight[:, None] * member, jnp.where(columns.event, weight, 0.0)
        at_risk = _from_each(t, units, t, "left")
        if columns.entry is not None:
            # A unit that fails as it enters was at risk for that instant.
            entry = jnp.where(
                columns.event & (columns.entry == t), t * (1 - epsilon(t)) - (t == 0), columns.entry
            )
            at_risk -= _from_each(jnp.where(entry > 0, entry, -1), units, t, "left")
            at_risk = jnp.where(at_risk > rounding_of_totals(weight) * units.sum(0), at_risk, 0.0)
        total = jnp.where(failed > 0, at_risk.sum(1), 2.0)
        share = at_risk / total[:, None]
        tied = _from_each(t, failed, t, "left") - _from_each(t, failed, t, "right")
        excess = failed @ (member - share)
        spread = failed * jnp.where(
            total > 1, (total - tied) / jnp.where(total > 1, total - 1, 1), 0
        )
        variance = jnp.diag(spread @ share) - (share.T * spread) @ share

        # The excesses of groups that were ever at risk together add up to 0, so one is left out.
        largest = jnp.argmax(_linked(variance < 0) * (1 + jnp.diagonal(variance)), 1)
        telling = np.arange(self.groups) != largest
        excess, degrees = jnp.where(telling, excess, 0.0), telling.sum().astype(t.dtype)
        statistic = excess @ inverse(hold(variance, ~telling)) @ excess
        sound = self.accepts(columns) & member.any(1).all() & (degrees > 0)
        pvalue = chi_square_tail(statistic, jnp.maximum(degrees, 1))
        return Test(*(jnp.where(sound, x, jnp.nan) for x in (statistic, pvalue)))


def log_rank(data: Data, by: str) -> Test:
    """Mantel's log-rank test that groups have the same survival.

    It takes ties, late entry and counts as weights. In a batch, a data set whose groups cannot be
    compared gets NaN.

    Args:
        data: Exact and right-censored `Lifetimes`, with the groups as a covariate.
        by: That covariate. It may have 100 values, or 8 if it is a traced number.

    Examples:
        >>> data = jh.Lifetimes([1, 2, 3, 4, 5, 6], covariates={"arm": list("aaabbb")})
        >>> print(f"{jh.log_rank(data, by='arm').pvalue:.3f}")
        0.025
    """
    held = records(data := verified(data))
    if not isinstance(by, str):
        raise TypeError(
            "`by` is a covariate's name. Give the groups as Lifetimes(..., covariates=)."
        )
    if by not in (schema := dict(held.schema)):
        raise DataError(f"The data have no covariate {by}. Give it as Lifetimes(..., covariates=).")
    if held.is_clustered:
        raise DataError("The log-rank test takes units as independent. Fit a regression instead.")
    held.warn_of_fractions()
    groups = len(schema[by] or range(_MOST_TRACED_GROUPS))
    if held.checked:
        groups = len(
            np.unique(np.concatenate([(x.covariates or {})[by] for x in held.parts], None))
        )
    if not 2 <= groups <= _MOST_GROUPS:
        raise DataError(f"`{by}` has {groups} values. The test takes 2 to {_MOST_GROUPS} groups.")
    found = run(_LogRank(by, groups), data, None)
    if held.checked and len(held.shape) == 1 and np.isnan(found.statistic):
        raise DataError(
            "Some groups were never at risk with the others when a unit failed, so there is no "
            "test. Compare only groups that were watched at the same ages."
        )
    return found
